"""Stored data on a portfolio's trading days, with what is doubtful or missing set aside."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.estimation.types import Matrix
from minvar.formats import counted, listed
from minvar.marketdata.calendar import Calendar, Days, get_calendar
from minvar.marketdata.cells import (
    LONGEST_HALT,
    Mask,
    Qualities,
    Quality,
    has_row,
    is_quarantined,
    is_usable,
    usable_closes,
)
from minvar.marketdata.panel import Panel


@dataclass(frozen=True)
class SetAside:
    """Returns of one symbol that were not used, for one cause."""

    symbol: str
    cause: str
    days: int
    first_day: date
    last_day: date

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "SetAside":
        days = (date.fromisoformat(stored[key]) for key in ("first_day", "last_day"))
        return cls(stored["symbol"], stored["cause"], stored["days"], *days)


def describe_set_aside(entries: Sequence[SetAside]) -> str:
    """How many returns were set aside, and which. Symbols that lack the same days go together."""
    alike = defaultdict(list)
    for one in sorted(entries, key=lambda entry: -entry.days):
        span = f"{one.days:,} days from {one.first_day} to " if one.days > 1 else ""
        alike[f"{one.cause}, {span}{one.last_day}"].append(one.symbol)
    groups = [f"{listed(symbols, most=3)} ({when})" for when, symbols in alike.items()]
    total = counted(sum(entry.days for entry in entries), "doubtful or missing return")
    return f"Set aside {total}: {listed(groups)}."


def tally_set_aside(cells: Iterable[tuple[date, str, str]]) -> list[SetAside]:
    """From each cell's day, symbol and cause, oldest first."""
    days: dict[tuple[str, str], list[date]] = defaultdict(list)
    for day, symbol, cause in cells:
        days[symbol, cause].append(day)
    return [SetAside(*key, len(its), its[0], its[-1]) for key, its in sorted(days.items())]


@dataclass(frozen=True)
class StoredHistory:
    """The returns of some symbols on the sessions of one calendar, read as they are sliced.

    NaN is a return that is not known. On a holiday of its own exchange a symbol's return is 0, and
    one on a day when only its own exchange is open is compounded into the next session's.
    """

    panel: Panel
    symbols: Sequence[str]
    sessions: Days
    calendar: Calendar
    zero_halts: bool = False
    """Take the zeros with which ingest bridges a short halt for returns."""

    def __len__(self) -> int:
        return len(self.sessions)

    def __getitem__(self, rows: slice, /) -> Matrix:
        days = self.sessions[rows]
        quality = self.panel.cells(self.symbols, days, "quality")
        returns = self._known(days, quality)
        if self._foreign:
            returns[self.holidays(days) & ~has_row(quality) & self.listed(days)] = 0
        if len(days):
            self._compound_skipped(returns, days, self.sessions[: rows.indices(len(self))[0]][-1:])
        return returns

    def listed(self, days: Days) -> Mask:
        """Shape (days, symbols): from each symbol's first return on."""
        firsts = [self.panel.first_return_day(symbol) for symbol in self.symbols]
        return np.asarray(days[:, None] >= np.array(firsts, "datetime64[D]"))

    def holidays(self, days: Days) -> Mask:
        """Shape (days, symbols): where the symbol's own exchange is shut."""
        shut = np.zeros((len(days), len(self.symbols)), bool)
        for name, columns in self._foreign.items() if len(days) else ():
            own = get_calendar(name, self.calendar.closure_setting)
            shut[:, columns] = ~np.isin(days, own.sessions(days[0].item(), days[-1].item()))[
                :, None
            ]
        return shut

    def priced(self, days: Days) -> Mask:
        """Where the day's close can be trusted, or in a feed without closes, its return.

        On a holiday, that of the symbol's last session counts.
        """
        cells = self.panel.cells(self.symbols, days)
        quality = cells["quality"]
        returned = is_usable(quality) & (quality != Quality.BRIDGED.value)
        priced: Mask = returned | ~np.isnan(usable_closes(cells))
        for row, shut in enumerate(self.holidays(days)[1:] if self._foreign else (), start=1):
            priced[row] |= shut & priced[row - 1]
        return priced

    def ended(self, days: Days) -> Mask:
        """Where a symbol is delisted, or has had no row for longer than a halt lasts."""
        elapsed = np.cumsum(~self.holidays(days), axis=0)
        present = has_row(self.panel.cells(self.symbols, days, "quality"))
        ended: Mask = np.greater(elapsed - np.maximum.accumulate(elapsed * present), LONGEST_HALT)
        delisted = self.panel.delistings(date.max)
        lasts = [delisted[symbol].day if symbol in delisted else None for symbol in self.symbols]
        ended |= days[:, None] >= np.array(lasts, "datetime64[D]")
        return ended

    def set_aside(self, rows: slice) -> list[tuple[date, str, str]]:
        """The day, symbol and cause of each unknown return since the symbol's listing."""
        days = self.sessions[rows]
        unknown = np.isnan(self[rows])
        if not unknown.any():
            return []
        quality = self.panel.cells(self.symbols, days, "quality")
        return [
            (days[row].item(), self.symbols[column], _cause(Quality(quality[row, column])))
            for row, column in np.argwhere(unknown & self.listed(days)).tolist()
        ]

    @cached_property
    def _foreign(self) -> dict[str, list[int]]:
        """The columns of each calendar other than this history's."""
        columns = defaultdict(list)
        for column, symbol in enumerate(self.symbols):
            columns[self.panel.calendars.get(symbol, self.calendar.name)].append(column)
        return {name: its for name, its in columns.items() if name != self.calendar.name}

    def _known(self, days: Days, quality: Qualities) -> Matrix:
        returns: Matrix = self.panel.cells(self.symbols, days, "simple_return")
        returns[~is_usable(quality)] = np.nan
        if not self.zero_halts:
            returns[quality == Quality.BRIDGED.value] = np.nan
        return returns

    def _compound_skipped(self, returns: Matrix, days: Days, eve: Days) -> None:
        span = np.arange(eve[0] + 1 if len(eve) else days[0], days[-1])
        skipped = np.setdiff1d(span, days, assume_unique=True)
        quality = self.panel.cells(self.symbols, skipped, "quality")
        if (moved := is_usable(quality) | is_quarantined(quality)).any():
            growth = np.where(moved, 1 + self._known(skipped, quality), 1)
            for row, factors in zip(np.searchsorted(days, skipped), growth, strict=True):
                returns[row] = np.where(
                    factors == 1, returns[row], (1 + returns[row]) * factors - 1
                )


