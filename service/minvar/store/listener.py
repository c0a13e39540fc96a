"""Hearing of new events at once, by PostgreSQL's LISTEN."""

from collections.abc import Callable
from contextlib import closing
from threading import Event, Thread
from typing import Any, Self

import structlog
from sqlalchemy.exc import SQLAlchemyError

from minvar.store.database import Database
from minvar.store.engine import EVENTS_CHANNEL

_STOP_SECONDS = 0.5
_RETRY_SECONDS = 2
_log = structlog.get_logger()


class Listener:
    """Within its `with` block, calls `hear` on a thread of its own after each commit of events.

    `hear` must be quick. It is not called for what a daemon does to a portfolio.
    It is a hint to read the log, and no promise: SQLite gives none, and a connection can be lost
    unnoticed. So keep polling, if less often while `is_listening`.
    """

    def __init__(self, database: Database, hear: Callable[[], None]) -> None:
        self._database = database
        self._hear = hear
        self._stopping = Event()
        self.is_listening = False

    def __enter__(self) -> Self:
        if not self._database.is_sqlite:
            Thread(target=self._keep_listening, name="listener", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()

    def _keep_listening(self) -> None:
        import psycopg

        is_first = True
        while not self._stopping.is_set():
            try:
                self._listen()
            except (psycopg.Error, SQLAlchemyError) as error:
                if is_first or self.is_listening:
                    _log.warning("polling until LISTEN works again", cause=type(error).__name__)
            is_first = self.is_listening = False
            self._stopping.wait(_RETRY_SECONDS)

    def _listen(self) -> None:
        with closing(self._database.engine.raw_connection()) as pooled:
            driver: Any = pooled.driver_connection
            pooled.detach()
            driver.execute(f"LISTEN {EVENTS_CHANNEL}")
            self.is_listening = True
            # For whatever came while nobody listened.
            self._hear()
            while not self._stopping.is_set():
                for _ in driver.notifies(timeout=_STOP_SECONDS):
                    if not self._stopping.is_set():
                        self._hear()
