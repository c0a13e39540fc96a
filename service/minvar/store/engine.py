"""Connections and locks, set up so that they mean the same on both databases."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, Engine, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError, DBAPIError

from minvar.errors import SettingsError, StoreError

_WRITE_LOCK = int.from_bytes(b"minvar")
_KEEPALIVES = {"keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}
_TRY = text("SELECT pg_try_advisory_lock(:key)")
_UNLOCK = text("SELECT pg_advisory_unlock(:key)")


class _Holder(threading.local):
    session: Connection | None = None
    """That of the advisory lock which this thread took last and still holds."""


_holder = _Holder()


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


def make_engine(url: URL, lock_timeout: float) -> Engine:
    """An engine that begins no transaction by itself: see `reading` and `begin_writing`."""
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
            from filelock import FileLock

            # Two processes that switch at once fail without waiting.
            with FileLock(_lock_folder(url) / "journal", timeout=lock_timeout):
                connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        # Without it, a commit on macOS gets no further than the drive's cache.
        connection.execute("PRAGMA fullfsync = ON")
        connection.execute("PRAGMA foreign_keys = ON")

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


@contextmanager
def try_lock(engine: Engine, name: str) -> Iterator[bool]:
    """Yield whether the lock was free. If so, it is held until the block ends."""
    key = int.from_bytes(sha256(name.encode()).digest()[:7])
    with (_file_lock if engine.dialect.name == "sqlite" else _advisory_lock)(engine, key) as held:
        yield held


@contextmanager
def connect_to_write(engine: Engine) -> Iterator[Connection]:
    """Under an advisory lock, the lock's own session: whoever loses the lock commits nothing more.

    On a fresh connection, a holder that was cut off would carry on beside its successor.
    """
    session = _holder.session
    if session is None or session.engine is not engine:
        with engine.connect() as connection:
            yield connection
        return
    if session.invalidated:
        raise StoreError("The connection to the database was lost, and a lock with it. Try again.")
    try:
        yield session
    finally:
        session.rollback()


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


def _lock_folder(url: URL) -> Path:
    """Where processes that share a SQLite file keep their locks."""
    return Path(f"{url.database}.locks")


@contextmanager
def _file_lock(engine: Engine, key: int) -> Iterator[bool]:
    from filelock import FileLock, Timeout

    lock = FileLock(_lock_folder(engine.url) / f"{key:x}")
    with suppress(Timeout):
        lock.acquire(blocking=False)
    try:
        yield lock.is_locked
    finally:
        lock.release()


@contextmanager
def _advisory_lock(engine: Engine, key: int) -> Iterator[bool]:
    with engine.connect() as session:
        held = bool(session.scalar(_TRY, {"key": key}))
        session.commit()
        if not held:
            yield False
            return
        outer, _holder.session = _holder.session, session
        try:
            yield True
        finally:
            _holder.session = outer
            _unlock(session, key)


def _unlock(session: Connection, key: int) -> None:
    try:
        if not session.invalidated:
            session.execute(_UNLOCK, {"key": key})
    except DBAPIError:
        # Closing the session frees the lock, if the server has not done so already.
        session.invalidate()
