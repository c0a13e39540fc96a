"""Tomorrow's covariance: the market times each asset's beta, plus correlated residuals.

Betas and residual variances are p numbers each, so a few months of days can follow them.
Correlations are p²/2 numbers, and take years. Moments are about zero, not the sample mean.

Shrinking eigenvalues finds broad factors but keeps the sample's noisy eigenvectors, and so blurs
small groups such as an industry. Clustering finds those groups but misjudges their risk. Here
cross-validation sets the variance along each eigenvector, and the clusters say how the
eigenvectors covary.

This project's own estimator, for `adaptive`; docs/strategies.md has the evidence for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import compress

import numpy as np
import scipy
from numpy.typing import NDArray

from minvar.errors import EstimationError
from minvar.estimation.memo import Memo
from minvar.estimation.nonlinear_shrinkage import spectrum
from minvar.estimation.types import Cache, History, Matrix, Vector
from minvar.formats import name_some

_MEMORY = 1000
"""Days read, however long the history is."""
_REFRESH_DAYS = 21
"""Lasting correlations are most of the work and hardly move in a month, so they are kept."""
_LEAST_DAYS_TO_KEEP = 250
_CORRELATIONS = Memo[Matrix](most_bytes=32 * 2**20)
_SLOW_HALF_LIFE = 500
_FAST_HALF_LIFE = 42
_LATEST_HALF_LIFE = 21
_LEVEL_HALF_LIFE = 5
HALT_DAYS = 5
"""A price that stands still for this many days on which others move is not a real price."""
_UNKNOWN_DAY_WEIGHT = 0.05
"""A halted day counts as this share of a day on which the asset was a typical one."""

_CLIP = 4.0
"""In standard deviations. One jump says little about a stock's next months."""
_TREND_HALF_LIFE = 125
_TREND_SHARE = 0.02
"""Of residual variance: recent winners move together, and against recent losers."""

_FALLING_DAY_WEIGHT = 2.0
"""Against a day on which the market rose. Falls say more about the next turbulent spell."""
_LATEST_SHARE = 0.06
"""Of residual covariance, at the usual turbulence. It grows with the turbulence."""
_ERROR_ALLOWANCE = 0.1
"""Of residual variance, added as risk that nothing hedges: a hedge is only an estimate."""

_CLUSTER_SHARE = 0.5
_BANDWIDTH = 0.5
"""Of the kernel over eigenvalues, relative to the eigenvalue and times p^(−1/3)."""
_EIGENVALUE_OFFSET = 0.3
"""Keeps the kernel from narrowing to nothing at the null eigenvalues of p > n."""
_NODES = 64

_ROUNDING = 1e-13
_LEAST_OWN_VARIANCE = 1e-6
_LEAST_VARIANCE = 1e-6
_TINY = float(np.finfo(float).tiny)


