"""Making a decision: its inputs from the store, the proposal, and its record."""

from collections.abc import Collection
from datetime import date
from shlex import quote
from typing import Any

from sqlalchemy import Connection

from minvar.brokers.base import Broker
from minvar.decision.broker_terms import names_to_ask_for, narrowed
from minvar.decision.decide import Waiting
from minvar.decision.draft import Draft, check, notes_since_last
from minvar.decision.due import Due, LateData, find_due, require_clean_data
from minvar.decision.inputs import Inputs, managed_part
from minvar.decision.instruments import check_currency, require_one_spelling, require_same_units
from minvar.decision.preparation import Books, needs_replay, prepare, require_ready
from minvar.decision.proposal import propose
from minvar.decision.record import decision_columns, review_columns
from minvar.decision.snapshot import ChosenWeights, Decision, Snapshot
from minvar.decision.trigger import Cause
from minvar.decision.universe import check_fit, check_known
from minvar.errors import ConflictError
from minvar.estimation.gmv import ShortSampleError
from minvar.marketdata.units import factors_into
from minvar.marketdata.wording import ask_for_ruling
from minvar.store.decisions import add_decision, adopted_days, chosen_weights, latest_standing
from minvar.store.ledger import last_import, newest_entry_id, transferred_since
from minvar.store.orders import add_orders
from minvar.store.portfolios import set_portfolio, updated_since_approval
from minvar.store.reviews import add_review, latest_review
from minvar.store.transaction import Transaction
from minvar.trading.states import Status
from minvar.workflows import lifecycle
from minvar.workflows.access import why_not_as_of
from minvar.workflows.broker_account import in_our_symbols
from minvar.workflows.corporate_actions import (
    account_today,
    booked_through,
    prices_imported,
    unruled_actions,
)
from minvar.workflows.execution import start_execution
from minvar.workflows.service import Estimates, Service
from minvar.workflows.unconfirmed import why_unconfirmed


def request_rebalance(transaction: Transaction, snapshot: Snapshot) -> None:
    """The request stands through waits, blocks and expiries, until one is approved or rejected."""
    portfolio_id = snapshot.portfolio.id
    set_portfolio(transaction, portfolio_id, requested_after=snapshot.answered_id)
    transaction.record("portfolio_rebalance_requested", {}, portfolio_id=portfolio_id)


def is_wound_up(connection: Connection, snapshot: Snapshot) -> bool:
    """Whether a closed portfolio has nothing left to sell, and so rests."""
    mandate, adopted = snapshot.mandate, snapshot.adopted
    if not mandate.closed:
        return False
    if why_unconfirmed(connection, snapshot):
        return False
    # Without prices it is the weights that a broker follows, so they must go to zero.
    on_weights = adopted is not None and adopted.equity is None
    return not (
        on_weights or managed_part(account_today(connection, snapshot), mandate, ()).positions
    )


def describe_closed(snapshot: Snapshot) -> str:
    reopen = f"minvar portfolio reopen {quote(snapshot.portfolio.name)}"
    return (
        f"closed, with {snapshot.portfolio.cash:,.2f} in cash. Nothing is decided until `{reopen}`."
    )


def due_now(snapshot: Snapshot, earliest: date | None) -> Due:
    """`find_due`, which for old data also offers `--as-of` where the broker allows it."""
    try:
        return find_due(snapshot, earliest)
    except LateData as late:
        if why_not_as_of(snapshot):
            raise
        name = "" if snapshot.mandate.broker == "paper" else f" {quote(snapshot.portfolio.name)}"
        step = f"step through old data with `minvar run{name} --as-of {late.ends}`"
        raise Waiting(f"{str(late).removesuffix('.')}, or {step}.") from None


def gather_inputs(connection: Connection, snapshot: Snapshot, due: Due) -> Inputs:
    """Read the portfolio's books, and `prepare` the inputs from them."""
    portfolio_id, adopted = snapshot.portfolio.id, snapshot.adopted
    chosen = ChosenWeights({}, {})
    if adopted:
        chosen = chosen_weights(connection, adopted.id).seen_in(snapshot.panel, adopted.named_on)
    imported_on = last_import(connection, portfolio_id)[1]
    same_day = adopted is not None and adopted.day == due.day
    books = Books(
        account_today(connection, snapshot),
        max(imported_on, booked_through(snapshot)),
        imported_on,
        prices_imported(connection, snapshot),
        chosen,
        adopted_days(connection, portfolio_id) if needs_replay(snapshot, due) else [],
        unruled_actions(connection, snapshot),
        transferred=adopted is not None
        and transferred_since(connection, portfolio_id, adopted.ledger_id),
        updated=same_day and updated_since_approval(connection, portfolio_id),
    )
    return prepare(snapshot, due, books)


