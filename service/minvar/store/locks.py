"""Named locks between processes, which a crash releases."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256

from filelock import FileLock, Timeout
from sqlalchemy import Connection, Engine, text
from sqlalchemy.exc import DBAPIError

from minvar.errors import StoreError
from minvar.store.engine import lock_folder

_TRY = text("SELECT pg_try_advisory_lock(:key)")
_UNLOCK = text("SELECT pg_advisory_unlock(:key)")


class _Holder(threading.local):
    session: Connection | None = None
    """That of the advisory lock which this thread took last and still holds."""


_holder = _Holder()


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


@contextmanager
def _file_lock(engine: Engine, key: int) -> Iterator[bool]:
    lock = FileLock(lock_folder(engine.url) / f"{key:x}")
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
