"""Global minimum-variance (GMV) weights of a sample: w_S = S⁻¹1 / 1'S⁻¹1.

`fit_sample` fits one sample, and `ExpandingSample` one that keeps growing. Both solve by Cholesky
factors, and refuse a singular sample with the names of the assets at fault.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import sqrt
from typing import NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from minvar.errors import EstimationError
from minvar.estimation.types import Cache, History, Matrix, Vector
from minvar.formats import counted, name_some

# Returns taken from prices carry rounding of about 1e-16, so a constant one is not exactly so.
_LEAST_DEVIATION = 1e-13
# Below this share of variance that other assets leave unexplained, weights are rounding noise.
_LEAST_OWN_SHARE = 1e-11

_MOST_UPDATES = 128
# A row this far outside the anchor's spread would cost the update three digits.
_MOST_LEVERAGE = 1e3
# A factorisation costs about as much as one update for every so many assets.
_ASSETS_PER_UPDATE = 30


class ShortSampleError(EstimationError):
    """Too few returns for the number of assets. Later returns may cure it."""


@dataclass(frozen=True)
class Moments:
    """The size, mean and scatter of a sample, from which S follows."""

    rows: int
    mean: Vector
    scatter: Matrix
    """Σ (x − mean)(x − mean)', shape (p, p). Lower triangle only, in Fortran order."""

    @classmethod
    def of(cls, returns: Matrix) -> "Moments":
        """From returns of shape (n, p)."""
        mean = returns.mean(axis=0)
        return cls(len(returns), mean, scipy.linalg.blas.dsyrk(1.0, (returns - mean).T, lower=1))

    def extended(self, returns: Matrix) -> "Moments":
        """With further rows, by the pairwise formula of Chan, Golub and LeVeque."""
        if not len(returns):
            return self
        added, rows = len(returns), self.rows + len(returns)
        mean = returns.mean(axis=0)
        shift = mean - self.mean
        deviations = np.vstack([returns - mean, sqrt(self.rows * added / rows) * shift])
        scatter = scipy.linalg.blas.dsyrk(1.0, deviations.T, beta=1.0, c=self.scatter, lower=1)
        return Moments(rows, self.mean + shift * (added / rows), scatter)

    def covariance(self) -> Matrix:
        """S, with divisor n − 1 and both triangles filled."""
        full: Matrix = self.scatter + self.scatter.T
        np.fill_diagonal(full, self.scatter.diagonal())
        full /= self.rows - 1
        return full

    def scatter_along(self, weights: Vector) -> float:
        """(n − 1) w'Sw."""
        return float(weights @ scipy.linalg.blas.dsymv(1.0, self.scatter, weights, lower=1))

    def of_portfolio(self, weights: Vector) -> "Moments":
        """The moments of one asset, which is this mix of them all."""
        scatter = np.array([[self.scatter_along(weights)]])
        return Moments(self.rows, np.array([self.mean @ weights]), scatter)


class SampleFit(NamedTuple):
    """The GMV portfolio of one sample of returns."""

    rows: int
    direction: Vector
    """scatter⁻¹1, shape (p,): the weights before they are scaled to sum to 1."""
    covariance: Callable[[], Matrix]
    scatter_along: Callable[[Vector], float]

    @property
    def weights(self) -> Vector:
        return fully_invested(self.direction)

    @property
    def ratio(self) -> float:
        """c = p/n."""
        return len(self.direction) / self.rows

    def relative_loss(self, weights: Vector) -> float:
        """r̂ = max(0, (1 − c)(1'S⁻¹1)(w'Sw) − 1), for weights not taken from this sample."""
        over_least = float(self.direction.sum()) * self.scatter_along(weights)
        return max(0.0, (1 - self.ratio) * over_least - 1)


def fit_sample(returns: Matrix, symbols: Sequence[str]) -> SampleFit:
    """Fit returns of shape (n, p), or refuse them with the reason."""
    _require_more_rows_than_assets(len(returns), len(symbols))
    moments = Moments.of(returns)
    direction = solve_for_ones(checked_factor(moments, symbols))
    return SampleFit(moments.rows, direction, moments.covariance, moments.scatter_along)


def gmv_weights(covariance: Matrix) -> Vector:
    """The weights, shape (p,), of a positive definite covariance, shape (p, p)."""
    return fully_invested(solve_for_ones(cholesky_factor(covariance)))