def draft_decision(service: Service, snapshot: Snapshot, due: Due, broker: Broker) -> Draft:
    """Compute outside any write transaction, so that other portfolios are not held up."""
    portfolio_id, mandate = snapshot.portfolio.id, due.mandate
    reading = (mandate.doubts, mandate.zero_halts, snapshot.calendar, due.history_start)
    basis = (mandate.strategy, due.universe.estimated, *reading)
    fresh = Estimates(basis, len(mandate.symbols))
    estimates = service.estimates.take(portfolio_id, fresh, snapshot.panel)
    try:
        require_clean_data(snapshot, due, estimates.checked_through)
        with service.database.read() as connection:
            if unconfirmed := why_unconfirmed(connection, snapshot):
                raise Waiting(unconfirmed)
            inputs = gather_inputs(connection, snapshot, due)
            ledger_id = newest_entry_id(connection, portfolio_id)
            on_units = _check_instruments(connection, snapshot, inputs)
            unruled = unruled_actions(connection, snapshot)
        require_ready(snapshot, inputs)
    except Waiting:
        service.estimates.keep(portfolio_id, estimates)
        raise
    if snapshot.adopted is None and not mandate.closed:
        # The portfolio may have been created before there was data to check it against.
        check_known(mandate, {*snapshot.panel.symbols, *inputs.account.positions})
        check_fit(mandate, snapshot.calendar, due.day)
    inputs, on_terms = narrowed(inputs, broker.terms(list(names_to_ask_for(inputs).values())))
    at_broker = broker.account()
    try:
        proposal = propose(inputs, estimates.cache)
    except ShortSampleError as error:
        # Days that were set aside can leave a sample short for a while.
        if mandate.zero_halts or snapshot.adopted is None:
            raise
        raise Waiting(str(error)) from None
    estimates.batch_id, estimates.checked_through = snapshot.panel.batch_id, due.day
    service.estimates.keep(portfolio_id, estimates)
    held = inputs.account.positions
    theirs = in_our_symbols(at_broker, inputs.mandate, inputs.panel, held) if at_broker else None
    checks = check(snapshot, inputs, proposal, theirs)
    notes = [*due.notes, *on_units, *on_terms, *notes_since_last(snapshot, due), *proposal.notes]
    notes += ask_for_ruling(unruled, notes)
    if mandate.closed and held and not proposal.orders and Cause.UNIVERSE not in inputs.causes:
        raise Waiting(" ".join(["what is left cannot be sold.", *on_terms]))
    return Draft(inputs, proposal, checks, notes, ledger_id)


def record_decision(transaction: Transaction, snapshot: Snapshot, draft: Draft) -> Decision:
    """Store the proposal, and block it or, if approval is automatic, approve it."""
    portfolio_id, proposal = snapshot.portfolio.id, draft.proposal
    _require_unchanged(transaction.connection, snapshot, draft)
    decision = add_decision(transaction, decision_columns(snapshot, draft), proposal.rows)
    if snapshot.portfolio.actions_through is None:
        batch = decision.batch_id
        set_portfolio(transaction, portfolio_id, actions_through=decision.day, actions_batch=batch)
    ids: dict[str, Any] = {"portfolio_id": portfolio_id, "decision_id": decision.id}
    add_orders(transaction, proposal.orders, day=decision.day, **ids)
    summary = {"day": decision.day, "status": Status.PROPOSED, "reason": ""}
    counts = {"turnover": decision.turnover, "orders": len(proposal.orders)}
    approval = {
        "approval": "manual" if snapshot.needs_approval else "auto",
        "blocked": bool(draft.blocked_by),
    }
    traded = {"value_traded": proposal.value_traded}
    transaction.record("rebalance_proposed", summary | counts | approval | traded, **ids)
    if draft.blocked_by:
        return lifecycle.block(transaction, decision, draft.blocked_by)
    if snapshot.needs_approval:
        return decision
    return start_execution(transaction, snapshot, decision, "approval is automatic")


def record_review(
    transaction: Transaction, snapshot: Snapshot, draft: Draft, previous: Decision
) -> None:
    """Store that `--every auto` looked at the day's close, and found no reason to trade."""
    _require_unchanged(transaction.connection, snapshot, draft)
    newest = latest_review(transaction.connection, snapshot.portfolio.id)
    if newest is None or newest.day < draft.inputs.day:
        add_review(transaction, review_columns(snapshot, draft, previous))


def _require_unchanged(connection: Connection, snapshot: Snapshot, draft: Draft) -> None:
    """The portfolio's lock sees to this, unless the database restarted and lost it."""
    portfolio_id = snapshot.portfolio.id
    latest = snapshot.latest and (snapshot.latest.id, snapshot.latest.status)
    found = latest_standing(connection, portfolio_id), newest_entry_id(connection, portfolio_id)
    if found != (latest, draft.ledger_id):
        raise ConflictError("Another process changed the portfolio while it decided. Run again.")


def require_units_as_bought(
    connection: Connection, snapshot: Snapshot, held: Collection[str]
) -> None:
    """Unless a statement has given the account afresh since the last rebalance."""
    view, adopted = snapshot.panel, snapshot.adopted
    if adopted and last_import(connection, adopted.portfolio_id)[0] <= adopted.ledger_id:
        then = {view.follow(s, adopted.named_on): n for s, n in adopted.units.items()}
        # Shares from a merger or a spin-off were not paid for in any unit.
        chosen = chosen_weights(connection, adopted.id).target
        bought = {view.follow(symbol, adopted.named_on) for symbol in chosen}.intersection(held)
        now = factors_into(snapshot.currency, view, bought)
        require_same_units(snapshot.portfolio.name, bought, then, now)


def _check_instruments(connection: Connection, snapshot: Snapshot, inputs: Inputs) -> list[str]:
    """Refuse what would be valued in the wrong unit or traded under two names. Returns notes."""
    mandate, view = inputs.mandate, inputs.panel
    held = managed_part(inputs.account, mandate, mandate.symbols).positions
    notes = check_currency(mandate.currency, view, mandate.symbols, held)
    require_units_as_bought(connection, snapshot, held)
    require_one_spelling(inputs.portfolio, mandate, view, snapshot.calendar, held)
    return notes
