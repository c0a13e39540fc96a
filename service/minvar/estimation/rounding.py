"""From target weights to weights that whole lots can make, as near to them in risk as can be found.

This is a closest vector problem with side constraints, so the search is a heuristic:

1. Assets that are to be left alone give way as far as cash or a limit needs it.
2. The others are rounded in turn, the coarsest first, and those still to come make up for each
   error. That is Babai's nearest plane method, here with a beam of the best partial portfolios.
3. Combinations of a few promising moves are tried, until none is better.
4. If a limit is still broken, steps 2 and 3 are repeated with a wider beam, aimed inside it.

Portfolios are compared by their faults, then by the number of orders in assets that were to be
left alone, and then by tracking variance with a small cost for each order.

A large account skips steps 2 to 4 if the nearest lots leave no fault, and next to nothing to gain.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import scipy

from minvar.estimation.lots import (
    BOUNDS,
    CASH,
    FINE,
    GROSS,
    GROUPS,
    ROUNDING,
    UP_AND_DOWN,
    Assets,
    LotProblem,
    Mask,
)
from minvar.estimation.types import Matrix, Vector

_RIDGE = 0.05
"""Of the median variance. Without it, a singular S would see no harm in some large errors."""
_NO_VARIANCE = 1e-12
_ORDER_COST = 0.1
"""What an order in a held asset must gain, as a part of the variance of one of its lots."""
_WORTHWHILE = 0.1
"""The part of its tracking variance that an account without faults must shed, to trade at all."""
_NEGLIGIBLE = 0.002**2
"""A tracking variance, as a part of the portfolio's own, that is not worth a search."""

_TURNS = 16
"""With more assets than this, step 2 rounds several in one turn."""
_NARROWEST_BEAM = 4

_SHORTLIST = 24
_COMBINED = {1: _SHORTLIST, 2: _SHORTLIST, 3: 14, 4: 10, 5: 8, 6: 8}
"""How far down the shortlist the combinations of so many moves go."""
_MOST_RUNS = 3
_MOST_TRIES = 6
_MOST_ROUNDS = 60
_MOST_REFINEMENTS = 10
_LEAST_GAIN = 1e-3
_TIE = 1e-7

_OVERSPENT, _BREACH, _EXCESS_TURNOVER, _IDLE, _DISTURBED, _RISK = range(6)
"""The parts of a score. The first four are the faults."""


class _Effort(NamedTuple):
    """How step 2 is run."""

    reach: int
    """How many lots are tried on each side of the nearest."""
    beam: int
    """Partial portfolios times assets."""
    stiffness: float
    """The penalty for moving off a limit that binds, in median variances."""
    margin: float
    """How far inside a limit to aim, in lots."""


_USUAL = _Effort(reach=1, beam=800, stiffness=3, margin=0)
_THOROUGH = _Effort(reach=3, beam=3200, stiffness=300, margin=0.5)


def round_to_lots(problem: LotProblem, target: Vector, covariance: Matrix) -> Vector:
    """Weights that orders can reach, shape (p,)."""
    lots, risk = problem.lots, _with_ridge(covariance)
    weights = _one_run(problem, target, risk)
    # Bands change the aim once orders have filled, and fractions settle slowly. What a second run
    # would then trade is better traded now.
    for _ in range(_MOST_RUNS if problem.band or lots.step.min() < FINE / 100 else 0):
        if np.array_equal(weights, lots.passive):
            break
        again = _one_run(problem.after(weights), target, risk)
        if np.array_equal(again, weights) or not lots.reaches(again):
            break
        weights = lots.snap(again, 1.0)
    return weights