@dataclass(frozen=True)
class Sample:
    """Recent returns, the days on which each asset traded, and weights that fade with age."""

    returns: Matrix
    """Shape (n, p), oldest first, without the days on which nothing moved."""
    halted: NDArray[np.bool_]
    """Shape (n, p): the days that say nothing about an asset. Their returns are 0."""
    standing: NDArray[np.bool_]
    """Shape (p,): the assets whose price has not been seen to move for the last HALT_DAYS."""
    incomplete: NDArray[np.bool_]
    """Shape (p,): the assets with a return that is not known, as before a listing."""

    @classmethod
    def of(cls, returns: Matrix, symbols: Sequence[str]) -> "Sample":
        """NaN is a return that is not known."""
        complete = bool(np.isfinite(returns).all())
        if not complete and (broken := np.asarray(np.isinf(returns).any(axis=0))).any():
            raise EstimationError(
                f"The returns of {name_some(list(compress(symbols, broken)))} have "
                "infinite values. Correct them, or leave the asset out with --symbols."
            )
        still = _still(returns)
        unknown = np.zeros_like(still) if complete else np.isnan(returns)
        open_days = ~still.all(axis=1)
        if not open_days.any():
            raise EstimationError(
                f"No price moved in the last {len(returns)} days, so there is no risk to "
                "estimate. Check the prices."
            )
        if not open_days.all():
            returns, still, unknown = returns[open_days], still[open_days], unknown[open_days]
        runs, incomplete = _long_runs(still), np.asarray(unknown.any(axis=0))
        if incomplete.any():
            returns = np.where(unknown, 0, returns)
        return cls(returns, runs | unknown, runs[-1], incomplete)

    @cached_property
    def slow(self) -> Vector:
        return self.day_weights(_SLOW_HALF_LIFE)

    @cached_property
    def fast(self) -> Vector:
        return self.day_weights(_FAST_HALF_LIFE)

    @cached_property
    def present(self) -> Vector:
        """For levels of risk, which move fast and then return to their mean."""
        return (self.slow + self.fast) / 2

    def day_weights(self, half_life: float) -> Vector:
        """Shape (n,), summing to 1, and halving with every `half_life` days of age."""
        return _fading(len(self.returns), half_life)

    def over_days(self, weights: Vector, total: Vector, typical: Vector | float) -> Vector:
        """Each asset's mean over the days that it traded, from its weighted total over them."""
        unknown = self.lacking(weights)
        prior = _UNKNOWN_DAY_WEIGHT * unknown
        return np.asarray((total + prior * typical) / (weights.sum() - unknown + prior))

    def share_seen(self, weights: Vector) -> Vector:
        """The part of the days' weights that falls on an incomplete asset's known days; else 1."""
        seen = 1 - (1 - _UNKNOWN_DAY_WEIGHT) * self.lacking(weights) / weights.sum()
        return np.where(self.incomplete, seen, 1)

    def over_assets(self, totals: Vector) -> Vector:
        """Each day's mean over the assets that traded, from its total over them."""
        return np.asarray(totals / (self.halted.shape[1] - self._halts[1].sum(axis=1)))

    def lacking(self, weights: Vector) -> Vector:
        """Each asset's total of the days' weights, over the days that say nothing about it."""
        assets, days = self._halts
        totals = np.zeros(len(assets))
        totals[assets] = weights @ days
        return totals

    def clear_halts(self, values: Matrix) -> None:
        """Set to 0 the days that say nothing about an asset."""
        assets, days = self._halts
        values[:, assets] *= 1 - days

    def variances(self, totals: Vector) -> Vector:
        """From each asset's squares, summed with the slow weights."""
        # It stands in for unknown days, so most samples have no use for it.
        typical = float(np.median(totals[self._seen])) if self._halts[0].any() else 0.0
        return self.over_days(self.slow, totals, typical)

    @cached_property
    def _halts(self) -> tuple[NDArray[np.bool_], Matrix]:
        """The assets that were ever halted, and their columns of `halted`. Usually few."""
        assets = np.asarray(self.halted.any(axis=0))
        return assets, self.halted[:, assets].astype(float)

    @cached_property
    def _seen(self) -> NDArray[np.bool_]:
        return np.asarray(~self.halted.all(axis=0))


def recent_returns(history: History, cache: Cache) -> Matrix:
    """The last _MEMORY rows, reading from `history` only those that the cache lacks."""
    stop = len(history)
    start = max(0, stop - _MEMORY)
    seen, rows = cache.get("adaptive rows", (-1, None))
    if start < seen <= stop:
        rows = np.concatenate([rows[start - seen :], history[seen:stop]])
    else:
        rows = np.array(history[start:stop], dtype=float)
    rows = np.ascontiguousarray(rows)
    rows.flags.writeable = False
    cache["adaptive rows"] = stop, rows
    return rows


def days_kept(cache: Cache) -> int:
    """How many days of returns `recent_returns` has left in the cache."""
    return len(cache.get("adaptive rows", (-1, ()))[1])


