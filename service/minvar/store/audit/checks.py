"""Small questions that `audit verify` puts to the database."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Column, Connection, func, inspect, select

from minvar.store.audit.rows import Stored, raw
from minvar.store.seals import GENESIS
from minvar.store.tables import events, marks, metadata, observations, positions

HISTORY = [table for table in metadata.tables.values() if table not in (marks, positions)]

_TRIGGERS = {
    "sqlite": "SELECT name FROM sqlite_master WHERE type = 'trigger'",
    "postgresql": (
        "SELECT tgname FROM pg_trigger WHERE tgenabled IN ('O', 'A') "
        "AND pg_table_is_visible(tgrelid)"
    ),
}


@dataclass(frozen=True)
class Head:
    event_id: int
    hash: str


def chain_head(connection: Connection) -> Head:
    newest = select(events.c.id, events.c.hash).order_by(events.c.id.desc()).limit(1)
    event_id, digest = connection.execute(newest).first() or (0, GENESIS)
    return Head(event_id, str(digest))


def event_with_hash(connection: Connection, digest: str) -> int | None:
    if digest == GENESIS:
        return 0
    query = select(func.min(events.c.id)).where(events.c.hash == digest)
    found: int | None = connection.scalar(query)
    return found


def missing_triggers(connection: Connection) -> list[str]:
    """Those that were dropped or disabled."""
    found = set(connection.exec_driver_sql(_TRIGGERS[connection.dialect.name]).scalars())
    wanted = [f"{table.name}_no_{verb}" for table in HISTORY for verb in ("update", "delete")]
    return [name for name in wanted if name not in found]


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


def observations_outside(connection: Connection, sealed: set[int]) -> Iterator[Stored]:
    """A row from each batch that is not among the sealed ones."""
    rows = observations.c
    for batch_id in connection.scalars(raw(connection, rows.batch_id).distinct()).all():
        if batch_id not in sealed:
            query = raw(connection, rows.batch_id, rows.symbol, rows.day).limit(1)
            found = connection.execute(query.where(rows.batch_id == batch_id)).mappings()
            yield dict(found.first() or {"batch_id": batch_id})


def look_up(connection: Connection, column: Column[Any], row_id: Any) -> Any:
    """One value of the row with this id, or None. The id may be anything."""
    if type(row_id) is not int or not 0 < row_id < 2**31:
        return None
    return connection.scalar(raw(connection, column).where(column.table.c.id == row_id))
