"""From what was known on a day to target weights and orders.

No I/O, so that a live run, a dry run and an audit replay are the same computation.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from functools import cached_property
from math import fsum, sqrt

import numpy as np

from minvar.errors import EstimationError
from minvar.estimation.constraints import Constrained, constrain
from minvar.estimation.strategies import least_history, step
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache, Diagnostics, Matrix, State, Step, Vector
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.panel import Panel, Quote
from minvar.store.weights import WeightRow
from minvar.trading.account import ZERO, Account
from minvar.trading.mandate import Mandate
from minvar.trading.order_ids import name_orders
from minvar.trading.orders import Order
from minvar.trading.sizing import size_trades
from minvar.workflows.deciding.valuation import Valuation, managed_part, value_account

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Inputs:
    portfolio: str
    mandate: Mandate
    """With the universe spelled out."""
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

    @cached_property
    def sessions(self) -> Days:
        return self.calendar.sessions(self.history_start, self.day)

    @cached_property
    def quotes(self) -> Mapping[str, Quote]:
        """Of the universe, and of whatever else is held or on order and may be traded."""
        managed = managed_part(self.account, self.mandate, self.mandate.symbols)
        symbols = dict.fromkeys([*self.mandate.symbols, *managed.positions, *managed.working])
        return self.panel.quotes(list(symbols), self.day)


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
    notes: Sequence[str]

    @property
    def turnover(self) -> float:
        return fsum(abs(row.delta) for row in self.rows)


def propose(inputs: Inputs, cache: Cache | None = None) -> Proposal:
    mandate, symbols = inputs.mandate, inputs.mandate.symbols
    valuation = value_account(
        inputs.account, mandate, inputs.quotes, inputs.day, inputs.given_prices
    )
    # An account taken over from outside starts from what it holds.
    previous = inputs.previous_targets or valuation.weights or {}
    with blas_threads(len(symbols)):
        made, replayed, notes = _estimate(inputs, Cache() if cache is None else cache)
        covariance = made.covariance()
        target = _constrain(mandate, made.weights, covariance, previous, valuation.weights)
        before = _volatility(_vector(previous, symbols), covariance, inputs) if previous else None
        after = _volatility(target.weights, covariance, inputs)
    model = dict(zip(symbols, made.weights.tolist(), strict=True))
    targets = dict(zip(symbols, target.weights.tolist(), strict=True))
    rows = _weight_rows(model, targets, previous, valuation)
    return Proposal(
        made.state,
        made.diagnostics,
        replayed,
        target.binding,
        before,
        after,
        rows,
        valuation,
        orders_for(inputs, rows, valuation),
        [*notes, *made.diagnostics.notes, *valuation.notes],
    )


def _estimate(
    inputs: Inputs, cache: Cache
) -> tuple[Step, list[tuple[date, Diagnostics]], list[str]]:
    spec, symbols, sessions = inputs.mandate.strategy, inputs.mandate.symbols, inputs.sessions
    state, replayed, notes = inputs.state, [], []
    for day in inputs.replay_days:
        known = sessions[: np.searchsorted(sessions, np.datetime64(day), side="right")]
        if len(known) >= least_history(spec):
            try:
                past = step(spec, symbols, state, inputs.panel.history(symbols, known), cache)
            except EstimationError as error:
                notes = [f"The replay passed over rebalances, the last on {day}: {error}"]
            else:
                state = past.state
                replayed.append((day, past.diagnostics))
    if inputs.replay_days:
        notes.append(
            f"The universe or the strategy changed, so the recursion was replayed over "
            f"{len(replayed)} of {len(inputs.replay_days)} earlier rebalance dates, on the common "
            f"history from {inputs.history_start}."
        )
    made = step(spec, symbols, state, inputs.panel.history(symbols, sessions), cache)
    return made, replayed, notes


def _constrain(
    mandate: Mandate,
    model: Vector,
    covariance: Matrix,
    previous: Mapping[str, float],
    held: Mapping[str, float] | None,
) -> Constrained:
    symbols, constraints = mandate.symbols, mandate.universe_constraints
    forced: tuple[str, ...] = ()
    if constraints.max_turnover is not None:
        sold = fsum(abs(previous[symbol]) for symbol in previous.keys() - set(symbols))
        # The weight of what left has to go somewhere, even if that alone is over the cap.
        least = abs(1 - fsum(previous.get(symbol, 0.0) for symbol in symbols))
        allowed = constraints.max_turnover - sold
        if previous and allowed < least - _ROUNDING:
            allowed = least + _ROUNDING
            forced = (f"max turnover is passed: the change of holdings forces {sold + least:.3g}",)
        constraints = replace(constraints, max_turnover=max(0.0, allowed))
    target = constrain(
        model,
        lambda: covariance,
        constraints,
        symbols,
        previous=_vector(previous, symbols) if previous else None,
        held=_vector(previous if held is None else held, symbols),
    )
    return Constrained(target.weights, (*target.binding, *forced))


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
    untouched = inputs.mandate.constraints.do_not_trade
    targets = {
        row.symbol: row.target_weight
        for row in rows
        if row.price is not None and row.symbol not in untouched
    }
    trades = size_trades(
        targets, valuation.account, valuation.prices, valuation.equity, inputs.mandate.sizing
    )
    return name_orders(trades, inputs.portfolio, inputs.day, inputs.attempt)


def _vector(weights: Mapping[str, float], symbols: Sequence[str]) -> Vector:
    return np.array([weights.get(symbol, 0.0) for symbol in symbols])


def _volatility(weights: Vector, covariance: Matrix, inputs: Inputs) -> float:
    return sqrt(max(0.0, float(weights @ covariance @ weights)) * inputs.calendar.days_per_year)
