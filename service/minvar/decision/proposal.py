"""From prepared inputs to target weights and orders.

A live run, a dry run and an audit replay are the same computation.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from math import fsum, sqrt

import numpy as np

from minvar.decision.decide import (
    Allocation,
    Memory,
    Replayed,
    decide,
)
from minvar.decision.inputs import (
    Inputs,
    Valuation,
)
from minvar.decision.snapshot import WeightRow
from minvar.decision.trigger import Verdict
from minvar.estimation.calibration import Calibration, risk_shares
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache, Diagnostics, State, Vector, as_vector
from minvar.formats import counted, name_some
from minvar.marketdata.history import SetAside, describe_set_aside, tally_set_aside
from minvar.trading.account import ZERO
from minvar.trading.instruments import Instrument
from minvar.trading.orders import Order
from minvar.trading.sizing import band_notes, instrument_of, name_orders, size_trades
from minvar.trading.whole_shares import fit_trades

_FROZEN_EXPLAINED = 5


@dataclass(frozen=True)
class Risk:
    """Forecasts of volatility for a year, by the strategy's own S."""

    before: float | None
    """Of the previous target weights."""
    after: float
    held: float = 0.0
    calibration: Calibration | None = None
    """By which they are scaled. None under method revision 1."""

    @property
    def band(self) -> tuple[float | None, float | None]:
        """Around `after`."""
        if self.calibration is None:
            return None, None
        low, high = (
            self.after * factor / self.calibration.scale for factor in self.calibration.band
        )
        return low, high


@dataclass(frozen=True)
class Proposal:
    """The weights and orders of one decision, and the figures that explain them."""

    state: State
    diagnostics: Diagnostics
    risk: Risk
    rows: Sequence[WeightRow]
    valuation: Valuation
    orders: Sequence[Order]
    notes: Sequence[str]
    binding: Sequence[str] = ()
    replayed: Sequence[tuple[date, Diagnostics]] = ()
    """Those of `replay_days` for which the history was long enough."""
    set_aside: Sequence[SetAside] = ()
    """Among the returns that the strategy read."""
    verdict: Verdict | None = None
    """With `--every auto`."""
    size: Callable[[Sequence[WeightRow]], Sequence[Order]] = lambda rows: ()
    """Gives the orders for other target weights."""

    @property
    def turnover(self) -> float:
        return fsum(abs(row.delta) for row in self.rows)

    @property
    def value_traded(self) -> float | None:
        """What its orders are worth, as a fraction of equity. None without prices."""
        if not (equity := self.valuation.equity):
            return None
        return float(sum(order.quantity * order.price for order in self.orders) / equity)

    @property
    def is_quiet(self) -> bool:
        """Whether `--every auto` finds no reason to trade. There are no orders then."""
        return self.verdict is not None and not self.verdict.causes


def propose(inputs: Inputs, cache: Cache | None = None) -> Proposal:
    """The cache only saves time."""
    if inputs.mandate.closed:
        return _sale_of_everything(inputs)
    universe, symbols = inputs.universe, inputs.mandate.symbols
    cache = Cache() if cache is None else cache
    days = np.array(inputs.replay_days, "datetime64[D]")
    stops = np.searchsorted(inputs.sessions, days, side="right").tolist()
    memory = Memory(inputs.state, stops, inputs.keeps_model)
    with blas_threads(len(symbols)):
        allocation = decide(universe, inputs.history, memory, inputs.holdings, cache)
        made, risk = allocation.step, _risk(inputs, allocation)
        rows = _weight_rows(inputs, allocation)
        orders, on_sizing, verdict = _orders_and_verdict(inputs, allocation, rows)
    set_aside = _set_aside(inputs, made.diagnostics, cache)
    day_of = dict(zip(stops, inputs.replay_days, strict=True))
    notes = _replay_notes(inputs, allocation.replayed, day_of)
    notes += _doubt_notes(inputs, set_aside, made.diagnostics)
    return Proposal(
        made.state,
        made.diagnostics,
        risk,
        rows,
        inputs.valuation,
        orders,
        [*notes, *made.diagnostics.notes, *inputs.valuation.notes, *on_sizing],
        allocation.binding,
        [(day_of[stop], past) for stop, past in allocation.replayed.steps.items()],
        set_aside,
        verdict,
        lambda rows: _orders_for(inputs, allocation, rows)[0],
    )


def _sale_of_everything(inputs: Inputs) -> Proposal:
    """It needs no estimate, so no fault in the history can hold it up."""
    rows, nothing = _weight_rows(inputs, None), Diagnostics(0)
    notes = ["The portfolio is closed.", *_doubt_notes(inputs, (), nothing)]
    orders = _orders_for(inputs, None, rows)[0]
    return Proposal(
        State(0, np.zeros(0)),
        nothing,
        Risk(None, 0.0),
        rows,
        inputs.valuation,
        orders,
        [*notes, *inputs.valuation.notes],
        size=lambda rows: orders,
    )


