"""Writing a rebalance's thousands of rows, at half the cost of SQLAlchemy's general way."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

from sqlalchemy import Connection, Dialect, Table

Rows = Sequence[Mapping[str, Any]]


def insert_rows(connection: Connection, table: Table, rows: Rows) -> None:
    """All rows have the same keys."""
    names = tuple(rows[0])
    quoted = ", ".join(f'"{name}"' for name in names)
    marks = ", ".join([_mark(connection)] * len(names))
    _execute(
        connection, f"INSERT INTO {table.name} ({quoted}) VALUES ({marks})", table, names, rows
    )


def update_rows(connection: Connection, table: Table, rows: Rows) -> None:
    """Set each row's other keys where its `id` matches."""
    names, mark = tuple(name for name in rows[0] if name != "id"), _mark(connection)
    changes = ", ".join(f'"{name}" = {mark}' for name in names)
    statement = f"UPDATE {table.name} SET {changes} WHERE id = {mark}"
    _execute(connection, statement, table, (*names, "id"), rows)


def _mark(connection: Connection) -> str:
    return "?" if connection.dialect.paramstyle == "qmark" else "%s"


def _execute(
    connection: Connection, statement: str, table: Table, names: Sequence[str], rows: Rows
) -> None:
    converters = _converters(table, connection.dialect)
    columns = []
    for name in names:
        values, convert = [row[name] for row in rows], converters[name]
        columns.append(values if convert is None else list(map(convert, values)))
    connection.exec_driver_sql(statement, list(zip(*columns, strict=True)))


@lru_cache(maxsize=128)
def _converters(table: Table, dialect: Dialect) -> dict[str, Callable[[Any], Any] | None]:
    return {c.name: c.type.dialect_impl(dialect).bind_processor(dialect) for c in table.columns}
