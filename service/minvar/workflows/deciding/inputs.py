"""Gathering what a decision needs from the store, and waiting if any of it is in doubt."""

from dataclasses import replace
from datetime import date, timedelta

from sqlalchemy import Connection

from minvar.decision.allocation import Universe, Waiting, as_vector
from minvar.estimation.spec import MEMORYLESS
from minvar.estimation.strategies import least_history
from minvar.estimation.types import State
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.problems import explain_for_store
from minvar.store.accounts import imported_prices, last_import, load_account
from minvar.store.decisions import Decision, adopted_days
from minvar.store.orders import open_orders
from minvar.store.weights import ChosenWeights, chosen_weights
from minvar.trading.tracked import working_shares
from minvar.workflows.account.corporate_actions import counted_on, unbooked_entries
from minvar.workflows.deciding.due import Due
from minvar.workflows.deciding.price_checks import find_frozen, last_traded_day, why_wait
from minvar.workflows.deciding.proposal import Inputs
from minvar.workflows.deciding.valuation import Freeze, managed_part
from minvar.workflows.snapshot import Snapshot


def gather_inputs(connection: Connection, snapshot: Snapshot, due: Due) -> Inputs:
    portfolio, adopted, latest = snapshot.portfolio, snapshot.adopted, snapshot.latest
    account = load_account(connection, portfolio.id).after(unbooked_entries(connection, snapshot))
    account = replace(account, working=working_shares(open_orders(connection, portfolio.id)))
    chosen = chosen_weights(connection, adopted.id) if adopted else ChosenWeights({}, {})
    state, replay_days = None, list[date]()
    if adopted and _continues(adopted, snapshot, due):
        state = stored_state(adopted, chosen, due.universe, due.history_start, snapshot.calendar)
    elif adopted and due.mandate.strategy.name not in MEMORYLESS:
        replay_days = adopted_days(connection, portfolio.id)
    given = imported_prices(connection, portfolio.id)
    inputs = Inputs(
        portfolio.name,
        due.universe,
        due.day,
        attempt=latest.attempt + 1 if latest and latest.day == due.day else 1,
        history_start=due.history_start,
        panel=snapshot.panel,
        calendar=snapshot.calendar,
        state=state,
        replay_days=replay_days,
        previous_targets=chosen.target or None,
        account=account,
        given_prices={
            symbol: given[symbol]
            for symbol in sorted(given.keys() & account.positions.keys() - set(due.mandate.symbols))
        },
    )
    fitted, counted = _last_fitted(connection, snapshot, inputs), counted_on(connection, snapshot)
    if due.mandate.doubts == "wait":
        if doubt := why_wait(inputs, fitted, counted):
            raise Waiting(doubt)
    elif frozen := find_frozen(inputs, fitted, counted):
        return replace(inputs, frozen=frozen)
    return inputs


def stored_state(
    previous: Decision, chosen: ChosenWeights, universe: Universe, start: date, calendar: Calendar
) -> State:
    """On a history from `start`. Only `adaptive` goes on with other symbols: newcomers have 0."""
    rows = len(calendar.sessions(start, previous.day))
    return State(rows, as_vector(chosen.model, universe.estimated), previous.state["carried"])


def frozen_in(decision: Decision) -> dict[str, Freeze]:
    return {s: Freeze.from_stored(one) for s, one in decision.details.get("frozen", {}).items()}


def require_clean_data(snapshot: Snapshot, due: Due, checked_through: date | None = None) -> None:
    """Only a portfolio with `--doubts wait` needs it."""
    first = checked_through + timedelta(days=1) if checked_through else due.history_start
    if due.mandate.doubts == "wait" and len(sessions := snapshot.calendar.sessions(first, due.day)):
        history = StoredHistory(snapshot.panel, due.mandate.symbols, sessions, snapshot.calendar)
        if problems := explain_for_store(history, least_history(due.mandate.strategy)):
            raise Waiting(problems)


def _last_fitted(connection: Connection, snapshot: Snapshot, inputs: Inputs) -> dict[str, date]:
    """For each holding, when its share count was last known to fit its prices."""
    held = sorted(managed_part(inputs.account, inputs.mandate, inputs.mandate.symbols).positions)
    if not held:
        return {}
    fitted = dict.fromkeys(held, snapshot.adopted.day if snapshot.adopted else date.min)
    for symbol, freeze in frozen_in(snapshot.adopted).items() if snapshot.adopted else ():
        if symbol in fitted and freeze.counted_on:
            fitted[symbol] = freeze.counted_on
    if min(fitted.values()) < (imported := last_import(connection, snapshot.portfolio.id)[1]):
        stated = last_traded_day(inputs, held, min(imported, inputs.day))
        return {symbol: max(day, stated) for symbol, day in fitted.items()}
    return fitted


def _continues(adopted: Decision, snapshot: Snapshot, due: Due) -> bool:
    """The stored state holds only for the same strategy, as a rule on the same symbols and days."""
    then, now = adopted.mandate, due.mandate
    if replace(then.strategy, trading_cost_bps=now.strategy.trading_cost_bps) != now.strategy:
        return False
    rows = len(snapshot.calendar.sessions(due.history_start, adopted.day))
    return now.takes_own_histories or (
        (then.symbols, adopted.left_out) == (now.symbols, due.universe.left_out)
        and (adopted.history_start, adopted.state["rows"]) == (due.history_start, rows)
    )