def _orders_and_verdict(
    inputs: Inputs, allocation: Allocation, rows: Sequence[WeightRow]
) -> tuple[list[Order], list[str], Verdict | None]:
    """With `--every auto`, what counts in the end is the gain from the orders as they are sized."""
    trigger, verdict = allocation.trigger, None
    if trigger:
        verdict = trigger.verdict({row.symbol: row.target_weight for row in rows}, inputs.causes)
        if not verdict.causes:
            return [], [], verdict
    orders, notes = _orders_for(inputs, allocation, rows)
    if trigger and inputs.valuation.equity is not None:
        verdict = trigger.verdict(inputs.weights_after(orders), inputs.causes)
    return [] if verdict and not verdict.causes else orders, notes, verdict


def _replay_notes(inputs: Inputs, replayed: Replayed, day_of: Mapping[int, date]) -> list[str]:
    notes = []
    if replayed.failure:
        stop, why = replayed.failure
        notes.append(f"The replay passed over rebalances, the last on {day_of[stop]}: {why}")
    if inputs.replay_days:
        notes.append(
            f"The universe or the strategy changed, so the recursion was replayed over "
            f"{len(replayed.steps)} of {len(inputs.replay_days)} earlier rebalance dates, on the "
            f"common history from {inputs.history_start}."
        )
    return notes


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


def _weight_rows(inputs: Inputs, allocation: Allocation | None) -> list[WeightRow]:
    valuation, previous, symbols = (
        inputs.valuation,
        inputs.holdings.previous,
        inputs.mandate.symbols,
    )
    model, targets, shares = dict[str, float](), dict[str, float](), dict[str, float]()
    if allocation:
        model = dict(zip(inputs.universe.estimated, allocation.step.weights.tolist(), strict=True))
        targets = dict(zip(symbols, allocation.weights.tolist(), strict=True))
        if inputs.mandate.method_revision > 1:
            parts = risk_shares(allocation.weights, allocation.covariance())
            shares = dict(zip(symbols, parts.tolist(), strict=True))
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
            risk_share=shares.get(symbol),
        )
        for symbol in sorted({*targets, *departed, *positions})
    ]


def _orders_for(
    inputs: Inputs, allocation: Allocation | None, rows: Sequence[WeightRow]
) -> tuple[list[Order], list[str]]:
    """The orders that reach the rows' target weights, and notes on them. None without prices."""
    valuation, mandate = inputs.valuation, inputs.mandate
    if valuation.equity is None:
        return [], []
    untouched = {*mandate.constraints.do_not_trade, *inputs.frozen, *inputs.universe.left_out}
    targets = {
        row.symbol: row.target_weight
        for row in rows
        if row.price is not None and row.symbol not in untouched
    }
    instruments, sizing = inputs.panel.instruments, mandate.sizing
    if mandate.method_revision > 1 and sizing.price_band is not None:
        instruments = _on_its_market(targets, instruments, mandate.calendar)
    books = targets, valuation.account, valuation.prices, valuation.equity, sizing, instruments
    if allocation and allocation.region and mandate.method_revision > 1:
        trades, notes = fit_trades(
            *books, mandate.symbols, allocation.covariance(), allocation.region
        )
    else:
        trades, notes = size_trades(*books), band_notes(*books) if allocation else []
    return name_orders(trades, inputs.portfolio, inputs.day, inputs.attempt), notes


def _on_its_market(
    symbols: Iterable[str], instruments: Mapping[str, Instrument], calendar: str
) -> dict[str, Instrument]:
    """One whose market is not known takes the ticks of the portfolio's."""
    known = (instrument_of(symbol, instruments) for symbol in symbols)
    return {
        one.symbol: one if one.calendar or one.currency else replace(one, calendar=calendar)
        for one in known
    }


def _risk(inputs: Inputs, allocation: Allocation) -> Risk:
    mandate, (previous, held, _) = inputs.mandate, inputs.holdings
    covariance, calibration = allocation.covariance(), None

    def variance(weights: Vector) -> float:
        return max(0.0, float(weights @ covariance @ weights))

    if inputs.calibration and mandate.method_revision > 1:
        calibration = inputs.calibration.after(inputs.since_previous[0])
    elif mandate.method_revision > 1:
        fitted = 0 if mandate.strategy.name == "target" else allocation.step.diagnostics.sample_rows
        calibration = Calibration.prior(len(inputs.universe.estimated), fitted)

    def volatility(weights: Vector) -> float:
        scale = calibration.scale if calibration else 1.0
        return scale * sqrt(variance(weights) * inputs.calendar.days_per_year)

    return Risk(
        volatility(as_vector(previous, mandate.symbols)) if previous else None,
        volatility(allocation.weights),
        volatility(as_vector(held, mandate.symbols)),
        calibration and replace(calibration, variance=variance(allocation.weights)),
    )