def cholesky_factor(covariance: Matrix) -> Matrix:
    """L, with LL' the covariance. Only the lower triangle is meant."""
    factor, failed_at = scipy.linalg.lapack.dpotrf(covariance, lower=1, clean=0)
    if failed_at:
        raise EstimationError(
            f"The covariance is singular at asset {failed_at} of {len(covariance)}. "
            "Use a longer --window or fewer --symbols."
        )
    return np.asarray(factor)


def solve_for_ones(factor: Matrix) -> Vector:
    """S⁻¹1, from the lower Cholesky factor of S."""
    solution, _ = scipy.linalg.lapack.dpotrs(factor, np.ones(len(factor)), lower=1)
    return np.asarray(solution)


def fully_invested(direction: Vector) -> Vector:
    """Scaled so that the weights sum to 1."""
    return direction / float(direction.sum())


class ExpandingSample:
    """All rows of a history from `first` on. Reads each row once, while the history only grows."""

    def __init__(self, symbols: Sequence[str], first: int) -> None:
        self._symbols, self._first = symbols, first
        self._known: _UpdatedFactor | None = None

    @classmethod
    def kept_in(cls, cache: Cache, symbols: Sequence[str], first: int) -> "ExpandingSample":
        """The portfolio's one expanding sample, made at the first call."""
        if "expanding" not in cache:
            cache["expanding"] = cls(symbols, first)
        sample: ExpandingSample = cache["expanding"]
        return sample

    def fit(self, history: History, stop: int) -> SampleFit:
        """The fit of rows `first` to `stop`. Use its covariance before the next call."""
        known, rows = self._known, stop - self._first
        if known is None or known.rows > rows:
            _require_more_rows_than_assets(rows, len(self._symbols))
            known = _UpdatedFactor(Moments.of(history[self._first : stop]), self._symbols)
        elif known.rows < rows:
            known = self._extended(known, history[self._first + known.rows : stop])
        self._known = known
        return known.fit()

    def _extended(self, known: "_UpdatedFactor", new: Matrix) -> "_UpdatedFactor":
        taken = 0
        if len(new) <= 1 + len(self._symbols) // _ASSETS_PER_UPDATE:
            while taken < len(new) and known.absorb(new[taken]):
                taken += 1
        if taken == len(new):
            return known
        return _UpdatedFactor(known.moments_with(new[taken:]), self._symbols)


class _UpdatedFactor:
    """The inverse of a scatter that takes in a row at a time, in O(p²).

    The scatter at an anchor row has the Cholesky factor L. A later row adds uu' to the scatter
    (Welford), and by Sherman and Morrison the inverse stays L⁻ᵀ(I − Q'Q)L⁻¹, with one more row in
    Q. Rounding cannot pile up, as the anchor is factorised afresh every so often.
    """

    def __init__(self, anchor: Moments, symbols: Sequence[str]) -> None:
        self.rows = anchor.rows
        self._anchor, self._mean = anchor, anchor.mean
        # Solves with L' packed by columns read memory in order, and are a fifth faster.
        self._packed = scipy.linalg.lapack.dtrttp(checked_factor(anchor, symbols).T, uplo="U")[0]
        self._absorbed = np.empty((_MOST_UPDATES, len(symbols)))
        self._corrections = np.empty((_MOST_UPDATES, len(symbols)))
        self._ones = self._solution = self._whiten(np.ones(len(symbols)))

    def absorb(self, row: Vector) -> bool:
        """Take in one row, unless a fresh factorisation is due."""
        count = self.rows - self._anchor.rows
        shift = row - self._mean
        whitened = self._whiten(shift)
        if count == _MOST_UPDATES or not whitened.dot(whitened) < _MOST_LEVERAGE:
            return False
        earlier = self._corrections[:count]
        solved = whitened - earlier.dot(whitened).dot(earlier)
        correction = solved / sqrt((self.rows + 1) / self.rows + whitened.dot(solved))
        self._solution = self._solution - correction * correction.dot(self._ones)
        self._absorbed[count], self._corrections[count] = row, correction
        self.rows += 1
        self._mean = self._mean + shift / self.rows
        return True

    def moments_with(self, new: Matrix) -> Moments:
        return self._anchor.extended(np.vstack([self._since_anchor(), new]))

    def fit(self) -> SampleFit:
        direction = scipy.linalg.blas.dtpsv(len(self._mean), self._packed, self._solution)
        return SampleFit(self.rows, direction, self._covariance, self._scatter_along)

    def _whiten(self, vector: Vector) -> Vector:
        """L⁻¹ times the vector."""
        return scipy.linalg.blas.dtpsv(len(vector), self._packed, vector, trans=1)

    def _since_anchor(self) -> Matrix:
        return self._absorbed[: self.rows - self._anchor.rows]

    def _covariance(self) -> Matrix:
        return self._anchor.extended(self._since_anchor()).covariance()

    def _scatter_along(self, weights: Vector) -> float:
        earned = self._since_anchor() @ weights[:, None]
        return float(self._anchor.of_portfolio(weights).extended(earned).scatter.item())


