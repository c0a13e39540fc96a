"""A problem with L1 terms, restated as a strictly convex quadratic programme.

Gross exposure and turnover have kinks, at 0 and at the previous weight. So each asset's range is
cut at its kinks, with a variable for each piece: the weight clipped to that piece. A function of
one weight is then its sum over the pieces less its values at the cuts, and L1 terms are linear.
That alone would leave the Hessian singular, which an active-set solver cannot take. Writing
S = (S − E) + E with E diagonal, and charging E piece by piece, makes it definite and moves no
solution, because a convex charge fills the pieces in order.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvalsh

from minvar.estimation.qp.region import Region
from minvar.estimation.types import Matrix, Vector


@dataclass(frozen=True)
class Problem:
    """Minimise (w − model)' risk (w − model) / 2 + toll × turnover, over the region."""

    model: Vector
    risk: Matrix
    """Positive definite, with variances of about 1."""
    region: Region
    toll: float = 0.0

    def gradient(self, weights: Vector) -> Vector:
        return self.risk @ (weights - self.model)

    @property
    def tolls(self) -> Vector:
        """The charge for each unit of distance from the centre of each ball."""
        return np.array([self.toll * (ball is self.region.turnover) for ball in self.region.balls])


@dataclass(frozen=True)
class Programme:
    """Minimise x'Hx/2 + f'x. The limits apply first to x itself, then to `rows` @ x."""

    hessian: Matrix
    linear: Vector
    rows: Matrix
    """The sum of the weights, then a row for each ball."""
    lower: Vector
    upper: Vector
    asset: NDArray[np.intp]
    """The asset that each variable is a piece of."""
    start: Vector
    """The weights at x = 0."""

    def weights(self, solution: Vector) -> Vector:
        return self.start + np.bincount(self.asset, solution, len(self.start))


def formulate(problem: Problem, start: Vector) -> Programme:
    """Each variable is how far its piece moves from `start`, a point within the bounds."""
    region = problem.region
    cuts = [region.clip(ball.centre) for ball in region.balls]
    edges = np.sort([region.lower, *cuts, region.upper], axis=0)
    piece, asset = np.nonzero(edges[:-1] < edges[1:])
    low, high = edges[piece, asset], edges[piece + 1, asset]
    origin = np.clip(start[asset], low, high)
    slopes = [np.where(low >= ball.centre[asset], 1.0, -1.0) for ball in region.balls]
    rows = np.array([np.ones(len(asset)), *slopes])

    charge = _piecewise_charge(problem.risk, asset)
    hessian = problem.risk[np.ix_(asset, asset)] - np.equal.outer(asset, asset) * charge
    linear = problem.gradient(start)[asset] + charge * (origin - start[asset])
    missing = [1 - start.sum()]
    return Programme(
        hessian=hessian + np.diag(charge),
        linear=linear + problem.tolls @ rows[1:],
        rows=rows,
        lower=np.concatenate([low - origin, missing, np.full(len(slopes), -np.inf)]),
        upper=np.concatenate([high - origin, missing, [b.slack(start) for b in region.balls]]),
        asset=asset,
        start=start,
    )


def _piecewise_charge(risk: Matrix, asset: NDArray[np.intp]) -> Vector:
    """E for each piece: half of the most that leaves S − E definite."""
    moving = np.unique(asset)
    if len(moving) == len(asset):
        return np.zeros(len(asset))
    variances = np.diag(risk)
    scales = np.sqrt(variances[moving])
    correlation = risk[np.ix_(moving, moving)] / np.outer(scales, scales)
    least = float(eigvalsh(correlation, subset_by_index=(0, 0))[0])
    return least / 2 * variances[asset]
