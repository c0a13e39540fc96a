"""Named locks between processes, which a crash releases."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from hashlib import sha256

from filelock import FileLock, Timeout
from sqlalchemy import Engine, text
from sqlalchemy.exc import DBAPIError

from minvar.store.engine import lock_folder


@contextmanager
def try_lock(engine: Engine, name: str) -> Iterator[bool]:
    """Yield whether the lock was free. If so, it is held until the block ends."""
    key = int.from_bytes(sha256(name.encode()).digest()[:7])
    with (_file_lock if engine.dialect.name == "sqlite" else _advisory_lock)(engine, key) as held:
        yield held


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
    with engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        held = bool(connection.scalar(text("SELECT pg_try_advisory_lock(:key)"), {"key": key}))
        try:
            yield held
        finally:
            try:
                if held:
                    connection.execute(text("SELECT pg_advisory_unlock(:key)"), {"key": key})
            except DBAPIError:
                # Closing the session frees the lock, if the server has not done so already.
                connection.invalidate()
