"""What a proposal is made from, and what the account is worth at the day's closes."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from functools import cached_property
from itertools import compress

import numpy as np

from minvar.decision.decide import (
    HeldWeights,
    Universe,
    Waiting,
    why_too_frozen,
)
from minvar.decision.snapshot import ChosenWeights, Decision, Freeze
from minvar.decision.trigger import Cause
from minvar.errors import ConflictError
from minvar.estimation.calibration import Calibration
from minvar.estimation.drift import drift
from minvar.estimation.types import State, Vector, as_vector
from minvar.formats import name_some
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.listings import MarketView
from minvar.marketdata.panel import Quote
from minvar.trading.account import ZERO, Account
from minvar.trading.mandate import Mandate
from minvar.trading.orders import Order

DatedPrices = Mapping[str, tuple[date, Decimal]]


@dataclass(frozen=True)
class Valuation:
    """An account at a day's prices."""

    account: Account
    """Less the holdings outside the universe that may not be traded."""
    equity: Decimal | None = None
    """None without prices; the first note then says why there are no share orders."""
    prices: Mapping[str, Decimal] = field(default_factory=dict)
    price_days: Mapping[str, date] = field(default_factory=dict)
    weights: Mapping[str, float] | None = None
    """Of the holdings, as fractions of equity less the cash buffer."""
    notes: Sequence[str] = ()


def latest_prices(
    symbols: Sequence[str], quotes: Mapping[str, Quote], given: DatedPrices, day: date
) -> dict[str, tuple[date, Decimal]]:
    """Each symbol's last close up to `day`, or the price imported with it if that is newer."""
    found = {symbol: (quote.day, quote.price) for symbol, quote in quotes.items()}
    for symbol in given.keys() & set(symbols):
        if symbol not in found or found[symbol][0] < min(given[symbol][0], day):
            found[symbol] = given[symbol]
    return found


def managed_part(
    account: Account, mandate: Mandate, universe: Collection[str], frozen: Collection[str] = ()
) -> Account:
    """Without the holdings outside the universe that may not be traded, or cannot be."""
    kept = {*mandate.constraints.do_not_trade, *frozen} - set(universe)
    return Account(
        account.cash,
        {symbol: shares for symbol, shares in account.positions.items() if symbol not in kept},
        {symbol: shares for symbol, shares in account.working.items() if symbol not in kept},
    )


def _value_account(
    whole: Account,
    mandate: Mandate,
    quotes: Mapping[str, Quote],
    day: date,
    given: DatedPrices,
    frozen: Mapping[str, Freeze],
) -> Valuation:
    """A frozen symbol's quote is its last trusted one, and it has none unless it is held."""
    universe = mandate.symbols
    account = managed_part(whole, mandate, universe, frozen)
    outside = sorted({*account.positions, *account.working} - set(universe))
    found = latest_prices(outside, quotes, given, day)
    if unpriced := [
        symbol
        for symbol in universe
        if symbol not in frozen and (symbol not in found or found[symbol][0] < day)
    ]:
        why = f"there is no price for {name_some(unpriced)} on {day}, only returns."
        return Valuation(account, notes=[f"No share orders: {why} Ingest prices to get orders."])
    if unknown := {*account.positions, *account.working} - found.keys():
        raise ConflictError(
            f"The account holds {name_some(unknown)}, for which there is no price. Ingest one, "
            "import the positions with a price column, or list them in --do-not-trade."
        )
    prices = {symbol: price for symbol, (_, price) in found.items()}
    owed = _frozen_shorts(whole, account, mandate, frozen)
    equity = account.value(prices) + sum(owed.values())
    if equity <= 0 and not (mandate.closed and equity):
        raise ConflictError(
            f"Equity is {equity:,.2f}, so there is nothing to invest. Add cash with "
            "`minvar deposit`, or take over an account with `minvar positions import`."
        )
    invested = equity * (1 - mandate.sizing.cash_buffer)
    remarks = {
        "Outside the universe, so to be closed": set(outside) & account.positions.keys(),
        "Valued at an earlier day's price": [s for s in outside if found[s][0] < day],
        "Sized at a close that may be adjusted": [
            symbol for symbol, quote in quotes.items() if not quote.traded
        ],
        "Kept, and left out of equity": whole.positions.keys() - {*account.positions, *owed},
        "Kept, and owed at the last trusted price": owed.keys(),
    }
    return Valuation(
        account,
        equity,
        prices,
        {symbol: price_day for symbol, (price_day, _) in found.items()},
        _weights(account.positions, prices, invested),
        [f"{remark}: {name_some(symbols)}." for remark, symbols in remarks.items() if symbols],
    )


def _weights(
    shares: Mapping[str, Decimal], prices: Mapping[str, Decimal], invested: Decimal
) -> dict[str, float]:
    return {s: float(n * prices[s] / invested) for s, n in shares.items() if invested > 0}


def _frozen_shorts(
    whole: Account, managed: Account, mandate: Mandate, frozen: Mapping[str, Freeze]
) -> dict[str, Decimal]:
    """The value of each outside the universe. Its proceeds are in the cash, so it must count."""
    values = {}
    for symbol in frozen.keys() - {*managed.positions, *mandate.constraints.do_not_trade}:
        shares, freeze = whole.positions.get(symbol, 0), frozen[symbol]
        if shares < 0:
            if freeze.price is None:
                raise Waiting(f"a short has no price, so equity is unsure: {freeze.reason}")
            values[symbol] = shares * freeze.price
    return values


