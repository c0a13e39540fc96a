"""A person's say on a rebalance: approving, rejecting and cancelling it."""

from sqlalchemy import Connection

from minvar.decision.snapshot import Decision, Snapshot
from minvar.errors import ConflictError, SettingsError
from minvar.formats import name_some, printable
from minvar.store.ledger import newest_entry_id
from minvar.store.market_data import described_in
from minvar.trading.states import ADOPTED, EXECUTING, Status
from minvar.workflows import lifecycle
from minvar.workflows.access import changing, find_decision
from minvar.workflows.corporate_actions import unbooked_entries
from minvar.workflows.execution import Execution, advance_orders, start_execution
from minvar.workflows.service import Service
from minvar.workflows.unconfirmed import settle_by_word, why_unconfirmed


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
            return start_execution(transaction, snapshot, decision, printable(reason))
        lifecycle.expire(transaction, decision, outdated)
    raise ConflictError(
        f"The proposal of {decision.day} has expired: {outdated}. `minvar run` makes a new one."
    )


def reject(service: Service, name: str, reason: str, decision_id: int | None = None) -> Decision:
    """Refuse the waiting proposal, which skips it. `decision_id` is as for `approve`."""
    if not reason.strip():
        raise SettingsError("Give a reason for the rejection: it goes on record.")
    with changing(service, name) as (transaction, _):
        decision = find_decision(transaction.connection, name, decision_id=decision_id)
        if decision_id is not None and decision.status is Status.REJECTED:
            return decision
        _require_waiting(decision, name)
        return lifecycle.reject(transaction, decision, printable(reason))


def why_outdated(connection: Connection, snapshot: Snapshot, proposal: Decision) -> str | None:
    """Why the proposal's orders can no longer be trusted, if so."""
    symbols = proposal.seen_in(snapshot.panel).mandate.symbols
    newest = snapshot.panel.newest_day(symbols, snapshot.today)
    if newest and snapshot.decision_day(snapshot.today) == proposal.day:
        newest = proposal.day
    if newest and snapshot.calendar.on_or_before(newest) > proposal.day:
        return f"newer prices, of {newest}, arrived before approval"
    if not snapshot.is_current(proposal.day, snapshot.today):
        return f"the market closed again, on {snapshot.today}, before approval"
    if gone := snapshot.panel.delistings(proposal.day).keys() & set(symbols):
        return f"the delisting of {name_some(gone)} was recorded before approval"
    corrected = snapshot.panel.changed_since(proposal.batch_id)
    if corrected and corrected <= proposal.day:
        return f"data from {corrected} on was changed before approval"
    if redescribed := _redescribed(connection, snapshot, proposal):
        return f"the facts about {name_some(redescribed)} were changed before approval"
    moved = newest_entry_id(connection, proposal.portfolio_id) != proposal.ledger_id
    if moved or unbooked_entries(connection, snapshot):
        return "positions or cash changed before approval"
    if why_unconfirmed(connection, snapshot):
        return "the fate of earlier orders is unknown"
    return None


def _redescribed(connection: Connection, snapshot: Snapshot, proposal: Decision) -> set[str]:
    later = range(proposal.batch_id + 1, snapshot.panel.batch_id + 1)
    return set(proposal.mandate.symbols).intersection(described_in(connection, later))


def _require_waiting(decision: Decision, name: str) -> None:
    if decision.status is not Status.PROPOSED:
        because = f" ({decision.reason})" if decision.reason else ""
        raise ConflictError(
            f"The rebalance of {name} on {decision.day} does not wait for approval: it is "
            f"{decision.status}{because}."
        )


def cancel_rebalance(
    service: Service, name: str, reason: str, decision_id: int | None = None
) -> Decision:
    """End the rebalance that is under way. The next run asks the broker to cancel its orders.

    With `decision_id`, no other is ever ended, and a repeat changes nothing.
    """
    with changing(service, name) as (transaction, snapshot):
        if decision_id is not None:
            meant = find_decision(transaction.connection, name, decision_id=decision_id)
            if meant.status is Status.INCOMPLETE:
                return meant
            if meant.status not in EXECUTING:
                raise ConflictError(
                    f"The rebalance of {name} on {meant.day} is not under way: it is "
                    f"{meant.status}."
                )
        if snapshot.latest is None or snapshot.latest.status not in EXECUTING:
            unconfirmed = why_unconfirmed(transaction.connection, snapshot)
            but = f" But {unconfirmed}" if unconfirmed else ""
            raise ConflictError(f"{name} has no approved rebalance under way.{but}")
        why = printable(f"cancelled by {service.actor}" + (f": {reason}" if reason else ""))
        return Execution(transaction, snapshot, snapshot.latest).abandon(why)


def confirm_cancellations(service: Service, name: str) -> int:
    """An operator's word that the orders cancelled or given up have no further fills."""
    with changing(service, name) as (transaction, snapshot):
        confirmed = settle_by_word(transaction, snapshot)
        advance_orders(transaction, snapshot)
        return confirmed
