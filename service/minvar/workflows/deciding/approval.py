"""What becomes of a proposal: approved, rejected or expired."""

from sqlalchemy import Connection

from minvar.errors import ConflictError, SettingsError
from minvar.formats import name_some, printable
from minvar.store.accounts import newest_entry_id
from minvar.store.decisions import Decision, move_decision
from minvar.store.orders import move_orders, orders_of
from minvar.store.transaction import Transaction
from minvar.trading.orders import OrderStatus
from minvar.trading.states import ADOPTED, Status
from minvar.workflows.account.corporate_actions import unbooked_entries
from minvar.workflows.executing.execution import Execution
from minvar.workflows.locking import changing
from minvar.workflows.lookup import find_decision
from minvar.workflows.service import Service
from minvar.workflows.snapshot import Snapshot


def approve(
    service: Service, name: str, reason: str = "", decision_id: int | None = None
) -> Decision:
    """Approve the waiting proposal and queue its orders; the next run delivers them.

    With `decision_id`, no other decision is ever approved, and a repeat changes nothing.
    """
    with changing(service, name) as (transaction, snapshot):
        decision = find_decision(transaction.connection, name, decision_id=decision_id)
        if decision_id is not None and decision.status in ADOPTED:
            return decision
        _require_waiting(decision, name)
        outdated = why_outdated(transaction.connection, snapshot, decision)
        if outdated is None:
            return adopt(transaction, snapshot, decision, printable(reason))
        drop_proposal(transaction, decision, Status.EXPIRED, outdated)
    raise ConflictError(
        f"The proposal of {decision.day} has expired: {outdated}. `minvar run` makes a new one."
    )


def reject(service: Service, name: str, reason: str, decision_id: int | None = None) -> Decision:
    if not reason.strip():
        raise SettingsError("Give a reason for the rejection: it goes on record.")
    with changing(service, name) as (transaction, _):
        decision = find_decision(transaction.connection, name, decision_id=decision_id)
        if decision_id is not None and decision.status is Status.REJECTED:
            return decision
        _require_waiting(decision, name)
        return drop_proposal(transaction, decision, Status.REJECTED, printable(reason))


def adopt(
    transaction: Transaction, snapshot: Snapshot, decision: Decision, reason: str
) -> Decision:
    """The change of state, its event and the outbox message commit together."""
    approved = move_decision(transaction, decision, Status.APPROVED, reason)
    return Execution(transaction, snapshot, approved).advance()


def drop_proposal(
    transaction: Transaction, decision: Decision, status: Status, reason: str
) -> Decision:
    dropped = move_decision(transaction, decision, status, reason)
    orders = orders_of(transaction.connection, decision.id)
    move_orders(
        transaction, orders, OrderStatus.CANCELLED, f"never sent: the rebalance is {status}"
    )
    return dropped


def why_outdated(connection: Connection, snapshot: Snapshot, proposal: Decision) -> str | None:
    """Why the proposal's orders can no longer be trusted, if so."""
    newest = snapshot.panel.newest_day(proposal.mandate.symbols, snapshot.today)
    if newest and snapshot.decision_day(snapshot.today) == proposal.day:
        newest = proposal.day
    if newest and snapshot.calendar.on_or_before(newest) > proposal.day:
        return f"newer prices, of {newest}, arrived before approval"
    if not snapshot.is_current(proposal.day, snapshot.today):
        return f"the market closed again, on {snapshot.today}, before approval"
    corrected = snapshot.panel.changed_since(proposal.batch_id)
    if corrected and corrected <= proposal.day:
        return f"data from {corrected} on was changed before approval"
    if gone := snapshot.panel.delistings(proposal.day).keys() & set(proposal.mandate.symbols):
        return f"the delisting of {name_some(gone)} was recorded before approval"
    moved = newest_entry_id(connection, proposal.portfolio_id) != proposal.ledger_id
    if moved or unbooked_entries(connection, snapshot):
        return "positions or cash changed before approval"
    return None


def _require_waiting(decision: Decision, name: str) -> None:
    if decision.status is not Status.PROPOSED:
        because = f" ({decision.reason})" if decision.reason else ""
        raise ConflictError(
            f"The rebalance of {name} on {decision.day} does not wait for approval: it is "
            f"{decision.status}{because}."
        )
