"""A FIX session, which the portfolios of a process share and one process at a time may use.

It logs on when it is first needed, and off when its last user leaves. While anyone listens, a
thread keeps it up, and gives way whenever another process asks for it.
"""

import selectors
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock, RLock, Thread
from typing import TYPE_CHECKING

import structlog
from filelock import FileLock, Timeout

from minvar.brokers.base import BrokerError, BrokerUnreachedError
from minvar.brokers.fix.journal import Journal
from minvar.brokers.fix.settings import SessionSettings
from minvar.brokers.fix_messages import Message

if TYPE_CHECKING:
    from minvar.brokers.fix.connection import Connection

_LOOK_SECONDS = 0.25
_FIRST_RETRY_SECONDS, _LAST_RETRY_SECONDS = 1, 60
_IDLE_SECONDS = 1
"""How long the session must have been unused before it is given to another process."""
_STOP_SECONDS = 3
_ACKNOWLEDGEMENTS = ("0", "A", "I")

_log = structlog.get_logger()
_sessions: dict[Path, "Session"] = {}
_joining = Lock()


class Session:
    """Get one from `join`, and `leave` it afterwards."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._journal = Journal(folder)
        self._users = 0
        self._listeners: dict[Callable[[], None], SessionSettings] = {}
        self._keeper: Thread | None = None
        self._turn = RLock()
        # A process that waits for the first lock holds the second, which its holder can see.
        self._held = FileLock(folder / "session.lock", thread_local=False)
        self._queue = FileLock(folder / "queue.lock", thread_local=False)
        self._connection: Connection | None = None
        self._last_used = self._retry_at = 0.0
        self._failure, self._failures = "", 0

    @staticmethod
    def join(folder: Path) -> "Session":
        with _joining:
            if folder not in _sessions:
                _sessions[folder] = Session(folder)
            _sessions[folder]._users += 1
            return _sessions[folder]

    def leave(self, listener: Callable[[], None] | None = None) -> None:
        with _joining:
            self._listeners = {k: v for k, v in self._listeners.items() if k is not listener}
            self._users -= 1
            if self._users:
                return
            del _sessions[self._folder]
        if self._keeper:
            # It logs out by itself, and may be stuck in a logon for longer than a stop may take.
            self._keeper.join(_STOP_SECONDS)
        else:
            self._disconnect(log_out=True)

    def listen(self, settings: SessionSettings, listener: Callable[[], None]) -> None:
        """Stay logged on, and call `listener` after each logon and each report that is news."""
        with _joining:
            self._listeners = {**self._listeners, listener: settings}
            if self._keeper is None:
                self._keeper = Thread(target=self._keep_up, name="fix session", daemon=True)
                self._keeper.start()

    @contextmanager
    def connected(self, settings: SessionSettings) -> Iterator["Connection"]:
        """The connection, for this thread alone. BrokerUnreachedError if there can be none."""
        with self._turn:
            self._attend()
            connection = self._connection or self._connect(settings, ask=True)
            try:
                yield connection
            except BaseException as error:
                self._lose(error)
                raise
            finally:
                self._last_used = time.monotonic()

    def visit(self, settings: SessionSettings) -> None:
        """Log on for what has been sent meanwhile, unless somebody is there to hear it."""
        if self._listeners:
            return
        with self._turn:
            try:
                if self._connection is None:
                    self._connect(settings, ask=False)
            except BrokerUnreachedError as error:
                # No order is open, so a broker that is closed for the weekend is no failure.
                _log.info("did not look for late FIX reports", reason=str(error))

    def _connect(self, settings: SessionSettings, *, ask: bool) -> "Connection":
        if self._listeners and time.monotonic() < self._retry_at:
            # Each portfolio would try for itself, and brokers lock out repeated failures.
            raise BrokerUnreachedError(self._failure)
        self._take_lock(settings.timeout if ask else 0)
        try:
            connection = self._log_on(settings)
        except BaseException as error:
            self._lose(error)
            if isinstance(error, BrokerError):
                raise BrokerUnreachedError(str(error)) from None
            raise
        self._failure = ""
        if self._listeners:
            _log.info("logged on", session=settings.address)
        self._wake()
        return connection

    def _log_on(self, settings: SessionSettings) -> "Connection":
        # QuickFIX takes a quarter of a second to import.
        from minvar.brokers.fix.connection import BehindError, Connection

        self._connection = Connection(settings, self._journal, self._hear)
        try:
            self._connection.log_on()
        except BehindError as error:
            _log.warning("skipping sequence numbers", reason=str(error))
            self._connection.close()
            self._connection = Connection(settings, self._journal, self._hear)
            self._connection.log_on()
        return self._connection

    def _take_lock(self, patience: float) -> None:
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with self._queue.acquire(timeout=patience):
                self._held.acquire(timeout=patience)
        except Timeout:
            raise BrokerUnreachedError(
                f"Another process is at work on the FIX session in {self._folder}. Try again."
            ) from None
        except OSError as error:
            raise BrokerUnreachedError(
                f"Cannot write to {self._folder}: {error.strerror}. Make it writable, or give "
                "another with the broker option 'folder'."
            ) from None

    def _attend(self) -> None:
        """Take in what has come, and let go of a connection that is of no more use."""
        if self._connection is None:
            return
        try:
            self._connection.receive()
        except BrokerError as error:
            self._lose(error)
        else:
            if self._connection.is_past_reset:
                self._disconnect(log_out=True)

    def _keep_up(self) -> None:
        while self._users:
            try:
                self._look()
            except Exception as error:  # noqa: BLE001 (logged, and tried again)
                _log.exception("unexpected fault", session=str(self._folder))
                with self._turn:
                    self._lose(error)
            if connection := self._connection:
                # Another thread may close it meanwhile.
                with suppress(OSError, ValueError), selectors.DefaultSelector() as selector:
                    selector.register(connection, selectors.EVENT_READ)
                    selector.select(_LOOK_SECONDS)
            else:
                # Windows refuses to select from nothing.
                time.sleep(_LOOK_SECONDS)
        self._disconnect(log_out=True)

    def _look(self) -> None:
        with self._turn:
            self._attend()
            if self._connection is None:
                for settings in list(self._listeners.values())[-1:]:
                    with suppress(BrokerError):
                        self._connect(settings, ask=False)
            elif time.monotonic() - self._last_used > _IDLE_SECONDS and self._is_wanted():
                self._disconnect(log_out=True)

    def _is_wanted(self) -> bool:
        with suppress(Timeout), self._queue.acquire(timeout=0):
            return False
        return True

    def _lose(self, error: BaseException) -> None:
        self._disconnect(log_out=False)
        failure = str(error) if isinstance(error, BrokerError) else "The FIX session failed."
        if self._listeners and failure != self._failure:
            _log.warning("no FIX session", reason=failure)
        if time.monotonic() - self._retry_at > _LAST_RETRY_SECONDS:
            # Only a session that has lasted starts afresh, not one that ends after each logon.
            self._failures = 0
        pause = min(_FIRST_RETRY_SECONDS * 2 ** min(self._failures, 10), _LAST_RETRY_SECONDS)
        self._failure, self._failures = failure, self._failures + 1
        self._retry_at = time.monotonic() + pause

    def _disconnect(self, *, log_out: bool) -> None:
        connection, self._connection = self._connection, None
        if connection:
            if log_out:
                connection.log_out()
            connection.close()
        self._journal.close()
        self._held.release(force=True)

    def _hear(self, message: Message) -> None:
        if message.text(35) == "8" and message.fields.get(150, [""])[0] not in _ACKNOWLEDGEMENTS:
            self._wake()

    def _wake(self) -> None:
        for listener in self._listeners:
            listener()