def correlation_age(rows: int) -> int:
    """How many days old the lasting correlations are, for a history of so many rows.

    The history alone sets it, so a process that has kept nothing gets the same forecast.
    """
    return rows % _REFRESH_DAYS if rows >= _LEAST_DAYS_TO_KEEP else 0


def lasting_correlation(returns: Matrix, symbols: tuple[str, ...], age: int) -> Matrix:
    """Of the residuals, by the slow weights, `age` days before the end of `recent_returns`."""
    # Those days that are still among the last _MEMORY on the eve of the next refresh.
    settled = returns[: len(returns) - age][_REFRESH_DAYS - _MEMORY :]

    def estimate() -> Matrix:
        if len(symbols) == 1 or _still(settled).all():
            return np.eye(len(symbols))
        days = _ScaledDays(Sample.of(settled, symbols))
        return _Residuals(days, _downside_betas(days)).lasting_correlation()

    return _CORRELATIONS.get(symbols, settled, estimate)


def forecast(sample: Sample) -> Matrix:
    """level × (σ² ββ' + D R D), in daily units, shape (p, p). Positive definite.

    σ² is the variance of the equally weighted market and β the assets' betas to it. D is diagonal
    with the residual volatilities, and R their correlation. All are estimated from days scaled for
    turbulence, and `level` restores today's. An asset that lacks days gets further variance.

    Decisions of method revision 1 replay with this, so its results must not change.
    """
    days = _ScaledDays(sample)
    level = float(sample.present @ days.turbulence)
    if len(days.variances) == 1:
        return np.array([level * days.squares(sample.present)])
    betas = _betas(days, sample.slow, sample.fast)
    residuals = _Residuals(days, betas)
    common = sample.present @ days.market**2 * _square(betas)
    correlation = residuals.lasting_correlation() + residuals.trend()
    return days.restore(level, common, residuals.covariance(correlation))


def responsive_forecast(sample: Sample, lasting: Matrix) -> Matrix:
    """`forecast`, made quicker to see a change in what moves together. For method revision 2.

    Days on which the market fell count for more in β and σ², and σ² follows the last weeks. R takes
    a share of those weeks' own covariance. Jumps, and an allowance for error, go on the diagonal.
    The level, which moves no weight, follows the last days. `lasting` is a `lasting_correlation`,
    of these days or of slightly older ones.
    """
    days = _ScaledDays(sample)
    last_days = (sample.slow + sample.day_weights(_LEVEL_HALF_LIFE)) / 2
    if len(days.variances) == 1:
        return np.array([last_days @ sample.returns**2])
    # The scaled days still carry one of the two factors of turbulence in a variance.
    level = float(last_days @ days.turbulence**2 / (sample.present @ days.turbulence))
    latest = days.emphasis * sample.day_weights(_LATEST_HALF_LIFE)
    latest /= latest.sum()
    betas = _downside_betas(days)
    common = (sample.slow + latest) / 2 @ days.market**2 * _square(betas)

    residuals = _Residuals(days, betas)
    correlation = (1 - _LATEST_SHARE) * (lasting + residuals.trend())
    correlation += _LATEST_SHARE * residuals.products(latest * days.turbulence)
    residual = residuals.covariance(_add_to_diagonal(correlation, _ERROR_ALLOWANCE))
    return days.restore(level, common, _add_to_diagonal(residual, residuals.jumps))


