"""The weights that orders of whole lots can reach, and the limits that they must keep within.

Each limit caps a sum over the assets, so a portfolio is judged by adding up what each asset uses.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from minvar.estimation.qp import L1Limit, Region
from minvar.estimation.types import Matrix, Vector

ROUNDING = 1e-12
"""Weights that differ by less are equal."""
FINE = 1e-6
"""A weight too small to matter."""

CASH, TURNOVER, BOUNDS, GROSS, GROUPS = range(5)
"""The caps, in order. From GROUPS on come the groups' ceilings, and then their floors."""
UP_AND_DOWN = np.array([[1.0], [-1.0]])

_BOUND_WEIGHT = 4

Assets = NDArray[np.intp]
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Lots:
    """The weights that orders can reach: `passive`, `closed`, and whole steps from `base`.

    All have shape (p,).
    """

    start: Vector
    """Without an order."""
    closed: Vector
    """Zero, unless a working order is in the way. It needs neither whole steps nor `least`."""
    base: Vector
    """`start`, or `closed` if the position is to cross zero."""
    low: Vector
    high: Vector
    """Where the steps end. One of the two is `closed`, and both are if the asset is not wanted."""
    step: Vector
    least: Vector
    """The fewest steps that make an order."""
    buy_cost: Vector
    sell_cost: Vector
    """What a limit price may cost beyond the close, for each unit of weight."""

    @cached_property
    def passive(self) -> Vector:
        """With no orders but those that close what is not wanted."""
        return np.where(self.low < self.high, self.start, self.closed)

    def reaches(self, weights: Vector) -> bool:
        return bool(np.abs(self.snap(weights, 1.0) - weights).max() < ROUNDING)

    def snap(self, wanted: Matrix, direction: Matrix | float) -> Matrix:
        """The first weight from `wanted` on, upward (1) or downward (-1). Infinite if none."""
        inside = np.minimum(np.maximum(wanted, self.low), self.high)
        steps = np.ceil((direction * (inside - self.base) - ROUNDING / 4) / self.step)
        steps = np.where(np.abs(steps) < self.least, self.least * (steps > 0), steps)
        found = self.base + direction * steps * self.step
        reached = (found >= self.low - ROUNDING) & (found <= self.high + ROUNDING)
        first = direction * wanted - ROUNDING / 2
        found = direction * found
        found = np.where(reached & (found >= first), found, np.inf)
        for point in (direction * self.closed, direction * self.passive):
            found = np.where((point >= first) & (point <= found + ROUNDING), point, found)
        return np.asarray(direction * found)


@dataclass(frozen=True)
class LotProblem:
    """Lots, and the caps on what they may use."""

    lots: Lots
    region: Region
    """Its turnover limit is on the value traded."""
    cash: float
    """What orders may spend, net. Negative if they must raise some."""
    idle_from: float
    """So much cash must not be left while a purchase fits."""
    leeway: float
    """An account that needs no other order may lack so much cash."""
    band: float
    """An asset this near to its target trades only if cash or a limit needs it."""

    @cached_property
    def caps(self) -> Vector:
        region = self.region
        turnover, gross = (cap.radius if cap else np.inf for cap in (region.turnover, region.gross))
        sides = [group.high for group in region.groups] + [-group.low for group in region.groups]
        return np.array([self.cash, turnover, 0.0, gross, *sides])

    @cached_property
    def extremes(self) -> tuple[Vector, Vector]:
        """The least and greatest weights in reach within the bounds, or else those around them."""
        low, high = self.lots.snap(np.array([self.region.lower, self.region.upper]), UP_AND_DOWN)
        low, high = np.where(low < np.inf, low, high), np.where(high > -np.inf, high, low)
        return np.minimum(low, high), np.maximum(low, high)

    @cached_property
    def _sides(self) -> Matrix:
        members = self.region.memberships.astype(float)
        return np.vstack([members, -members])

    def after(self, weights: Vector) -> "LotProblem":
        """What is left to choose once the orders for these weights have filled."""
        lots, region, used = self.lots, self.region, self.usage(weights).sum(axis=1)
        lots = replace(
            lots, start=weights, base=np.where(weights == lots.start, lots.base, weights)
        )
        if cap := region.turnover:
            region = replace(region, turnover=L1Limit(weights, cap.radius - used[TURNOVER]))
        return replace(self, lots=lots, region=region, cash=self.cash - used[CASH])

    def usage(self, weights: Matrix, assets: Assets | slice = slice(None)) -> Matrix:
        """What each weight uses of each cap. The caps are a new first axis, the assets the last."""
        lots, region = self.lots, self.region
        change = weights - lots.start[assets]
        beyond = np.maximum(region.lower[assets] - weights, weights - region.upper[assets])
        dearer = np.maximum(change * lots.buy_cost[assets], -change * lots.sell_cost[assets])
        usage = np.empty((len(self.caps), *weights.shape))
        usage[CASH] = change + dearer
        usage[TURNOVER] = np.abs(change)
        usage[BOUNDS] = np.where(beyond > ROUNDING, beyond, 0)
        usage[GROSS] = np.abs(weights)
        sides = self._sides[:, assets]
        usage[GROUPS:] = weights * (sides if weights.ndim == 1 else sides[:, None])
        return usage

    def cheapest_purchase(self, portfolios: Matrix) -> Vector:
        """For each row, the least cash that buys more of an asset without passing a limit."""
        raised = self.lots.snap(portfolios + 2 * ROUNDING, 1.0)
        possible = np.isfinite(raised)
        usage = self.usage(portfolios)
        added = self.usage(np.where(possible, raised, portfolios)) - usage
        room = np.maximum(self.caps[:, None] - usage.sum(axis=2), 0) + ROUNDING
        fits = possible & (added <= room[:, :, None])[CASH + 1 :].all(axis=0)
        return np.asarray(added[CASH].min(axis=1, where=fits, initial=np.inf))

    def faults(self, excess: Matrix, cheapest: Vector | float) -> Matrix:
        """Overspending, breaches, excess turnover and idle cash: the gravest first.

        `excess` is usage less caps, with a column for each portfolio.
        """
        over, left = np.where(excess > ROUNDING, excess, 0), -excess[CASH]
        idle = np.where(left >= np.maximum(self.idle_from, cheapest) - ROUNDING, left, 0)
        # A bound is never broken to come nearer to another limit.
        breaches = _BOUND_WEIGHT * over[BOUNDS] + over[GROSS:].sum(axis=0)
        return np.array([over[CASH], breaches, over[TURNOVER], idle])
