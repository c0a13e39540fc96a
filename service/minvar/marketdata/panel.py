"""All stored market data as it stood after one batch: the cells, and the corporate actions.

A panel never changes. A later batch gives a new one, which shares what the batch left alone.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from functools import cached_property, partial
from itertools import chain, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import (
    CELL,
    Cells,
    Positions,
    Quality,
    Rows,
    as_bytes,
    blank_cells,
    has_row,
    is_ruled,
    is_usable,
    runs,
    usable_closes,
)
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument

_BLOCK_DAYS = 64
_NEVER = np.iinfo(np.int64).max

ReadBlock = Callable[[Days], Rows]
"""Gives a batch's rows on the days of one block."""


@dataclass(frozen=True)
class Quote:
    """A symbol's close, and the day that it is from."""

    day: date
    price: Decimal
    traded: bool
    """False for an adjusted price, which shares never changed hands at."""


@dataclass(frozen=True)
class ActionVersion:
    """An action as one batch gave it."""

    batch_id: int
    action: CorporateAction
    ruled: bool = False
    """An operator entered it."""
    restored: bool = False
    """A revert put it back. It is as much a ruling as it was before."""


@dataclass(frozen=True)
class ActionLog:
    """The versions by day and symbol, oldest first. The newest holds."""

    by_day: Mapping[date, Mapping[str, tuple[ActionVersion, ...]]] = field(default_factory=dict)
    days: Sequence[date] = ()
    log: tuple[ActionVersion, ...] = ()
    ever_reorganised: frozenset[tuple[date, str]] = frozenset()

    def extended(self, versions: Sequence[ActionVersion]) -> "ActionLog":
        """A copy that ends with these versions."""
        if not versions:
            return self
        touched = {v.action.day: dict(self.by_day.get(v.action.day, {})) for v in versions}
        for version in versions:
            of_day, symbol = touched[version.action.day], version.action.symbol
            earlier = of_day.get(symbol, ())
            if version.restored:
                ruled = [old.ruled for old in earlier if old.action == version.action]
                # A revert that leaves the action as it is undoes, or redoes, its confirmation.
                same = [old.action for old in earlier[-1:]] == [version.action]
                version = replace(version, ruled=any(ruled[-1:]) != same)
            of_day[symbol] = (*earlier, version)
        by_day = {**self.by_day, **touched}
        ended = {(v.action.day, v.action.symbol) for v in versions if v.action.reorganises}
        return ActionLog(
            by_day, sorted(by_day), (*self.log, *versions), self.ever_reorganised | ended
        )

    def versions(self, symbol: str, day: date) -> tuple[ActionVersion, ...]:
        """Of one ex-date, oldest first."""
        return self.by_day.get(day, {}).get(symbol, ())

    def on(self, symbol: str, day: date) -> CorporateAction:
        """The action in force, or one that does nothing."""
        versions = self.versions(symbol, day)
        return versions[-1].action if versions else CorporateAction(symbol, day)

    def is_ruled(self, action: CorporateAction) -> bool:
        """Whether just this action holds, on an operator's word."""
        newest = self.versions(action.symbol, action.day)[-1:]
        return any(version.ruled and version.action == action for version in newest)

    def is_confirmed(self, symbol: str, day: date, part: str, value: object) -> bool:
        """Whether an operator gave a part of the action this value, or repeated the whole.

        A ruling on another part, such as a rename on the same day, is no word on this one.
        """
        former, confirmed = CorporateAction(symbol, day), False
        for version in self.versions(symbol, day):
            if version.action == former or getattr(version.action, part) != getattr(former, part):
                confirmed = version.ruled
            former = version.action
        return confirmed and getattr(former, part) == value

    def since(self, batch_id: int) -> Sequence[ActionVersion]:
        """The versions in later batches."""
        return self.log[bisect_right(self.log, batch_id, key=lambda version: version.batch_id) :]

    def between(
        self, after: date, through: date, symbols: Iterable[str] | None = None
    ) -> list[CorporateAction]:
        """Those in force with an ex-date in (`after`, `through`], by day and symbol."""
        wanted = None if symbols is None else set(symbols)
        return [
            self.on(symbol, day)
            for day in self.days[bisect_right(self.days, after) : bisect_right(self.days, through)]
            for symbol in sorted(self.by_day[day])
            if wanted is None or symbol in wanted
        ]

    def changed_since(self, batch_id: int) -> date | None:
        """The earliest ex-date of any version in later batches."""
        return min((version.action.day for version in self.since(batch_id)), default=None)

    def reorganised_since(self, batch_id: int) -> date | None:
        """The earliest day of any reorganisation that later batches record, change or withdraw."""
        keys = {(version.action.day, version.action.symbol) for version in self.since(batch_id)}
        return min((day for day, _ in keys & self.ever_reorganised), default=None)

    def reorganisations(self) -> list[CorporateAction]:
        """The delistings, mergers, spin-offs and renames that hold, by day."""
        newest = (self.on(symbol, day) for day, symbol in sorted(self.ever_reorganised))
        return [action for action in newest if action.reorganises]

    def delistings(self, through: date) -> dict[str, CorporateAction]:
        """Those in force up to that day, by symbol."""
        ends = (action for action in self.reorganisations() if action.payout is not None)
        return {action.symbol: action for action in ends if action.day <= through}


