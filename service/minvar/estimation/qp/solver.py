"""Solves a problem exactly with DAQP, on as few assets as it can.

At the optimum most assets rest at zero or at their previous weight, and DAQP's cost is cubic in
the number that may move. So all start at rest, and are released while the multipliers show that
moving one would pay. When none would, the optimality conditions of the whole problem hold.
"""

from dataclasses import replace

import daqp
import numpy as np
from numpy.typing import NDArray

from minvar.errors import SolverError
from minvar.estimation.qp.programme import Problem, Programme, formulate
from minvar.estimation.qp.region import Region
from minvar.estimation.types import Matrix, Vector

RIDGE = 1e-5
LEAST_VARIANCE = 1e-6
BATCH = 32
LEAST_GAIN = 1e-14
SNAP = 1e-11
ACCEPTED_ERROR = 1e-9
MOST_TIDIED = 1e-7
TOLERANCES = (1e-13, 1e-12, 1e-11, 1e-10, 1e-9)
DAQP_EQUALITY = 5
DAQP_OPTIMAL = 1
DAQP_INFINITY = 1e30

Released = NDArray[np.bool_]
"""Shape (2, p): whether each asset may fall, and whether it may rise."""


def make_definite(covariance: Matrix) -> Matrix:
    """S at a mean variance of 1. A singular S gets a ridge, so a tie goes to the least change."""
    risk = covariance / (np.trace(covariance) / len(covariance) or 1.0)
    ridge = np.diag(RIDGE * np.maximum(np.diag(risk), LEAST_VARIANCE))
    try:
        np.linalg.cholesky(risk - ridge)
    except np.linalg.LinAlgError:
        return np.asarray(risk + ridge)
    return risk


def minimise(problem: Problem) -> Vector:
    """The optimal weights. The region must not be empty."""
    region = problem.region
    if (forced := region.only_point()) is not None:
        return forced
    rest = region.clip(region.turnover.centre if region.turnover else np.zeros(len(region.lower)))
    released = _first_release(problem, rest)
    while True:
        narrowed = replace(problem, region=_narrow(region, rest, released))
        programme = formulate(narrowed, rest)
        solution, multipliers = solve(programme)
        weights = programme.weights(solution)
        gains = np.where(released, -np.inf, _gains(problem, rest, weights, multipliers))
        wanted = int(np.sum(gains > LEAST_GAIN))
        if not wanted:
            return _verified(weights, region)
        # The runners-up come too: most would be wanted a round later.
        released = _release(released, gains, region, wanted + BATCH)


def solve(programme: Programme) -> tuple[Vector, Vector]:
    """The solution, and the multiplier of each row."""
    size = len(programme.linear)
    if size == 0:
        return np.zeros(0), np.zeros(len(programme.rows))
    upper = np.minimum(programme.upper, DAQP_INFINITY)
    lower = np.maximum(programme.lower, -DAQP_INFINITY)
    # A region with no interior, such as a gross cap of 1, can look empty through rounding.
    for tolerance in TOLERANCES:
        sense = np.zeros(len(lower), dtype=np.intc)
        sense[size] = DAQP_EQUALITY
        solution, _, status, details = daqp.solve(
            *(programme.hessian, programme.linear, programme.rows, upper, lower, sense),
            primal_tol=tolerance,
            iter_limit=1000 + 20 * size,
        )
        if status == DAQP_OPTIMAL:
            return np.asarray(solution), np.asarray(details["lam"])[size:]
    raise _failure(f"stopped with status {status}")


def _first_release(problem: Problem, rest: Vector) -> Released:
    """The most promising moves, and enough of them for the constraints to hold."""
    multipliers = np.zeros(1 + len(problem.region.balls))
    multipliers[0] = -np.median(problem.gradient(rest))
    gains = _gains(problem, rest, rest, multipliers)
    released = _release(np.zeros(gains.shape, dtype=bool), gains, problem.region, BATCH)
    while _narrow(problem.region, rest, released).shortfall():
        wider = _release(released, np.where(released, -np.inf, gains), problem.region, gains.size)
        if np.array_equal(wider, released):
            raise ValueError(f"The region is empty: {problem.region.shortfall()}.")
        released = wider
    return released


def _gains(problem: Problem, rest: Vector, weights: Vector, multipliers: Vector) -> Matrix:
    """How fast the Lagrangian drops as each asset falls, or rises, from rest. Shape (2, p)."""
    region = problem.region
    slope = problem.gradient(weights) + multipliers[0]
    gains = np.array([slope, -slope])
    for ball, price in zip(region.balls, multipliers[1:] + problem.tolls, strict=True):
        gains -= np.where([rest <= ball.centre, rest >= ball.centre], price, -price)
    return np.where([rest > region.lower, rest < region.upper], gains, -np.inf)


def _release(released: Released, gains: Matrix, region: Region, most: int) -> Released:
    """Add the moves that gain most, at most doubling their number."""
    count = min(most, max(BATCH, int(released.sum())), int(np.isfinite(gains).sum()))
    wider = released.copy()
    wider.flat[np.argsort(-gains, axis=None, kind="stable")[:count]] = True
    # With no kink between them, both directions share one variable.
    return wider if region.balls else wider | wider[::-1]


def _narrow(region: Region, rest: Vector, released: Released) -> Region:
    lower, upper = np.where(released, [region.lower, region.upper], rest)
    return replace(region, lower=lower, upper=upper)


def _tidy(weights: Vector, region: Region) -> Vector:
    """Put weights that lie on a bound or a kink exactly there, and the rounding on the others."""
    free = np.ones(len(weights), dtype=bool)
    for level in (*(ball.centre for ball in region.balls), region.lower, region.upper):
        resting = np.abs(weights - level) < SNAP
        weights = np.where(resting, level, weights)
        free &= ~resting
    if free.any():
        weights[free] += (1 - weights.sum()) / free.sum()
    return region.clip(weights)


def _verified(solved: Vector, region: Region) -> Vector:
    weights = _tidy(solved, region)
    exact = region.contains(weights, ACCEPTED_ERROR) and abs(weights.sum() - 1) < ACCEPTED_ERROR
    if exact and np.abs(weights - solved).max() < MOST_TIDIED:
        return weights
    raise _failure("returned weights that break the constraints")


def _failure(what: str) -> SolverError:
    return SolverError(
        f"The optimiser (DAQP) {what}, although a solution exists. "
        "Loosen the tightest constraint a little, or use a longer window."
    )
