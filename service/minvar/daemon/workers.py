"""A few threads that work through named jobs, never two on one name.

The standard library's pool will not do: a job that hangs would keep the process from ending.
"""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from threading import Condition, Thread


class Workers:
    """`work` must not raise. It returns whether all went well."""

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
        """Jobs that failed last time get half the threads at most: time-outs are slow."""
        if self._held:
            return None
        crowded = len(self._troubled & self._running.keys()) >= max(1, self._size // 2)
        for name in self._queued:
            if name not in self._running and not (crowded and name in self._troubled):
                del self._queued[name]
                self._running[name] = time.monotonic()
                return name
        return None
