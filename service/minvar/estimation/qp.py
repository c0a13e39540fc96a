"""The quadratic programme of the constraints and of `adaptive`: bounds, groups and L1 limits.

Gross exposure and turnover have kinks, at 0 and at the previous weight. So each asset's range is
cut at its kinks, with a variable for each piece: the weight clipped to that piece. A function of
one weight is then its sum over the pieces less its values at the cuts, and L1 terms are linear.
That alone would leave the Hessian singular, which an active-set solver cannot take. Writing
S = (S − E) + E with E diagonal, and charging E piece by piece, makes it definite and moves no
solution, because a convex charge fills the pieces in order.

At the optimum most assets rest at zero or at their previous weight, and DAQP's cost is cubic in
the number that may move. So all start at rest, and are released while the multipliers show that
moving one would pay. When none would, the optimality conditions of the whole problem hold.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import daqp
import numpy as np
import scipy
from numpy.typing import NDArray

from minvar.errors import SolverError
from minvar.estimation.types import Matrix, Vector

_ROUNDING = 1e-12
"""A sum of weights may miss its limit by this much."""
_RIDGE = 1e-5
"""Of each variance, which counts as at least _LEAST_VARIANCE."""
_LEAST_VARIANCE = 1e-6
_RELEASED_AT_ONCE = 32
_LEAST_GAIN = 1e-14
_SNAP = 1e-11
"""A weight this near to a bound or a kink is put exactly there."""
_ACCEPTED_ERROR = 1e-9
_MOST_SNAPPED = 1e-7

_TOLERANCES = (1e-13, 1e-12, 1e-11, 1e-10, 1e-9)
_DAQP_EQUALITY = 5
_DAQP_OPTIMAL = 1
_DAQP_INFINITY = 1e30

_Released = NDArray[np.bool_]
"""Shape (2, p): whether each asset may fall, and whether it may rise."""


@dataclass(frozen=True)
class L1Limit:
    """‖w − centre‖₁ ≤ radius.

    The centre is zero for gross exposure, and the previous weights for turnover.
    """

    centre: Vector
    radius: float

    def slack(self, weights: Vector) -> float:
        """How much of the limit is unused: negative if it is broken."""
        return self.radius - float(np.abs(weights - self.centre).sum())


@dataclass(frozen=True)
class GroupLimit:
    """low ≤ the summed weight of some assets ≤ high."""

    members: NDArray[np.bool_]
    """Shape (p,)."""
    low: float = -np.inf
    high: float = np.inf

    def total(self, weights: Vector) -> float:
        return float(weights[self.members].sum())

    def slack(self, weights: Vector) -> float:
        """The distance to the nearer side: negative if that is passed."""
        total = self.total(weights)
        return min(total - self.low, self.high - total)

    def correction(self, weights: Vector) -> float:
        """The least change of the total that keeps the limit."""
        total = self.total(weights)
        return min(max(total, self.low), self.high) - total


@dataclass(frozen=True)
class Region:
    """Weights that sum to 1, lie between `lower` and `upper`, and keep within the limits."""

    lower: Vector
    upper: Vector
    gross: L1Limit | None = None
    turnover: L1Limit | None = None
    groups: tuple[GroupLimit, ...] = ()
    """No asset is in two."""

    @property
    def l1_limits(self) -> list[L1Limit]:
        return [limit for limit in (self.gross, self.turnover) if limit is not None]

    @cached_property
    def memberships(self) -> NDArray[np.bool_]:
        """Shape (groups, p)."""
        return np.array([g.members for g in self.groups], bool).reshape(-1, len(self.lower))

    def clip(self, weights: Vector) -> Vector:
        return np.minimum(np.maximum(weights, self.lower), self.upper)

    def contains(self, weights: Vector, tolerance: float = _ROUNDING) -> bool:
        """Whether the bounds hold exactly and the limits within `tolerance`. Ignores the sum."""
        limits: list[L1Limit | GroupLimit] = [*self.l1_limits, *self.groups]
        return np.array_equal(weights, self.clip(weights)) and all(
            limit.slack(weights) >= -tolerance for limit in limits
        )

    def only_point(self) -> Vector | None:
        """The one portfolio in a region that plainly leaves no choice."""
        if self.turnover and self.turnover.radius <= _ROUNDING:
            return self.clip(self.turnover.centre)
        corners = (self.lower, self.upper)
        return next((corner for corner in corners if abs(corner.sum() - 1) <= _ROUNDING), None)

    def shortfall(self) -> str | None:
        """Why the region is empty, or None if it is not."""
        if np.any(self.lower > self.upper):
            return "an asset's least weight is above its greatest"
        for group in self.groups:
            if (least := group.total(self.lower)) > group.high + _ROUNDING:
                return f"the group's weights must sum to at least {least:.6g}"
            if (most := group.total(self.upper)) < group.low - _ROUNDING:
                return f"the group's weights can sum to at most {most:.6g}"
        if (most := self._sum_within_groups(self.upper)) < 1 - _ROUNDING:
            return f"the weights can sum to at most {most:.6g}, not 1"
        if (least := self._sum_within_groups(self.lower)) > 1 + _ROUNDING:
            return f"the weights must sum to at least {least:.6g}, not 1"
        if self.gross and (least := self._distance(self.gross)) > self.gross.radius + _ROUNDING:
            return f"gross exposure would be at least {least:.6g}"
        if (cap := self.turnover) and cap.radius < np.inf:
            least = self.least_turnover(cap.centre)
            if least > cap.radius + _ROUNDING:
                return f"turnover would be at least {least:.6g}"
        return None

    def least_turnover(self, start: Vector) -> float:
        """The L1 distance from `start` to the nearest weights that all but a turnover cap allow."""
        if self.groups and self.gross:
            return self._least_turnover_by_simplex(start, self.gross)
        return self._distance(L1Limit(start, np.inf)) + self._excess_gross(start)

    def _sum_within_groups(self, weights: Vector) -> float:
        """The sum of the weights, once each group's total is brought within its limit."""
        alone = ~self.memberships.any(axis=0)
        totals = (min(max(g.total(weights), g.low), g.high) for g in self.groups)
        return float(weights[alone].sum()) + sum(totals)

    def _distance(self, limit: L1Limit) -> float:
        """The least L1 distance from the centre: into the bounds, the groups, and a sum of 1."""
        inside = self.clip(limit.centre)
        into_groups = sum(abs(group.correction(inside)) for group in self.groups)
        to_one = abs(1 - self._sum_within_groups(inside))
        return float(np.abs(inside - limit.centre).sum()) + into_groups + to_one

    def _least_turnover_by_simplex(self, start: Vector, gross: L1Limit) -> float:
        """Under group limits and a cap on gross exposure there is no closed form."""
        # Imported here, as it would slow the start of every command.
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import eye_array, kron

        # The variables are w, |w| and |w − start|.
        size = len(start)
        signs = np.array([[1.0, 1, 0], [-1, 1, 0], [1, 0, 1], [-1, 0, 1]])
        absolute = kron(signs, eye_array(size))
        sums = np.kron(np.eye(3), np.ones(size))
        groups = np.pad(self.memberships.astype(float), ((0, 0), (0, 2 * size)))
        constraints = [
            LinearConstraint(absolute, np.concatenate([np.zeros(2 * size), start, -start])),
            LinearConstraint(sums[:2], [1, 0], [1, gross.radius + _ROUNDING]),
            LinearConstraint(groups, [g.low for g in self.groups], [g.high for g in self.groups]),
        ]
        free = np.full(2 * size, np.inf)
        bounds = Bounds(np.append(self.lower, -free), np.append(self.upper, free))
        least = milp(sums[2], constraints=constraints, bounds=bounds).fun
        return np.inf if least is None else float(least)

    def _excess_gross(self, previous: Vector) -> float:
        """Gross exposure left to shed after the least trading. Each unit costs one of turnover."""
        if self.gross is None:
            return 0.0
        inside = self.clip(previous)
        missing = float(1 - inside.sum())
        towards_zero = self.clip(self.gross.centre) - inside
        closable = float(np.maximum(np.sign(missing) * towards_zero, 0).sum())
        change = abs(missing) - 2 * min(abs(missing), closable)
        return max(0.0, change - self.gross.slack(inside))


