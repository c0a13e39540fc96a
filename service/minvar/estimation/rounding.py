"""From target weights to weights that whole lots can make, as near to them in risk as can be found.

The problem is a closest vector problem with side constraints, so the search is a heuristic:

1. Assets that are to be left alone give way as far as cash or a limit needs it.
2. The others are rounded one by one, the coarsest first, and those still to come make up for each
   error. This is Babai's nearest plane method (Combinatorica 6, 1986).
3. Combinations of a few promising moves are tried, until none is better.

Portfolios are compared by these in turn: cash overspent, limits broken, turnover past its cap, idle
cash that could buy a lot, orders in assets that were to be left alone, and tracking variance.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations
from math import floor

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular

from minvar.estimation.qp import Region
from minvar.estimation.types import Matrix, Vector

ROUNDING = 1e-12
"""Weights that differ by less are equal."""
FINE = 1e-6
"""A weight too small to matter."""

_RIDGE = 0.01
"""Of the median variance. Without it, a singular S would see no harm in some large errors."""
_NO_VARIANCE = 1e-12
_ORDER_COST = 0.25
"""What an order must gain, as a part of the variance of one of its lots."""
_WORTHWHILE = 0.05
"""The part of its tracking variance that a sound account must shed, to trade at all."""
_LEAST_GAIN = 1e-3
_STIFFNESS = 3.0
"""How hard step 2 holds on to the cash and to the limits that bind, in median variances."""
_SHORTLIST = 24
_MOST_TRIES = 6
_MOST_IMPROVEMENTS = 20
_TIE = 1e-7

_CASH, _TURNOVER, _BOUNDS, _GROSS = range(4)
"""The rows of a usage. The groups' ceilings follow, and then their floors."""

_Mask = NDArray[np.bool_]
_Assets = NDArray[np.intp]


@dataclass(frozen=True)
class Lots:
    """The weights that orders can reach: `start`, `closed`, and whole steps from `base`.

    All have shape (p,).
    """

    start: Vector
    """Without an order."""
    closed: Vector
    """Zero, unless a working order is in the way. It needs neither whole steps nor `least`."""
    base: Vector
    step: Vector
    least: Vector
    """The fewest steps that make an order."""
    low: Vector
    high: Vector
    """Steps end here."""
    buy_cost: Vector
    sell_cost: Vector
    """What a limit price may cost beyond the close, for each unit of weight."""

    @cached_property
    def idle(self) -> Vector:
        """With no orders but those that close what is not wanted."""
        return np.where(self.low < self.high, self.start, self.closed)

    def snap(self, wanted: Matrix, direction: Matrix | float) -> Matrix:
        """The first weight from `wanted` on, upward (1) or downward (-1). Infinite if none."""
        inside = np.clip(wanted, self.low, self.high)
        steps = np.ceil((direction * (inside - self.base) - ROUNDING / 4) / self.step)
        steps = np.where(np.abs(steps) < self.least, self.least * (steps > 0), steps)
        found = self.base + direction * steps * self.step
        reached = (found >= self.low - ROUNDING) & (found <= self.high + ROUNDING)
        first = direction * wanted - ROUNDING / 2
        found = direction * found
        found = np.where(reached & (found >= first), found, np.inf)
        for point in (direction * self.closed, direction * self.idle):
            found = np.where((point >= first) & (point <= found + ROUNDING), point, found)
        return np.asarray(direction * found)


