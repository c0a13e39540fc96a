"""One atomic change: its rows, and the events that explain and seal them.

Seals and hashes are a stored format: a change would fail the audit of every existing database.
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, date, datetime
from functools import cache
from hashlib import sha256
from typing import Any

from sqlalchemy import Boolean, Column, Connection, Date, Double, Executable, Table, func, select

from minvar.formats import decimal_text, to_json
from minvar.store.bulk import Columns, Rows, as_columns, insert_columns, is_constant
from minvar.store.columns import Document, Exact, Instant
from minvar.store.tables import events
from minvar.trading.tracking import TrackedOrder

GENESIS = "0" * 64
"""What the first event takes for the hash before it."""

_HEAD = select(events.c.id, events.c.hash).order_by(events.c.id.desc()).limit(1)
_CANONICAL: dict[type, Callable[[Any], str]] = {
    # SQLite gives back −0.0 as 0.0.
    Double: lambda value: (float(value) + 0.0).hex(),
    Boolean: lambda value: str(int(value)),
    Date: date.isoformat,
    Exact: decimal_text,
    Instant: lambda value: value.astimezone(UTC).isoformat(),
    Document: lambda value: to_json(value, sort_keys=True),
}


class Transaction:
    """Made by `Database.write`, which holds the one write lock for as long as this lives."""

    def __init__(self, connection: Connection, now: datetime, actor: str) -> None:
        self.connection = connection
        self.now = now
        self.actor = actor
        self.has_events = False
        self._unrecorded: dict[str, dict[str, Any]] = {}
        newest, digest = connection.execute(_HEAD).first() or (0, GENESIS)
        self._head: tuple[int, str] = newest, digest
        self.orders: dict[int, dict[str, TrackedOrder]] = {}
        """All the orders of some decisions, by client order id. Kept by `store.orders`."""

    def follow(self, committed: "Transaction") -> None:
        """Take over the orders that an earlier transaction knew, unless anyone has written since.

        No order changes without an event, so the same head of the chain means the same orders.
        """
        known, committed.orders = committed.orders, {}
        if known and committed._head == self._head:
            self.orders = known

    def append(self, table: Table, rows: Rows) -> list[dict[str, Any]]:
        """`append_columns` for a few rows, which come back as they were stored."""
        stored = self.append_columns(table, as_columns(rows)) if rows else {}
        return [dict(zip(stored, row, strict=True)) for row in zip(*stored.values(), strict=True)]

    def append_columns(self, table: Table, columns: Columns, **common: Any) -> Columns:
        """Insert rows of history, numbered if the table has ids. The next event seals them."""
        count = len(next(iter(columns.values())))
        stored = {**columns, **{name: [value] * count for name, value in common.items()}}
        if "id" in table.columns:
            first = (self.connection.scalar(_newest_id(table)) or 0) + 1
            stored["id"] = range(first, first + count)
        if count:
            insert_columns(self.connection, table, stored)
            self.seal(table, _seal_columns(table, stored))
        return stored

    def seal(self, table: Table, digests: Mapping[str, Any]) -> None:
        """Have the next event vouch for rows that the caller has inserted."""
        self._unrecorded.setdefault(table.name, {}).update(digests)

    def record(
        self,
        kind: str,
        payload: Mapping[str, Any],
        *,
        portfolio_id: int | None = None,
        decision_id: int | None = None,
    ) -> int:
        """Add an event, named in the past tense, to the chain. Returns its id."""
        newest, previous = self._head
        event = {
            "id": newest + 1,
            "at": self.now,
            "kind": kind,
            "actor": self.actor,
            "portfolio_id": portfolio_id,
            "decision_id": decision_id,
            "payload": to_json(payload),
            "seal": to_json(self._unrecorded),
        }
        digest = event_hash(previous, event)
        insert_columns(self.connection, events, as_columns([event | {"hash": digest}]))
        self._head = newest + 1, digest
        self._unrecorded, self.has_events = {}, True
        return newest + 1

    def check_recorded(self) -> None:
        """Refuse to go on to a commit with rows that no event has sealed."""
        if self._unrecorded:
            raise RuntimeError(f"rows of {', '.join(self._unrecorded)} have no event")


def event_hash(previous: str, event: Mapping[Any, Any]) -> str:
    """SHA-256 of the event, its seal and the hash before it."""
    fields = ("id", "kind", "actor", "portfolio_id", "decision_id", "payload", "seal")
    content = to_json(
        [previous, _CANONICAL[Instant](event["at"]), *(event[name] for name in fields)]
    )
    return sha256(content.encode()).hexdigest()


def sealed_columns(table: Table) -> list[Column[Any]]:
    """All but those of present state, which may be updated."""
    return [column for column in table.columns if not column.info.get("changing")]


def seal_rows(table: Table, rows: Rows) -> dict[str, str]:
    """The digests that appending these rows would give, by primary key."""
    return _seal_columns(table, as_columns(rows)) if rows else {}


def _seal_columns(table: Table, columns: Columns) -> dict[str, str]:
    """Each row's digest, under its primary key with the parts joined by '|'.

    Empty columns are left out, so that a later migration can add one without breaking seals.
    """
    parts = (map(str, columns[column.name]) for column in table.primary_key)
    keys = map("|".join, zip(*parts, strict=True))
    fields = (_fields(n, write, columns[n]) for n, write in _writers(table) if n in columns)
    texts = map("".join, zip(*fields, strict=True))
    digests = [sha256(text.encode()).hexdigest()[:32] for text in texts]
    return dict(zip(keys, digests, strict=True))


@cache
def _writers(table: Table) -> list[tuple[str, Callable[[Any], str]]]:
    columns = sorted(sealed_columns(table), key=lambda column: column.name)
    return [(column.name, _CANONICAL.get(type(column.type), str)) for column in columns]


def _fields(name: str, write: Callable[[Any], str], values: Sequence[Any]) -> list[str]:
    if len(values) > 1 and is_constant(values):
        return _fields(name, write, values[:1]) * len(values)
    return [
        "" if value is None else f"{name}:{len(text := write(value))}:{text}" for value in values
    ]


@cache
def _newest_id(table: Table) -> Executable:
    return select(func.max(table.c.id))