@dataclass(frozen=True)
class Problem:
    """Minimise (w − model)' risk (w − model) / 2 + turnover_penalty × turnover, over the region."""

    model: Vector
    risk: Matrix
    """Positive definite, with variances of about 1."""
    region: Region
    turnover_penalty: float = 0.0

    def gradient(self, weights: Vector) -> Vector:
        return self.risk @ (weights - self.model)

    @property
    def penalties(self) -> Vector:
        """What the objective charges for a unit of each L1 limit. Only turnover costs anything."""
        limits, turnover = self.region.l1_limits, self.region.turnover
        return np.array([self.turnover_penalty * (limit is turnover) for limit in limits])


@dataclass(frozen=True)
class Programme:
    """Minimise x'Hx/2 + f'x. `lower` and `upper` bound first x itself, then `rows` @ x."""

    hessian: Matrix
    linear: Vector
    rows: Matrix
    """The sum of the weights, then a row for each L1 limit, and one for each group."""
    lower: Vector
    upper: Vector
    asset: NDArray[np.intp]
    """The asset that each variable is a piece of."""
    start: Vector
    """The weights at x = 0."""

    def weights(self, solution: Vector) -> Vector:
        return self.start + np.bincount(self.asset, solution, len(self.start))


def minimise(problem: Problem, guess: Vector | None = None) -> Vector:
    """The optimal weights, shape (p,). The region must not be empty.

    A `guess` near them saves rounds, and changes only the rounding of the result.
    """
    region = problem.region
    if (forced := region.only_point()) is not None:
        return forced
    rest = region.clip(region.turnover.centre if region.turnover else np.zeros(len(region.lower)))
    released = _first_release(problem, rest, guess)
    while True:
        narrowed = replace(problem, region=_narrow(region, rest, released))
        programme = formulate(narrowed, rest)
        solution, multipliers = solve(programme)
        weights = programme.weights(solution)
        gains = np.where(released, -np.inf, _gains(problem, rest, weights, multipliers))
        wanted = int(np.sum(gains > _LEAST_GAIN))
        if not wanted:
            return _verified(weights, region)
        # The runners-up come too: most would be wanted a round later.
        released = _release(released, gains, region, wanted + _RELEASED_AT_ONCE)


