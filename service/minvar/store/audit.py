"""What an audit asks of the database, which cannot assume that its rows are sound."""

import json
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cache
from operator import methodcaller
from typing import Any, NamedTuple

from sqlalchemy import (
    Boolean,
    Column,
    ColumnElement,
    Connection,
    Date,
    Double,
    Integer,
    MetaData,
    Table,
    Text,
    bindparam,
    cast,
    func,
    inspect,
    select,
    type_coerce,
)
from sqlalchemy.types import NullType

from minvar.store.bulk import AnyRow, AnySelect
from minvar.store.columns import Document, Exact, Instant
from minvar.store.tables import (
    agenda,
    decisions,
    events,
    fills,
    ledger,
    marks,
    metadata,
    observations,
    orders,
    outbox,
    packed_batches,
    portfolios,
    positions,
)
from minvar.store.transaction import GENESIS, event_hash, seal_rows, sealed_columns
from minvar.trading.account import EntryKind

Stored = dict[str, Any]
"""A row by column name, with its values as the database holds them."""

UNREADABLE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
"""What working on a value of the wrong kind can raise."""
_DERIVED = (agenda, marks, packed_batches, positions)
HISTORY = [table for table in metadata.tables.values() if table not in _DERIVED]
"""The tables whose rows are sealed, and may be neither changed nor deleted."""

_PAGE = 2_000
_TRIGGERS = {
    "sqlite": "SELECT name FROM sqlite_master WHERE type = 'trigger'",
    "postgresql": (
        "SELECT tgname FROM pg_trigger WHERE tgenabled IN ('O', 'A') "
        "AND pg_table_is_visible(tgrelid)"
    ),
}


@dataclass(frozen=True)
class Head:
    """The newest event. Its hash vouches for all that came before."""

    event_id: int
    hash: str


class DecisionState(NamedTuple):
    """A decision's row, and the raw rows of all that has happened to it."""

    decision: AnyRow
    events: Sequence[AnyRow]
    messages: Sequence[AnyRow]
    orders: Sequence[AnyRow]
    fills: Sequence[AnyRow]
    """In the order of arrival."""


@contextmanager
def any_bytes_as_text(connection: Connection) -> Iterator[None]:
    """SQLite stores text that is not UTF-8, and its driver then refuses the whole query."""
    if connection.dialect.name != "sqlite":
        yield
        return
    driver: Any = connection.connection.driver_connection
    driver.text_factory = methodcaller("decode", "utf-8", "replace")
    try:
        yield
    finally:
        driver.text_factory = str


def missing_parts(connection: Connection) -> Iterator[tuple[str, str]]:
    """Each table that is not whole, and what it lacks."""
    inspector = inspect(connection)
    present = inspector.get_table_names()
    for table in (*HISTORY, positions):
        if table.name not in present:
            yield table.name, "the whole table"
            continue
        found = {column["name"] for column in inspector.get_columns(table.name)}
        for column in table.columns:
            if column.name not in found:
                yield table.name, f"the column {column.name}"


def missing_triggers(connection: Connection) -> list[str]:
    """Those that were dropped or disabled."""
    found = set(connection.exec_driver_sql(_TRIGGERS[connection.dialect.name]).scalars())
    wanted = [f"{table.name}_no_{verb}" for table in HISTORY for verb in ("update", "delete")]
    return [name for name in wanted if name not in found]


def chain_head(connection: Connection) -> Head:
    """Event 0 and `GENESIS` if there is no event yet."""
    newest = select(events.c.id, events.c.hash).order_by(events.c.id.desc()).limit(1)
    event_id, digest = connection.execute(newest).first() or (0, GENESIS)
    return Head(event_id, str(digest))


def event_with_hash(connection: Connection, digest: str) -> int | None:
    """The id of the event that has this hash, or None."""
    if digest == GENESIS:
        return 0
    query = select(func.min(events.c.id)).where(events.c.hash == digest)
    found: int | None = connection.scalar(query)
    return found


