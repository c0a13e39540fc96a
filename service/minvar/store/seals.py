"""The digests that tie rows of history to the event that wrote them.

This is a stored format: a change would fail the audit of every existing database.
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, date, datetime
from functools import cache
from hashlib import sha256
from typing import Any

from sqlalchemy import Boolean, Column, Date, Double, Table

from minvar.formats import decimal_text, to_json
from minvar.store.bulk import Columns, Rows, as_columns, is_constant
from minvar.store.columns import Document, Exact, Instant

GENESIS = "0" * 64


def _instant_text(value: datetime) -> str:
    return value.astimezone(UTC).isoformat()


_CANONICAL: dict[type, Callable[[Any], str]] = {
    # SQLite gives back −0.0 as 0.0.
    Double: lambda value: (float(value) + 0.0).hex(),
    Boolean: lambda value: str(int(value)),
    Date: date.isoformat,
    Exact: decimal_text,
    Instant: _instant_text,
    Document: lambda value: to_json(value, sort_keys=True),
}


def sealed_columns(table: Table) -> list[Column[Any]]:
    return [column for column in table.columns if not column.info.get("changing")]


@cache
def _writers(table: Table) -> list[tuple[str, Callable[[Any], str]]]:
    columns = sorted(sealed_columns(table), key=lambda column: column.name)
    return [(column.name, _CANONICAL.get(type(column.type), str)) for column in columns]


def seal_rows(table: Table, rows: Rows) -> dict[str, str]:
    return seal_columns(table, as_columns(rows)) if rows else {}


def seal_columns(table: Table, columns: Columns) -> dict[str, str]:
    """Each row's digest, under its primary key with the parts joined by '|'.

    Empty columns are left out, so that a later migration can add one without breaking seals.
    """
    parts = (map(str, columns[column.name]) for column in table.primary_key)
    keys = map("|".join, zip(*parts, strict=True))
    fields = (_fields(n, write, columns[n]) for n, write in _writers(table) if n in columns)
    texts = map("".join, zip(*fields, strict=True))
    digests = [sha256(text.encode()).hexdigest()[:32] for text in texts]
    return dict(zip(keys, digests, strict=True))


def _fields(name: str, write: Callable[[Any], str], values: Sequence[Any]) -> list[str]:
    if len(values) > 1 and is_constant(values):
        return _fields(name, write, values[:1]) * len(values)
    return [
        "" if value is None else f"{name}:{len(text := write(value))}:{text}" for value in values
    ]


def event_hash(previous: str, event: Mapping[Any, Any]) -> str:
    fields = ("id", "kind", "actor", "portfolio_id", "decision_id", "payload", "seal")
    content = to_json([previous, _instant_text(event["at"]), *(event[name] for name in fields)])
    return sha256(content.encode()).hexdigest()