@dataclass(frozen=True)
class Rounding:
    """Lots, and what they must keep within."""

    lots: Lots
    region: Region
    """Its turnover limit is on the value traded."""
    cash: float
    """What orders may spend, net. Negative if they must raise some."""
    idle_from: float
    """So much cash must not be left while a lot fits."""

    @cached_property
    def caps(self) -> Vector:
        region = self.region
        turnover, gross = (cap.radius if cap else np.inf for cap in (region.turnover, region.gross))
        sides = [group.high for group in region.groups] + [-group.low for group in region.groups]
        return np.array([self.cash, turnover, 0.0, gross, *sides])

    @cached_property
    def sides(self) -> Matrix:
        """Shape (2 × groups, p)."""
        members = self.region.memberships.astype(float)
        return np.vstack([members, -members])

    def usage(self, weights: Vector, assets: _Assets | slice = slice(None)) -> Matrix:
        """What each of these weights uses of each cap. Shape (caps, weights)."""
        lots, region = self.lots, self.region
        change = weights - lots.start[assets]
        beyond = np.maximum(region.lower[assets] - weights, weights - region.upper[assets])
        usage = np.empty((len(self.caps), len(weights)))
        dearer = np.maximum(change * lots.buy_cost[assets], -change * lots.sell_cost[assets])
        usage[_CASH] = change + dearer
        usage[_TURNOVER] = np.abs(change)
        usage[_BOUNDS] = np.where(beyond > ROUNDING, beyond, 0)
        usage[_GROSS] = np.abs(weights)
        usage[_GROSS + 1 :] = self.sides[:, assets] * weights
        return usage

    def excess(self, weights: Vector) -> Vector:
        """By how much each cap is passed: negative if it is not."""
        return np.asarray(self.usage(weights).sum(axis=1) - self.caps)

    def cheapest_purchase(self, weights: Vector) -> float:
        """The least cash that one more order, or one more lot, takes without passing a limit."""
        raised = self.lots.snap(weights + 2 * ROUNDING, 1.0)
        assets = np.flatnonzero(np.isfinite(raised))
        usage = self.usage(weights)
        added = self.usage(raised[assets], assets) - usage[:, assets]
        room = np.maximum(self.caps - usage.sum(axis=1), 0) + ROUNDING
        fits = (added <= room[:, None])[_CASH + 1 :].all(axis=0)
        return float(added[_CASH, fits].min(initial=np.inf))

    def faults(self, excess: Matrix, cheapest: float) -> Matrix:
        """Overspending, breaches, excess turnover and idle cash, for each column of `excess`."""
        over, left = np.where(excess > ROUNDING, excess, 0), -excess[_CASH]
        idle = left * (left >= max(self.idle_from, cheapest) - ROUNDING)
        return np.array([over[_CASH], over[_BOUNDS:].sum(axis=0), over[_TURNOVER], idle])


def round_to_lots(
    problem: Rounding, target: Vector, covariance: Matrix, resting: _Mask, leeway: float
) -> Vector:
    """Weights that orders can reach, shape (p,).

    `resting` assets trade only if cash or a limit needs it. An account that needs no other order
    may be short of cash by `leeway`.
    """
    lots = problem.lots
    aim, resting = _give_way(problem, target, resting)
    search = _Search(problem, aim, _with_ridge(covariance), resting)
    best = search.descend(search.round_in_turn())
    staying = replace(search, problem=replace(problem, cash=problem.cash + leeway))
    stay = search.visit(lots.idle)
    if stay.excess[_CASH] > 0:
        stay = staying.visit(lots.idle)
    hurdle = float(search.order_costs @ (best.weights != lots.idle))
    stay.score[-1] = (1 - _WORTHWHILE) * stay.variance
    best.score[-1] = best.variance + hurdle
    return best.weights if _better(best.score, stay.score) else lots.idle


def _with_ridge(covariance: Matrix) -> Matrix:
    """At a median variance of 1."""
    variances = covariance.diagonal()
    risky = variances[variances > _NO_VARIANCE]
    if not len(risky):
        return np.eye(len(variances))
    risk = covariance / np.median(risky)
    risk.flat[:: len(risk) + 1] += _RIDGE
    return np.asarray(risk)


