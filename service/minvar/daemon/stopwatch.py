"""Time since a moment, whatever happens to the clock."""

import time

from minvar.clock import Clock


class Stopwatch:
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._started = clock()
        self._ticks = time.monotonic()

    def seconds(self) -> float:
        """The time of day can be set back, and the monotonic clock stops while a machine sleeps."""
        by_the_clock = (self._clock() - self._started).total_seconds()
        return max(by_the_clock, time.monotonic() - self._ticks)