def _one_run(problem: LotProblem, target: Vector, risk: Matrix) -> Vector:
    lots, passive = problem.lots, problem.lots.passive
    gaps = np.abs(target - passive)
    resting = (gaps < max(problem.band - ROUNDING, ROUNDING)) & (lots.low < lots.high)
    aim, still_resting = _give_way(problem, target, resting)
    search = _Search(problem, aim, risk, still_resting)
    stay = search.best_of(passive[None])
    if stay.score[_OVERSPENT] <= problem.leeway:
        stay.score[_OVERSPENT] = 0
    if not stay.faulty and (resting | (gaps < FINE)).all():
        return passive
    best = search.run()
    stay.score[_RISK] = (1 - _WORTHWHILE) * stay.variance
    best.score[_RISK] = best.variance + search.order_costs @ (best.weights != passive)
    return best.weights if stay.yields_to(best.score) else passive


def _with_ridge(covariance: Matrix) -> Matrix:
    """At a median variance of about 1."""
    variances = covariance.diagonal()
    risky = variances[variances > _NO_VARIANCE]
    if not len(risky):
        return np.eye(len(variances))
    risk = covariance / np.median(risky)
    np.fill_diagonal(risk, risk.diagonal() + _RIDGE)
    return np.asarray(risk)


def _give_way(problem: LotProblem, target: Vector, resting: Mask) -> tuple[Vector, Mask]:
    """Step 1: the weights to aim at, and the assets that still rest.

    Where resting would leave a breach, or cash idle or missing, those furthest from their targets
    move toward them.
    """
    start = problem.lots.start
    resting = resting & (problem.usage(start)[BOUNDS] == 0)
    aim = np.where(resting, start, target)
    if not resting.any():
        return aim, resting
    usage, at_target = problem.usage(aim), problem.usage(target)
    for cap in (*range(GROSS, len(problem.caps)), CASH):
        need, relief = usage[cap].sum() - problem.caps[cap], usage[cap] - at_target[cap]
        if cap == CASH and need <= ROUNDING - problem.idle_from:
            need, relief = -need, -relief
        elif cap == CASH and need <= min(problem.idle_from, np.maximum(aim - start, 0).sum() / 2):
            break  # A slight shortfall comes out of the buys.
        if need > ROUNDING:
            order = np.argsort(-relief.round(10), kind="stable")
            order = order[relief[order] > ROUNDING]
            taken = np.clip(need - (np.cumsum(relief[order]) - relief[order]), 0, relief[order])
            aim[order] += (target - aim)[order] * taken / relief[order]
            resting[order[taken > ROUNDING]] = False
            usage = problem.usage(aim)
    return aim, resting


@dataclass(frozen=True)
class _Point:
    """A portfolio, with what the search needs to judge a move from it."""

    weights: Vector
    usage: Matrix
    excess: Vector
    cheapest: float
    """The least purchase that fits. Exact if cash is idle, and otherwise a guess."""
    gradient: Vector
    """Of half the variance."""
    variance: float
    score: Vector

    @property
    def faulty(self) -> bool:
        return bool(self.score[:_DISTURBED].any())

    def yields_to(self, score: Vector) -> bool:
        """Whether that score is better, by enough to matter."""
        for own, other in zip(self.score[:_RISK].tolist(), score[:_RISK].tolist(), strict=True):
            if other > own + ROUNDING:
                return False
            if other < own - FINE or other == 0 < own:
                return True
        return bool(score[_RISK] < self.score[_RISK] - _LEAST_GAIN * self.variance - FINE**2)


