"""Rows as the database holds them, for an audit that cannot assume that minvar wrote them."""

import json
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from functools import cache
from operator import methodcaller
from typing import Any

from sqlalchemy import (
    Boolean,
    Column,
    ColumnElement,
    Connection,
    Date,
    Double,
    Integer,
    MetaData,
    Row,
    Select,
    Table,
    Text,
    cast,
    func,
    select,
    type_coerce,
)
from sqlalchemy.types import NullType

from minvar.store.columns import Document, Exact, Instant
from minvar.store.seals import event_hash, seal_rows, sealed_columns

Stored = dict[str, Any]
AnyRow = Row[*tuple[Any, ...]]
AnySelect = Select[*tuple[Any, ...]]
UNREADABLE = (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError)
"""What working on a value of the wrong kind can raise."""

_PAGE = 2_000


def read_instant(text: str) -> datetime:
    moment = datetime.fromisoformat(text)
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


_READERS: dict[type, Callable[[Any], Any]] = {Instant: read_instant, Document: json.loads}


def raw(connection: Connection, *columns: ColumnElement[Any]) -> AnySelect:
    """Select without conversions that could fail: money and dates come as the text of a seal."""
    if connection.dialect.name != "sqlite":
        columns = tuple(_as_sqlite_holds(column).label(column.name) for column in columns)
    return select(*(type_coerce(column, NullType()).label(column.name) for column in columns))


def stream(connection: Connection, query: AnySelect, page: int = _PAGE) -> Iterator[AnyRow]:
    with connection.execute(query.execution_options(yield_per=page)) as result:
        for rows in result.partitions():
            yield from rows


def sealed_rows(connection: Connection, table: Table, page: int = _PAGE) -> Generator[Stored]:
    """The sealed columns of all rows, by the first column of the key."""
    columns = sealed_columns(table)
    names = [column.name for column in columns]
    query = raw(connection, *columns).order_by(table.primary_key.columns[0])
    for row in stream(connection, query, page):
        yield dict(zip(names, row, strict=True))


def key_of(table: Table, row: Stored) -> str:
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


def hash_of(previous: Any, event: Stored) -> str | None:
    try:
        return event_hash(previous, event | {"at": read_instant(event["at"])})
    except UNREADABLE:
        return None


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


def _as_sqlite_holds(column: ColumnElement[Any]) -> ColumnElement[Any]:
    if isinstance(column.type, Exact):
        return cast(func.trim_scale(column), Text)
    if isinstance(column.type, Date | Instant):
        return cast(column, Text)
    return cast(column, Integer) if isinstance(column.type, Boolean) else column


@cache
def _text_twin(table: Table) -> tuple[Table, dict[str, Callable[[Any], Any]]]:
    """The table with text for what `raw` gives as text, and readers for the other columns.

    Parsing money only to print it again would be slower, and would pass over odd spellings.
    """
    kinds = {column.name: type(column.type) for column in sealed_columns(table)}
    twin = Table(
        table.name,
        MetaData(),
        *(
            Column(
                name,
                kind if kind in (Double, *_READERS) else Text,
                primary_key=table.c[name].primary_key,
            )
            for name, kind in kinds.items()
        ),
    )
    return twin, {name: _READERS[kind] for name, kind in kinds.items() if kind in _READERS}
