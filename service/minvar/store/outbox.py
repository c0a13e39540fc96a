"""Messages to brokers: written with the change that calls for them, delivered after its commit."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any, Literal

from sqlalchemy import ColumnElement, Connection

from minvar.store.decisions import Decision
from minvar.store.tables import outbox
from minvar.store.transaction import Transaction

Kind = Literal["orders", "cancel"]


@dataclass(frozen=True)
class Message:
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


def pending_messages(connection: Connection, portfolio_id: int | None = None) -> list[Message]:
    whose = [] if portfolio_id is None else [outbox.c.portfolio_id == portfolio_id]
    return _select(connection, outbox.c.status == "pending", *whose)


def messages_of(connection: Connection, decision_id: int) -> list[Message]:
    return _select(connection, outbox.c.decision_id == decision_id)


def add_message(
    transaction: Transaction, decision: Decision, kind: Kind, order_ids: Sequence[str], day: date
) -> None:
    row = {
        "portfolio_id": decision.portfolio_id,
        "decision_id": decision.id,
        "sequence": len(messages_of(transaction.connection, decision.id)) + 1,
        "kind": kind,
        "created_at": transaction.now,
        "day": day,
        "status": "pending",
        "attempts": 0,
        "last_error": None,
        "order_ids": list(order_ids),
    }
    (stored,) = transaction.append(outbox, [row])
    _record(transaction, Message(**stored), "message_queued", orders=len(order_ids))


def begin_attempt(transaction: Transaction, message: Message) -> None:
    """Committed before the call, so that after a crash we know that it may have been made."""
    _set(transaction, message, attempts=outbox.c.attempts + 1)


def forget_attempt(transaction: Transaction, message: Message) -> None:
    """`attempts` counts only the calls that may have arrived."""
    _set(transaction, message, attempts=message.attempts)


def note_failure(transaction: Transaction, message: Message, error: str) -> None:
    _set(transaction, message, last_error=error)
    if message.last_error is None:
        _record(transaction, message, "delivery_failed", reason=error)


def close_message(
    transaction: Transaction,
    message: Message,
    status: Literal["delivered", "dropped"],
    reason: str = "",
) -> None:
    _set(transaction, message, status=status)
    _record(transaction, message, f"message_{status}", reason=reason)


def _set(transaction: Transaction, message: Message, **values: Any) -> None:
    transaction.connection.execute(outbox.update().where(outbox.c.id == message.id).values(values))


def _record(transaction: Transaction, message: Message, kind: str, **payload: Any) -> None:
    transaction.record(
        kind,
        {"message": message.id, "kind": message.kind, **payload},
        portfolio_id=message.portfolio_id,
        decision_id=message.decision_id,
    )


def _select(connection: Connection, *conditions: ColumnElement[bool]) -> list[Message]:
    rows = connection.execute(outbox.select().where(*conditions)).mappings()
    return sorted((Message(**row) for row in map(dict, rows)), key=lambda message: message.id)
