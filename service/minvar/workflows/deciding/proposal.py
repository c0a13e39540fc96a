"""From what was known on a day to target weights and orders.

No I/O, so that a live run, a dry run and an audit replay are the same computation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from functools import cached_property
from itertools import compress
from math import fsum, sqrt

import numpy as np

from minvar.decision.allocation import (
    Holdings,
    Universe,
    Waiting,
    allocate,
    as_vector,
    replay_recursion,
    why_too_frozen,
)
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache, Diagnostics, Matrix, State, Vector
from minvar.formats import counted, name_some
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.history import SetAside, StoredHistory, describe_set_aside, tally_set_aside
from minvar.marketdata.panel import Panel, Quote
from minvar.store.weights import WeightRow
from minvar.trading.account import ZERO, Account
from minvar.trading.mandate import Mandate
from minvar.trading.order_ids import name_orders
from minvar.trading.orders import Order
from minvar.trading.sizing import size_trades
from minvar.workflows.deciding.valuation import Freeze, Valuation, managed_part, value_account

_FROZEN_EXPLAINED = 5


@dataclass(frozen=True)
class Inputs:
    portfolio: str
    universe: Universe
    day: date
    attempt: int
    history_start: date
    panel: Panel
    calendar: Calendar
    state: State | None
    """Of the previous approved decision. None at the first, and when `replay_days` replace it."""
    replay_days: Sequence[date]
    """Earlier rebalances to step through again, as the universe or the strategy has changed."""
    previous_targets: Mapping[str, float] | None
    account: Account
    given_prices: Mapping[str, tuple[date, Decimal]]
    """Prices that came with imported positions."""
    frozen: Mapping[str, Freeze] = field(default_factory=dict)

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
        return value_account(
            self.account, self.mandate, self.quotes, self.day, self.given_prices, self.frozen
        )

    @cached_property
    def holdings(self) -> Holdings:
        held = self.valuation.weights
        # An account taken over from outside starts from what it holds.
        previous = self.previous_targets or held or {}
        return Holdings(previous, previous if held is None else held, self.frozen.keys())

    def require_sure_equity(self) -> None:
        """Raises Waiting, with the way out for the first frozen symbol."""
        if not (self.frozen or self.universe.left_out):
            return
        if why := why_too_frozen(self.universe, self.frozen, self.holdings.held):
            inside = [f.reason for s, f in self.frozen.items() if s in self.mandate.symbols]
            first = f" Frozen: {name_some(self.frozen)}. For one, {inside[0]}" if inside else ""
            raise Waiting(why + first)


@dataclass(frozen=True)
class Proposal:
    state: State
    diagnostics: Diagnostics
    replayed: Sequence[tuple[date, Diagnostics]]
    """Those of `replay_days` for which the history was long enough."""
    binding: Sequence[str]
    volatility_before: float | None
    volatility_after: float
    """Forecasts for a year, of the previous and the new target, by the strategy's own S."""
    rows: Sequence[WeightRow]
    valuation: Valuation
    orders: Sequence[Order]
    set_aside: Sequence[SetAside]
    """Among the returns that the strategy read."""
    notes: Sequence[str]

    @property
    def turnover(self) -> float:
        return fsum(abs(row.delta) for row in self.rows)


def propose(inputs: Inputs, cache: Cache | None = None) -> Proposal:
    universe, symbols = inputs.universe, inputs.mandate.symbols
    valuation, previous = inputs.valuation, inputs.holdings.previous
    cache = Cache() if cache is None else cache
    with blas_threads(len(symbols)):
        state, replayed, notes = _starting_state(inputs, cache)
        allocation = allocate(universe, inputs.history, state, inputs.holdings, cache)
        made, covariance = allocation.step, allocation.covariance()
        before = _volatility(as_vector(previous, symbols), covariance, inputs) if previous else None
        after = _volatility(allocation.weights, covariance, inputs)
    model = dict(zip(universe.estimated, made.weights.tolist(), strict=True))
    targets = dict(zip(symbols, allocation.weights.tolist(), strict=True))
    rows = _weight_rows(model, targets, previous, valuation)
    set_aside = _set_aside(inputs, made.diagnostics, cache)
    notes += _doubt_notes(inputs, set_aside, made.diagnostics)
    return Proposal(
        made.state,
        made.diagnostics,
        replayed,
        allocation.binding,
        before,
        after,
        rows,
        valuation,
        orders_for(inputs, rows, valuation),
        set_aside,
        [*notes, *made.diagnostics.notes, *valuation.notes],
    )


