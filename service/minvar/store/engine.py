"""Connections, set up so that transactions mean the same on both databases."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock
from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError

from minvar.errors import SettingsError

_WRITE_LOCK = int.from_bytes(b"minvar")
_KEEPALIVES = {"keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}


def parse_url(given: str) -> URL:
    """Take a SQLite path, a sqlite:/// URL or a PostgreSQL URL."""
    try:
        url = make_url(given) if "://" in given else URL.create("sqlite", database=given)
    except (ArgumentError, ValueError):
        raise SettingsError(
            "The database URL cannot be read. Give a file name or postgresql://USER@HOST/NAME."
        ) from None
    backend = url.drivername.partition("+")[0]
    if backend in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise SettingsError(f"minvar runs on SQLite and PostgreSQL, not on {backend}.")
    if url.database in (None, "", ":memory:"):
        raise SettingsError("A SQLite database needs a file: one in memory would forget orders.")
    path = Path(url.database or "").expanduser().resolve()
    if not path.parent.is_dir():
        raise SettingsError(f"The folder for the database, {path.parent}, does not exist.")
    return URL.create("sqlite", database=str(path))


def lock_folder(url: URL) -> Path:
    """Where processes that share a SQLite file keep their locks."""
    return Path(f"{url.database}.locks")


def make_engine(url: URL, lock_timeout: float) -> Engine:
    if url.get_backend_name() != "sqlite":
        return _postgres_engine(url)
    # The connection that wrote last still has its pages; any other must read them again.
    engine = create_engine(
        url, hide_parameters=True, pool_use_lifo=True, connect_args={"timeout": lock_timeout}
    )

    @event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _record: Any) -> None:
        # The driver's own transactions leave out SELECT and DDL, so we begin them ourselves.
        connection.isolation_level = None
        if connection.execute("PRAGMA journal_mode").fetchone()[0] != "wal":
            # Two processes that switch at once fail without waiting.
            with FileLock(lock_folder(url) / "journal", timeout=lock_timeout):
                connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


def _postgres_engine(url: URL) -> Engine:
    defaults = {"connect_timeout": 10, **_KEEPALIVES}
    waiting = {name: value for name, value in defaults.items() if name not in url.query}
    engine = create_engine(
        url, pool_pre_ping=True, pool_use_lifo=True, hide_parameters=True, connect_args=waiting
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        # We begin transactions ourselves, which saves a round trip for each.
        connection.autocommit = True
        # Otherwise the server keeps the locks of a machine that has vanished for two hours.
        connection.execute("; ".join(f"SET tcp_{name} = {n}" for name, n in _KEEPALIVES.items()))

    return engine


@contextmanager
def reading(connection: Connection) -> Iterator[None]:
    """All in the block sees one state of the database."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN")
        yield
    else:
        connection.exec_driver_sql("BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")
        yield
        # After a rollback the driver forgets its prepared statements, and all are planned again.
        connection.commit()


def begin_writing(connection: Connection, lock_timeout: float) -> None:
    """One writer at a time: the hash chain has one head, and ids commit in order."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        milliseconds = max(1, int(lock_timeout * 1000))
        connection.exec_driver_sql(
            f"BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = {milliseconds}; "
            f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})"
        )