def _give_way(problem: Rounding, target: Vector, resting: _Mask) -> tuple[Vector, _Mask]:
    """The weights to aim at, and the assets that still rest.

    Where resting would leave a breach, or cash idle or missing, those furthest from their targets
    move toward them.
    """
    start = problem.lots.start
    resting = resting & (problem.usage(start)[_BOUNDS] == 0)
    aim = np.where(resting, start, target)
    for row in (*range(_GROSS, len(problem.caps)), _CASH) if resting.any() else ():
        usage = problem.usage(aim)
        need = usage[row].sum() - problem.caps[row]
        relief = usage[row] - problem.usage(target)[row]
        if row == _CASH and need <= ROUNDING - problem.idle_from:
            need, relief = -need, -relief
        elif row == _CASH and need <= min(problem.idle_from, np.maximum(aim - start, 0).sum() / 2):
            break  # A slight shortfall comes out of the buys.
        if need > ROUNDING:
            order = np.argsort(-relief.round(10), kind="stable")
            order = order[relief[order] > ROUNDING]
            taken = np.clip(need - (np.cumsum(relief[order]) - relief[order]), 0, relief[order])
            aim[order] += (target - aim)[order] * taken / relief[order]
            resting[order[taken > ROUNDING]] = False
    return aim, resting


@dataclass(frozen=True)
class _Point:
    weights: Vector
    usage: Matrix
    excess: Vector
    cheapest: float
    gradient: Vector
    """Half of that of the variance."""
    variance: float
    score: Vector
    """The faults, the orders in resting assets, and the variance with the orders' costs."""


