"""Checks of the database. Each says what it found, or raises."""

import sqlite3
from contextlib import closing

from sqlalchemy import text

from minvar.errors import StoreError
from minvar.formats import name_some
from minvar.store import schema
from minvar.store.backup import damage
from minvar.store.database import Database
from minvar.store.marks import set_mark
from minvar.store.tables import marks, metadata, positions

_SQLITE_TRIGGERS = "SELECT name FROM sqlite_master WHERE type = 'trigger'"
_POSTGRESQL_TRIGGERS = (
    "SELECT tgname FROM pg_trigger WHERE tgenabled IN ('O', 'A') AND pg_table_is_visible(tgrelid)"
)


def stored_schema(database: Database) -> str | None:
    """None for a database that is still empty."""
    with database.read() as connection:
        found = schema.stored_revision(connection)
    if found not in (None, schema.head()):
        raise StoreError(schema.describe_mismatch(database.label, str(found)))
    return found


def check_writing(database: Database) -> str:
    with database.lock("doctor"), database.write("doctor") as transaction:
        set_mark(transaction, "doctor", True)
        set_mark(transaction, "doctor", None)
    return "took a lock, and wrote and removed a row"


def check_triggers(database: Database) -> str:
    history = metadata.tables.keys() - {marks.name, positions.name}
    expected = {f"{table}_no_{change}" for table in history for change in ("update", "delete")}
    with database.read() as connection:
        query = _SQLITE_TRIGGERS if database.is_sqlite else _POSTGRESQL_TRIGGERS
        missing = expected - set(connection.scalars(text(query)))
    if missing:
        raise StoreError(
            f"Triggers that keep history unchanged are missing or disabled: {name_some(missing)}. "
            "Run `minvar audit verify` to see whether it was changed."
        )
    return f"all {len(expected)} that keep history append-only are in place"


def check_integrity(database: Database) -> str:
    try:
        with closing(sqlite3.connect(database.label)) as connection:
            fault = damage(connection)
    except sqlite3.Error as error:
        fault = str(error)
    if fault:
        raise StoreError(f"{database.label} is damaged: {fault}. Restore it from a backup.")
    return "pages, indexes and references are sound"
