"""Reading the event log, and the marks that processes share, such as a place in it."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from importlib import import_module
from typing import Any

from sqlalchemy import Connection, bindparam, func, select

from minvar.store.tables import events, marks
from minvar.store.transaction import Transaction

_NEWEST = select(func.max(events.c.id))
NEWEST_OF_ALL_PORTFOLIOS = (
    select(events.c.id)
    .where(events.c.portfolio_id.is_(None))
    # Spelled so that PostgreSQL takes it from the end of the index on both.
    .order_by(events.c.portfolio_id.desc(), events.c.id.desc())
    .limit(1)
    .correlate(None)
    .scalar_subquery()
)
"""The id of the newest event that may concern every portfolio, such as new prices."""
_MARK = select(marks.c.value).where(marks.c.name == bindparam("name"))
_UNMARK = marks.delete().where(marks.c.name == bindparam("name"))


@dataclass(frozen=True)
class Event:
    """An entry of the log. Its hash covers the entry before it."""

    id: int
    at: datetime
    kind: str
    actor: str
    portfolio_id: int | None
    decision_id: int | None
    hash: str
    payload: dict[str, Any]


def read_events(
    connection: Connection,
    *,
    after: int = 0,
    limit: int | None = None,
    portfolio_id: int | None = None,
    decision_id: int | None = None,
    kinds: Sequence[str] = (),
) -> list[Event]:
    """In order. Ids commit in order and without gaps, so `after` is a cursor that skips none."""
    query = select(*(events.c[name] for name in Event.__dataclass_fields__))
    query = query.where(events.c.id > after).order_by(events.c.id).limit(limit)
    if portfolio_id is not None:
        query = query.where(events.c.portfolio_id == portfolio_id)
    if decision_id is not None:
        query = query.where(events.c.decision_id == decision_id)
    if kinds:
        query = query.where(events.c.kind.in_(kinds))
    rows = map(dict, connection.execute(query).mappings())
    return [Event(payload=json.loads(row.pop("payload")), **row) for row in rows]


def newest_event_id(connection: Connection, portfolio_id: int | None = None) -> int:
    """Of all, or of one portfolio. 0 if there is none. It changes whenever history does."""
    its = _NEWEST if portfolio_id is None else _NEWEST.where(events.c.portfolio_id == portfolio_id)
    return connection.scalar(its) or 0


def get_mark(connection: Connection, name: str) -> Any:
    """The JSON value kept under the name, or None."""
    return connection.scalar(_MARK, {"name": name})


def set_mark(transaction: Transaction, name: str, value: Any) -> None:
    """Replace the value, or remove it with None. Marks are not history, and need no event."""
    transaction.connection.execute(_UNMARK, {"name": name})
    if value is not None:
        row = {"name": name, "value": value, "at": transaction.now}
        transaction.connection.execute(marks.insert(), row)


def add_mark(transaction: Transaction, name: str, value: Any) -> Any:
    """Set it unless it is set, and return the value that stands. Of two writers, one waits."""
    connection = transaction.connection
    dialect = import_module(f"sqlalchemy.dialects.{connection.dialect.name}")
    row = {"name": name, "value": value, "at": transaction.now}
    connection.execute(dialect.insert(marks).on_conflict_do_nothing(), row)
    return get_mark(connection, name)


def clear_marks(transaction: Transaction, prefix: str) -> None:
    """Remove every mark whose name starts so."""
    transaction.connection.execute(marks.delete().where(marks.c.name.startswith(prefix)))
