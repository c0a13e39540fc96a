"""What a series of weights earned, day by day, from the day after the first rebalance."""

from dataclasses import dataclass
from itertools import pairwise
from math import isfinite

import numpy as np

from minvar.errors import SettingsError
from minvar.estimation.types import Matrix, Vector
from minvar.research.walk import Walk

_BASIS_POINT = 1e-4


@dataclass(frozen=True)
class Costs:
    trading_bps: float = 5.0
    """Of the value bought or sold, the first purchase included."""
    borrowing_bps: float = 50.0
    """A year, of the value sold short."""
    days_per_year: float = 252

    def __post_init__(self) -> None:
        for name, cost in (("trading", self.trading_bps), ("borrowing", self.borrowing_bps)):
            if not 0 <= cost <= 10_000:
                raise SettingsError(f"The {name} cost, {cost} bp, must be from 0 to 10000 bp.")
        if not (isfinite(self.days_per_year) and self.days_per_year > 0):
            raise SettingsError(f"days_per_year must be above 0, not {self.days_per_year}.")


@dataclass(frozen=True)
class Performance:
    """A portfolio with shorts can lose everything. Its `gross` and `net` then end, at −1."""

    constant: Vector
    """Daily returns with the weights held constant between rebalances, as in the paper."""
    gross: Vector
    """Daily returns with the shares held, so that the weights drift."""
    net: Vector
    """`gross` after trading and borrowing costs."""
    traded: Vector
    """For each rebalance before any ruin, ‖new − drifted weights‖₁. The first buys from cash."""

    @property
    def ruined(self) -> bool:
        return bool(len(self.net) and self.net[-1] == -1)


def perform(walk: Walk, returns: Matrix, costs: Costs) -> Performance:
    first = walk.stops[0]
    constant, gross, fees = np.zeros((3, len(returns) - first))
    traded = []
    held: Vector | None = np.zeros(returns.shape[1])
    for weights, (start, stop) in zip(
        walk.weights, pairwise([*walk.stops, len(returns)]), strict=True
    ):
        days = slice(start - first, stop - first)
        constant[days] = returns[start:stop] @ weights
        if held is not None:
            traded.append(np.abs(weights - held).sum())
            gross[days], shorts, held = _hold(weights, returns[start:stop])
            fees[days] = shorts * (costs.borrowing_bps * _BASIS_POINT / costs.days_per_year)
            fees[days][:1] += traded[-1] * costs.trading_bps * _BASIS_POINT
    net = (1 + gross) * np.maximum(1 - fees, 0) - 1
    return Performance(constant, _until_ruin(gross), _until_ruin(net), np.array(traded))


def _hold(weights: Vector, returns: Matrix) -> tuple[Vector, Vector, Vector | None]:
    """Buy and hold: each day's return and opening share of shorts, and the closing weights."""
    values = np.cumprod(np.vstack([weights, 1 + returns]), axis=0)
    wealth = values.sum(axis=1)
    alive = np.logical_and.accumulate(wealth > 0)
    opening = np.where(alive, wealth, 1.0)[:-1]
    daily = np.where(alive[1:], wealth[1:] / opening - 1, -1.0)
    shorts = -np.minimum(values[:-1], 0).sum(axis=1) / opening
    return daily, shorts, values[-1] / wealth[-1] if alive[-1] else None


def _until_ruin(daily: Vector) -> Vector:
    ruins = np.flatnonzero(daily <= -1)
    return daily[: ruins[0] + 1] if len(ruins) else daily


def wealth_of(daily: Vector) -> Vector:
    """The growth of 1, which is its first entry."""
    return np.cumprod(np.append(1.0, 1 + daily))


def drawdown_of(daily: Vector) -> Vector:
    """The loss since the highest wealth so far, as 0 or a negative fraction."""
    wealth = wealth_of(daily)
    return wealth / np.maximum.accumulate(wealth) - 1