def hash_of(previous: Any, event: Stored) -> str | None:
    """The hash that the event should have after `previous`. None if it cannot be read."""
    try:
        return event_hash(previous, event | {"at": _read_instant(event["at"])})
    except UNREADABLE:
        return None


def sealed_rows(connection: Connection, table: Table, page: int = _PAGE) -> Generator[Stored]:
    """The sealed columns of all rows, by the first column of the key."""
    columns = sealed_columns(table)
    names = [column.name for column in columns]
    query = _raw(connection, *columns).order_by(table.primary_key.columns[0])
    for row in _stream(connection, query, page):
        yield dict(zip(names, row, strict=True))


def key_of(table: Table, row: Stored) -> str:
    """The name under which a seal lists the row."""
    return "|".join(str(row[column.name]) for column in table.primary_key)


def digests_of(table: Table, rows: Sequence[Stored]) -> Mapping[str, str | None]:
    """As `seal_rows` gave them when the rows were written. None for one that cannot be read."""
    twin, readers = _text_twin(table)
    try:
        parsed = rows
        for name, read in readers.items():
            parsed = [row if row[name] is None else row | {name: read(row[name])} for row in parsed]
        return seal_rows(twin, parsed)
    except UNREADABLE:
        if len(rows) == 1:
            return {key_of(table, rows[0]): None}
        return {key: digest for row in rows for key, digest in digests_of(table, [row]).items()}


def observations_outside(connection: Connection, sealed: set[int]) -> Iterator[Stored]:
    """A row from each batch that is not among the sealed ones."""
    rows = observations.c
    for batch_id in connection.scalars(_raw(connection, rows.batch_id).distinct()).all():
        if batch_id not in sealed:
            query = _raw(connection, rows.batch_id, rows.symbol, rows.day).limit(1)
            found = connection.execute(query.where(rows.batch_id == batch_id)).mappings()
            yield dict(found.first() or {"batch_id": batch_id})


def look_up(connection: Connection, column: Column[Any], row_id: Any) -> Any:
    """One value of the row with this id, or None. The id may be anything."""
    if type(row_id) is not int or not 0 < row_id < 2**31:
        return None
    return connection.scalar(_raw(connection, column).where(column.table.c.id == row_id))


def portfolio_states(connection: Connection) -> Sequence[AnyRow]:
    query = _raw(connection, *portfolios.c["id", "name", "settings", "paused", "cash"])
    return connection.execute(query.order_by(portfolios.c.id)).all()


def last_event(connection: Connection, portfolio_id: int, *kinds: str) -> AnyRow | None:
    query = select(events.c.kind, events.c.payload).order_by(events.c.id.desc()).limit(1)
    query = query.where(events.c.portfolio_id == portfolio_id, events.c.kind.in_(kinds))
    return connection.execute(query).first()


def stored_positions(connection: Connection, portfolio_id: int) -> dict[Any, Any]:
    """Shares by symbol, from the table that should equal the ledger's sum."""
    query = _raw(connection, *positions.c["symbol", "shares"])
    rows = connection.execute(query.where(positions.c.portfolio_id == portfolio_id))
    return {row.symbol: row.shares for row in rows}


def ownerless_positions(connection: Connection) -> Sequence[AnyRow]:
    """Positions whose portfolio does not exist."""
    query = _raw(connection, *positions.c["portfolio_id", "symbol"])
    strays = query.where(positions.c.portfolio_id.not_in(select(portfolios.c.id)))
    return connection.execute(strays).all()


def ledger_lines(connection: Connection, portfolio_id: int) -> Iterator[AnyRow]:
    query = _raw(connection, *ledger.c["kind", "day", "symbol", "shares", "cash"])
    query = query.where(ledger.c.portfolio_id == portfolio_id)
    return _stream(connection, query.order_by(ledger.c.id))