@dataclass(frozen=True)
class Inputs:
    """All that a proposal depends on. A replay rebuilds it from the record."""

    portfolio: str
    universe: Universe
    day: date
    attempt: int
    history_start: date
    panel: MarketView
    calendar: Calendar
    state: State | None
    """Of the previous approved decision. None at the first, and when `replay_days` replace it."""
    replay_days: Sequence[date]
    """Earlier rebalances to step through again, as the universe or the strategy has changed."""
    previous_targets: Mapping[str, float] | None
    account: Account
    given_prices: DatedPrices
    """Prices that came with imported positions."""
    frozen: Mapping[str, Freeze] = field(default_factory=dict)
    previous_day: date | None = None
    calibration: Calibration | None = None
    """As the previous approved decision left it."""
    keeps_model: bool = False
    causes: Sequence[Cause] = ()
    """For `--every auto`: what calls for a trade, whatever the weights."""
    updated: bool = False
    """The settings have changed since a decision of the same day."""

    @property
    def mandate(self) -> Mandate:
        """With the universe spelled out."""
        return self.universe.mandate

    @cached_property
    def history(self) -> StoredHistory:
        """Of the estimated symbols."""
        return self.history_of(self.universe.estimated, self.sessions)

    def history_of(self, symbols: Sequence[str], sessions: Days) -> StoredHistory:
        return StoredHistory(self.panel, symbols, sessions, self.calendar, self.mandate.zero_halts)

    @cached_property
    def sessions(self) -> Days:
        return self.calendar.sessions(self.history_start, self.day)

    @cached_property
    def quotes(self) -> Mapping[str, Quote]:
        """Of the universe, and of whatever else is held or on order and may be traded.

        On a holiday of its exchange, a symbol's last close is that day's too.
        """
        managed = managed_part(self.account, self.mandate, self.mandate.symbols, self.frozen)
        held = dict.fromkeys([*managed.positions, *managed.working])
        symbols = [s for s in dict.fromkeys(self.mandate.symbols) | held if s not in self.frozen]
        quotes = self.panel.quotes(symbols, self.day)
        if behind := [symbol for symbol, quote in quotes.items() if quote.day < self.day]:
            lasts = np.array([quotes[symbol].day for symbol in behind], "datetime64[D]")
            days = self.calendar.sessions(lasts.min().item(), self.day)
            covered = self.history_of(behind, days).holidays(days) | (days[:, None] <= lasts)
            for symbol in compress(behind, np.asarray(covered.all(axis=0))):
                quotes[symbol] = replace(quotes[symbol], day=self.day)
        for symbol, freeze in self.frozen.items():
            if symbol in held and freeze.price and freeze.priced_on:
                quotes[symbol] = Quote(freeze.priced_on, freeze.price, traded=True)
        return quotes

    @cached_property
    def valuation(self) -> Valuation:
        return _value_account(
            self.account, self.mandate, self.quotes, self.day, self.given_prices, self.frozen
        )

    @cached_property
    def holdings(self) -> HeldWeights:
        held = self.valuation.weights
        # An account taken over from outside starts from what it holds.
        previous = self.previous_targets or held or {}
        if self.mandate.decides_from_holdings:
            held = self.since_previous[1] if held is None else self.weights_after(())
        return HeldWeights(previous, previous if held is None else held, self.frozen.keys())

    @cached_property
    def since_previous(self) -> tuple[Vector, Mapping[str, float]]:
        """The daily returns of the previous target weights, and what those have drifted to."""
        targets = {s: weight for s, weight in (self.previous_targets or {}).items() if weight}
        if not (targets and self.previous_day):
            return np.zeros(0), {}
        symbols = sorted(targets)
        history = self.history_of(symbols, self.calendar.sessions(self.previous_day, self.day))
        returns, weights = drift(as_vector(targets, symbols), history[1:])
        return returns, dict(zip(symbols, weights.tolist(), strict=True))

    def weights_after(self, orders: Sequence[Order]) -> dict[str, float]:
        """Of the account, once these and its open orders have filled at the day's closes."""
        valued = self.valuation
        invested = (valued.equity or ZERO) * (1 - self.mandate.sizing.cash_buffer)
        shares = defaultdict(Decimal, valued.account.positions)
        changes = ((order.symbol, order.side.sign * order.quantity) for order in orders)
        for symbol, change in (*valued.account.working.items(), *changes):
            shares[symbol] += change
        return _weights(shares, valued.prices, invested)

    def require_sure_equity(self) -> None:
        """Raises Waiting, with the way out for the first frozen symbol."""
        if not (self.frozen or self.universe.left_out):
            return
        held, valued = dict(self.holdings.held), self.valuation
        owed = _frozen_shorts(self.account, valued.account, self.mandate, self.frozen)
        if valued.equity:
            held |= {symbol: float(value / valued.equity) for symbol, value in owed.items()}
        if why := why_too_frozen(self.universe, self.frozen, held, owed):
            counted = {*self.mandate.symbols, *owed}
            inside = [freeze.reason for s, freeze in self.frozen.items() if s in counted]
            first = f" Frozen: {name_some(self.frozen)}. For one, {inside[0]}" if inside else ""
            raise Waiting(why + first)


def stored_state(
    previous: Decision, chosen: ChosenWeights, universe: Universe, start: date, calendar: Calendar
) -> State:
    """On a history from `start`. Only `adaptive` goes on with other symbols: newcomers have 0."""
    rows = len(calendar.sessions(start, previous.model_day))
    return State(rows, as_vector(chosen.model, universe.estimated), previous.state["carried"])


def stored_calibration(previous: Decision, mandate: Mandate) -> Calibration | None:
    """Another strategy's record says nothing about this one's forecasts."""
    stored, same = previous.state.get("calibration"), previous.mandate.strategy.name
    return Calibration(**stored) if stored and same == mandate.strategy.name else None