def _starting_state(
    inputs: Inputs, cache: Cache
) -> tuple[State | None, list[tuple[date, Diagnostics]], list[str]]:
    if not inputs.replay_days:
        return inputs.state, [], []
    days = np.array(inputs.replay_days, "datetime64[D]")
    stops = np.searchsorted(inputs.sessions, days, side="right").tolist()
    day_of = dict(zip(stops, inputs.replay_days, strict=True))
    past, notes = replay_recursion(inputs.universe, inputs.history, stops, cache), []
    if past.failure:
        stop, why = past.failure
        notes.append(f"The replay passed over rebalances, the last on {day_of[stop]}: {why}")
    notes.append(
        f"The universe or the strategy changed, so the recursion was replayed over "
        f"{len(past.steps)} of {len(inputs.replay_days)} earlier rebalance dates, on the common "
        f"history from {inputs.history_start}."
    )
    return past.state, [(day_of[stop], made) for stop, made in past.steps.items()], notes


def _set_aside(inputs: Inputs, made: Diagnostics, cache: Cache) -> list[SetAside]:
    """The cache spares a strategy that reads all history from looking through it again."""
    if inputs.mandate.zero_halts:
        return []
    rows = len(inputs.sessions)
    start = 0 if inputs.mandate.strategy.name.endswith("-reestimated") else rows - made.span
    first, seen, cells = cache.get("set aside", (start, start, []))
    if not first <= start <= seen <= rows:
        seen, cells = start, []
    cells = [cell for cell in cells if cell[0] >= inputs.sessions[start].item()]
    cells += inputs.history.set_aside(slice(seen, rows))
    cache["set aside"] = start, rows, cells
    return tally_set_aside(cells)


def _doubt_notes(inputs: Inputs, set_aside: Sequence[SetAside], made: Diagnostics) -> list[str]:
    notes = [describe_set_aside(set_aside)] if set_aside else []
    if made.skipped_days:
        notes.append(f"The sample skips {counted(made.skipped_days, 'day')} for all assets.")
    if left_out := inputs.universe.left_out:
        notes.append(f"Too many unknown returns, so kept as held: {name_some(left_out)}.")
    frozen = list(inputs.frozen.items())
    for symbol, freeze in frozen[:_FROZEN_EXPLAINED]:
        valued = symbol in inputs.quotes
        worth = f", and valued at {freeze.price:f} of {freeze.priced_on}" if valued else ""
        notes.append(f"{symbol} is frozen{worth}: {freeze.reason}")
    if others := frozen[_FROZEN_EXPLAINED:]:
        notes.append(f"Frozen too: {name_some(symbol for symbol, _ in others)}.")
    return notes


def _weight_rows(
    model: Mapping[str, float],
    targets: Mapping[str, float],
    previous: Mapping[str, float],
    valuation: Valuation,
) -> list[WeightRow]:
    positions, held = valuation.account.positions, valuation.weights
    departed = {symbol for symbol, weight in previous.items() if weight}
    return [
        WeightRow(
            symbol,
            previous_weight=previous.get(symbol, 0.0),
            target_weight=targets.get(symbol, 0.0),
            delta=targets.get(symbol, 0.0) - previous.get(symbol, 0.0),
            model_weight=model.get(symbol),
            held_weight=None if held is None else held.get(symbol, 0.0),
            held_shares=positions.get(symbol, ZERO),
            price=valuation.prices.get(symbol),
        )
        for symbol in sorted({*targets, *departed, *positions})
    ]


def orders_for(inputs: Inputs, rows: Sequence[WeightRow], valuation: Valuation) -> list[Order]:
    if valuation.equity is None:
        return []
    untouched = {
        *inputs.mandate.constraints.do_not_trade,
        *inputs.frozen,
        *inputs.universe.left_out,
    }
    targets = {
        row.symbol: row.target_weight
        for row in rows
        if row.price is not None and row.symbol not in untouched
    }
    trades = size_trades(
        targets, valuation.account, valuation.prices, valuation.equity, inputs.mandate.sizing
    )
    return name_orders(trades, inputs.portfolio, inputs.day, inputs.attempt)


def _volatility(weights: Vector, covariance: Matrix, inputs: Inputs) -> float:
    return sqrt(max(0.0, float(weights @ covariance @ weights)) * inputs.calendar.days_per_year)
