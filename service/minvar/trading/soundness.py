"""Whether an account is as its last rebalance meant it to be, allowing for ordinary life.

The yardstick is the account that the rebalance planned, with its rounding and its bands. Prices
and dividends may move that without remark. Transfers, failed orders and outside trades may not.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum, auto
from functools import cached_property
from math import fsum
from typing import Literal, NamedTuple

from minvar.estimation.constraints import list_rules, region_of
from minvar.formats import name_some
from minvar.trading.account import ZERO, Account
from minvar.trading.instruments import Instrument
from minvar.trading.mandate import Mandate
from minvar.trading.release import IDLE_CASH, OVERDRAFT
from minvar.trading.sizing import Trade, band_notes, cost_of, instrument_of, lot_of, size_trades
from minvar.trading.whole_shares import order_can_mend_cash

# Fractions of equity.
_MOST_INCOME = Decimal("0.05")
_MOST_LEFT_OVER = Decimal("0.25")
_NEAR = 0.1
# Fractions of gross exposure. Each pair is what drift may do at once, and more with each year.
_DRIFT = 0.25, 0.35
_GROSS_DRIFT = 0.05, 0.15
_OVER_LIMIT = 0.01


class Remedy(Enum):
    REBALANCE = auto()
    UPGRADE = auto()
    """The sizing of method revision 1 would send no order that helps."""
    DEPOSIT = auto()
    SMALLER_ORDERS = auto()
    """Lots, the least order value or the bounds leave no purchase that the cash would pay for."""


class Finding(NamedTuple):
    kind: Literal["overdrawn", "overexposed", "uninvested", "off-target"]
    detail: str
    remedy: Remedy


@dataclass(frozen=True)
class Plan:
    """What a rebalance meant to leave, at its own prices, and what has happened to that since."""

    mandate: Mandate
    """As it was, with the universe spelled out."""
    targets: Mapping[str, float]
    values: Mapping[str, Decimal]
    """Of each position."""
    cash: Decimal
    years_ago: float
    income: Decimal
    """Cash from interest, dividends and other corporate actions since."""
    next_is_near: bool
    """Whether the schedule has the next rebalance within a week."""
    growth: Callable[[], Mapping[str, float]]
    """By symbol, what 1 has grown to since. Called only if it can matter."""

    @cached_property
    def equity(self) -> Decimal:
        return sum(self.values.values(), self.cash)


@dataclass(frozen=True)
class Soundness:
    """An account, all of whose positions have prices, against its mandate and its plan."""

    account: Account
    prices: Mapping[str, Decimal]
    mandate: Mandate
    plan: Plan | None
    instruments: Mapping[str, Instrument]

    @cached_property
    def equity(self) -> Decimal:
        return self.account.value(self.prices)

    @cached_property
    def gross(self) -> float | None:
        """Longs plus shorts, as a fraction of equity."""
        return fsum(map(abs, self._weights.values())) if self.equity > 0 else None

    @property
    def cash_weight(self) -> float | None:
        return float(self.account.cash / self.equity) if self.equity > 0 else None

    @property
    def is_worth_trading(self) -> bool:
        """Whether going back to the plan's target weights would take any order."""
        return bool(self._trades)

    def breaches(self) -> Iterator[Finding]:
        """What is wrong even while orders are at work."""
        cash = self.account.cash
        if self.equity <= 0:
            if self.equity or self.account.positions:
                yield Finding("overdrawn", f"Equity is {self.equity:,.2f}.", Remedy.DEPOSIT)
            return
        planned = max(ZERO, -self.plan.cash) if self.plan else ZERO
        if cash < -OVERDRAFT * self.equity - (planned and min(planned, self._rounding)):
            detail = f"Cash is {cash:,.2f}, or {self.cash_weight:.1%} of equity."
            yield Finding("overdrawn", detail, self._remedy_for_overdraft())
        if (bound := self._passed_gross_bound()) is not None:
            detail = f"Gross exposure is {self.gross:.2f} times equity, and its bound {bound:.3g}."
            stuck = self._first_revision and self._has_band and not self._trades
            yield Finding("overexposed", detail, Remedy.UPGRADE if stuck else Remedy.REBALANCE)

    def departures(self) -> Iterator[Finding]:
        """What is wrong once the orders have ended."""
        if self.mandate.closed and self._sellable:
            detail = f"It is closed, but holds {name_some(self._sellable)}."
            yield Finding("off-target", detail, Remedy.REBALANCE)
        if self.plan is None or self.equity <= 0 or not self._targets:
            return
        if (
            self.plan.next_is_near
            and _MOST_INCOME < self.plan.income / self.equity < _MOST_LEFT_OVER
        ):
            # What a takeover or a special dividend has paid out can wait those few days.
            return
        idle = self.account.cash - self.mandate.sizing.cash_buffer * self.equity
        if remedy := self._remedy_for_idle(self.plan, idle):
            detail = f"Cash of {idle:,.2f} is idle, or {idle / self.equity:.1%} of equity."
            yield Finding("uninvested", detail, remedy)
        if self._has_strayed(self.plan):
            distance = _distance(self._weights, self._planned_weights(self.plan, {}))
            detail = f"The holdings are {distance:.0%} of equity from those planned."
            yield Finding("off-target", detail, Remedy.REBALANCE)

    def _remedy_for_overdraft(self) -> Remedy:
        if not self._targets:
            return Remedy.REBALANCE if self._sellable else Remedy.DEPOSIT
        if not self._first_revision:
            return Remedy.REBALANCE if self._order_can_mend_cash() else Remedy.DEPOSIT
        if self.account.cash - cost_of(self._trades) >= -OVERDRAFT * self.equity - self._rounding:
            return Remedy.REBALANCE
        return Remedy.UPGRADE if self._order_can_mend_cash() else Remedy.DEPOSIT

    def _passed_gross_bound(self) -> float | None:
        limit, most = self.mandate.limits.gross, self.mandate.constraints.max_gross
        gross = self.gross or 0.0
        if limit is not None and gross > limit * (1 + _OVER_LIMIT):
            return limit
        if most is None:
            return None
        # A buffer of 1 is a wish to sell, and no bound.
        bound = most * float(1 - self.mandate.sizing.cash_buffer or 1)
        return bound if gross > bound * (1 + self._allowance(_GROSS_DRIFT)) else None

    def _remedy_for_idle(self, plan: Plan, idle: Decimal) -> Remedy | None:
        """Unless it is much, None if the plan left as much or no order could use it."""
        equity, sizing = self.equity, self.mandate.sizing
        left_over = max(ZERO, plan.cash - plan.mandate.sizing.cash_buffer * plan.equity)
        # When prices fall, the buffer grows as a fraction of equity.
        drift = sizing.cash_buffer * max(ZERO, plan.equity - equity)
        idle -= drift + min(max(ZERO, plan.income), _MOST_INCOME * equity)
        is_much = idle > _MOST_LEFT_OVER * equity
        if not (is_much or idle - left_over > IDLE_CASH * equity):
            return None
        if not self._order_can_mend_cash():
            return Remedy.SMALLER_ORDERS if is_much else None
        if not self._first_revision:
            return Remedy.REBALANCE
        spent = cost_of(self._trades)
        if spent > IDLE_CASH * equity / 2 and idle - spent <= _MOST_LEFT_OVER * equity:
            return Remedy.REBALANCE
        held_back = band_notes(self._targets, self.account, self.prices, equity, sizing)
        return Remedy.UPGRADE if is_much or held_back else None

    def _has_strayed(self, plan: Plan) -> bool:
        """Farther than prices have taken the plan, or than they ordinarily would."""
        planned = self._planned_weights(plan, {})
        if (distance := _distance(self._weights, planned)) <= _NEAR:
            return False
        if distance <= self._allowance(_DRIFT) * max(1.0, fsum(map(abs, planned.values()))):
            drifted = self._planned_weights(plan, plan.growth())
            if _distance(self._weights, drifted) <= _NEAR:
                return False
        return sum(trade.value for trade in self._trades) / self.equity > _NEAR / 2

    @staticmethod
    def _planned_weights(plan: Plan, growth: Mapping[str, float]) -> dict[str, float]:
        values = {s: float(value) * growth.get(s, 1.0) for s, value in plan.values.items()}
        equity = fsum(values.values()) + float(plan.cash)
        return {symbol: value / equity for symbol, value in values.items()} if equity > 0 else {}

    def _allowance(self, drift: tuple[float, float]) -> float:
        return drift[0] + drift[1] * (self.plan.years_ago if self.plan else 0.0)

    def _order_can_mend_cash(self) -> bool:
        if self.plan is None or not self._targets:
            return False
        symbols = self.plan.mandate.symbols
        rules = list_rules(self.plan.mandate.universe_constraints, symbols, None, None)
        return order_can_mend_cash(
            self._targets,
            self.account,
            self.prices,
            self.equity,
            self.mandate.sizing,
            self.instruments,
            symbols,
            region_of(rules, len(symbols)),
        )

    @property
    def _sellable(self) -> set[str]:
        return self.account.positions.keys() - {*self.mandate.constraints.do_not_trade}

    @property
    def _first_revision(self) -> bool:
        return self.mandate.method_revision == 1

    @property
    def _has_band(self) -> bool:
        return bool(self.mandate.sizing.no_trade_band or self.mandate.sizing.min_order_value)

    @cached_property
    def _weights(self) -> dict[str, float]:
        held = self.account.positions.items()
        return {symbol: float(n * self.prices[symbol] / self.equity) for symbol, n in held}

    @cached_property
    def _targets(self) -> dict[str, float]:
        """Of all that can be traded. None can while a target lacks a price."""
        wanted = self.plan.targets if self.plan else {}
        free = {*wanted, *self.account.positions} - {*self.mandate.constraints.do_not_trade}
        if not wanted or any(wanted[symbol] for symbol in free - self.prices.keys()):
            return {}
        return {symbol: wanted.get(symbol, 0.0) for symbol in sorted(free & self.prices.keys())}

    @cached_property
    def _trades(self) -> list[Trade]:
        if self.equity <= 0:
            return []
        sizing = self.mandate.sizing
        return size_trades(
            self._targets, self.account, self.prices, self.equity, sizing, self.instruments
        )

    @cached_property
    def _rounding(self) -> Decimal:
        """Each short that is rounded toward zero brings in up to a lot less than the buys cost."""
        shorts = [symbol for symbol, weight in self._targets.items() if weight < 0]
        facts = {symbol: instrument_of(symbol, self.instruments) for symbol in shorts}
        lots = {s: lot_of(self.mandate.sizing, one, long=False) for s, one in facts.items()}
        return sum((lot * self.prices[symbol] for symbol, lot in lots.items()), ZERO)


def _distance(one: Mapping[str, float], other: Mapping[str, float]) -> float:
    return fsum(abs(one.get(symbol, 0.0) - other.get(symbol, 0.0)) for symbol in {*one, *other})
