"""One poll of one source: what is asked for, and how long and how often to try."""

import csv
import io
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cached_property
from typing import TypeVar

from minvar.errors import DataError, SettingsError
from minvar.marketdata.readers.cells import as_cell
from minvar.marketdata.readers.sheets import check_limit
from minvar.settings import SourceSettings

T = TypeVar("T")

COMMON_OPTIONS = ("total_seconds", "retry_wait_seconds")


class TransientError(DataError):
    """A fault that may be gone at the next try."""

    def __init__(self, message: str, wait_seconds: float = 0) -> None:
        super().__init__(message)
        self.wait_seconds = wait_seconds


@dataclass(frozen=True)
class Job:
    name: str
    settings: SourceSettings
    since: date | None
    now: datetime
    credentials: Mapping[str, str] = field(repr=False)
    started: float = field(default_factory=time.monotonic)

    @property
    def label(self) -> str:
        return f"source {self.name}"

    @cached_property
    def symbols(self) -> list[str]:
        symbols = sorted({symbol.strip().upper() for symbol in self.settings.symbols} - {""})
        if not symbols:
            raise self.needs("symbols")
        return symbols

    @property
    def url(self) -> str:
        if not self.settings.url:
            raise self.needs("url")
        return self.settings.url.get_secret_value().strip()

    @property
    def total_seconds(self) -> float:
        return self._seconds("total_seconds", 10 * self.settings.timeout_seconds)

    def needs(self, what: str) -> SettingsError:
        return SettingsError(f"Source {self.name} needs {what}. Set it in [sources.{self.name}].")

    def seconds_left(self) -> float:
        left = self.started + self.total_seconds - time.monotonic()
        if left <= 0:
            raise self._overdue()
        return left

    def timeout(self) -> float:
        return min(self.settings.timeout_seconds, self.seconds_left())

    def retrying(self, attempt: Callable[[], T]) -> T:
        pause, tries = self._seconds("retry_wait_seconds", 1), 1
        while True:
            try:
                return attempt()
            except TransientError as error:
                wait = max(error.wait_seconds, pause * 2 ** (tries - 1))
                if tries > self.settings.retries or wait >= self.seconds_left():
                    raise DataError(
                        f"{error} (tried {tries} time{'s' * (tries > 1)}). "
                        f"If this lasts, check [sources.{self.name}] and the other side."
                    ) from None
            time.sleep(wait)
            tries += 1

    def within_total_time(self, work: Callable[["Job"], T]) -> T:
        """Name look-ups, drivers and yfinance cannot be interrupted, so they get a thread.

        One that is left behind stops at its next look at `seconds_left`.
        """
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(work(self))
            except BaseException as error:  # noqa: BLE001 (raised again in the caller's thread)
                outcome.set_exception(error)

        left = self.seconds_left()
        worker = threading.Thread(target=run, name=self.label, daemon=True)
        worker.start()
        worker.join(left)
        if not outcome.done():
            raise self._overdue()
        return outcome.result()

    def as_csv(self, header: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
        """Typed rows in a form that the reader takes back without loss."""
        out = io.StringIO()
        writer = csv.writer(out, quoting=csv.QUOTE_ALL)
        size = writer.writerow(header)
        for row in rows:
            size += writer.writerow(map(as_cell, row))
            check_limit(self.label, "bytes", size)
        return out.getvalue().encode()

    def _overdue(self) -> DataError:
        return DataError(
            f"{self.label} did not finish in {self.total_seconds:g} seconds. "
            "If it is merely slow, raise total_seconds among its options."
        )

    def _seconds(self, option: str, default: float) -> float:
        try:
            seconds = float(self.settings.options.get(option, default))
        except ValueError:
            seconds = math.nan
        if not 0 <= seconds <= 1e6:
            raise self.needs(f"a number of seconds for options.{option}")
        return seconds
