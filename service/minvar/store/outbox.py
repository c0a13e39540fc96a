"""Messages to brokers: written with the change that calls for them, delivered after its commit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Literal

from sqlalchemy import Connection, Executable, bindparam

from minvar.decision.snapshot import Decision
from minvar.store.bulk import update_row
from minvar.store.engine import asked_once
from minvar.store.tables import outbox
from minvar.store.transaction import Transaction

Kind = Literal["orders", "cancel"]

_PENDING = outbox.select().where(
    outbox.c.status == "pending", outbox.c.portfolio_id == bindparam("portfolio")
)
_OF_DECISION = outbox.select().where(outbox.c.decision_id == bindparam("decision"))


@dataclass(frozen=True)
class Message:
    """Orders, or a request to cancel them, and how far its delivery has come."""

    id: int
    portfolio_id: int
    decision_id: int
    sequence: int
    kind: Kind
    created_at: datetime
    day: date
    status: Literal["pending", "delivered", "dropped"]
    attempts: int
    last_error: str | None
    order_ids: Sequence[str]

    @property
    def is_untried(self) -> bool:
        """Its orders have certainly not left."""
        return self.kind == "orders" and self.status == "pending" and not self.attempts


@asked_once
def pending_messages(connection: Connection, portfolio_id: int) -> Sequence[Message]:
    """Oldest first."""
    return _select(connection, _PENDING, portfolio=portfolio_id)


def messages_of(connection: Connection, decision_id: int) -> list[Message]:
    return _select(connection, _OF_DECISION, decision=decision_id)


def sending_days(connection: Connection, decision_ids: Iterable[int]) -> dict[str, date]:
    """By client order id, the last close before each of these decisions' orders was queued."""
    return {
        name: message.day
        for decision_id in set(decision_ids)
        for message in messages_of(connection, decision_id)
        if message.kind == "orders"
        for name in message.order_ids
    }


def add_message(
    transaction: Transaction,
    decision: Decision,
    sequence: int,
    kind: Kind,
    order_ids: Sequence[str],
    day: date,
) -> Message:
    """Queue the decision's next message. `day` is the newest closed trading day."""
    row = {
        "portfolio_id": decision.portfolio_id,
        "decision_id": decision.id,
        "sequence": sequence,
        "kind": kind,
        "created_at": transaction.now,
        "day": day,
        "status": "pending",
        "attempts": 0,
        "last_error": None,
        "order_ids": list(order_ids),
    }
    (stored,) = transaction.append(outbox, [row])
    message = Message(**stored)
    _record(transaction, message, "message_queued", orders=len(order_ids))
    return message


def begin_attempt(transaction: Transaction, message: Message) -> None:
    """Committed before the call, so that after a crash we know that it may have been made."""
    _set(transaction, message, attempts=message.attempts + 1)


def forget_attempt(transaction: Transaction, message: Message) -> None:
    """`attempts` counts only the calls that may have arrived."""
    _set(transaction, message, attempts=message.attempts)


def note_failure(transaction: Transaction, message: Message, error: str) -> None:
    """Keep the error. Only a message's first failure is an event."""
    _set(transaction, message, last_error=error)
    if message.last_error is None:
        _record(transaction, message, "delivery_failed", reason=error)


def close_message(
    transaction: Transaction,
    message: Message,
    status: Literal["delivered", "dropped"],
    reason: str = "",
) -> None:
    """End its delivery, with an event."""
    _set(transaction, message, status=status)
    _record(transaction, message, f"message_{status}", reason=reason)


def _set(transaction: Transaction, message: Message, **values: Any) -> None:
    update_row(transaction.connection, outbox, message.id, values)


def _record(transaction: Transaction, message: Message, kind: str, **payload: Any) -> None:
    transaction.record(
        kind,
        {"message": message.id, "kind": message.kind, **payload},
        portfolio_id=message.portfolio_id,
        decision_id=message.decision_id,
    )


def _select(connection: Connection, query: Executable, **values: int) -> list[Message]:
    rows = connection.execute(query, values).mappings()
    return sorted((Message(**row) for row in map(dict, rows)), key=lambda message: message.id)
