"""The way into the store: snapshots to read, transactions to write, and locks."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from typing import Self

from sqlalchemy import Connection
from sqlalchemy.exc import DatabaseError, DBAPIError, InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeoutError

from minvar.clock import Clock, system_clock
from minvar.errors import StoreError
from minvar.store import schema
from minvar.store.engine import (
    coordinating,
    make_engine,
    parse_url,
    reading,
    try_lock,
    writing,
    writing_without_foreign_keys,
)
from minvar.store.transaction import Transaction


class Database:
    """A SQLite file or a PostgreSQL database. `label` names it without its password."""

    def __init__(self, url: str, clock: Clock = system_clock, lock_timeout: float = 30) -> None:
        parsed = parse_url(url)
        self.engine = make_engine(parsed, lock_timeout)
        self.clock = clock
        self.lock_timeout = lock_timeout
        self.is_sqlite = self.engine.dialect.name == "sqlite"
        # A password can also travel in the query string.
        self.label = str(parsed.database) if self.is_sqlite else str(parsed.set(query={}))
        self._along_with_events: Callable[[Transaction], None] | None = None
        self._condition: Callable[[Connection], None] | None = None

    def provided(self, condition: Callable[[Connection], None]) -> Self:
        """The same database, where `condition` begins each write, and refuses it by raising."""
        same = copy(self)
        same._condition = condition
        return same

    def along_with_events(self, step: Callable[[Transaction], None]) -> Self:
        """The same database, where `step` ends each transaction that has recorded an event."""
        same = copy(self)
        same._along_with_events = step
        return same

    def prepare(self) -> None:
        """Create the tables of an empty database; refuse one of another version."""
        with self.read() as connection:
            found = schema.stored_revision(connection)
        if found is None:
            self.upgrade()
        elif found != schema.head():
            raise StoreError(schema.describe_mismatch(self.label, found))

    def upgrade(self) -> str | None:
        """Migrate to this version's schema in one transaction. Returns the former revision."""
        with self._explained(), self.engine.connect() as connection:
            return schema.upgrade(connection, self.label, self.lock_timeout)

    @contextmanager
    def read(self) -> Iterator[Connection]:
        """A connection that sees one state of the database throughout the block."""
        with self._explained(), reading(self.engine) as connection:
            yield connection

    @contextmanager
    def write(
        self, actor: str, portfolio_id: int | None = None, *, large_batch: bool = False
    ) -> Iterator[Transaction]:
        """Commit if the block ends normally; otherwise nothing was written.

        No other writer is at work meanwhile. With `portfolio_id`, those of other portfolios may
        be, so the block must change only what is that portfolio's, and rely on no other's rows.

        With `large_batch`, the block's rows must refer only to batches that it has just added.
        SQLite is then spared looking up the batch for each, a fifth of its time to store them.
        """
        if large_batch and self.is_sqlite:
            begun = writing_without_foreign_keys(self.engine)
        else:
            begun = writing(self.engine, self.lock_timeout, portfolio_id)
        with self._explained(), begun as connection:
            if self._condition:
                self._condition(connection)
            transaction = Transaction(connection, self.clock(), actor, portfolio_id)
            yield transaction
            if transaction.is_rolled_back:
                return
            if self._along_with_events and transaction.has_events:
                self._along_with_events(transaction)
            transaction.commit()

    @contextmanager
    def coordinating(self) -> Iterator[Connection]:
        """A transaction on the agenda, which is no history and takes no write lock of ours."""
        with self._explained(), coordinating(self.engine, self.lock_timeout) as connection:
            yield connection

    @contextmanager
    def lock(self, name: str, *, wait: bool = True) -> Iterator[bool]:
        """Yield whether the lock is held: always True when waiting, which raises on time-out."""
        deadline = time.monotonic() + self.lock_timeout
        while True:
            with self._explained(), try_lock(self.engine, name) as held:
                if held or not wait:
                    yield held
                    return
            if time.monotonic() > deadline:
                raise StoreError(
                    f"Another process has been working on {name} for over "
                    f"{self.lock_timeout:g} s. Nothing was changed; try again."
                )
            time.sleep(0.05)

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _explained(self) -> Iterator[None]:
        """Turn faults of the surroundings, but not mistakes in our SQL, into a StoreError."""
        try:
            yield
        except (DBAPIError, PoolTimeoutError) as error:
            outside = isinstance(error, OperationalError | InterfaceError | PoolTimeoutError)
            cause = getattr(error, "orig", error)
            denied = getattr(cause, "sqlstate", None) in ("42501", "25006")
            if not (outside or denied or type(error) is DatabaseError):
                raise
            raise StoreError(self._describe(cause)) from error

    def _describe(self, cause: BaseException) -> str:
        reason = str(cause).strip().partition("\n")[0]
        if isinstance(cause, sqlite3.Error) and "locked" in reason:
            reason += f"; another process has held it for over {self.lock_timeout:g} s"
        return f"The database {self.label} cannot be used: {reason}."