def make_definite(covariance: Matrix) -> Matrix:
    """S at a mean variance of 1. A singular S gets a ridge, so a tie goes to the least change."""
    risk = covariance / (np.trace(covariance) / len(covariance) or 1.0)
    ridge = np.diag(_RIDGE * np.maximum(np.diag(risk), _LEAST_VARIANCE))
    try:
        np.linalg.cholesky(risk - ridge)
    except np.linalg.LinAlgError:
        return np.asarray(risk + ridge)
    return risk


def formulate(problem: Problem, start: Vector) -> Programme:
    """Each variable is how far its piece moves from `start`, a point within the bounds."""
    region = problem.region
    cuts = [region.clip(limit.centre) for limit in region.l1_limits]
    edges = np.sort([region.lower, *cuts, region.upper], axis=0)
    piece, asset = np.nonzero(edges[:-1] < edges[1:])
    low, high = edges[piece, asset], edges[piece + 1, asset]
    origin = np.clip(start[asset], low, high)
    slopes = [np.where(low >= limit.centre[asset], 1.0, -1.0) for limit in region.l1_limits]
    rows = np.array([np.ones(len(asset)), *slopes, *region.memberships[:, asset]])

    charge = _piecewise_charge(problem.risk, asset)
    hessian = problem.risk[np.ix_(asset, asset)] - np.equal.outer(asset, asset) * charge
    linear = problem.gradient(start)[asset] + charge * (origin - start[asset])
    missing = [1 - start.sum()]
    slacks = [limit.slack(start) for limit in region.l1_limits]
    floors = [group.low - group.total(start) for group in region.groups]
    ceilings = [group.high - group.total(start) for group in region.groups]
    return Programme(
        hessian=hessian + np.diag(charge),
        linear=linear + problem.penalties @ rows[1 : 1 + len(slopes)],
        rows=rows,
        lower=np.concatenate([low - origin, missing, np.full(len(slopes), -np.inf), floors]),
        upper=np.concatenate([high - origin, missing, slacks, ceilings]),
        asset=asset,
        start=start,
    )


def solve(programme: Programme) -> tuple[Vector, Vector]:
    """The solution, and the multiplier of each row."""
    size = len(programme.linear)
    if size == 0:
        return np.zeros(0), np.zeros(len(programme.rows))
    upper = np.minimum(programme.upper, _DAQP_INFINITY)
    lower = np.maximum(programme.lower, -_DAQP_INFINITY)
    # A region with no interior, such as a gross cap of 1, can look empty through rounding.
    for tolerance in _TOLERANCES:
        sense = np.zeros(len(lower), dtype=np.intc)
        sense[size] = _DAQP_EQUALITY
        solution, _, status, details = daqp.solve(
            *(programme.hessian, programme.linear, programme.rows, upper, lower, sense),
            primal_tol=tolerance,
            iter_limit=1000 + 20 * size,
        )
        if status == _DAQP_OPTIMAL:
            return np.asarray(solution), np.asarray(details["lam"])[size:]
    raise _failure(f"stopped with status {status}")