def _cause(quality: Quality) -> str:
    if quality is Quality.BRIDGED:
        return "halt"
    return quality.label if quality > Quality.GOOD else "missing"


@dataclass(frozen=True)
class Market:
    """Returns as arrays: all of a backtest's, or a live portfolio's newest."""

    returns: Matrix
    """Simple returns, shape (n, p), oldest first. NaN where one is not known."""
    symbols: Sequence[str]
    """Sorted."""
    labels: NDArray[Any]
    """What each row is called: as a rule its day, as datetime64[D]."""
    first_rows: NDArray[np.intp]
    """Shape (p,): the row of each symbol's first return, negative if it came before these."""
    priced: Mask
    """Shape (n, p): the day's price can be trusted."""
    ended: Mask
    """Shape (n, p): the symbol's data has stopped, for longer than a halt lasts."""

    @classmethod
    def of_returns(cls, returns: Matrix, symbols: Sequence[str], labels: NDArray[Any]) -> "Market":
        """Where nothing is known but the returns themselves."""
        known = ~np.isnan(returns)
        if known.all():
            return cls(returns, symbols, labels, np.zeros(len(symbols), np.intp), known, ~known)
        elapsed = np.arange(1, len(returns) + 1)[:, None]
        ended = elapsed - np.maximum.accumulate(elapsed * known) > LONGEST_HALT
        firsts = np.where(known.any(axis=0), known.argmax(axis=0), len(returns))
        return cls(returns, symbols, labels, firsts, known, ended)

    @classmethod
    def of_stored(cls, history: StoredHistory, rows: int | None = None) -> "Market":
        """The history's last `rows`, or all."""
        start = 0 if rows is None else max(0, len(history) - rows)
        days = history.sessions[start:]
        firsts = [history.panel.first_return_day(symbol) for symbol in history.symbols]
        # A symbol without returns has NaT, which sorts last.
        first_rows = np.searchsorted(history.sessions, np.array(firsts, "datetime64[D]")) - start
        priced, ended = history.priced(days), history.ended(days)
        return cls(history[start:], history.symbols, days, first_rows, priced, ended)

    @cached_property
    def complete(self) -> bool:
        return not np.isnan(self.returns).any()
