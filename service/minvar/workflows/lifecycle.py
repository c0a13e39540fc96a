"""The one owner of a rebalance's status. Every other module asks it for a change.

Each change is checked against `trading.states.TRANSITIONS`, and commits with its event.
"""

from collections.abc import Sequence

from minvar.decision.snapshot import Decision
from minvar.store.decisions import write_status
from minvar.store.orders import move_orders, orders_of
from minvar.store.transaction import Transaction
from minvar.trading.orders import OrderStatus
from minvar.trading.states import EXECUTING, Status, check_transition
from minvar.trading.tracking import TrackedOrder, describe_shortfall


def approve(transaction: Transaction, proposal: Decision, reason: str) -> Decision:
    """From here on the recursion builds on it, and its orders may leave."""
    return _move(transaction, proposal, Status.APPROVED, reason)


def block(transaction: Transaction, proposal: Decision, reason: str) -> Decision:
    """It is over a limit."""
    return _drop(transaction, proposal, Status.BLOCKED, reason)


def reject(transaction: Transaction, proposal: Decision, reason: str) -> Decision:
    """A person refused it."""
    return _drop(transaction, proposal, Status.REJECTED, reason)


def expire(transaction: Transaction, proposal: Decision, reason: str) -> Decision:
    """What it was made from changed before approval."""
    return _drop(transaction, proposal, Status.EXPIRED, reason)


def submit(transaction: Transaction, approved: Decision) -> Decision:
    """Something of it has reached the broker."""
    return _move(transaction, approved, Status.SUBMITTED)


def end(transaction: Transaction, executing: Decision, orders: Sequence[TrackedOrder]) -> Decision:
    """Settled if its orders have all filled, and otherwise incomplete."""
    shortfall = describe_shortfall(orders)
    if executing.status is Status.APPROVED:
        shortfall = shortfall or "nothing reached the broker"
    return _move(transaction, executing, _outcome(shortfall), shortfall)


def review(transaction: Transaction, decision: Decision) -> None:
    """After late news of its orders: a fill can complete an ended one, and a bust undo that."""
    if decision.status not in EXECUTING:
        shortfall = describe_shortfall(orders_of(transaction.connection, decision.id))
        if (status := _outcome(shortfall)) is not decision.status:
            _move(transaction, decision, status, shortfall or "completed by late fills")


def _outcome(shortfall: str) -> Status:
    return Status.INCOMPLETE if shortfall else Status.SETTLED


def _drop(transaction: Transaction, proposal: Decision, status: Status, reason: str) -> Decision:
    dropped = _move(transaction, proposal, status, reason)
    orders = orders_of(transaction.connection, proposal.id)
    why = f"never sent: the rebalance is {status}"
    move_orders(transaction, orders, OrderStatus.CANCELLED, why)
    return dropped


def _move(transaction: Transaction, decision: Decision, to: Status, reason: str = "") -> Decision:
    check_transition(decision.status, to)
    return write_status(transaction, decision, to, reason)
