"""Gathering what a decision needs from the store, and waiting if any of it is in doubt."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
from sqlalchemy import Connection

from minvar.estimation.spec import MEMORYLESS
from minvar.estimation.strategies import least_history
from minvar.estimation.types import State
from minvar.store.accounts import imported_prices, last_import, load_account
from minvar.store.decisions import Decision, adopted_days
from minvar.store.orders import open_orders
from minvar.store.weights import ChosenWeights, chosen_weights
from minvar.trading.tracked import working_shares
from minvar.workflows.account.corporate_actions import counted_on, unbooked_entries
from minvar.workflows.deciding.due import Due, Waiting
from minvar.workflows.deciding.price_checks import (
    last_traded_day,
    missing_close,
    outdated_price,
    suspect_outsider,
    unexplained_jump,
)
from minvar.workflows.deciding.proposal import Inputs
from minvar.workflows.deciding.valuation import managed_part
from minvar.workflows.snapshot import Snapshot


def gather_inputs(connection: Connection, snapshot: Snapshot, due: Due) -> Inputs:
    portfolio, adopted, latest = snapshot.portfolio, snapshot.adopted, snapshot.latest
    account = load_account(connection, portfolio.id).after(unbooked_entries(connection, snapshot))
    account = replace(account, working=working_shares(open_orders(connection, portfolio.id)))
    chosen = chosen_weights(connection, adopted.id) if adopted else ChosenWeights({}, {})
    state, replay_days = None, list[date]()
    if adopted and _continues(adopted, snapshot, due):
        state = stored_state(adopted, chosen)
    elif adopted and due.mandate.strategy.name not in MEMORYLESS:
        replay_days = adopted_days(connection, portfolio.id)
    given = imported_prices(connection, portfolio.id)
    inputs = Inputs(
        portfolio.name,
        due.mandate,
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
    if doubt := _doubt_about_prices(connection, snapshot, inputs):
        raise Waiting(doubt)
    return inputs


def stored_state(decision: Decision, chosen: ChosenWeights) -> State:
    weights = np.array([chosen.model[symbol] for symbol in decision.mandate.symbols], dtype=float)
    return State(decision.state["rows"], weights, decision.state["carried"])


def require_clean_data(snapshot: Snapshot, due: Due, checked_through: date | None = None) -> None:
    first = checked_through + timedelta(days=1) if checked_through else due.history_start
    sessions = snapshot.calendar.sessions(first, due.day)
    symbols, least = due.mandate.symbols, least_history(due.mandate.strategy)
    if len(sessions) and (problems := snapshot.panel.problems(symbols, sessions, least)):
        raise Waiting(" ".join(problems))


def _doubt_about_prices(connection: Connection, snapshot: Snapshot, inputs: Inputs) -> str | None:
    held = sorted(managed_part(inputs.account, inputs.mandate, inputs.mandate.symbols).positions)
    if (doubt := missing_close(inputs)) or not held:
        return doubt
    # When the share counts were last known to fit the prices.
    since = snapshot.adopted.day if snapshot.adopted else date.min
    if since < (imported := last_import(connection, snapshot.portfolio.id)[1]):
        since = max(since, last_traded_day(inputs, held, min(imported, inputs.day)))
    return (
        outdated_price(inputs, held, counted_on(connection, snapshot))
        or suspect_outsider(inputs, held, since)
        or unexplained_jump(inputs, held, since)
    )


def _continues(adopted: Decision, snapshot: Snapshot, due: Due) -> bool:
    """The stored state holds only for the same strategy on the same symbols and days."""
    then, now = adopted.mandate, due.mandate
    rows = len(snapshot.calendar.sessions(due.history_start, adopted.day))
    return (
        replace(then.strategy, trading_cost_bps=now.strategy.trading_cost_bps) == now.strategy
        and then.symbols == now.symbols
        and (adopted.history_start, adopted.state["rows"]) == (due.history_start, rows)
    )
