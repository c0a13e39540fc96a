"""Moving a rebalance's thousands of rows a column at a time, which SQLAlchemy does cell by cell."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import date
from decimal import Decimal
from functools import lru_cache
from itertools import repeat
from operator import attrgetter, is_
from typing import Any

from sqlalchemy import (
    ColumnElement,
    Connection,
    Date,
    Dialect,
    Row,
    Select,
    Table,
    Text,
    literal_column,
    type_coerce,
)
from sqlalchemy.exc import DBAPIError
from sqlalchemy.types import NullType, TypeEngine

from minvar.formats import decimal_text
from minvar.store.columns import Exact

AnyRow = Row[*tuple[Any, ...]]
AnySelect = Select[*tuple[Any, ...]]
Rows = Sequence[Mapping[Any, Any]]
Columns = Mapping[str, Sequence[Any]]
"""Values by column name, all of one length."""
_Convert = Callable[[Any], Any]

_PARAMETERS_PER_QUERY = 5_000
# The same results as the types' own processors, without their layers of Python calls.
# `str` is for enums, which the driver takes ten times as long to bind.
_TO_SQLITE: dict[type, _Convert] = {Exact: decimal_text, Date: date.isoformat, Text: str}
_FROM_SQLITE: dict[type, _Convert] = {Exact: Decimal, Date: date.fromisoformat}


class BulkQuery:
    """A query of text, numbers and dates, for when it finds hundreds of rows."""

    def __init__(self, query: AnySelect, **finish: _Convert) -> None:
        """`finish` names columns of text, each with the function that makes its Python value."""
        columns = query.selected_columns
        self._query = query.with_only_columns(*(type_coerce(c, NullType()) for c in columns))
        self._finish = [finish.get(name) for name in columns.keys()]  # noqa: SIM118
        self._from_sqlite = [
            own or _FROM_SQLITE.get(type(column.type))
            for own, column in zip(self._finish, columns, strict=True)
        ]

    def rows(self, connection: Connection, **values: Any) -> Iterator[tuple[Any, ...]]:
        """Plain tuples. `values` are the query's parameters."""
        found = connection.execute(self._query, values).all()
        if not found:
            return iter(())
        converters = self._from_sqlite if connection.dialect.name == "sqlite" else self._finish
        columns = map(_converted, converters, zip(*found, strict=True))
        return zip(*columns, strict=True)


@contextmanager
def driver_cursor(connection: Connection, statement: str, parameters: Any = ()) -> Iterator[Any]:
    """For fetching plain tuples. A fault on the way is raised as SQLAlchemy would raise it."""
    fault = connection.dialect.loaded_dbapi.Error
    try:
        with closing(connection.connection.cursor()) as cursor:
            cursor.execute(statement, parameters)
            yield cursor
    except fault as error:
        if connection.dialect.is_disconnect(error, connection.connection, None):
            connection.invalidate()
        raise DBAPIError.instance(statement, None, error, fault) from error


def as_columns(rows: Rows) -> Columns:
    """All rows have the same keys."""
    return {name: [row[name] for row in rows] for name in rows[0]}


def fields_of(records: Sequence[Any], names: Iterable[str]) -> dict[str, Sequence[Any]]:
    """The records' attributes as columns."""
    return {name: list(map(attrgetter(name), records)) for name in names}


def is_constant(values: Sequence[Any]) -> bool:
    """Whether all are the very same object, which then needs converting only once."""
    return all(map(is_, values, repeat(values[0])))


def is_among(column: ColumnElement[Any], words: Iterable[str]) -> ColumnElement[bool]:
    """`IN` for constants of ours. SQLAlchemy's own rewrites the statement at each use."""
    return column.bool_op("IN")(literal_column(f"({', '.join(repr(str(w)) for w in words)})"))


def in_parts(keys: Iterable[Any]) -> Iterator[list[Any]]:
    """Lists short enough for a statement's `IN`."""
    listed = list(keys)
    for start in range(0, len(listed), _PARAMETERS_PER_QUERY):
        yield listed[start : start + _PARAMETERS_PER_QUERY]


def insert_columns(connection: Connection, table: Table, columns: Columns) -> None:
    """Insert without sealing. History goes through `Transaction.append_columns`."""
    names = ", ".join(f'"{name}"' for name in columns)
    if _takes_arrays(connection, table, columns):
        source, arrays = _as_arrays(connection, table, columns)
        connection.exec_driver_sql(
            f"INSERT INTO {table.name} ({names}) SELECT * FROM {source}", arrays
        )
        return
    marks, values = _bind(connection, table, columns)
    statement = f"INSERT INTO {table.name} ({names}) VALUES ({', '.join(marks.values())})"
    connection.exec_driver_sql(statement, list(zip(*values, strict=True)))