@dataclass(frozen=True)
class _Search:
    problem: LotProblem
    aim: Vector
    risk: Matrix
    resting: Mask

    @cached_property
    def order_costs(self) -> Vector:
        return np.asarray(_ORDER_COST * self.problem.lots.step**2 * self.risk.diagonal())

    @cached_property
    def coarseness(self) -> Vector:
        """The variance of each asset's least order."""
        lots = self.problem.lots
        return np.asarray((lots.step * lots.least) ** 2 * self.risk.diagonal())

    @cached_property
    def charges(self) -> Matrix:
        """What an order in each asset adds to the last two parts of a score. Shape (2, p)."""
        return np.array([self.resting, self.order_costs * (self.problem.lots.start != 0)])

    @cached_property
    def cheapest_lot(self) -> float:
        lots = self.problem.lots
        return float(lots.step[lots.low < lots.high].min(initial=np.inf))

    def run(self) -> _Point:
        if near_enough := self.nearest_lots():
            return near_enough
        best = self.descend_from(self.round_in_turn(~self.resting, _USUAL))
        everyone = np.ones(len(self.aim), bool)
        for movable in (self.in_broken_groups(best), everyone):
            if best.excess[GROSS:].max() > FINE and movable.any():
                other = self.descend_from(self.round_in_turn(movable, _THOROUGH, best))
                mended = other.excess[GROSS:].max() <= FINE
                best = other if mended and best.yields_to(other.score) else best
        return best

    def nearest_lots(self) -> _Point | None:
        """Each asset at its nearest lot, as far as cash allows, if no search could gain much."""
        problem, lots, aim = self.problem, self.problem.lots, self.aim
        lowest, highest = problem.extremes
        free = ~self.resting & (lowest < highest)
        negligible = _NEGLIGIBLE * float(aim @ self.risk @ aim)
        # An error that is spread evenly over a lot has a twelfth of its variance.
        expected = self.coarseness[free].sum() / 12
        if free.sum() <= _TURNS or expected > negligible or lots.step[free].min() < FINE:
            return None
        around = np.clip(lots.snap(aim, UP_AND_DOWN), lowest, highest)
        up, down = around = np.where(self.resting, lots.start, around)
        if not np.isfinite(around).all():
            return None
        dearer, cheaper = problem.usage(around)[CASH]
        nearer = ((aim - down) - (up - aim)).round(11)
        order = np.argsort(-nearer, kind="stable")[: np.count_nonzero(nearer > 0)]
        paid_for = cheaper.sum() + (dearer - cheaper)[order].cumsum() <= problem.cash + ROUNDING
        down[order[paid_for]] = up[order[paid_for]]
        # With the account as it stands, or a second run might search where the first did not.
        point = self.best_of(np.array([down, lots.passive]))
        return None if point.faulty or point.variance > negligible else point

    def in_broken_groups(self, point: _Point) -> Mask:
        broken = (point.excess[GROUPS:] > FINE).reshape(2, -1).any(axis=0)
        return np.asarray(self.problem.region.memberships[broken].any(axis=0))

    def descend_from(self, portfolios: Matrix) -> _Point:
        """From the best of them, and from the nearest too if its fault may cost little to mend."""
        soundest, nearest = self.best_of(portfolios), self.best_of(portfolios[:1])
        best = self.descend(soundest)
        promising = best.faulty or best.score[_RISK] - nearest.score[_RISK] > best.variance / 10
        if promising and not np.array_equal(nearest.weights, soundest.weights):
            other = self.descend(nearest)
            return other if best.yields_to(other.score) else best
        return best

    def best_of(self, portfolios: Matrix) -> _Point:
        problem = self.problem
        usage = problem.usage(portfolios)
        excess = usage.sum(axis=2) - problem.caps[:, None]
        cheapest = np.full(len(portfolios), self.cheapest_lot)
        if (idle := -excess[CASH] >= problem.idle_from - ROUNDING).any():
            cheapest[idle] = problem.cheapest_purchase(portfolios[idle])
        errors = portfolios - self.aim
        gradients = errors @ self.risk
        variances = (gradients * errors).sum(axis=1)
        charges = self.charges @ (portfolios != problem.lots.start).T
        charges[-1] += variances
        scores = np.concatenate([problem.faults(excess, cheapest), charges])
        i = _first_best(scores)
        facts = usage[:, i], excess[:, i], cheapest[i], gradients[i], variances[i], scores[:, i]
        return _Point(portfolios[i], *facts)

    def round_in_turn(self, movable: Mask, effort: _Effort, others: _Point | None = None) -> Matrix:
        """Step 2: a portfolio in each row, the nearest first."""
        lots, aim = self.problem.lots, self.aim
        lowest, highest = self.problem.extremes
        free = np.flatnonzero(movable & (lowest < highest))
        weights = np.where(movable, lowest, others.weights if others else lots.start)
        if not len(free):
            return weights[None]
        # An asset at a bound can make up for errors in one direction only, so it goes early.
        bounded = (aim > highest + ROUNDING) | (aim < lowest - ROUNDING)
        free = free[np.lexsort((np.log(self.coarseness[free]).round(6), bounded[free]))]
        weights[free] = aim[free]
        chosen = self.beam(free, effort, *self.least_squares(weights, free, effort))
        portfolios = np.tile(weights, (len(chosen), 1))
        portfolios[:, free] = chosen
        for point in (lots.start, lots.closed):
            portfolios = np.where(np.abs(portfolios - point) < ROUNDING / 4, point, portfolios)
        return portfolios

    def least_squares(
        self, weights: Vector, free: Assets, effort: _Effort
    ) -> tuple[Matrix, Vector]:
        """A triangular L and r, such that to move the free assets by e costs ‖eL + r‖² + constant.

        The cost is the tracking variance, and a penalty for changing the cash or what binds.
        """
        problem = self.problem
        usage = problem.usage(weights)
        excess = usage.sum(axis=1) - problem.caps
        steps = problem.lots.step[free]
        binding = excess > -steps.max()
        binding[[CASH, BOUNDS]] = True, False
        ceilings, floors = excess[GROUPS:].reshape(2, -1)
        nearer = ceilings >= floors - ROUNDING
        binding[GROUPS:] &= np.append(nearer, ~nearer)
        margins = np.full(len(excess), effort.margin * steps.min())
        margins[GROUPS:] = np.minimum(margins[GROUPS:], np.tile(-(ceilings + floors) / 2, 2))
        stiffness = np.full(len(excess), effort.stiffness)
        stiffness[:GROSS], margins[:GROSS] = _USUAL.stiffness, 0
        slopes = ((problem.usage(weights + FINE) - usage) / FINE).round(6)[binding][:, free]
        stiff = slopes.T * stiffness[binding]
        metric = self.risk[free].take(free, axis=1)
        metric += stiff @ slopes
        pull = (self.risk @ (weights - self.aim))[free]
        correction = np.maximum(excess + margins, 0)
        if -excess[CASH] >= problem.idle_from - ROUNDING:
            correction[CASH] = excess[CASH]
        pull += stiff @ correction[binding]
        factor = scipy.linalg.cholesky(metric.T, lower=True, overwrite_a=True, check_finite=False)
        return factor, scipy.linalg.solve_triangular(factor, pull, lower=True, check_finite=False)

    def beam(self, free: Assets, effort: _Effort, factor: Matrix, residual: Vector) -> Matrix:
        """Weights for the free assets, which are rounded from the last to the first."""
        lots = self.problem.lots
        columns = self.aim, lots.base, lots.step, lots.least, lots.start, *self.problem.extremes
        aim, base, step, least, start, lowest, highest = (column[free] for column in columns)
        charge = self.charges[-1, free]
        inertia = np.where((lowest <= start) & (start <= highest), charge, -np.inf)
        inertia /= factor.diagonal() ** 2
        lowest, highest = np.maximum(lowest, lots.low[free]), np.minimum(highest, lots.high[free])
        # Fractions are rounded down. The grain keeps the noise of floats out of their last digit.
        fine = step < FINE
        grain = np.where(fine, FINE, step / 1024)
        offset = np.where(fine, 0, step / 2) + ROUNDING / 4 - base
        branches = np.outer(np.arange(-effort.reach, effort.reach + 1), ~fine * step * least)
        ways = len(branches)

        chosen, costs, residuals = np.zeros((1, len(free))), np.zeros(1), residual[None]
        width = max(_NARROWEST_BEAM, effort.beam // len(self.aim))
        edges = {round(len(free) * (turn / _TURNS) ** 1.5) for turn in range(_TURNS + 1)}
        for stop, first in pairwise(sorted(edges, reverse=True)):
            turn = slice(first, stop)
            shift = scipy.linalg.blas.dtrsm(
                -1.0, factor[turn, turn], residuals[:, turn], side=1, lower=1
            )
            wanted = aim[turn] + np.rint(shift / grain[turn]) * grain[turn]
            wanted = np.minimum(np.maximum(wanted, lowest[turn]), highest[turn])
            wanted = wanted.repeat(ways, axis=0)
            wanted.reshape(-1, ways, stop - first)[:, :, -1] += branches[:, stop - 1]
            steps = np.floor((wanted + offset[turn]) / step[turn])
            small = np.abs(steps) < least[turn]
            steps = np.where(small, np.rint(steps / least[turn]) * least[turn], steps)
            found = np.maximum(base[turn] + steps * step[turn], lowest[turn])
            found = np.minimum(found, highest[turn])
            stays = (start[turn] - wanted) ** 2 - (found - wanted) ** 2 <= inertia[turn]
            found = np.where(stays & ~fine[turn], start[turn], found)

            residuals = residuals[:, :stop].repeat(ways, axis=0)
            residuals += (found - aim[turn]) @ factor[turn, :stop]
            costs = costs.repeat(ways) + (residuals[:, turn] ** 2).sum(axis=1)
            costs += (found != start[turn]) @ charge[turn]
            # At a bound, several branches end at the same weight.
            distinct = np.ones(len(found), bool)
            distinct[1:] = found[1:, -1] != found[:-1, -1]
            distinct[::ways] = True
            (kept,) = distinct.nonzero()
            # In single precision, costs that differ by noise alone keep their order.
            kept = kept[costs[kept].astype(np.float32).argsort(kind="stable")]
            kept = kept[:width] if first else kept
            chosen, costs, residuals = chosen[kept // ways], costs[kept], residuals[kept]
            chosen[:, turn] = found[kept]
        return chosen

    def descend(self, point: _Point) -> _Point:
        """Step 3. It never gives up on cash that is overspent."""
        rounds = refinements = 0
        while rounds < _MOST_ROUNDS and refinements < _MOST_REFINEMENTS:
            if (better := self.improve(point)) is None:
                break
            rounds += not point.score[_OVERSPENT]
            refinements += not point.faulty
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
        charged[-1] += change * (2 * point.gradient[assets] + change * self.risk[assets, assets])

        chosen = self.shortlist(point, assets, change, added, charged)
        assets, weights, change = assets[chosen], weights[chosen], change[chosen]
        together = _combinations(len(chosen))
        cross = self.risk[assets[:, None], assets] * change * change[:, None]
        # An asset makes one move at a time.
        cross[assets[:, None] == assets] = 1 / ROUNDING
        np.fill_diagonal(cross, 0)
        charges = point.score[_DISTURBED:, None] + charged[:, chosen] @ together
        charges[-1] += np.einsum("ij,ij->j", cross @ together, together)
        excess = point.excess[:, None] + added[:, chosen] @ together
        scores = np.concatenate([problem.faults(excess, point.cheapest), charges])
        scores[_OVERSPENT, charges[-1] > 1 / ROUNDING] = np.inf
        # Which purchases fit changes with the moves, so these scores are estimates.
        for tries_left in reversed(range(_MOST_TRIES)):
            best = _first_best(scores) if tries_left else 0
            if not point.yields_to(scores[:, best]):
                break
            moved, making = point.weights.copy(), together[:, best] > 0
            moved[assets[making]] = weights[making]
            if point.yields_to((found := self.best_of(moved[None])).score):
                return found
            scores[_OVERSPENT, best] = np.inf
        return None

    def moves(self, point: _Point) -> tuple[Assets, Vector]:
        """Assets, and new weights for them: a lot each way, a stride each way, and no order."""
        problem, lots, weights = self.problem, self.problem.lots, point.weights
        if point.faulty:
            stride = self.largest_fault(point)
        else:
            stride = round(float(np.abs(weights - self.aim).max()) / 4 / FINE) * FINE
        lengths = np.full((4, len(weights)), 2 * ROUNDING)
        lengths[2:] += stride
        directions = np.vstack([UP_AND_DOWN, UP_AND_DOWN])
        found = lots.snap(weights + directions * lengths, directions)
        lowest, highest = problem.extremes
        found[2] = np.where((weights < highest) & (highest < found[2]), highest, found[2])
        found[3] = np.where((weights > lowest) & (lowest > found[3]), lowest, found[3])
        found = np.where(np.isfinite(found), found, weights)
        found = np.vstack([found, lots.passive])
        if point.faulty:
            found = np.vstack([found, self.cut_short(point, found[2:4])])
        usable = found != weights
        for later in range(2, len(found)):
            usable[later] &= (found[:later] != found[later]).all(axis=0)
        if not point.faulty:
            usable &= ~self.resting | (weights != lots.start)
            usable[:2] &= np.abs(found[:2] - weights) > max(FINE, stride / 64)
        kinds, assets = usable.nonzero()
        return assets, found[kinds, assets]

    def largest_fault(self, point: _Point) -> float:
        """Of the gravest kind that it has."""
        kind = point.score.nonzero()[0][0]
        largest = point.excess[BOUNDS:].max() if kind == _BREACH else point.score[kind]
        return max(0.0, float(largest) - 2 * ROUNDING)

    def cut_short(self, point: _Point, strides: Matrix) -> Matrix:
        """These moves up and down, each as far as it goes without passing a cap."""
        added = self.problem.usage(strides) - point.usage[:, None]
        room = np.maximum(-point.excess, 0)[:, None, None]
        part = np.divide(room, added, out=np.ones_like(added), where=added > room + ROUNDING)
        wanted = point.weights + part.min(axis=0) * (strides - point.weights)
        found = self.problem.lots.snap(wanted, -UP_AND_DOWN)
        return np.where(np.isfinite(found), found, point.weights)

    def shortlist(
        self, point: _Point, assets: Assets, change: Vector, added: Matrix, charged: Matrix
    ) -> Assets:
        """The best move alone, and then the most promising purchases and sales in turn."""
        faults = self.problem.faults(point.excess[:, None] + added, point.cheapest)
        alone = _first_best(np.concatenate([faults, charged + point.score[_DISTURBED:, None]]))
        # A purchase is mostly paid for by a sale, so what all assets have in common cancels.
        common = point.gradient[assets].sum() / len(assets)
        promise = (charged[-1] - 2 * common * change) / np.abs(change)
        keys = [(promise / (np.abs(promise).max() or 1.0)).round(7), charged[0]]
        if point.faulty:
            kind = point.score.nonzero()[0][0]
            keys.insert(1, faults[kind] > point.score[kind] - ROUNDING)
        order = np.lexsort([*keys, added[BOUNDS] > 0])
        order = order[order != alone]
        buying = change[order] > 0
        place = np.where(buying, buying.cumsum(), (~buying).cumsum())
        return np.append(alone, order[place.argsort(kind="stable")[: _SHORTLIST - 1]])


@cache
def _combinations(moves: int) -> Matrix:
    """A column of 0 and 1 for each. The first has the first move alone."""
    sets = [c for size, n in _COMBINED.items() for c in combinations(range(min(n, moves)), size)]
    together = np.zeros((moves, len(sets)))
    for column, members in enumerate(sets):
        together[members, column] = 1
    return together


def _first_best(scores: Matrix) -> int:
    """The column that is least, row by row. A tie goes to the first, whatever the noise."""
    if scores.shape[1] == 1:
        return 0
    (tied,) = (scores[0] <= scores[0].min() + ROUNDING).nonzero()
    for row in scores[1:_RISK]:
        values = row[tied]
        tied = tied[values <= values.min() + ROUNDING]
    risks = scores[_RISK, tied]
    least = risks.min()
    return int(tied[(risks <= least + _TIE * (abs(least) + FINE**2)).argmax()])
