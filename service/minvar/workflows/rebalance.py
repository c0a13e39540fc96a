"""Making a decision: its inputs from the store, the proposal, and its record."""

from collections.abc import Callable
from datetime import date
from typing import Any

from sqlalchemy import Connection

from minvar import __version__
from minvar.brokers.base import BrokerAccount
from minvar.decision.decide import Waiting
from minvar.decision.due import Due, LateData, find_due, require_clean_data
from minvar.decision.inputs import Inputs, managed_part
from minvar.decision.instruments import check_currency, require_one_spelling, require_same_units
from minvar.decision.proposal import (
    Books,
    Draft,
    check,
    needs_replay,
    notes_since_last,
    prepare,
    propose,
)
from minvar.decision.snapshot import ChosenWeights, Decision, Snapshot
from minvar.decision.universe import check_fit, check_known
from minvar.errors import ConflictError
from minvar.estimation.gmv import ShortSampleError
from minvar.marketdata.spellings import SymbolMap
from minvar.marketdata.units import factors_into
from minvar.marketdata.wording import ask_for_ruling
from minvar.store.decisions import add_decision, adopted_days, chosen_weights, latest_decision
from minvar.store.ledger import last_import, newest_entry_id
from minvar.store.orders import add_orders
from minvar.store.portfolios import set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.account import Account
from minvar.trading.instruments import names_at
from minvar.trading.states import Status
from minvar.workflows import lifecycle
from minvar.workflows.access import why_not_as_of
from minvar.workflows.corporate_actions import (
    account_today,
    booked_through,
    prices_imported,
    unruled_actions,
)
from minvar.workflows.execution import start_execution
from minvar.workflows.service import Estimates, Service


def due_now(snapshot: Snapshot, earliest: date | None) -> Due:
    """`find_due`, which for old data also offers `--as-of` where the broker allows it."""
    try:
        return find_due(snapshot, earliest)
    except LateData as late:
        if why_not_as_of(snapshot):
            raise
        step = f"step through old data with `minvar run --as-of {late.ends}`"
        raise Waiting(f"{str(late).removesuffix('.')}, or {step}.") from None


def gather_inputs(connection: Connection, snapshot: Snapshot, due: Due) -> Inputs:
    """Read the portfolio's books, and `prepare` the inputs from them."""
    portfolio_id, adopted = snapshot.portfolio.id, snapshot.adopted
    chosen = ChosenWeights({}, {})
    if adopted:
        chosen = chosen_weights(connection, adopted.id).seen_in(snapshot.panel, adopted.named_on)
    imported_on = last_import(connection, portfolio_id)[1]
    books = Books(
        account_today(connection, snapshot),
        max(imported_on, booked_through(snapshot)),
        imported_on,
        prices_imported(connection, snapshot),
        chosen,
        adopted_days(connection, portfolio_id) if needs_replay(snapshot, due) else [],
        unruled_actions(connection, snapshot),
    )
    return prepare(snapshot, due, books)


def draft_decision(
    service: Service, snapshot: Snapshot, due: Due, ask_broker: Callable[[], BrokerAccount | None]
) -> Draft:
    """Compute outside any write transaction, so that other portfolios are not held up."""
    portfolio_id, mandate = snapshot.portfolio.id, due.mandate
    reading = (mandate.doubts, mandate.zero_halts, snapshot.calendar, due.history_start)
    basis = (mandate.strategy, due.universe.estimated, *reading)
    fresh = Estimates(basis, len(mandate.symbols))
    estimates = service.estimates.take(portfolio_id, fresh, snapshot.panel)
    try:
        require_clean_data(snapshot, due, estimates.checked_through)
        with service.database.read() as connection:
            inputs = gather_inputs(connection, snapshot, due)
            ledger_id = newest_entry_id(connection, portfolio_id)
            on_units = _check_instruments(connection, snapshot, inputs)
            unruled = unruled_actions(connection, snapshot)
        inputs.require_sure_equity()
    except Waiting:
        service.estimates.keep(portfolio_id, estimates)
        raise
    if snapshot.adopted is None:
        # The portfolio may have been created before there was data to check it against.
        check_known(mandate, {*snapshot.panel.symbols, *inputs.account.positions})
        check_fit(mandate, snapshot.calendar, due.day)
    at_broker = ask_broker()
    try:
        proposal = propose(inputs, estimates.cache)
    except ShortSampleError as error:
        # Days that were set aside can leave a sample short for a while.
        if mandate.zero_halts or snapshot.adopted is None:
            raise
        raise Waiting(str(error)) from None
    estimates.batch_id, estimates.checked_through = snapshot.panel.batch_id, due.day
    service.estimates.keep(portfolio_id, estimates)
    theirs = _in_our_symbols(at_broker, inputs) if at_broker else None
    checks = check(snapshot, inputs, proposal, theirs)
    notes = [*due.notes, *on_units, *notes_since_last(snapshot, due), *proposal.notes]
    notes += ask_for_ruling(unruled, notes)
    return Draft(inputs, proposal, checks, notes, ledger_id)


