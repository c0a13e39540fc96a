"""Connections and locks, set up so that they mean the same on both databases."""

import sqlite3
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

from sqlalchemy import URL, Connection, CursorResult, Engine, create_engine, event, make_url
from sqlalchemy.exc import ArgumentError, DBAPIError

from minvar.errors import SettingsError, StoreError

EVENTS_CHANNEL = "minvar_events"

_WRITE_LOCK = int.from_bytes(b"minvar")
_PORTFOLIO_LOCKS = int.from_bytes(b"minv")
_KEEPALIVES = {"keepalives_idle": 30, "keepalives_interval": 10, "keepalives_count": 3}
_MOST_CONNECTIONS = 15
_AS_IT_IS = {"no_parameters": True}


class _Holder(threading.local):
    session: Connection | None = None
    """That of the advisory lock which this thread took last and still holds."""


_holder = _Holder()
_answers: WeakKeyDictionary[Connection, dict[object, Any]] = WeakKeyDictionary()
_MOST_ANSWERS = 64
_Query = TypeVar("_Query", bound=Callable[..., Any])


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
    """An engine that begins no transaction by itself: see `reading` and `writing`."""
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

            # Only a new file takes this. Large batches go in a fifth faster than with 4 kB.
            connection.execute("PRAGMA page_size = 8192")
            # Two processes that switch at once fail without waiting.
            with FileLock(_lock_folder(url) / "journal", timeout=lock_timeout):
                connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")
        # Without it, a commit on macOS gets no further than the drive's cache.
        connection.execute("PRAGMA fullfsync = ON")
        connection.execute("PRAGMA foreign_keys = ON")

    return engine


@contextmanager
def reading(engine: Engine) -> Iterator[Connection]:
    """All in the block sees one state of the database."""
    if engine.dialect.name == "sqlite":
        with engine.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            _answers[connection] = {}
            yield connection
        return
    with _opened(engine, "BEGIN ISOLATION LEVEL REPEATABLE READ, READ ONLY")[0] as connection:
        _answers[connection] = {}
        yield connection
        # After a rollback the driver forgets its prepared statements, and all are planned again.
        connection.commit()


def asked_once(query: _Query) -> _Query:
    """Within `reading` a query has one answer, so keep it. Nobody may change what it returns."""

    @wraps(query)
    def ask(connection: Connection, *values: Any, **named: Any) -> Any:
        if (answers := _answers.get(connection)) is None:
            return query(connection, *values, **named)
        if (key := (query, values, *named.items())) not in answers:
            if len(answers) >= _MOST_ANSWERS:
                answers.clear()
            answers[key] = query(connection, *values, **named)
        return answers[key]

    return cast(_Query, ask)


@contextmanager
def writing(engine: Engine, lock_timeout: float, portfolio_id: int | None) -> Iterator[Connection]:
    """Under an advisory lock, the lock's own session: whoever loses the lock commits nothing more.

    On a fresh connection, a holder that was cut off would carry on beside its successor.
    """
    session, begin = _holder.session, _begin_statement(engine, lock_timeout, portfolio_id)
    if session is None or session.engine is not engine:
        with _opened(engine, begin)[0] as connection:
            yield connection
        return
    if session.invalidated:
        raise StoreError("The connection to the database was lost, and a lock with it. Try again.")
    try:
        session.exec_driver_sql(begin)
        yield session
    finally:
        session.rollback()


@contextmanager
def writing_without_foreign_keys(engine: Engine) -> Iterator[Connection]:
    """For SQLite, which lets them be switched off only between transactions."""
    with engine.connect() as connection:
        try:
            connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection
        finally:
            # Keep it out of the pool.
            connection.invalidate()


@contextmanager
def coordinating(engine: Engine, lock_timeout: float) -> Iterator[Connection]:
    """For rows that a crash may lose. On PostgreSQL it waits for no writer, nor for the disk."""
    begin = "BEGIN IMMEDIATE"
    if engine.dialect.name != "sqlite":
        begin = f"{_begin(lock_timeout)}; SET LOCAL synchronous_commit = off"
    with _opened(engine, begin)[0] as connection:
        yield connection
        connection.commit()


def begin_writing(connection: Connection, lock_timeout: float) -> None:
    """As the only writer, on a connection of the caller's."""
    connection.exec_driver_sql(_begin_statement(connection.engine, lock_timeout, None))