def _first_release(problem: Problem, rest: Vector, guess: Vector | None) -> _Released:
    """The most promising moves, and enough of them for the constraints to hold."""
    multipliers = np.zeros(1 + len(problem.region.l1_limits) + len(problem.region.groups))
    near = rest if guess is None else problem.region.clip(guess)
    free = (problem.region.lower < near) & (near < problem.region.upper)
    slopes = problem.gradient(near)
    multipliers[0] = -np.median(slopes[free] if guess is not None and free.any() else slopes)
    gains = _gains(problem, rest, near, multipliers)
    released = np.array([near < rest, near > rest])
    released = _release(
        released, np.where(released, -np.inf, gains), problem.region, _RELEASED_AT_ONCE
    )
    while _narrow(problem.region, rest, released).shortfall():
        wider = _release(released, np.where(released, -np.inf, gains), problem.region, gains.size)
        if np.array_equal(wider, released):
            raise ValueError(f"The region is empty: {problem.region.shortfall()}.")
        released = wider
    return released


def _gains(problem: Problem, rest: Vector, weights: Vector, multipliers: Vector) -> Matrix:
    """How fast the Lagrangian drops as each asset falls, or rises, from rest. Shape (2, p)."""
    region = problem.region
    end = 1 + len(region.l1_limits)
    of_sum, of_limits, of_groups = multipliers[0], multipliers[1:end], multipliers[end:]
    slope = problem.gradient(weights) + of_sum + of_groups @ region.memberships
    gains = np.array([slope, -slope])
    for limit, price in zip(region.l1_limits, of_limits + problem.penalties, strict=True):
        gains -= np.where([rest <= limit.centre, rest >= limit.centre], price, -price)
    return np.where([rest > region.lower, rest < region.upper], gains, -np.inf)


def _release(released: _Released, gains: Matrix, region: Region, most: int) -> _Released:
    """Add the moves that gain most, at most doubling their number."""
    count = min(most, max(_RELEASED_AT_ONCE, int(released.sum())), int(np.isfinite(gains).sum()))
    wider = released.copy()
    wider.flat[np.argsort(-gains, axis=None, kind="stable")[:count]] = True
    # With no kink between them, both directions share one variable.
    return wider if region.l1_limits else wider | wider[::-1]


def _narrow(region: Region, rest: Vector, released: _Released) -> Region:
    """The region in which only the released moves away from `rest` are open."""
    lower, upper = np.where(released, [region.lower, region.upper], rest)
    return replace(region, lower=lower, upper=upper)


def _piecewise_charge(risk: Matrix, asset: NDArray[np.intp]) -> Vector:
    """E for each piece: half of the most that leaves S − E definite."""
    moving = np.unique(asset)
    if len(moving) == len(asset):
        return np.zeros(len(asset))
    variances = np.diag(risk)
    scales = np.sqrt(variances[moving])
    correlation = risk[np.ix_(moving, moving)] / np.outer(scales, scales)
    least = float(scipy.linalg.eigvalsh(correlation, subset_by_index=(0, 0))[0])
    return least / 2 * variances[asset]


def _verified(solved: Vector, region: Region) -> Vector:
    weights = _snap(solved, region)
    exact = region.contains(weights, _ACCEPTED_ERROR) and abs(weights.sum() - 1) < _ACCEPTED_ERROR
    if exact and np.abs(weights - solved).max() < _MOST_SNAPPED:
        return weights
    raise _failure("returned weights that break the constraints")


def _snap(weights: Vector, region: Region) -> Vector:
    """Put weights that lie on a bound or a kink exactly there, and the rounding on the others."""
    free = np.ones(len(weights), dtype=bool)
    for level in (*(limit.centre for limit in region.l1_limits), region.lower, region.upper):
        resting = np.abs(weights - level) < _SNAP
        weights = np.where(resting, level, weights)
        free &= ~resting
    if free.any():
        weights[free] += (1 - weights.sum()) / free.sum()
    return region.clip(weights)


def _failure(what: str) -> SolverError:
    return SolverError(
        f"The optimiser (DAQP) {what}, although a solution exists. "
        "Loosen the tightest constraint a little, or use a longer window."
    )