class _Unread:
    """A block whose newest rows are read when it is first looked at."""

    def __init__(self, below: "Cells | _Unread | None", write: Callable[[Cells], None], width: int):
        self._below: Cells | None = below._below if isinstance(below, _Unread) else below
        earlier = below._writes if isinstance(below, _Unread) else ()
        self._writes: tuple[Callable[[Cells], None], ...] = (*earlier, write)
        self._width = width

    @cached_property
    def cells(self) -> Cells:
        block = _widened(self._below, self._width)
        for write in self._writes:
            write(block)
        block.flags.writeable = False
        return block


@dataclass(frozen=True)
class _Blocks:
    """Blocks of 64 calendar days. A change copies the blocks it touches and shares the rest.

    A block is as wide as the list of symbols was when it was last written.
    """

    blocks: Mapping[int, Cells | _Unread] = field(default_factory=dict)
    scale: Vector | None = None
    """For each column, what its closes are multiplied by when they are read."""

    def get(self, number: int) -> Cells | None:
        """None for a block without rows."""
        block = self.blocks.get(number)
        return block.cells if isinstance(block, _Unread) else block

    def take(self, days: Days, columns: Positions, part: str | None = None) -> NDArray[Any]:
        """A copy of the cells, or of one field, on ascending days. Column −1 is blank."""
        blank = as_bytes(blank_cells(1)) if part is None else blank_cells(1)[part]
        taken = np.empty((len(days), len(columns)), blank.dtype)
        numbers, offsets = np.divmod(days.astype(np.int64), _BLOCK_DAYS)
        for number, rows in runs(numbers) if len(columns) else ():
            block = self.get(number)
            if block is None:
                taken[rows] = blank
                continue
            values = as_bytes(block) if part is None else block[part]
            taken[rows] = values[offsets[rows]].take(columns, axis=1, mode="clip")
            taken[rows, (columns < 0) | (columns >= block.shape[1])] = blank
        cells = taken.view(CELL) if part is None else taken
        if self.scale is not None and part in (None, "close"):
            closes: NDArray[Any] = cells if part else cells["close"]
            closes[:] = rescale(closes, self.scale[columns])
        return cells

    def put(self, days: Days, columns: Positions, cells: Cells, width: int) -> "_Blocks":
        """A copy with these cells set. `width` is the number of symbols by now."""
        offsets = days.view(np.int64) % _BLOCK_DAYS
        blocks, (order, touched) = dict(self.blocks), _by_block(days)
        for number, rows in touched:
            block, chosen = _widened(self.get(number), width), order[rows]
            block.put(offsets[chosen] * width + columns[chosen], cells.take(chosen))
            block.flags.writeable = False
            blocks[number] = block
        return _Blocks(blocks)

    def put_later(self, days: Days, read: ReadBlock, places: Mapping[str, int]) -> "_Blocks":
        """A copy in which `read` will give more cells of the blocks that have these days."""

        def write(number: int, block: Cells) -> None:
            span = _days_of(number)
            rows = read(span)
            columns = np.fromiter(map(places.__getitem__, rows.symbols), np.intp)[rows.columns]
            as_bytes(block)[(rows.days - span[0]).astype(np.intp), columns] = as_bytes(rows.cells)

        blocks = dict(self.blocks)
        for number in set((days.astype(np.int64) // _BLOCK_DAYS).tolist()):
            blocks[number] = _Unread(blocks.get(number), partial(write, number), len(places))
        return _Blocks(blocks)

    def spans_back_from(self, through: np.datetime64) -> Iterator[Days]:
        """The days of each block up to `through`, newest block first."""
        for number in sorted(self.blocks, reverse=True):
            days = _days_of(number)
            if days[0] <= through:
                yield days[days <= through]


@dataclass(frozen=True, eq=False)
class Panel:
    """The newest row of each cell. `sessions` is always ascending, as Calendar gives it."""

    batch_id: int = 0
    action_log: ActionLog = field(default_factory=ActionLog)
    overruled: Mapping[tuple[str, date], Cells] = field(default_factory=dict)
    """The cells on which an operator ruled, as they were before."""
    calendars: Mapping[str, str] = field(default_factory=dict)
    """The calendar by which each symbol's rows were last ingested."""
    instrument_log: tuple[tuple[date, Instrument], ...] = ()
    """Facts about instruments, oldest first, each with the day whose ticker it uses."""
    _blocks: _Blocks = field(default_factory=_Blocks)
    _columns: Mapping[str, int] = field(default_factory=dict)
    _emptied: frozenset[str] = frozenset()
    """Symbols that a revert left without a row."""
    _first_returns: Mapping[str, date] = field(default_factory=dict)
    _earliest_by_batch: tuple[tuple[int, date], ...] = ()
    _last_traded: NDArray[np.int32] = field(default_factory=lambda: np.zeros((2, 0), np.int32))
    """For each batch in turn and each of its symbols: the column, and the last traded day."""

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        """Those with any row, sorted."""
        return tuple(sorted(self._columns.keys() - self._emptied))

    @cached_property
    def first_day(self) -> date | None:
        """The first day with any return."""
        return min(self._first_returns.values(), default=None)

    @cached_property
    def last_day(self) -> date | None:
        """The newest trading day with any row."""
        return self.newest_day((), date.max)

    def has_symbol(self, symbol: str) -> bool:
        """Whether it has, or once had, a row."""
        return symbol in self._columns

    def first_return_day(self, symbol: str) -> date | None:
        """The first day with a return, usable or not."""
        return self._first_returns.get(symbol)

    def once_newest(self, symbol: str) -> Days:
        """The days whose close was traded, and the symbol's newest, when it was stored.

        No later split can have been in such a close, whatever has been made of it since.
        """
        columns, days = self._last_traded
        days = days[columns == self._columns.get(symbol, -1)]
        return np.maximum.accumulate(days).astype("datetime64[D]")

    def newest_day(self, symbols: Sequence[str], through: date) -> date | None:
        """The newest trading day on which any of the symbols has a row, usable or not."""
        for days in self._blocks.spans_back_from(np.datetime64(through)):
            found = days[has_row(self.cells(symbols or self.symbols, days, "quality")).any(axis=1)]
            if len(found):
                newest: date = found[-1].item()
                return newest
        return None

    def cells(self, symbols: Sequence[str], days: Days, part: str | None = None) -> NDArray[Any]:
        """Whole cells or one of their fields, usable or not, with shape (days, symbols)."""
        return self._blocks.take(days, self._places(symbols), part)

    def stored_days(self) -> Days:
        """Ascending calendar days, among which is every day that has a row."""
        spans = list(self._blocks.spans_back_from(np.datetime64(date.max)))
        return np.concatenate([np.array([], "datetime64[D]"), *reversed(spans)])

    def returns(self, symbols: Sequence[str], sessions: Days) -> Matrix:
        """NaN where there is no usable return."""
        values: Matrix = self.cells(symbols, sessions, "simple_return")
        values[~is_usable(self.cells(symbols, sessions, "quality"))] = np.nan
        return values

    def closes(self, symbols: Sequence[str], sessions: Days) -> Matrix:
        """NaN where there is no usable close."""
        return usable_closes(self.cells(symbols, sessions))

    def bridged(self, symbols: Sequence[str], sessions: Days) -> dict[str, int]:
        """How many of the sessions were bridged halts, for each symbol that has any."""
        counts = (self.cells(symbols, sessions, "quality") == Quality.BRIDGED.value).sum(axis=0)
        return {symbol: int(n) for symbol, n in zip(symbols, counts, strict=True) if n}

    def quotes(self, symbols: Sequence[str], day: date) -> dict[str, Quote]:
        """Each symbol's last usable close on or before `day`, if it has one."""
        found: dict[str, Quote] = {}
        wanted = [symbol for symbol in symbols if self.has_symbol(symbol)]
        # Most symbols have a close on the day itself, which spares reading the days before.
        that_day = np.array([day], "datetime64[D]")
        for days in chain([that_day], self._blocks.spans_back_from(that_day[0])):
            if not wanted:
                break
            cells = self.cells(wanted, days)
            priced = ~np.isnan(usable_closes(cells))
            columns = np.flatnonzero(priced.any(axis=0))
            rows = len(days) - 1 - priced[::-1].argmax(axis=0)[columns]
            last = cells[rows, columns][["close", "traded"]].tolist()
            for column, on, (close, traded) in zip(
                columns.tolist(), days[rows].tolist(), last, strict=True
            ):
                found[wanted[column]] = Quote(on, Decimal(repr(close)), traded)
            wanted = [symbol for symbol in wanted if symbol not in found]
        return found

    def changed_since(self, batch_id: int) -> date | None:
        """The earliest day of any observation in later batches."""
        start = bisect_right(self._earliest_by_batch, (batch_id, date.max))
        return min((day for _, day in self._earliest_by_batch[start:]), default=None)

    def actions(
        self, after: date, through: date, symbols: Iterable[str] | None = None
    ) -> list[CorporateAction]:
        """By day. One that was withdrawn remains, with a ratio of 1 and no dividend."""
        return self.action_log.between(after, through, symbols)

    def actions_changed_since(self, batch_id: int) -> date | None:
        """The earliest ex-date of any action in later batches."""
        return self.action_log.changed_since(batch_id)

    def delistings(self, through: date) -> dict[str, CorporateAction]:
        """Those in force up to that day, by symbol."""
        return self.action_log.delistings(through)

    def with_actions(self, batch_id: int, versions: Sequence[ActionVersion]) -> "Panel":
        """A later snapshot, as of `batch_id`, with these actions on record."""
        return replace(self, batch_id=batch_id, action_log=self.action_log.extended(versions))

    def with_instruments(self, facts: Sequence[tuple[date, Instrument]]) -> "Panel":
        """With these facts at the end of the log."""
        return replace(self, instrument_log=(*self.instrument_log, *facts)) if facts else self

    def rescaled(self, factors: Mapping[str, Decimal]) -> "Panel":
        """For reading only: with these symbols' closes, cash amounts and ticks multiplied."""
        scale = np.array([*(float(factors.get(symbol, 1)) for symbol in self._columns), 1.0])
        versions = [
            replace(version, action=version.action.scaled(factor))
            if (factor := factors.get(version.action.symbol))
            else version
            for version in self.action_log.log
        ]
        facts = tuple(
            (day, replace(one, tick=one.tick * factors.get(one.symbol, 1)) if one.tick else one)
            for day, one in self.instrument_log
        )
        return replace(
            self,
            action_log=ActionLog().extended(versions),
            instrument_log=facts,
            _blocks=replace(self._blocks, scale=scale),
        )

    def with_calendars(self, calendars: Mapping[str, str]) -> "Panel":
        """With these symbols on the calendars of these names."""
        return replace(self, calendars={**self.calendars, **calendars})

    def with_rows(
        self, rows: Rows, batch_ids: NDArray[np.int64], unread: ReadBlock | None = None
    ) -> "Panel":
        """A later snapshot, from the rows of later batches in their order. This one stays.

        With `unread`, they are the `outline` of one batch, and it gives all rows when needed.
        """
        if not len(rows):
            return self
        known = dict(self._columns)
        places = np.array([known.setdefault(symbol, len(known)) for symbol in rows.symbols])
        starts = np.flatnonzero(np.diff(batch_ids, prepend=-1))
        earliest = np.minimum.reduceat(rows.days, starts).tolist()
        by_batch = zip(batch_ids[starts].tolist(), earliest, strict=True)
        later = replace(
            self,
            batch_id=max(self.batch_id, int(batch_ids[-1])),
            overruled=self._overruled_after(rows),
            _blocks=self._blocks.put_later(rows.days, unread, known)
            if unread
            else self._blocks.put(rows.days, places[rows.columns], rows.cells, len(known)),
            _columns=known,
            _emptied=self._emptied.difference(rows.symbols[c] for c in np.unique(rows.columns))
            if self._emptied
            else self._emptied,
            _first_returns=self._first_returns_after(rows),
            _earliest_by_batch=(*self._earliest_by_batch, *by_batch),
            _last_traded=np.hstack([self._last_traded, _last_traded(rows, starts, places)]),
        )
        return later._without_removed(rows)

    def fully_read(self) -> "Panel":
        """The same, with nothing left to be read later."""
        blocks = {
            number: block.cells if isinstance(block, _Unread) else block
            for number, block in self._blocks.blocks.items()
        }
        return replace(self, _blocks=replace(self._blocks, blocks=blocks))

    def with_next_rows(self, rows: Rows) -> "Panel":
        """As if the rows had been stored as the next batch."""
        return self.with_rows(rows, np.full(len(rows), self.batch_id + 1))

    def _without_removed(self, rows: Rows) -> "Panel":
        """Look again at the symbols whose first return, or last row, may just have gone."""
        blank = rows[np.flatnonzero(np.isnan(rows.cells["simple_return"]))]
        firsts = np.array([self._first_returns.get(s) for s in rows.symbols], "datetime64[D]")
        quality = blank.cells["quality"]
        removed = (quality == Quality.ABSENT.value) | (
            has_row(quality) & (blank.days == firsts[blank.columns])
        )
        if not removed.any():
            return self
        symbols = [rows.symbols[column] for column in np.unique(blank.columns[removed])]
        days = self.stored_days()
        first_returns, emptied = dict(self._first_returns), set(self._emptied)
        for symbol, cells in zip(symbols, self.cells(symbols, days).T, strict=True):
            first_returns.pop(symbol, None)
            for day in days[has_row(cells["quality"]) & ~np.isnan(cells["simple_return"])][:1]:
                first_returns[symbol] = day.item()
            if not cells["quality"].any():
                emptied.add(symbol)
        calendars = {s: name for s, name in self.calendars.items() if s not in emptied}
        return replace(
            self, calendars=calendars, _emptied=frozenset(emptied), _first_returns=first_returns
        )

    def _places(self, symbols: Sequence[str]) -> Positions:
        return np.fromiter(map(self._columns.get, symbols, repeat(-1)), np.intp, len(symbols))

    def _first_returns_after(self, rows: Rows) -> dict[str, date]:
        counted = has_row(rows.cells["quality"]) & ~np.isnan(rows.cells["simple_return"])
        firsts = np.full(len(rows.symbols), _NEVER)
        np.minimum.at(firsts, rows.columns[counted], rows.days[counted].astype(np.int64))
        merged = dict(self._first_returns)
        found = np.flatnonzero(firsts != _NEVER)
        for column, day in zip(found, firsts[found].astype("datetime64[D]").tolist(), strict=True):
            merged[rows.symbols[column]] = min(day, merged.get(rows.symbols[column], day))
        return merged

    def _overruled_after(self, rows: Rows) -> Mapping[tuple[str, date], Cells]:
        ruled = is_ruled(rows.cells["quality"])
        if not ruled.any():
            return self.overruled
        keys = rows.days.astype(np.int64) * len(rows.symbols) + rows.columns
        overruled, former = dict(self.overruled), dict[tuple[str, date], Cells]()
        for row in np.flatnonzero(np.isin(keys, keys[ruled])):
            key = (rows.symbols[rows.columns[row]], rows.days[row].item())
            if ruled[row]:
                was = former.get(key, self.cells(key[:1], rows.days[row : row + 1])[0])
                overruled[key] = np.concatenate([overruled.get(key, was[:0]), was])
            former[key] = rows.cells[row : row + 1]
        return overruled


def outline(rows: Rows) -> Rows:
    """Those of a batch's rows from which `with_rows` learns all that it keeps beside the cells.

    The rows come by symbol and day. Outlines are stored, so this is a stored format.
    """
    cells = rows.cells
    blank = np.isnan(cells["simple_return"])
    kept = blank | is_ruled(cells["quality"])
    every, counted = np.arange(len(rows)), np.flatnonzero(has_row(cells["quality"]) & ~blank)
    # Of each symbol: its first row, its first return and its last traded close.
    for places in (every, counted, np.flatnonzero(cells["traded"])[::-1]):
        kept[places[np.flatnonzero(np.diff(rows.columns[places], prepend=-1))]] = True
    # And a row of each block.
    order, blocks = _by_block(rows.days)
    kept[[order[run.start] for _, run in blocks]] = True
    return rows[np.flatnonzero(kept)]


def split_by_block(rows: Rows) -> Iterator[tuple[Days, Rows]]:
    """The days of each block that has any of the rows, and these in their order."""
    order, blocks = _by_block(rows.days)
    return ((_days_of(number), rows[order[run]]) for number, run in blocks)


def rescale(amounts: Matrix, factors: Vector) -> Matrix:
    """Each column times its factor. Rounded, as 601.66 × 0.01 is not 6.0166 in floating point."""
    return np.where(factors == 1, amounts, np.round(amounts * factors, 10))


def _last_traded(rows: Rows, starts: Positions, places: Positions) -> NDArray[np.int32]:
    """As `Panel._last_traded`, of batches that begin at these rows."""
    traded = np.flatnonzero(rows.cells["traded"])
    batches = np.searchsorted(starts, traded, "right") - 1
    never = np.iinfo(np.int32).min
    lasts = np.full(len(starts) * len(places), never, np.int32)
    days = rows.days[traded].astype(np.int32)
    np.maximum.at(lasts, batches * len(places) + rows.columns[traded], days)
    found = np.flatnonzero(lasts != never)
    return np.array([places[found % len(places)], lasts[found]], np.int32)


def _days_of(block: int) -> Days:
    return np.arange(block * _BLOCK_DAYS, (block + 1) * _BLOCK_DAYS).astype("datetime64[D]")


def _by_block(days: Days) -> tuple[Positions, Iterator[tuple[int, slice]]]:
    """The order that brings the days of a block together, and where each block lies in it."""
    numbers = days.astype(np.int32) // _BLOCK_DAYS
    # numpy sorts short integers in linear time.
    order = np.argsort(numbers.astype(np.int16), kind="stable")
    return order, runs(numbers[order])


def _widened(block: Cells | None, width: int) -> Cells:
    """A copy that can be written."""
    wider = blank_cells(_BLOCK_DAYS, width)
    if block is not None:
        as_bytes(wider)[:, : block.shape[1]] = as_bytes(block)
    return wider