def append_events_and_commit(connection: Connection, at: str, events: str, *, notify: bool) -> int:
    """End a portfolio's transaction on PostgreSQL. Returns the id of its last event.

    This is the only step in which portfolios take turns. It is one message to the server, so the
    chain's lock never waits for the network, or for a process that is busy or frozen.
    """
    from psycopg.sql import quote

    driver = connection.connection.driver_connection
    notice = f"NOTIFY {EVENTS_CHANNEL}; " if notify else ""
    statement = (
        f"SELECT append_events({quote(at, driver)}, {quote(events, driver)}); {notice}COMMIT"
    )
    newest: int = connection.exec_driver_sql(statement, execution_options=_AS_IT_IS).scalar_one()
    return newest


@contextmanager
def try_lock(engine: Engine, name: str) -> Iterator[bool]:
    """Yield whether the lock was free. If so, it is held until the block ends."""
    key = int.from_bytes(sha256(name.encode()).digest()[:7])
    with (_file_lock if engine.dialect.name == "sqlite" else _advisory_lock)(engine, key) as held:
        yield held


def _begin_statement(engine: Engine, lock_timeout: float, portfolio_id: int | None) -> str:
    """A writer is alone, except that on PostgreSQL those of different portfolios share the lock."""
    if engine.dialect.name == "sqlite":
        return "BEGIN IMMEDIATE"
    if portfolio_id is None:
        return f"{_begin(lock_timeout)}; SELECT pg_advisory_xact_lock({_WRITE_LOCK})"
    # A plan that reads a whole table while it is small would be kept as the table grows.
    return (
        f"{_begin(lock_timeout)}; SET LOCAL enable_seqscan = off; SET LOCAL jit = off; "
        f"SELECT pg_advisory_xact_lock_shared({_WRITE_LOCK}), "
        f"pg_advisory_xact_lock({_PORTFOLIO_LOCKS}, {portfolio_id:d})"
    )


def _begin(lock_timeout: float) -> str:
    milliseconds = max(1, int(lock_timeout * 1000))
    return f"BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL lock_timeout = {milliseconds}"


def _opened(engine: Engine, first: str, *values: Any) -> tuple[Connection, CursorResult[Any]]:
    """A connection that has run its `first` statement, and the result.

    One that died in the pool is replaced, without the round trip that asking it first would cost.
    """
    for is_last in (False, True):
        with ExitStack() as stack:
            connection = stack.enter_context(engine.connect())
            try:
                result = connection.exec_driver_sql(first, values)
            except DBAPIError as error:
                if is_last or not error.connection_invalidated:
                    raise
            else:
                stack.pop_all()
                break
    return connection, result


def _postgres_engine(url: URL) -> Engine:
    defaults = {"connect_timeout": 10, **_KEEPALIVES}
    waiting = {name: value for name, value in defaults.items() if name not in url.query}
    engine = create_engine(
        url,
        # A connection is kept once made: the server takes longer to start one than to rebalance.
        pool_size=_MOST_CONNECTIONS,
        max_overflow=0,
        pool_use_lifo=True,
        hide_parameters=True,
        connect_args=waiting | {"cursor_factory": _plain_cursor(), "prepare_threshold": 1},
    )

    @event.listens_for(engine, "connect")
    def configure(connection: Any, _record: Any) -> None:
        # We begin transactions ourselves, which saves a round trip for each.
        connection.autocommit = True
        # Otherwise the server keeps the locks of a machine that has vanished for two hours.
        connection.execute("; ".join(f"SET tcp_{name} = {n}" for name, n in _KEEPALIVES.items()))

    return engine


@cache
def _plain_cursor() -> type[Any]:
    from psycopg import Cursor

    class PlainCursor(Cursor[Any]):
        @property
        def description(self) -> Any:
            """SQLAlchemy asks for it at every statement, and reads only the names and types."""
            if (result := self.pgresult) is None or not result.nfields:
                return None
            return [
                ((result.fname(n) or b"").decode(), result.ftype(n), None, None, None, None, None)
                for n in range(result.nfields)
            ]

    return PlainCursor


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
    session, answer = _opened(engine, "SELECT pg_try_advisory_lock(%s::bigint)", key)
    with session:
        held = bool(answer.scalar())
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
            session.exec_driver_sql("SELECT pg_advisory_unlock(%s::bigint)", (key,))
    except DBAPIError:
        # Closing the session frees the lock, if the server has not done so already.
        session.invalidate()
