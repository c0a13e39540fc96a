"""Following the event log for many clients at once, with one look at the database for all.

Other processes write to the log too, so it is polled. A waiting client holds no thread.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from time import monotonic
from typing import TypeVar

import structlog
from anyio import CapacityLimiter, to_thread
from sqlalchemy import Connection

from minvar.errors import StoreError
from minvar.store.database import Database
from minvar.store.events import Event, newest_event_id, read_events

LOOK_SECONDS = 0.2
HEARTBEAT_SECONDS = 15.0

_PAGE = 200
# Apart from the threads of requests, so that a crowd that catches up delays no approval.
_READERS = 2

_T = TypeVar("_T")
_log = structlog.get_logger()


class Feed:
    """For one event loop. `stopping` says that the server waits for its streams to end."""

    def __init__(self, database: Database, stopping: Callable[[], bool]) -> None:
        self._database, self._stopping = database, stopping
        self._readers: CapacityLimiter | None = None
        self._watcher: asyncio.Task[None] | None = None
        self._waiting: dict[asyncio.Event, int] = {}
        self._away = False
        self.streams = 0

    async def follow(self, after: int, portfolio_id: int | None) -> AsyncIterator[list[Event]]:
        """Pages of the events after an id, and an empty one whenever a heartbeat is due.

        It outlasts an outage of the database, and ends when the server stops.
        """

        def next_page(connection: Connection) -> tuple[list[Event], int]:
            page = read_events(connection, after=after, limit=_PAGE, portfolio_id=portfolio_id)
            return page, page[-1].id if len(page) == _PAGE else newest_event_id(connection)

        beat = monotonic() + HEARTBEAT_SECONDS
        news = True
        while True:
            page, reached = (await self._read(next_page) if news else None) or ([], after)
            after = max(after, reached)
            if page or monotonic() >= beat:
                yield page
                beat = monotonic() + HEARTBEAT_SECONDS
            if not self._stopping():
                news = len(page) == _PAGE or await self._wait(after, beat - monotonic())
            if self._stopping():
                return

    async def _wait(self, after: int, seconds: float) -> bool:
        """Whether the log has grown beyond `after` in that time."""
        woken = asyncio.Event()
        self._waiting[woken] = after
        if self._watcher is None or self._watcher.done():
            self._watcher = asyncio.create_task(self._watch())
        try:
            with suppress(TimeoutError):
                await asyncio.wait_for(woken.wait(), seconds)
        finally:
            del self._waiting[woken]
        return woken.is_set()

    async def _watch(self) -> None:
        """A look may hang with the database, so a stop is noticed without waiting for it."""
        look = None
        while self._waiting:
            await asyncio.sleep(LOOK_SECONDS)
            if look is None or look.done():
                look = asyncio.create_task(self._look())
            if self._stopping():
                for woken in self._waiting:
                    woken.set()

    async def _look(self) -> None:
        newest = await self._read(newest_event_id) or 0
        for woken, after in self._waiting.items():
            if newest > after:
                woken.set()

    async def _read(self, query: Callable[[Connection], _T]) -> _T | None:
        """None while the database is away."""

        def read() -> _T:
            with self._database.read() as connection:
                return query(connection)

        self._readers = self._readers or CapacityLimiter(_READERS)
        try:
            found = await to_thread.run_sync(read, abandon_on_cancel=True, limiter=self._readers)
        except StoreError as error:
            if not self._away:
                _log.warning("event streams wait for the database", reason=str(error))
            self._away = True
            return None
        self._away = False
        return found