@dataclass(frozen=True)
class _Search:
    problem: Rounding
    aim: Vector
    risk: Matrix
    resting: _Mask

    @cached_property
    def order_costs(self) -> Vector:
        return np.asarray(_ORDER_COST * self.problem.lots.step**2 * self.risk.diagonal())

    @cached_property
    def charges(self) -> Matrix:
        """What an order in each asset adds to the last two parts of a score. Shape (2, p)."""
        return np.array([self.resting, self.order_costs * (self.problem.lots.start != 0)])

    def round_in_turn(self) -> Vector:
        """Step 2."""
        problem, lots, aim = self.problem, self.problem.lots, self.aim
        region = problem.region
        lowest = lots.snap(np.maximum(region.lower, -1 / FINE), 1.0)
        highest = lots.snap(np.minimum(region.upper, 1 / FINE), -1.0)
        # Where no weight is within the bounds, these are the two around them.
        lowest, highest = np.minimum(lowest, highest), np.maximum(lowest, highest)
        lowest = np.where(np.isfinite(lowest), lowest, highest)
        highest = np.where(np.isfinite(highest), highest, lowest)
        weights = np.where(self.resting, lots.start, lowest)
        free = np.flatnonzero(~self.resting & (lowest < highest))
        if not len(free):
            return weights
        # An asset at a bound can make up for errors in one direction only, so it goes early.
        bounded = (aim > highest) | (aim < lowest)
        coarseness = (lots.step * lots.least) ** 2 * self.risk.diagonal()
        free = free[np.lexsort((np.log(coarseness[free]).round(6), bounded[free]))]

        weights[free] = aim[free]
        usage = problem.usage(weights)
        excess = usage.sum(axis=1) - problem.caps
        binding = excess > -lots.step[free].max()
        binding[[_CASH, _BOUNDS]] = True, False
        slopes = ((problem.usage(weights + FINE) - usage) / FINE).round(6)[binding][:, free]
        metric = self.risk[np.ix_(free, free)] + _STIFFNESS * slopes.T @ slopes
        pull = (self.risk @ (weights - aim))[free]
        pull += _STIFFNESS * np.maximum(excess[binding], 0) @ slopes
        factor = np.linalg.cholesky(metric)
        pivots = factor.diagonal()
        shifts = -solve_triangular(factor, pull, lower=True, check_finite=False) / pivots
        feedback = factor / pivots[None, :]
        keep = self.charges[1, free] / pivots**2
        columns = (aim, lots.base, lots.step, lots.least, lowest, highest, lots.start)
        rows = np.array([*(column[free] for column in columns), keep]).T.tolist()
        for turn in reversed(range(len(free))):
            own, base, step, least, low, high, start, cost = rows[turn]
            wanted = own + round(shifts.item(turn) / FINE) * FINE * (step < FINE)
            wanted += shifts.item(turn) * (step >= FINE)
            exact = (wanted - base + ROUNDING / 4) / step
            steps = floor(exact if step < FINE else exact + 0.5)
            if abs(steps) < least:
                steps = (least if exact > 0 else -least) * (abs(exact) > least / 2 + _TIE)
            weight = min(max(base + steps * step, low), high)
            if low <= start <= high and (start - wanted) ** 2 <= (weight - wanted) ** 2 + cost:
                weight = start
            weights[free[turn]] = weight
            shifts -= (weight - own) * feedback[turn]
        return np.where(self.resting, weights, lots.snap(weights, 1.0))

    def visit(self, weights: Vector) -> _Point:
        problem = self.problem
        usage = problem.usage(weights)
        excess = usage.sum(axis=1) - problem.caps
        lacking = -excess[_CASH] >= problem.idle_from - ROUNDING
        cheapest = problem.cheapest_purchase(weights) if lacking else self.least_purchase
        gradient = self.risk @ (weights - self.aim)
        variance = float(gradient @ (weights - self.aim))
        charges = self.charges @ (weights != problem.lots.start) + [0, variance]
        score = np.concatenate([problem.faults(excess, cheapest), charges])
        return _Point(weights, usage, excess, cheapest, gradient, variance, score)

    @cached_property
    def least_purchase(self) -> float:
        lots = self.problem.lots
        return float(lots.step[lots.low < lots.high].min(initial=np.inf))

    def descend(self, weights: Vector) -> _Point:
        """Step 3. It ends, as each point is better than the last."""
        point, improvements = self.visit(weights), 0
        while improvements < _MOST_IMPROVEMENTS and (better := self.improve(point)):
            improvements += np.array_equal(better.score[:2] > 0, point.score[:2] > 0) and not (
                point.score[:4].any()
            )
            point = better
        return point

    def improve(self, point: _Point) -> _Point | None:
        """A better point that a few moves reach."""
        problem, start = self.problem, self.problem.lots.start
        assets, weights = self.moves(point)
        if not len(assets):
            return None
        now = point.weights[assets]
        change = weights - now
        added = problem.usage(weights, assets) - point.usage[:, assets]
        opened = (weights != start[assets]) * 1.0 - (now != start[assets])
        charged = self.charges[:, assets] * opened
        curvature = change**2 * self.risk.diagonal()[assets]
        charged[1] += 2 * change * point.gradient[assets] + curvature

        chosen = self.shortlist(point, assets, change, added, charged)
        assets, weights, change = assets[chosen], weights[chosen], change[chosen]
        together = _combinations(len(chosen))
        cross = self.risk[np.ix_(assets, assets)] * np.outer(change, change)
        # An asset makes one move at a time.
        cross[assets[:, None] == assets] = 1 / ROUNDING
        np.fill_diagonal(cross, 0)
        charges = point.score[-2:, None] + charged[:, chosen] @ together
        charges[1] += np.einsum("ij,ij->j", cross @ together, together)
        excess = point.excess[:, None] + added[:, chosen] @ together
        scores = np.vstack([problem.faults(excess, point.cheapest), charges])
        scores[0, charges[1] > 1 / ROUNDING / 2] = np.inf
        for attempt in range(_MOST_TRIES + 1):
            best = _first_best(scores) if attempt < _MOST_TRIES else 0
            if not _better(scores[:, best], point.score):
                break
            moved, making = point.weights.copy(), together[:, best] > 0
            moved[assets[making]] = weights[making]
            # Which lots fit changes with the moves, so the score was only an estimate.
            if _better((found := self.visit(moved)).score, point.score):
                return found
            scores[0, best] = np.inf
        return None

    def moves(self, point: _Point) -> tuple[_Assets, Vector]:
        """Assets and new weights for them: a lot or a longer stride each way, and no order."""
        lots, weights = self.problem.lots, point.weights
        faulty = point.score[:4].any()
        if faulty:
            stride = max(point.excess.max(), 0) or point.score[3]
        else:
            stride = round(float(np.abs(weights - self.aim).max()) / 4 / FINE) * FINE
        near = np.full(len(weights), 2 * ROUNDING)
        far = np.maximum(near, stride)
        short_of = np.maximum(near, stride - lots.step + 2 * ROUNDING)
        up = short_of if point.score[3] or not faulty else far
        direction = np.array([[1.0], [-1], [1], [-1]])
        found = lots.snap(weights + direction * np.array([near, near, up, far]), direction)
        found = np.vstack([found, lots.idle])
        usable = np.isfinite(found) & (found != weights)
        usable[2:4] &= found[2:4] != found[:2]
        usable[4] &= (found[:4] != found[4]).all(axis=0)
        if not faulty:
            usable &= ~self.resting | (weights != lots.start)
            usable[:2] &= np.abs(found[:2] - weights) > max(FINE, stride / 64)
        kinds, assets = np.nonzero(usable)
        return assets, found[kinds, assets]

    def shortlist(
        self, point: _Point, assets: _Assets, change: Vector, added: Matrix, charged: Matrix
    ) -> _Assets:
        """The best move alone, and then the most promising purchases and sales in turn."""
        faults = self.problem.faults(point.excess[:, None] + added, point.cheapest)
        alone = _first_best(np.vstack([faults, charged + point.score[-2:, None]]))
        # A purchase is mostly paid for by a sale, so what all assets have in common cancels.
        common = point.gradient[assets].mean()
        promise = (charged[1] - 2 * common * change) / np.abs(change)
        keys = [(promise / (np.abs(promise).max() or 1.0)).round(7), charged[0]]
        if point.score[:4].any():
            worst = int(np.flatnonzero(point.score[:4])[0])
            keys.insert(1, faults[worst] > point.score[worst] - ROUNDING)
        order = np.lexsort([*keys, added[_BOUNDS] > 0])
        order = order[order != alone]
        buying = change[order] > 0
        place = np.where(buying, np.cumsum(buying), np.cumsum(~buying))
        return np.append(alone, order[np.argsort(place, kind="stable")[: _SHORTLIST - 1]])


@cache
def _combinations(moves: int) -> Matrix:
    """A column of 0 and 1 for each: any two moves, and more of those early in the list."""
    among = {1: moves, 2: moves, 3: 14, 4: 10, 5: 8, 6: 8}
    sets = [c for size, n in among.items() for c in combinations(range(min(n, moves)), size)]
    together = np.zeros((moves, len(sets)))
    for column, members in enumerate(sets):
        together[members, column] = 1
    return together


def _first_best(scores: Matrix) -> int:
    """The column that is least, row by row. A tie goes to the first, whatever the rounding."""
    tied = np.arange(scores.shape[1])
    for row in scores[:-1]:
        values = row[tied]
        tied = tied[values <= values.min() + ROUNDING]
    values = scores[-1, tied]
    least = values.min()
    return int(tied[np.argmax(values <= least + _TIE * abs(least) + ROUNDING**1.5)])


def _better(score: Vector, other: Vector) -> bool:
    *faults, risk = score.tolist()
    *others, other_risk = other.tolist()
    for fault, rival in zip(faults, others, strict=True):
        if abs(fault - rival) > ROUNDING:
            return bool(fault < rival)
    return bool(risk < other_risk * (1 - _LEAST_GAIN) - FINE**2)