class _ScaledDays:
    """Returns taken half-way to standardised days: crises count for more, but drown nothing."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self._squares = squares = sample.returns**2
        own = sample.variances(sample.slow @ squares)
        self.turbulence: Vector = np.sqrt(sample.over_assets(squares @ (1 / own)))
        """The size of each day's moves, in units of each asset's own volatility."""
        self._scales = 1 / np.sqrt(self.turbulence)
        self.market = self._scales * sample.over_assets(sample.returns @ np.ones(len(own)))
        self.variances = sample.variances(self.squares(sample.slow))

    @property
    def emphasis(self) -> Vector:
        return np.where(self.market < 0, _FALLING_DAY_WEIGHT, 1.0)

    def totals(self, weights: Vector) -> Vector:
        """Each asset's weighted sum of returns."""
        return np.asarray((weights * self._scales) @ self.sample.returns)

    def squares(self, weights: Vector) -> Vector:
        """Each asset's weighted sum of squared returns."""
        return np.asarray((weights / self.turbulence) @ self._squares)

    def residual_squares(self, weights: Vector, betas: Vector) -> Vector:
        """The same of what the market leaves unexplained, which need not be formed for it."""
        market = weights * self.market**2
        explained = betas * (market.sum() - self.sample.lacking(market))
        total = self.squares(weights) + betas * (explained - 2 * self.totals(weights * self.market))
        return np.asarray(np.maximum(total, 0))

    def residuals(self, betas: Vector, units: Vector) -> Matrix:
        """What the market leaves unexplained, in each asset's own units."""
        residuals: Matrix = np.einsum("t,i->ti", self._scales, 1 / units)
        residuals *= self.sample.returns
        residuals = scipy.linalg.blas.dger(
            -1.0, betas / units, self.market, a=residuals.T, overwrite_a=1
        ).T
        self.sample.clear_halts(residuals)
        return residuals

    def restore(self, level: float, common: Matrix, residual: Matrix) -> Matrix:
        """The covariance of real days, from the two parts of that of scaled ones."""
        covariance = common + residual
        if self.sample.incomplete.any():
            covariance += np.diag(_unseen_risk(self.sample, self.turbulence, covariance, residual))
        return level * covariance


class _Residuals:
    """What the market leaves unexplained: present variances, and clipped, standardised days."""

    def __init__(self, days: _ScaledDays, betas: Vector) -> None:
        self._sample = sample = days.sample
        floor = _LEAST_OWN_VARIANCE * days.variances
        variances = np.maximum(sample.variances(days.residual_squares(sample.slow, betas)), floor)
        scores = days.residuals(betas, np.sqrt(variances))
        np.clip(scores, -_CLIP, _CLIP, out=scores)
        squares = scores**2
        total = sample.slow @ squares
        kept = sample.over_days(sample.slow, total, 1.0)
        ratios = _variance_ratios(sample, squares, kept)
        self._deviations = np.sqrt(np.maximum(variances * ratios, floor))
        self._scores, self._sizes = scores, np.sqrt(np.maximum(total, _LEAST_OWN_VARIANCE))
        self.jumps: Vector = variances * np.maximum(1 - kept, 0)
        """The variance that clipping took away."""

    def lasting_correlation(self) -> Matrix:
        return _forecast_correlation(self._scores / self._sizes, self._sample.slow)

    def trend(self) -> Matrix:
        """What recent winners and losers add to it."""
        days = self._sample.day_weights(_TREND_HALF_LIFE)
        # Each asset's recent residual return as a t-statistic, with a mean square of at most 1.
        trend = days @ self._scores / self._sizes / np.sqrt(days @ days)
        return _square(trend * np.sqrt(_TREND_SHARE / max(1.0, float(np.mean(trend**2)))))

    def products(self, weights: Vector) -> Matrix:
        """The weighted sum of the days' outer products. A day that is lacking adds variance."""
        first = -10 * _LATEST_HALF_LIFE  # Older days have a thousandth of the weight.
        weighted = np.einsum("t,i->ti", np.sqrt(weights[first:]), 1 / self._sizes)
        weighted *= self._scores[first:]
        return _add_to_diagonal(weighted.T @ weighted, self._sample.lacking(weights))

    def covariance(self, correlation: Matrix) -> Matrix:
        return correlation * _square(self._deviations)


