"""Tomorrow's covariance: the market times each asset's beta, plus correlated residuals.

Betas and residual variances are p numbers each, so a few months of days can follow them.
Correlations are p²/2 numbers, and take years. Moments are about zero, not the sample mean.
"""

import numpy as np

from minvar.estimation.adaptive.correlation import forecast_correlation
from minvar.estimation.adaptive.sample import Sample
from minvar.estimation.types import Matrix, Vector

CLIP = 4.0
"""In standard deviations. One jump says little about a stock's next months."""
TREND_HALF_LIFE = 125
TREND_SHARE = 0.02
"""Of residual variance: recent winners move together, and against recent losers."""
_LEAST_OWN_VARIANCE = 1e-6
_TINY = float(np.finfo(float).tiny)


def forecast(sample: Sample) -> Matrix:
    """Positive definite, in daily units, shape (p, p)."""
    turbulence = _turbulence(sample)
    # Half-way to standardised days: crises still count for more, but do not drown the rest.
    returns = sample.returns / np.sqrt(turbulence)[:, None]
    level = sample.present @ turbulence
    if returns.shape[1] == 1:
        return np.array([level * sample.present @ returns**2])
    market = sample.over_assets(returns)
    variances = _variances(sample, returns)
    betas = _betas(sample, returns, market, variances)
    residuals = _residuals(sample, returns, market, betas)
    floor = _LEAST_OWN_VARIANCE * variances
    common = sample.present @ market**2 * np.outer(betas, betas)
    residual = _residual_covariance(sample, residuals, floor)
    covariance = common + residual
    if sample.incomplete.any():
        covariance += np.diag(_unseen_risk(sample, turbulence, covariance, residual))
    return np.asarray(level * covariance)


def _unseen_risk(sample: Sample, turbulence: Vector, total: Matrix, residual: Matrix) -> Vector:
    """Variance to add to each asset, so that none looks safer for the days that it lacks.

    Unknown days weaken an asset's residual correlations, which makes it pass for a diversifier, so
    its residual variance is divided by the share of days that are known. If the days that it lacks
    were stormier than those that it has, all its variance is raised in that proportion too.
    """
    storms = sample.share_seen(sample.present) / sample.share_seen(sample.present * turbulence**2)
    unseen = np.diag(residual) * (1 / sample.share_seen(sample.slow) - 1)
    return np.asarray(unseen + np.diag(total) * np.maximum(storms - 1, 0))


def _turbulence(sample: Sample) -> Vector:
    """The size of each day's moves, in units of each asset's own volatility."""
    squares = sample.returns**2
    squares /= _variances(sample, sample.returns)
    return np.sqrt(sample.over_assets(squares))


def _variances(sample: Sample, values: Matrix) -> Vector:
    total = np.einsum("t,ti,ti->i", sample.slow, values, values)
    typical = float(np.median(total[~sample.halted.all(axis=0)]))
    return sample.over_days(sample.slow, total, typical)


def _residuals(sample: Sample, returns: Matrix, market: Vector, betas: Vector) -> Matrix:
    residuals = np.outer(market, -betas)
    residuals += returns
    residuals[sample.halted] = 0
    return residuals


def _betas(sample: Sample, returns: Matrix, market: Vector, variances: Vector) -> Vector:
    if sample.slow @ market**2 == 0:
        return np.zeros(returns.shape[1])

    def influence(weights: Vector) -> Vector:
        return weights * market / float(weights @ market**2)

    def fit(weights: Vector, prior: Vector | float) -> Vector:
        days = influence(weights)
        return sample.over_days(days * market, days @ returns, prior)

    slow, fast = sample.slow, sample.fast
    lasting = fit(slow, 1.0)
    noise = (influence(fast) - influence(slow)) ** 2
    noise = noise @ _residuals(sample, returns, market, lasting) ** 2
    share = _real_share((fit(fast, lasting) - lasting) ** 2 / variances, noise / variances)
    return fit(share * fast + (1 - share) * slow, lasting)


def _residual_covariance(sample: Sample, residuals: Matrix, floor: Vector) -> Matrix:
    variances = np.maximum(_variances(sample, residuals), floor)
    scores = np.clip(residuals / np.sqrt(variances), -CLIP, CLIP)
    ratios = _variance_ratios(sample, scores**2)
    deviations = np.sqrt(np.maximum(variances * ratios, floor))

    scores /= np.sqrt(np.maximum(sample.slow @ scores**2, _LEAST_OWN_VARIANCE))
    trend = _trend(sample, scores)
    correlation = forecast_correlation(scores, sample.slow) + TREND_SHARE * np.outer(trend, trend)
    return np.asarray(correlation * np.outer(deviations, deviations))


def _trend(sample: Sample, scores: Matrix) -> Vector:
    """Each asset's recent residual return as a t-statistic, with a mean square of at most 1."""
    days = sample.day_weights(TREND_HALF_LIFE)
    trend = days @ scores / np.sqrt(days @ days)
    return np.asarray(trend / max(1.0, np.sqrt(np.mean(trend**2))))


def _variance_ratios(sample: Sample, squares: Matrix) -> Vector:
    """Each asset's present residual variance over its lasting one."""
    slow, fast = sample.slow, sample.fast
    lasting = sample.over_days(slow, slow @ squares, 1.0)
    recent = sample.over_days(fast, fast @ squares, lasting)
    if recent.mean() < _LEAST_OWN_VARIANCE:  # The market explains all; the rest is rounding.
        return np.ones(len(recent))
    level = (1 + recent.mean() / lasting.mean()) / 2
    surprises = squares - lasting
    surprises[sample.halted] = 0
    noise = (fast - slow) ** 2 @ surprises**2 / recent.mean() ** 2
    lasting, recent = lasting / lasting.mean(), recent / recent.mean()
    change = recent - lasting
    return np.asarray(level * (lasting + _real_share(change**2, noise) * change))


def _real_share(squared_changes: Vector, noise: Vector) -> float:
    """How much of the gap between fast and slow estimates chance does not explain (James-Stein).

    It is near 0 in a market that does not change, which leaves the slow estimate alone.
    """
    total = float(squared_changes.sum())
    return max(0.0, total - float(noise.sum())) / max(total, _TINY)
