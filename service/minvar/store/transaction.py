"""One atomic change: its rows, and the events that explain and seal them.

Seals and hashes are a stored format: a change would fail the audit of every existing database.
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, date, datetime
from functools import cache
from hashlib import sha256
from typing import TYPE_CHECKING, Any

from sqlalchemy import (
    Boolean,
    Column,
    Connection,
    Date,
    Double,
    Executable,
    Table,
    bindparam,
    func,
    select,
)

from minvar.formats import decimal_text, to_json
from minvar.store.bulk import Columns, Rows, as_columns, insert_columns, is_constant
from minvar.store.columns import Document, Exact, Instant
from minvar.store.engine import EVENTS_CHANNEL, append_events_and_commit
from minvar.store.tables import OF_ONE_PORTFOLIO, events
from minvar.trading.tracking import TrackedOrder

if TYPE_CHECKING:
    # The processes of an audit start sooner without the estimators.
    from minvar.decision.snapshot import Decision

GENESIS = "0" * 64
"""What the first event takes for the hash before it."""
DAEMON = "minvar serve"
"""The actor of every daemon. It follows through on its own work, so its events are no news."""

_HEAD = select(events.c.id, events.c.hash).order_by(events.c.id.desc()).limit(1)
_NEWEST_OF_PORTFOLIO = select(func.max(events.c.id)).where(
    events.c.portfolio_id == bindparam("portfolio")
)
_HASHED = ("kind", "actor", "portfolio_id", "decision_id", "payload", "seal")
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
    """Made by `Database.write`, for the whole database or for the portfolio with `portfolio_id`.

    A portfolio's transaction runs beside those of others, so its events get their places in the
    chain only as it commits. Until then it cannot read them back.
    """

    def __init__(
        self, connection: Connection, now: datetime, actor: str, portfolio_id: int | None = None
    ) -> None:
        self.connection = connection
        self.now = now
        self.actor = actor
        self.portfolio_id = portfolio_id
        self.has_events = False
        self._begun = connection.get_transaction()
        self._unrecorded: dict[str, dict[str, Any]] = {}
        self._unchained: list[dict[str, Any]] = []
        self._newest_event: int | None = None
        self.orders: dict[int, dict[str, TrackedOrder]] = {}
        """All the orders of some decisions, by client order id. Kept by `store.orders`."""
        self.decisions: dict[int, Decision] = {}
        """Some decisions as they are stored. Kept by `store.decisions`."""

    def follow(self, committed: "Transaction") -> None:
        """Take over the orders and decisions that an earlier transaction knew, if they still hold.

        None changes without an event of its portfolio, so the same newest event means the same
        rows. Call it first of all.
        """
        known, committed.orders = committed.orders, {}
        if known and committed.portfolio_id == self.portfolio_id:
            query = _newest_id(events) if self.portfolio_id is None else _NEWEST_OF_PORTFOLIO
            self._newest_event = self.connection.scalar(query, {"portfolio": self.portfolio_id})
            if self._newest_event == committed._newest_event:
                self.orders, self.decisions = known, dict(committed.decisions)

    def append(self, table: Table, rows: Rows) -> list[dict[str, Any]]:
        """`append_columns` for a few rows, which come back as they were stored."""
        stored = self.append_columns(table, as_columns(rows)) if rows else {}
        return [dict(zip(stored, row, strict=True)) for row in zip(*stored.values(), strict=True)]

    def append_columns(self, table: Table, columns: Columns, **common: Any) -> Columns:
        """Insert rows of history, numbered if the table has ids. The next event seals them."""
        count = len(next(iter(columns.values())))
        stored = {**columns, **{name: [value] * count for name, value in common.items()}}
        if "id" in table.columns:
            stored["id"] = self._new_ids(table, count) if count else ()
        if count:
            insert_columns(self.connection, table, stored)
            self.seal(table, _seal_columns(table, stored))
        return stored

    def seal(self, table: Table, digests: Mapping[str, Any]) -> None:
        """Have the next event vouch for rows that the caller has inserted."""
        if self.portfolio_id is not None and table not in OF_ONE_PORTFOLIO:
            raise RuntimeError(f"a portfolio's transaction cannot add to {table.name}")
        self._unrecorded.setdefault(table.name, {}).update(digests)

    def record(
        self,
        kind: str,
        payload: Mapping[str, Any],
        *,
        portfolio_id: int | None = None,
        decision_id: int | None = None,
    ) -> None:
        """Add an event, named in the past tense, to the chain."""
        if self.portfolio_id not in (None, portfolio_id):
            raise RuntimeError(f"{kind} is not of the transaction's portfolio")
        values = kind, self.actor, portfolio_id, decision_id, to_json(payload)
        self._unchained.append(
            dict(zip(_HASHED, (*values, to_json(self._unrecorded)), strict=True))
        )
        self._unrecorded, self.has_events = {}, True
        if self.portfolio_id is None:
            self._chain()

    def check_recorded(self) -> None:
        """Refuse to go on to a commit with rows that no event has sealed."""
        if self._unrecorded:
            raise RuntimeError(f"rows of {', '.join(self._unrecorded)} have no event")

    @property
    def is_rolled_back(self) -> bool:
        """As a dry run does to the connection. Its events must then be forgotten too."""
        return self.connection.get_transaction() is not self._begun

    def commit(self) -> None:
        """Only `Database.write` calls this."""
        self.check_recorded()
        connection = self.connection
        if connection.dialect.name == "sqlite":
            if self._unchained:
                self._chain()
        elif self._unchained:
            listed = to_json([list(event.values()) for event in self._unchained])
            at = _CANONICAL[Instant](self.now)
            is_news = self.actor != DAEMON
            self._newest_event = append_events_and_commit(connection, at, listed, notify=is_news)
        elif self.has_events:
            connection.exec_driver_sql(f"NOTIFY {EVENTS_CHANNEL}")
        connection.commit()

    def _chain(self) -> None:
        """For a writer that is alone in the database."""
        newest, digest = self.connection.execute(_HEAD).first() or (0, GENESIS)
        for event in self._unchained:
            newest += 1
            event.update(id=newest, at=self.now)
            event["hash"] = digest = event_hash(digest, event)
        insert_columns(self.connection, events, as_columns(self._unchained))
        self._unchained, self._newest_event = [], newest

    def _new_ids(self, table: Table, count: int) -> Sequence[int]:
        """Rising, and above every id that is committed."""
        connection = self.connection
        if connection.dialect.name == "sqlite" or table not in OF_ONE_PORTFOLIO:
            first = (connection.scalar(_newest_id(table)) or 0) + 1
            return range(first, first + count)
        while True:
            newest, ids = connection.exec_driver_sql(_draw_ids(table), (count,)).one()
            if min(ids) > (newest or 0):
                return sorted(ids)
            # Rows came by another way, as from before the sequence or by logical replication.
            connection.execute(select(func.setval(f"{table.name}_ids", newest)))


def event_hash(previous: str, event: Mapping[Any, Any]) -> str:
    """SHA-256 of the event, its seal and the hash before it. Migration 0008 has it in SQL too."""
    at = _CANONICAL[Instant](event["at"])
    content = to_json([previous, at, event["id"], *(event[name] for name in _HASHED)])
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


def _draw_ids(table: Table) -> str:
    # The inner SELECT hides the count from the planner, which would plan anew for each.
    counted = "generate_series(1, (SELECT %s::integer))"
    drawn = f"ARRAY(SELECT nextval('{table.name}_ids') FROM {counted})"
    return f"SELECT max(id), {drawn} FROM {table.name}"
