"""The nearest point of a region, as one strictly convex quadratic programme for DAQP.

Gross exposure and turnover have kinks, at 0 and at the previous weight. So each asset's range is
cut at its kinks, with a variable for each piece: the weight clipped to that piece. A function of
one weight is then its sum over the pieces less its values at the cuts, and both caps are linear.
That alone would leave the Hessian singular, which an active-set solver cannot take. Writing
S = (S − E) + E with E diagonal, and charging E piece by piece, makes it definite and moves no
solution, because a convex charge fills the pieces in order.
"""

from dataclasses import dataclass, replace

import daqp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvalsh

from minvar.errors import SolverError
from minvar.estimation.constraints.region import Region
from minvar.estimation.types import Matrix, Vector

LEAST_EIGENVALUE = 1e-5
"""Of the correlations. Where a singular S leaves a tie, this picks the smallest change."""
LEAST_VARIANCE = 1e-6
"""Of an asset, as a share of the mean."""
SNAP = 1e-10
ACCEPTED_ERROR = 1e-9
DAQP_EQUALITY = 5
DAQP_INFINITY = 1e30


@dataclass(frozen=True)
class Programme:
    """Minimise x'Hx/2 + f'x. The limits apply first to x itself, then to `rows` @ x."""

    hessian: Matrix
    linear: Vector
    rows: Matrix
    lower: Vector
    upper: Vector
    asset: NDArray[np.intp]
    """The asset that each variable is a piece of."""
    start: Vector
    """The weights at x = 0."""

    def weights(self, solution: Vector) -> Vector:
        return self.start + np.bincount(self.asset, solution, len(self.start))


def nearest(model: Vector, covariance: Matrix, region: Region) -> Vector:
    """Minimise (w − model)'S(w − model) over a region that is not empty."""
    risk, diagonal = make_definite(covariance)
    # A cap multiplies the variables, so it joins only once a solution has broken it.
    relaxed = replace(region, gross=None, turnover=None)
    while True:
        programme = formulate(model, risk, diagonal, relaxed)
        weights = _tidy(programme.weights(solve(programme)), relaxed)
        if region.turnover and not relaxed.turnover and region.turnover.slack(weights) < 0:
            relaxed = replace(relaxed, turnover=region.turnover)
        elif region.gross and not relaxed.gross and region.gross.slack(weights) < 0:
            relaxed = replace(relaxed, gross=region.gross)
        else:
            break
    if not (region.contains(weights, ACCEPTED_ERROR) and abs(weights.sum() - 1) < ACCEPTED_ERROR):
        raise _failure("returned weights that break the constraints")
    return weights


def make_definite(covariance: Matrix) -> tuple[Matrix, Vector]:
    """S scaled to a mean variance of 1 and positive definite, and an E that leaves S − E so."""
    risk = covariance / (np.trace(covariance) / len(covariance) or 1.0)
    variances = np.maximum(np.diag(risk), LEAST_VARIANCE)
    correlation = risk / np.sqrt(np.outer(variances, variances))
    least = float(eigvalsh(correlation, subset_by_index=(0, 0))[0])
    ridge = max(0.0, LEAST_EIGENVALUE - least)
    return risk + np.diag(ridge * variances), (least + ridge) / 2 * variances


def formulate(model: Vector, risk: Matrix, diagonal: Vector, region: Region) -> Programme:
    """Each variable is how far its piece moves from where the clipped model puts it."""
    cuts = [region.clip(ball.centre) for ball in region.balls]
    edges = np.sort([region.lower, *cuts, region.upper], axis=0)
    piece, asset = np.nonzero(edges[:-1] < edges[1:])
    low, high = edges[piece, asset], edges[piece + 1, asset]
    start = region.clip(model)
    origin = np.clip(start[asset], low, high)

    hessian = (risk - np.diag(diagonal))[np.ix_(asset, asset)] + np.diag(diagonal[asset])
    linear = (risk @ (start - model))[asset] + diagonal[asset] * (origin - start[asset])
    slopes = [np.where(low >= ball.centre[asset], 1.0, -1.0) for ball in region.balls]
    missing = [1 - start.sum()]
    return Programme(
        hessian,
        linear,
        rows=np.array([np.ones(len(asset)), *slopes]),
        lower=np.concatenate([low - origin, missing, np.full(len(slopes), -np.inf)]),
        upper=np.concatenate([high - origin, missing, [b.slack(start) for b in region.balls]]),
        asset=asset,
        start=start,
    )


def solve(programme: Programme) -> Vector:
    size = len(programme.linear)
    if size == 0:
        return np.zeros(0)
    sense = np.zeros(len(programme.lower), dtype=np.intc)
    sense[size] = DAQP_EQUALITY
    solution, _, status, _ = daqp.solve(
        programme.hessian,
        programme.linear,
        programme.rows,
        np.minimum(programme.upper, DAQP_INFINITY),
        np.maximum(programme.lower, -DAQP_INFINITY),
        sense,
        primal_tol=1e-11,
        iter_limit=1000 + 20 * size,
    )
    if status != 1:
        raise _failure(f"stopped with status {status}")
    return np.asarray(solution)


def _tidy(weights: Vector, region: Region) -> Vector:
    """Put weights that rest on a bound or a kink exactly there, and the rounding on the rest."""
    free = np.ones(len(weights), dtype=bool)
    for level in (*(ball.centre for ball in region.balls), region.lower, region.upper):
        resting = np.abs(weights - level) < SNAP
        weights = np.where(resting, level, weights)
        free &= ~resting
    if free.any():
        weights[free] += (1 - weights.sum()) / free.sum()
    return region.clip(weights)


def _failure(what: str) -> SolverError:
    return SolverError(
        f"The optimiser (DAQP) {what}, although the constraints can all hold. "
        "Loosen the tightest constraint a little, or use a longer window."
    )
