"""`--every auto`: whether the account, as it stands at a close, calls for a trade."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from enum import StrEnum
from functools import cached_property
from math import fsum

import numpy as np

from minvar.errors import SettingsError
from minvar.estimation.adaptive import LEAST_GAIN, TradeOff
from minvar.estimation.types import Vector, as_vector
from minvar.marketdata.schedule import Schedule
from minvar.trading.mandate import METHOD_REVISION, Mandate

# Prices move a weight that rests on its bound past it every other day. That is no breach yet.
_BOUND_DRIFT = 0.002
_BOUND_DRIFT_SHARE = 0.01
"""Of the bound, on top of _BOUND_DRIFT."""
_MOST_DRIFT_SHARE = 0.05
_GROSS_DRIFT = 0.01
_CASH_DRIFT = 0.01
_OVERDRAFT = 0.001
"""Fees and slippage can take the cash this far below zero, as a fraction of equity."""
_SURELY_BELOW = 0.999 * LEAST_GAIN
"""Leaves room for rounding."""


class Cause(StrEnum):
    """Why a portfolio trades."""

    FIRST = "it is the first rebalance"
    REQUEST = "a rebalance was asked for"
    TRANSFER = "cash or shares were paid in or out"
    UNIVERSE = "the universe changed"
    BREACH = "a constraint is breached"
    CASH = "cash is off its target"
    GAIN = "the gain passes the threshold"


@dataclass(frozen=True)
class Verdict:
    """Whether to trade, and how near a trade is."""

    gain: float
    """The share of the least variance that trading would save, net of its penalty."""
    threshold: float
    causes: tuple[Cause, ...] = ()
    """Empty on a quiet day."""

    @property
    def given(self) -> tuple[Cause, ...]:
        """The causes that do not come from the weights."""
        own = (Cause.BREACH, Cause.CASH, Cause.GAIN)
        return tuple(cause for cause in self.causes if cause not in own)


@dataclass(frozen=True)
class Trigger:
    """Compares the weights held with those that a trade would leave."""

    trade_off: TradeOff
    mandate: Mandate
    held: Mapping[str, float]

    def verdict(self, after: Mapping[str, float], given: Sequence[Cause] = ()) -> Verdict:
        """A breach or stray cash counts only if the trade would take away most of it.

        Otherwise an account too small to mend one would trade every day.
        """
        if Cause.FIRST in given:
            return Verdict(0.0, LEAST_GAIN, (Cause.FIRST,))
        faults = ((cause, size) for cause, size in self._held_faults.items() if size)
        mended = [cause for cause, size in faults if self._faults(after)[cause] < size / 2]
        gain = self.trade_off.gain(as_vector(after, self.mandate.symbols))
        return Verdict(gain, LEAST_GAIN, (*given, *mended, *[Cause.GAIN] * (gain > LEAST_GAIN)))

    def surely_quiet(self) -> bool:
        """Whether no weights in the region could give a `verdict` with a cause of its own."""
        return not any(self._held_faults.values()) and self.trade_off.most_gain() < _SURELY_BELOW

    @cached_property
    def _held_faults(self) -> dict[Cause, float]:
        return self._faults(self.held)

    def _faults(self, weights: Mapping[str, float]) -> dict[Cause, float]:
        """How far the weights are off, if by more than drift."""
        symbols, buffer = self.mandate.symbols, float(self.mandate.sizing.cash_buffer)
        outside = fsum(abs(weights[symbol]) for symbol in weights.keys() - set(symbols))
        idle = 1 - fsum(weights.values())
        astray = not -min(_CASH_DRIFT, buffer + _OVERDRAFT) <= idle <= _CASH_DRIFT
        breach = outside + self._breach(as_vector(weights, symbols))
        return {Cause.BREACH: breach, Cause.CASH: abs(idle) * astray}

    def _breach(self, weights: Vector) -> float:
        region = self.trade_off.region
        totals = np.array([group.total(weights) for group in region.groups])
        corrections = np.array([group.correction(weights) for group in region.groups])
        levels = np.append(region.clip(weights), totals + corrections)
        excess = np.abs(np.append(weights, totals) - levels)
        sizes = np.abs(levels)
        drift = np.minimum(_BOUND_DRIFT + _BOUND_DRIFT_SHARE * sizes, _MOST_DRIFT_SHARE * sizes)
        over_gross = -region.gross.slack(weights) if region.gross else 0.0
        return float(excess[excess > drift].sum()) + over_gross * (over_gross > _GROSS_DRIFT)


def check_auto(mandate: Mandate) -> None:
    """Refuse `--every auto` for a strategy that cannot say what a trade would gain."""
    if not Schedule.parse(mandate.every).is_auto or mandate.decides_from_holdings:
        return
    if (name := mandate.strategy.name) != "adaptive":
        raise SettingsError(
            f"--every auto trades when the gain in risk outweighs the cost, and {name} weighs "
            "neither: it follows a formula at fixed dates. Give --strategy adaptive, or a "
            "schedule such as --every monthly."
        )
    raise SettingsError(
        "--every auto decides from the shares held, which method revision 1 does not. Give "
        f"--method-revision {METHOD_REVISION}, or a schedule such as --every monthly."
    )


def describe_quiet_day(day: date, gain: float, threshold: float) -> str:
    """How near a trade was."""
    return (
        f"no trade on {day}: one would cut the variance by {max(0.0, gain):.2%} net of its "
        f"penalty, {int(100 * max(0.0, gain) / threshold)}% of the {threshold:.2%} that it needs."
    )