def imported_through(connection: Connection, portfolio_id: int) -> date:
    """The last day for which imported positions may stand in for fills."""
    first = select(func.min(decisions.c.ledger_id)).where(decisions.c.portfolio_id == portfolio_id)
    query = select(func.max(ledger.c.day)).where(
        ledger.c.portfolio_id == portfolio_id,
        ledger.c.kind == EntryKind.IMPORT,
        ledger.c.id > first.scalar_subquery(),
    )
    return connection.scalar(query) or date.min


def decision_states(connection: Connection, portfolio_id: int) -> Iterator[DecisionState]:
    """One decision at a time, with everything about it that can change."""
    wanted = bindparam("wanted", type_=Integer)
    of_order = ("id", "client_order_id", "symbol", "side", "status", "filled", "reason")
    of_fill = ("order_id", "execution_id", "trade_date", "quantity", "price", "fee", "replaces")
    parts = (
        _raw(connection, *events.c["kind", "payload"])
        .where(events.c.decision_id == wanted)
        .order_by(events.c.id),
        _raw(connection, *outbox.c["id", "status"]).where(outbox.c.decision_id == wanted),
        _raw(connection, *orders.c[of_order]).where(orders.c.decision_id == wanted),
        _raw(connection, *fills.c[of_fill])
        .join_from(fills, orders)
        .where(orders.c.decision_id == wanted)
        .order_by(fills.c.id),
    )
    query = _raw(connection, *decisions.c["id", "day", "status", "reason"]).order_by(decisions.c.id)
    for decision in _stream(connection, query.where(decisions.c.portfolio_id == portfolio_id)):
        found = (connection.execute(part, {"wanted": decision.id}).all() for part in parts)
        yield DecisionState(decision, *found)


def records_by_batch(
    connection: Connection, table: Table, portfolio_id: int | None
) -> list[AnyRow]:
    """Of decisions or reviews: ids, portfolio ids and days, so that each batch is needed once."""
    query = _raw(connection, *table.c["id", "portfolio_id", "day"])
    if portfolio_id is not None:
        query = query.where(table.c.portfolio_id == portfolio_id)
    return list(connection.execute(query.order_by(table.c.batch_id, table.c.id)))


def _raw(connection: Connection, *columns: ColumnElement[Any]) -> AnySelect:
    """Select without conversions that could fail: money and dates come as the text of a seal."""
    if connection.dialect.name != "sqlite":
        columns = tuple(_as_sqlite_holds(column).label(column.name) for column in columns)
    return select(*(type_coerce(column, NullType()).label(column.name) for column in columns))


def _as_sqlite_holds(column: ColumnElement[Any]) -> ColumnElement[Any]:
    if isinstance(column.type, Exact):
        return cast(func.trim_scale(column), Text)
    if isinstance(column.type, Date | Instant):
        return cast(column, Text)
    return cast(column, Integer) if isinstance(column.type, Boolean) else column


def _stream(connection: Connection, query: AnySelect, page: int = _PAGE) -> Iterator[AnyRow]:
    with connection.execute(query.execution_options(yield_per=page)) as result:
        for rows in result.partitions():
            yield from rows


@cache
def _text_twin(table: Table) -> tuple[Table, dict[str, Callable[[Any], Any]]]:
    """The table with text for what `_raw` gives as text, and readers for the other columns.

    Parsing money only to print it again would be slower, and would pass over odd spellings.
    """
    readers: dict[type, Callable[[Any], Any]] = {Instant: _read_instant, Document: json.loads}
    kinds = {column.name: type(column.type) for column in sealed_columns(table)}
    twin = Table(
        table.name,
        MetaData(),
        *(
            Column(
                name,
                kind if kind in (Double, *readers) else Text,
                primary_key=table.c[name].primary_key,
            )
            for name, kind in kinds.items()
        ),
    )
    return twin, {name: readers[kind] for name, kind in kinds.items() if kind in readers}


def _read_instant(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
