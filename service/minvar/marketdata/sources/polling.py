"""One poll of one source: what is asked for, how long and how often to try, and what came."""

import csv
import io
import math
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import TypeVar

import numpy as np

from minvar.errors import DataError, SettingsError
from minvar.formats import counted
from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.readers.cells import as_cell, quoted_list
from minvar.marketdata.readers.sheets import check_limit
from minvar.marketdata.table import MarketTable
from minvar.settings import SourceSettings

# Free feeds run this far behind, and a bar from an open market is not a close.
_DELAY = timedelta(minutes=16)

_T = TypeVar("_T")


class TransientError(DataError):
    """A fault that may be gone at the next try."""

    def __init__(self, message: str, wait_seconds: float = 0) -> None:
        super().__init__(message)
        self.wait_seconds = wait_seconds


@dataclass(frozen=True)
class Poll:
    """A source's settings and the days wanted, with one deadline for all its requests."""

    name: str
    settings: SourceSettings
    since: date | None
    """The first day wanted, or None for all that there is."""
    now: datetime
    credentials: Mapping[str, str] = field(repr=False)
    optional: frozenset[str] = frozenset()
    """Symbols that the source may not know: those that are gone, and their successors."""
    known_units: frozenset[str] = frozenset()
    """Symbols whose currency is on record."""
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
        """The error for a setting that is missing or wrong."""
        return SettingsError(f"Source {self.name} needs {what}. Set it in [sources.{self.name}].")

    def moment(self) -> datetime:
        """`now` is when the poll began. This has moved on since."""
        return self.now + timedelta(seconds=time.monotonic() - self.started)

    def seconds_left(self) -> float:
        """Until the deadline. Raises DataError once it has passed."""
        left = self.started + self.total_seconds - time.monotonic()
        if left <= 0:
            raise self._overdue()
        return left

    def for_extras(self) -> "Poll":
        """For requests that the poll can do without: one try each, in half of the time left."""
        options = self.settings.options | {"total_seconds": str(self.seconds_left() / 2)}
        settings = self.settings.model_copy(update={"retries": 0, "options": options})
        return replace(self, settings=settings, now=self.moment(), started=time.monotonic())

    def says_yes(self, option: str) -> bool:
        """Whether an option that is on by default still is."""
        answer = self.settings.options.get(option, "yes")
        if answer not in ("yes", "no"):
            raise self.needs(f"yes or no for options.{option}")
        return answer == "yes"

    def timeout(self) -> float:
        """Seconds that the next request may take."""
        return min(self.settings.timeout_seconds, self.seconds_left())

    def retrying(self, attempt: Callable[[], _T]) -> _T:
        """Try again after a TransientError, with waits that double."""
        pause, tries = self._seconds("retry_wait_seconds", 1), 1
        while True:
            try:
                return attempt()
            except TransientError as error:
                wait = max(error.wait_seconds, pause * 2 ** (tries - 1))
                if tries > self.settings.retries or wait >= self.seconds_left():
                    raise DataError(
                        f"{error} (tried {counted(tries, 'time')}). "
                        f"If this lasts, check [sources.{self.name}] and the other side."
                    ) from None
            time.sleep(wait)
            tries += 1

    def within_total_time(self, work: Callable[["Poll"], _T]) -> _T:
        """Name look-ups, drivers and yfinance cannot be interrupted, so they get a thread.

        One that is left behind stops at its next look at `seconds_left`.
        """
        outcome: Future[_T] = Future()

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


def last_finished_day(poll: Poll, usual: str = "XNYS") -> date:
    """On the source's `calendar` option, or else on the `usual` exchange."""
    return get_calendar(poll.settings.options.get("calendar", usual)).last_closed(poll.now - _DELAY)


def described(poll: Poll, table: MarketTable, vendor: str, content: str) -> MarketTable:
    """The table with the vendor's name, and a note of the symbols that got no price."""
    notes = [f"{vendor}'s daily bars: {content}"]
    if absent := _absent_symbols(poll, table):
        notes.append(f"no prices came for {quoted_list(absent)}")
    return replace(table, source=f"{poll.label} ({vendor})", understood=tuple(notes))


def _absent_symbols(poll: Poll, table: MarketTable) -> list[str]:
    _, columns = np.nonzero(table.matrices["closes"] > 0)
    present = {table.symbols[column] for column in np.unique(columns)}
    return [symbol for symbol in poll.symbols if symbol not in present]
