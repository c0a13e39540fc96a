"""From what is due and the account's books to the inputs of a decision, or a reason to wait."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

from minvar.decision.decide import (
    Waiting,
)
from minvar.decision.due import Due, already_decided
from minvar.decision.inputs import (
    DatedPrices,
    Inputs,
    managed_part,
    stored_calibration,
    stored_state,
)
from minvar.decision.instruments import default_currency
from minvar.decision.price_checks import find_frozen, last_traded_day, why_wait
from minvar.decision.snapshot import ChosenWeights, Decision, Snapshot
from minvar.decision.trigger import Cause
from minvar.marketdata.action_checks import HeldAction
from minvar.trading.account import Account
from minvar.trading.states import Status


@dataclass(frozen=True)
class Books:
    """What the store knows of a portfolio's account and past, beyond its snapshot."""

    account: Account
    """With its open orders, and the splits and dividends that are still to be booked."""
    counted_on: date
    """The account's shares allow for every split up to this day."""
    imported_on: date
    """Of the newest statement, or date.min."""
    imported_prices: DatedPrices
    chosen: ChosenWeights
    """By the last approved decision. Like all here, under today's tickers."""
    rebalance_days: Sequence[date]
    """Of all approved decisions, if `needs_replay`."""
    unruled: Sequence[HeldAction] = ()
    """The held splits and dividends that the account would take part in."""
    transferred: bool = False
    """Cash was paid in or out, or positions were imported, since the last approved decision."""
    updated: bool = False
    """The settings were changed since then. It matters only on that decision's own day."""


def needs_replay(snapshot: Snapshot, due: Due) -> bool:
    """Whether the recursion must be run again from the shrinkage target."""
    started = snapshot.adopted is not None and not due.mandate.closed
    return started and due.mandate.has_recursion and not _continues(snapshot, due)


def prepare(snapshot: Snapshot, due: Due, books: Books) -> Inputs:
    """With the symbols in doubt frozen. Raises Waiting instead if the mandate waits on doubts."""
    adopted, latest, state = snapshot.previous, snapshot.latest, None
    if adopted and not due.mandate.closed and _continues(snapshot, due):
        start = due.history_start
        state = stored_state(adopted, books.chosen, due.universe, start, snapshot.calendar)
    outside = books.imported_prices.keys() & books.account.positions.keys() - {*due.mandate.symbols}
    currency = snapshot.currency
    if snapshot.takes_major_unit:
        held = managed_part(books.account, due.mandate, due.mandate.symbols).positions
        currency = default_currency(snapshot.panel, due.mandate.symbols)
        currency = currency or default_currency(snapshot.panel, held)
    inputs = Inputs(
        snapshot.portfolio.name,
        replace(due.universe, mandate=due.mandate.model_copy(update={"currency": currency})),
        due.day,
        attempt=latest.attempt + 1 if latest and latest.day == due.day else 1,
        history_start=due.history_start,
        panel=snapshot.panel,
        calendar=snapshot.calendar,
        state=state,
        replay_days=books.rebalance_days,
        previous_targets=books.chosen.target or None,
        account=books.account,
        given_prices={symbol: books.imported_prices[symbol] for symbol in sorted(outside)},
        previous_day=adopted.day if adopted else None,
        calibration=stored_calibration(adopted, due.mandate) if adopted else None,
        keeps_model=due.keeps_model,
        causes=_causes(snapshot, due, books),
        updated=books.updated,
    )
    fitted = _last_fitted(inputs, adopted, books.imported_on)
    if due.mandate.doubts == "wait":
        if doubt := why_wait(inputs, fitted, books.counted_on, books.unruled):
            raise Waiting(doubt)
    elif frozen := find_frozen(inputs, fitted, books.counted_on, books.unruled):
        return replace(inputs, frozen=frozen)
    return inputs


def require_ready(snapshot: Snapshot, inputs: Inputs) -> None:
    """Raises Waiting unless the prepared inputs can give orders that are sure, and not a repeat."""
    inputs.require_sure_equity()
    valued, previous = inputs.valuation, snapshot.previous
    if valued.equity is None and valued.account.positions:
        raise Waiting(f"it holds shares. {valued.notes[0]}")
    if inputs.mandate.closed and inputs.frozen and not valued.account.positions:
        raise Waiting(
            f"what is left cannot be sold yet: {next(iter(inputs.frozen.values())).reason}"
        )
    if previous and previous.day == inputs.day and previous.status is not Status.INCOMPLETE:
        thawed = previous.frozen.keys() != inputs.frozen.keys()
        if not (thawed or inputs.updated or {Cause.TRANSFER, Cause.UNIVERSE} & {*inputs.causes}):
            raise already_decided(inputs.day)


def _causes(snapshot: Snapshot, due: Due, books: Books) -> list[Cause]:
    if (previous := snapshot.previous) is None:
        return [Cause.FIRST]
    found = {
        Cause.REQUEST: snapshot.requested,
        Cause.TRANSFER: books.transferred,
        Cause.UNIVERSE: previous.mandate.symbols != due.mandate.symbols,
    }
    return [cause for cause, holds in found.items() if holds]


def _continues(snapshot: Snapshot, due: Due) -> bool:
    """The stored state holds only for the same strategy, as a rule on the same symbols and days."""
    if (adopted := snapshot.previous) is None:
        return False
    then, now = adopted.mandate, due.mandate
    if replace(then.strategy, trading_cost_bps=now.strategy.trading_cost_bps) != now.strategy:
        return False
    rows = len(snapshot.calendar.sessions(due.history_start, adopted.model_day))
    return now.takes_own_histories or (
        (then.symbols, adopted.left_out) == (now.symbols, due.universe.left_out)
        and (adopted.history_start, adopted.state["rows"]) == (due.history_start, rows)
    )


def _last_fitted(inputs: Inputs, adopted: Decision | None, imported_on: date) -> dict[str, date]:
    """For each holding, when its share count was last known to fit its prices."""
    held = sorted(managed_part(inputs.account, inputs.mandate, inputs.mandate.symbols).positions)
    fitted = dict.fromkeys(held, adopted.day if adopted else date.min)
    for symbol, freeze in adopted.frozen.items() if adopted else ():
        if symbol in fitted and freeze.counted_on:
            fitted[symbol] = freeze.counted_on
    if min(fitted.values(), default=imported_on) < imported_on:
        stated = last_traded_day(inputs, held, min(imported_on, inputs.day))
        return {symbol: max(day, stated) for symbol, day in fitted.items()}
    return fitted