def update_columns(connection: Connection, table: Table, ids: Sequence[int], new: Columns) -> None:
    """Give the row with each of `ids` the values at its place in `new`."""
    if _takes_arrays(connection, table, new):
        source, arrays = _as_arrays(connection, table, {"id": ids, **new})
        changes = ", ".join(f'"{name}" = given."{name}"' for name in new)
        statement = (
            f"UPDATE {table.name} SET {changes} FROM {source} WHERE {table.name}.id = given.id"
        )
        connection.exec_driver_sql(statement, arrays)
        return
    marks, values = _bind(connection, table, new)
    changes = ", ".join(f'"{name}" = {mark}' for name, mark in marks.items())
    statement = f"UPDATE {table.name} SET {changes} WHERE id = {_mark(connection)}"
    connection.exec_driver_sql(statement, list(zip(*values, ids, strict=True)))


def update_row(connection: Connection, table: Table, row_id: int, new: Mapping[str, Any]) -> None:
    update_columns(connection, table, [row_id], as_columns([new]))


def _takes_arrays(connection: Connection, table: Table, columns: Columns) -> bool:
    """PostgreSQL runs one statement on arrays several times as fast as one for each row."""
    if connection.dialect.name == "sqlite" or len(next(iter(columns.values()))) < 2:
        return False
    return _array_types(table, connection.dialect).keys() >= columns.keys()


def _as_arrays(
    connection: Connection, table: Table, columns: Columns
) -> tuple[str, tuple[str, ...]]:
    """A row source named `given`, and its parameters."""
    if len(set(map(len, columns.values()))) != 1:
        raise ValueError(f"the columns for {table.name} differ in length")
    types, convert = _array_types(table, connection.dialect), _converters(table, connection.dialect)
    marks = ", ".join(f"%s::{types[name]}[]" for name in columns)
    names = ", ".join(f'"{name}"' for name in columns)
    arrays = tuple(
        _array(
            values if types[name] == "NUMERIC" else _converted(convert[name], values), types[name]
        )
        for name, values in columns.items()
    )
    return f"unnest({marks}) AS given ({names})", arrays


def _array(values: Sequence[Any], kind: str) -> str:
    """In PostgreSQL's notation. The driver would write it cell by cell, at five times the cost."""
    cells = _converted(_quoted if kind == "TEXT" else str, values)
    return "{" + ",".join([cell or "NULL" for cell in cells]) + "}"


def _quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


@lru_cache(maxsize=128)
def _array_types(table: Table, dialect: Dialect) -> dict[str, str]:
    types = {column.name: column.type.compile(dialect) for column in table.columns}
    return {name: kind for name, kind in types.items() if kind != "BYTEA"}


def _mark(connection: Connection) -> str:
    return "?" if connection.dialect.paramstyle == "qmark" else "%s"


def _bind(
    connection: Connection, table: Table, columns: Columns
) -> tuple[dict[str, str], list[Sequence[Any]]]:
    """Each column's place in the statement, and the values of those that take a parameter."""
    converters, mark = _converters(table, connection.dialect), _mark(connection)
    # SQLite's driver is slow to bind None.
    empty = {name for name, values in columns.items() if values[0] is None and is_constant(values)}
    marks = {name: "NULL" if name in empty else mark for name in columns}
    return marks, [_converted(converters[n], columns[n]) for n in columns if n not in empty]


def _converted(convert: _Convert | None, values: Sequence[Any]) -> Sequence[Any]:
    if convert is None:
        return values
    if is_constant(values):
        return values if values[0] is None else [convert(values[0])] * len(values)
    return [None if value is None else convert(value) for value in values]


@lru_cache(maxsize=128)
def _converters(table: Table, dialect: Dialect) -> dict[str, _Convert | None]:
    return {column.name: _converter(column.type, dialect) for column in table.columns}


def _converter(kind: TypeEngine[Any], dialect: Dialect) -> _Convert | None:
    quick = _TO_SQLITE.get(type(kind)) if dialect.name == "sqlite" else None
    return quick or kind.dialect_impl(dialect).bind_processor(dialect)
