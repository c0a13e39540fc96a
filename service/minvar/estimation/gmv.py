"""Global minimum-variance (GMV) weights: w = S⁻¹1 / 1'S⁻¹1."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from minvar.errors import EstimationError
from minvar.estimation.degeneracy import checked_factor, require_more_rows_than_assets
from minvar.estimation.moments import Moments
from minvar.estimation.types import Matrix, Vector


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
    require_more_rows_than_assets(len(returns), len(symbols))
    moments = Moments.of(returns)
    direction = _solve_for_ones(checked_factor(moments, symbols))
    return SampleFit(moments.rows, direction, moments.covariance, moments.scatter_along)


def gmv_weights(covariance: Matrix) -> Vector:
    """The weights, shape (p,), of a positive definite covariance, shape (p, p)."""
    factor, failed_at = lapack.dpotrf(covariance, lower=1, clean=0)
    if failed_at:
        raise EstimationError(
            f"The covariance is singular at asset {failed_at} of {len(covariance)}. "
            "Use a longer --window or fewer --symbols."
        )
    return fully_invested(_solve_for_ones(factor))


def fully_invested(direction: Vector) -> Vector:
    return direction / float(direction.sum())


def _solve_for_ones(factor: Matrix) -> Vector:
    solution, _ = lapack.dpotrs(factor, np.ones(len(factor)), lower=1)
    return np.asarray(solution)