def record_decision(transaction: Transaction, snapshot: Snapshot, draft: Draft) -> Decision:
    """Store the proposal, and block it or, if approval is automatic, approve it."""
    connection, portfolio_id, proposal = (
        transaction.connection,
        snapshot.portfolio.id,
        draft.proposal,
    )
    # The portfolio's lock rules this out, unless the database restarted and lost it.
    latest = latest_decision(connection, portfolio_id)
    if latest != snapshot.latest or newest_entry_id(connection, portfolio_id) != draft.ledger_id:
        raise ConflictError("Another process changed the portfolio while it decided. Run again.")
    decision = add_decision(transaction, _columns(snapshot, draft), proposal.rows)
    if snapshot.portfolio.actions_through is None:
        batch = decision.batch_id
        set_portfolio(transaction, portfolio_id, actions_through=decision.day, actions_batch=batch)
    ids: dict[str, Any] = {"portfolio_id": portfolio_id, "decision_id": decision.id}
    add_orders(transaction, proposal.orders, day=decision.day, **ids)
    summary = {"day": decision.day, "status": Status.PROPOSED, "reason": ""}
    counts = {"turnover": decision.turnover, "orders": len(proposal.orders)}
    approval = {"approval": snapshot.mandate.approval, "blocked": bool(draft.blocked_by)}
    transaction.record("rebalance_proposed", summary | counts | approval, **ids)
    if draft.blocked_by:
        return lifecycle.block(transaction, decision, draft.blocked_by)
    if snapshot.mandate.approval == "auto":
        return start_execution(transaction, snapshot, decision, "approval is automatic")
    return decision


def _check_instruments(connection: Connection, snapshot: Snapshot, inputs: Inputs) -> list[str]:
    """Refuse what would be valued in the wrong unit or traded under two names. Returns notes."""
    mandate, view, adopted = inputs.mandate, inputs.panel, snapshot.adopted
    held = managed_part(inputs.account, mandate, mandate.symbols).positions
    notes = check_currency(mandate.currency, view, mandate.symbols, held)
    if adopted and last_import(connection, adopted.portfolio_id)[0] <= adopted.ledger_id:
        then = {view.follow(s, adopted.named_on): n for s, n in adopted.units.items()}
        # Shares from a merger or a spin-off were not paid for in any unit.
        chosen = chosen_weights(connection, adopted.id).target
        bought = held.keys() & {view.follow(symbol, adopted.named_on) for symbol in chosen}
        now = factors_into(mandate.currency, view, bought)
        require_same_units(inputs.portfolio, bought, then, now)
    require_one_spelling(inputs.portfolio, mandate, view, snapshot.calendar, held)
    return notes


def _in_our_symbols(account: BrokerAccount, inputs: Inputs) -> Account:
    ours = {*inputs.mandate.symbols, *inputs.account.positions}
    symbols = SymbolMap(inputs.panel, inputs.mandate.broker_keys, ours)
    found = symbols.find_all([*account.positions, *account.working])
    positions, working = (
        {found[written]: shares for written, shares in part.items()}
        for part in (account.positions, account.working)
    )
    return Account(account.cash, positions, working)


def _columns(snapshot: Snapshot, draft: Draft) -> dict[str, Any]:
    inputs, proposal = draft.inputs, draft.proposal
    figures, mandate = proposal.diagnostics, inputs.mandate
    symbols = [row.symbol for row in proposal.rows]
    ordered = [order.symbol for order in proposal.orders]
    return {
        "portfolio_id": snapshot.portfolio.id,
        "day": inputs.day,
        "attempt": inputs.attempt,
        "simulated": snapshot.simulated,
        "version": __version__,
        "batch_id": inputs.panel.batch_id,
        "previous_id": snapshot.adopted.id if snapshot.adopted else None,
        "history_start": inputs.history_start,
        "window_start": inputs.sessions[-figures.span].item(),
        "window_rows": figures.sample_rows,
        "psi": figures.psi,
        "relative_loss": figures.relative_loss,
        "k": figures.k,
        "beta0": figures.beta0,
        "volatility_before": proposal.volatility_before,
        "volatility_after": proposal.volatility_after,
        "turnover": proposal.turnover,
        "equity": proposal.valuation.equity,
        "cash": inputs.account.cash,
        "ledger_id": draft.ledger_id,
        "settings": inputs.mandate.model_dump(mode="json"),
        "state": {"rows": proposal.state.rows, "carried": proposal.state.carried},
        "details": {
            "notes": draft.notes,
            "binding": proposal.binding,
            "checks": draft.checks,
            "restarted": figures.restarted,
            "continued": inputs.state is not None,
            "replay_days": inputs.replay_days,
            "replayed": [
                {"day": day, "psi": past.psi, "restarted": past.restarted}
                for day, past in proposal.replayed
            ],
            "closures": inputs.calendar.closure_setting,
            "set_aside": proposal.set_aside,
            "left_out": inputs.universe.left_out,
            "frozen": inputs.frozen,
            "working": inputs.account.working,
            "given_prices": inputs.given_prices,
            "units": factors_into(mandate.currency, inputs.panel, symbols),
            "broker_names": names_at(mandate.broker_keys, inputs.panel.instruments, ordered),
        },
    }
