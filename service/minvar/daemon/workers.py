"""What keeps the parts of the daemon apart: threads, a record of faults, and a stopwatch."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from threading import Condition, Lock, Thread

import structlog

from minvar.clock import Clock
from minvar.errors import MinvarError, StoreError

_log = structlog.get_logger()
_OUTAGE = ("database", "")


class Workers:
    """A few threads that work through named jobs, never two on one name.

    `work` must not raise. It returns whether all went well. The standard library's pool will not
    do: a job that hangs would keep the process from ending.
    """

    def __init__(self, work: Callable[[str], bool], size: int) -> None:
        self._work = work
        self._size = size
        self._changed = Condition()
        self._queued: dict[str, None] = {}
        self._running: dict[str, float] = {}
        self._troubled: set[str] = set()
        self._threads = 0
        self._held = False
        self._stopped = False

    def request(self, names: Iterable[str]) -> None:
        """A job that is running will run once more, as it may have missed what is new."""
        with self._changed:
            if not self._stopped:
                self._queued.update(dict.fromkeys(names))
                self._staff()

    @contextmanager
    def held(self) -> Iterator[None]:
        """Start no job until the block ends."""
        with self._changed:
            self._held = True
            # Give those that have just begun a moment to read what they will work from.
            self._changed.wait_for(lambda: not self._running, timeout=0.5)
        try:
            yield
        finally:
            with self._changed:
                self._held = False
                self._staff()

    def wait(self, seconds: float | None = None) -> bool:
        """Wait until all is done, and tell whether it is."""
        with self._changed:
            return self._changed.wait_for(lambda: not (self._queued or self._running), seconds)

    def ages(self) -> dict[str, float]:
        """For how many seconds each job in progress has run."""
        with self._changed:
            return {name: time.monotonic() - start for name, start in self._running.items()}

    def room(self, leaving: str = "") -> int:
        """How many more jobs could start at once, when the job `leaving` has ended."""
        with self._changed:
            if self._stopped:
                return 0
            running, crowded = self._running.keys() - {leaving}, self.is_crowded(leaving)
            ready = self._queued.keys() - running - (self._troubled if crowded else set())
            return max(0, self._size - len(running) - len(ready))

    def is_crowded(self, leaving: str = "") -> bool:
        """Jobs that failed last time get half the threads at most: time-outs are slow."""
        with self._changed:
            slow = self._troubled.intersection(self._running) - {leaving}
            return len(slow) >= max(1, self._size // 2)

    def is_settling(self, patience: float) -> bool:
        """Whether there is work about that has not yet shown itself to be slow."""
        with self._changed:
            ages = self.ages().values()
            return min(ages) < patience if ages else bool(self._queued)

    def stop(self) -> None:
        """Jobs in progress go on; no other begins."""
        with self._changed:
            self._stopped = True
            self._queued.clear()
            self._changed.notify_all()

    def _staff(self) -> None:
        while self._threads < self._size and (name := self._claim()) is not None:
            self._threads += 1
            Thread(target=self._serve, args=(name,), daemon=True).start()

    def _serve(self, name: str | None) -> None:
        while name is not None:
            went_well = self._work(name)
            with self._changed:
                del self._running[name]
                (self._troubled.discard if went_well else self._troubled.add)(name)
                if (name := self._claim()) is None:
                    self._threads -= 1
                self._changed.notify_all()

    def _claim(self) -> str | None:
        if self._held:
            return None
        crowded = self.is_crowded()
        for name in self._queued:
            if name not in self._running and not (crowded and name in self._troubled):
                del self._queued[name]
                self._running[name] = time.monotonic()
                return name
        return None


class Faults:
    """Which parts are failing. Each cause is logged when it begins and when it ends."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._causes: dict[str, tuple[str, str]] = {}

    def __contains__(self, part: str) -> bool:
        return part in self._causes

    def is_database_away(self) -> bool:
        with self._lock:
            return _OUTAGE in self._causes.values()

    @contextmanager
    def contained(self, part: str) -> Iterator[None]:
        """Whatever the block raises is a fault of `part`, which lasts until a block ends well."""
        try:
            yield
        except StoreError as error:
            # An outage is one fault, however many parts meet it and in whatever words.
            self._begin(part, _OUTAGE, reason=str(error))
        except (MinvarError, OSError) as error:
            self._begin(part, (part, str(error)), reason=str(error))
        except Exception as error:  # noqa: BLE001 (logged with its traceback)
            self._begin(part, (part, type(error).__name__), exc_info=error)
        else:
            self.end(part)

    def _begin(self, part: str, cause: tuple[str, str], **details: object) -> None:
        with self._lock:
            if cause not in self._causes.values():
                _log.error("failing", part=cause[0], **details)
            self._causes[part] = cause

    def end(self, part: str) -> None:
        with self._lock:
            cause = self._causes.pop(part, None)
            if cause and cause not in self._causes.values():
                _log.info("working again", part=cause[0])


class Stopwatch:
    """The time since it was made."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._started = clock()
        self._ticks = time.monotonic()

    def seconds(self) -> float:
        """The time of day can be set back, and the monotonic clock stops while a machine sleeps."""
        by_the_clock = (self._clock() - self._started).total_seconds()
        return max(by_the_clock, time.monotonic() - self._ticks)