@lru_cache(maxsize=32)
def _fading(days: int, half_life: float) -> Vector:
    weights: Vector = 0.5 ** (np.arange(days)[::-1] / half_life)
    weights /= weights.sum()
    weights.flags.writeable = False
    return weights


def _still(returns: Matrix) -> NDArray[np.bool_]:
    """Where a price did not move, or is not known to have."""
    return ~((returns >= _ROUNDING) | (returns <= -_ROUNDING))


def _long_runs(still: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The days in runs of HALT_DAYS or more, and all days of an asset that never moves."""
    halted = np.zeros_like(still)
    if len(still) >= HALT_DAYS:
        spans = [slice(day, len(still) - HALT_DAYS + 1 + day) for day in range(HALT_DAYS)]
        starts_a_run = np.logical_and.reduce([still[span] for span in spans])
        for span in spans:
            halted[span] |= starts_a_run
    halted[:, still.all(axis=0)] = True
    return halted


def _downside_betas(days: _ScaledDays) -> Vector:
    return _betas(days, days.emphasis * days.sample.slow, days.emphasis * days.sample.fast)


def _betas(days: _ScaledDays, slow: Vector, fast: Vector) -> Vector:
    """Shape (p,): slow estimates, moved towards fast ones as far as the change is real."""
    market, variances = days.market, days.variances
    if slow @ market**2 == 0:
        return np.zeros(len(variances))

    def influence(weights: Vector) -> Vector:
        return weights * market / float(weights @ market**2)

    def fit(weights: Vector, prior: Vector | float) -> Vector:
        pull = influence(weights)
        return days.sample.over_days(pull * market, days.totals(pull), prior)

    lasting = fit(slow, 1.0)
    noise = days.residual_squares((influence(fast) - influence(slow)) ** 2, lasting)
    share = _real_share((fit(fast, lasting) - lasting) ** 2 / variances, noise / variances)
    return fit(share * fast + (1 - share) * slow, lasting)


def _real_share(squared_changes: Vector, noise: Vector) -> float:
    """How much of the gap between fast and slow estimates chance does not explain (James-Stein).

    It is near 0 in a market that does not change, which leaves the slow estimate alone.
    """
    total = float(squared_changes.sum())
    return max(0.0, total - float(noise.sum())) / max(total, _TINY)


def _variance_ratios(sample: Sample, squares: Matrix, lasting: Vector) -> Vector:
    """Each asset's present residual variance over its lasting one. Overwrites `squares`."""
    slow, fast = sample.slow, sample.fast
    recent = sample.over_days(fast, fast @ squares, lasting)
    if recent.mean() < _LEAST_OWN_VARIANCE:  # The market explains all; the rest is rounding.
        return np.ones(len(recent))
    level = (1 + recent.mean() / lasting.mean()) / 2
    gaps = (fast - slow) ** 2
    # The sum of gaps × (squares − lasting)² over the known days, multiplied out.
    noise = lasting * (lasting * (gaps.sum() - sample.lacking(gaps)) - 2 * gaps @ squares)
    noise = np.maximum(noise + gaps @ np.square(squares, out=squares), 0) / recent.mean() ** 2
    lasting, recent = lasting / lasting.mean(), recent / recent.mean()
    change = recent - lasting
    return np.asarray(level * (lasting + _real_share(change**2, noise) * change))


def _add_to_diagonal(matrix: Matrix, values: Vector | float) -> Matrix:
    """In place."""
    matrix.flat[:: len(matrix) + 1] += values
    return matrix


def _square(vector: Vector) -> Matrix:
    """vv', in half the time of `np.outer`."""
    return np.asarray(np.einsum("i,j->ij", vector, vector))


def _forecast_correlation(scores: Matrix, weights: Vector) -> Matrix:
    """From residuals of unit variance, shape (n, p), and a weight for each day."""
    weighted = scores * np.sqrt(weights)[:, None]
    sample = weighted.T @ weighted
    eigenvalues, eigenvectors = spectrum(sample)
    kernel = _Kernel(eigenvalues)
    variances = _cross_validated(weighted @ eigenvectors, kernel)

    groups = eigenvectors.T @ _clustered(sample) @ eigenvectors
    # Smoothed, the result does not depend on the basis chosen among equal eigenvalues.
    rescale = np.sqrt(variances / kernel.variances(np.diag(groups) @ kernel.imaginary))
    blend = _CLUSTER_SHARE * groups * np.outer(rescale, rescale)
    blend += np.diag((1 - _CLUSTER_SHARE) * variances)

    factor = eigenvectors @ np.linalg.cholesky(blend)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return np.asarray(factor @ factor.T)


class _Kernel:
    """1/(λ − z) for each eigenvalue λ and each z = x + iη, with x on a grid across them.

    Its imaginary part is a Cauchy kernel of width η around x.
    """

    def __init__(self, eigenvalues: Vector) -> None:
        self._sizes = eigenvalues + _EIGENVALUE_OFFSET
        self._nodes = np.geomspace(self._sizes[0], self._sizes[-1], _NODES)
        widths = _BANDWIDTH * len(eigenvalues) ** (-1 / 3) * self._nodes
        gaps = self._sizes[:, None] - self._nodes
        inverse_squares = 1 / (gaps**2 + widths**2)
        self.real, self.imaginary = gaps * inverse_squares, widths * inverse_squares

    def variances(self, sums: Vector) -> Vector:
        """From sums of variances under each kernel to a variance for each eigenvalue.

        Smoothing their ratio to the eigenvalue keeps many small ones from diluting a large one.
        """
        ratios = sums / (self._sizes @ self.imaginary)
        variances: Vector = self._sizes * np.interp(self._sizes, self._nodes, ratios)
        return np.maximum(variances, _LEAST_VARIANCE)


def _cross_validated(components: Matrix, kernel: _Kernel) -> Vector:
    """The variance of each eigenvector of S = Y'Y on days left out of S. `components` is YU.

    The closed form of `nonlinear` assumes days of equal weight, and fails as p nears the
    effective size of a weighted sample. This needs no sample size. With G = (S − z)⁻¹ and
    q = y'Gy, leaving day y out of S turns q into q/(1 − q). Summed over the days that estimates
    tr(ΣG), whose imaginary part is the kernel's sum of the true variances u'Σu.
    """
    energy = components**2
    real, imaginary = energy @ kernel.real, energy @ kernel.imaginary
    return kernel.variances((imaginary / ((1 - real) ** 2 + imaginary**2)).sum(axis=0))


def _clustered(correlation: Matrix) -> Matrix:
    """Replace each correlation by the mean between the two clusters that its assets join.

    Means below 0 become 0, which keeps the result positive semidefinite.
    """
    # Imported here, as it would add a fifth to the start-up of every command.
    from scipy.cluster.hierarchy import cophenet, linkage
    from scipy.spatial.distance import squareform

    distances = squareform(np.maximum(1 - correlation, 0), checks=False)
    filtered: Matrix = 1 - squareform(cophenet(linkage(distances, "average")))
    return np.maximum(filtered, 0)


def _unseen_risk(sample: Sample, turbulence: Vector, total: Matrix, residual: Matrix) -> Vector:
    """Variance to add to each asset, so that none looks safer for the days that it lacks.

    Unknown days weaken an asset's residual correlations, which makes it pass for a diversifier, so
    its residual variance is divided by the share of days that are known. If the days that it lacks
    were stormier than those that it has, all its variance is raised in that proportion too.
    """
    storms = sample.share_seen(sample.present) / sample.share_seen(sample.present * turbulence**2)
    unseen = np.diag(residual) * (1 / sample.share_seen(sample.slow) - 1)
    return np.asarray(unseen + np.diag(total) * np.maximum(storms - 1, 0))