def checked_factor(moments: Moments, symbols: Sequence[str]) -> Matrix:
    """The lower Cholesky factor of the scatter, shape (p, p). Refuses a singular sample."""
    _require_more_rows_than_assets(moments.rows, len(symbols))
    require_variation(moments, symbols)
    factor, failed_at = scipy.linalg.lapack.dpotrf(moments.scatter, lower=1, clean=0)
    weak = factor.diagonal() ** 2 < _LEAST_OWN_SHARE * moments.scatter.diagonal()
    if failed_at:
        weak[failed_at - 1] = True
    if weak.any():
        involved = _explaining(moments.scatter, int(weak.argmax()))
        raise _redundant([symbols[index] for index in involved], moments.rows)
    return np.asarray(factor)


def require_variation(moments: Moments, symbols: Sequence[str]) -> None:
    """Refuse assets whose returns are constant or not finite."""
    spread = moments.scatter.diagonal()
    if not np.isfinite(spread).all():
        raise EstimationError(
            f"The returns of {_named(symbols, ~np.isfinite(spread))} have missing or infinite "
            "values. Correct them, or leave the asset out with --symbols."
        )
    constant = spread <= moments.rows * _LEAST_DEVIATION**2
    if constant.any():
        raise EstimationError(
            f"The returns of {_named(symbols, constant)} are constant over the sample of "
            f"{moments.rows} days, so they would look free of risk. Check the prices, use a longer "
            "--window, or leave the asset out with --symbols."
        )


def require_distinct(covariance: Matrix, rows: int, symbols: Sequence[str]) -> None:
    """Find identical columns where the covariance is singular in any case."""
    variances = covariance.diagonal()
    apart = variances + variances[:, None] - 2 * covariance
    pairs = np.argwhere(np.triu(apart <= _LEAST_OWN_SHARE * variances, 1))
    if len(pairs):
        raise _redundant([symbols[index] for index in pairs[0]], rows)


def _require_more_rows_than_assets(rows: int, assets: int) -> None:
    if rows <= assets:
        raise ShortSampleError(
            f"The sample has {counted(rows, 'return')} for {counted(assets, 'asset')}, and needs "
            f"at least {assets + 1}. "
            "Use a longer --window (or --every, if samples do not overlap), fewer --symbols, or "
            "--strategy nonlinear, which works with fewer returns than assets."
        )


def _explaining(scatter: Matrix, column: int) -> list[int]:
    """The column, after those earlier ones of which it is a combination."""
    factor, _ = scipy.linalg.lapack.dpotrf(scatter[:column, :column], lower=1)
    loadings = scipy.linalg.cho_solve((factor, True), scatter[column, :column])
    sizes = np.abs(loadings) * np.sqrt(scatter.diagonal()[:column])
    return [*np.flatnonzero(sizes > 1e-3 * sizes.max()).tolist(), column]


def _redundant(symbols: Sequence[str], rows: int) -> EstimationError:
    fault = (
        f"{symbols[0]} and {symbols[1]} are identical or proportional"
        if len(symbols) == 2
        else f"{symbols[-1]} are a combination of those of {name_some(symbols[:-1])}"
    )
    return EstimationError(
        f"The returns of {fault} over the sample of {rows} days, so the covariance is singular. "
        "Leave one of them out with --symbols, or use a longer --window."
    )


def _named(symbols: Sequence[str], chosen: ArrayLike) -> str:
    return name_some([symbols[index] for index in np.flatnonzero(chosen).tolist()])
