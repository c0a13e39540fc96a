"""Which calendar a table's dates follow.

A symbol's misfit with a calendar is the number of closed days on which it moves, plus the number
of its gaps that hold a trading day. A halt is one gap however long it lasts, and a price carried
over a holiday is no move.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, date, time, tzinfo

import numpy as np
from numpy.typing import NDArray

from minvar.errors import DataError
from minvar.formats import counted, listed
from minvar.marketdata import exchanges
from minvar.marketdata.calendar import (
    PLAIN_WEEKS,
    Calendar,
    Closure,
    Days,
    OwnDays,
    joint_name,
    time_zone,
)
from minvar.marketdata.cells import Mask
from minvar.marketdata.panel import Panel
from minvar.marketdata.table import MarketTable

OTHER_CALENDAR = "Name its calendar with --calendar: an exchange's ISO code, weekdays or 24/7."
_WEEKLY = 4
# Vendors' files have this many stray or missing days without meaning anything by it.
_FEW_DAYS = 3
_RECENT = np.timedelta64(5 * 365, "D")
# No market's holidays last longer, so a longer gap is missing data.
_LONGEST_HOLIDAYS = 21
_DAYTIME = time(7), time(21)


def calendar_of(panel: Panel, symbols: Iterable[str], default: str) -> str:
    """The calendar, perhaps joint, by which the symbols are stored. `default` if none is."""
    names = {panel.calendars[symbol] for symbol in symbols if symbol in panel.calendars}
    return joint_name(names or [default])


def choose_calendars(
    table: MarketTable, preferred: Calendar, stored: Mapping[str, str]
) -> dict[str, str]:
    """Each symbol's calendar: the one it is `stored` by, or else the one that its dates fit."""
    chosen = {symbol: stored[symbol] for symbol in table.symbols if symbol in stored}
    new = {symbol: column for column, symbol in enumerate(table.symbols) if symbol not in chosen}
    if not new:
        return chosen
    own = [member.name for member in preferred.members]
    if not table.filled_rows.any():
        return dict.fromkeys(new, own[0]) | chosen
    fit = _Fit(table, preferred.closure_setting)
    known = [*own, *sorted(set(stored.values()))]
    firsts = {symbol: fit.first_choice(column, own, known) for symbol, column in new.items()}
    # Symbols that come together, with the same suffix or none, mostly trade together. Stored
    # ones know best, and then those with the longest history.
    votes = defaultdict[str | None, Counter[str]](Counter)
    for symbol, name in (chosen | firsts).items():
        weight = int(fit.rows[new[symbol]]) if symbol in new else int(fit.rows.sum())
        votes[exchanges.suggested_by(symbol)][name] += weight
    for symbol, first in firsts.items():
        hint = exchanges.suggested_by(symbol)
        usual = [hint] if hint and hint in known else []
        usual += [name for name, _ in votes[hint].most_common()]
        chosen[symbol] = fit.second_choice(new[symbol], first, usual)
    return chosen


def choose_members(
    table: MarketTable, calendar: Calendar, stored: Mapping[str, str]
) -> dict[str, str]:
    """Each symbol's own calendar among the members of one that the user named."""
    names = [member.name for member in calendar.members]
    chosen = dict.fromkeys(table.symbols, names[0])
    if len(names) > 1 and table.filled_rows.any():
        fit = _Fit(table, calendar.closure_setting)
        chosen = {symbol: fit.best(column, names) for column, symbol in enumerate(table.symbols)}
    return chosen | {symbol: stored[symbol] for symbol in chosen if stored.get(symbol) in names}


@dataclass(frozen=True)
class _Score:
    """How each symbol of a table fits one calendar."""

    moves: NDArray[np.int64]
    """On closed days."""
    gaps: NDArray[np.int64]
    cost: NDArray[np.float64]
    """The misfit, with a little for unchanged prices on open days. Infinite if out of question."""


class _Fit:
    """The last five years of each symbol, held against any calendar."""

    def __init__(self, table: MarketTable, closures: tuple[Closure, ...]) -> None:
        self._symbols, self._closures = table.symbols, closures
        self._scores: dict[str, _Score] = {}
        present = table.filled
        lasts = table.days[len(present) - 1 - present[::-1].argmax(axis=0)]
        present &= table.days[:, None] > lasts - _RECENT
        first_row = int(present.any(axis=1).argmax())
        self._table = table.between(table.days[first_row].item(), None)
        present = present[first_row:]
        self._moving = _moving(self._table) & present
        self._still = present & ~self._moving
        self.rows = present.sum(axis=0)
        self._liveliness = self._moving.sum(axis=0) / np.maximum(self.rows, 1)
        self._ends = present.argmax(axis=0), len(present) - 1 - present[::-1].argmax(axis=0)
        columns, rows = np.nonzero(present.T)
        apart = (np.diff(columns) == 0) & (np.diff(self._table.days[rows].view(np.int64)) > 1)
        self._gaps = columns[1:][apart], rows[:-1][apart], rows[1:][apart]

    def first_choice(self, column: int, preferred: Sequence[str], known: Sequence[str]) -> str:
        """By this symbol's dates and suffix alone."""
        own = self.best(column, preferred)
        hint = exchanges.suggested_by(self._symbols[column])
        if hint and self._misfit(hint, column) < self._misfit(own, column):
            # A suffix may mean something else, as in BRK.A, so the dates must bear it out.
            own = hint if np.isfinite(self._score(hint).cost[column]) else own
        score = self._score(own)
        # Gaps alone take no symbol from an exchange: they may be halts.
        is_doubtful = own in PLAIN_WEEKS or score.moves[column] > 0
        if not is_doubtful or self._misfit(own, column) <= _FEW_DAYS:
            return own
        best = self.best(column, [*PLAIN_WEEKS, *exchanges.stock_exchanges()])
        options = [own, *([hint] if hint else []), *known, best]
        return next(name for name in options if self._rivals(name, best, column))

    def best(self, column: int, names: Sequence[str]) -> str:
        """Of equals, the one that the suffix suggests (New York for none), or else the first."""
        hint = exchanges.suggested_by(self._symbols[column]) or "XNYS"
        return min(names, key=lambda name: (self._score(name).cost[column], name != hint))

    def second_choice(self, column: int, first: str, usual: Sequence[str]) -> str:
        """The first of the `usual` that fits about as well and loses the fewest moves."""
        rivals = [name for name in usual if self._rivals(name, first, column)]
        return min(rivals, key=lambda name: self._score(name).moves[column])

    def _rivals(self, name: str, other: str, column: int) -> bool:
        """The first calendar fits as well as the other, but for a few days."""
        return bool(self._score(name).cost[column] <= self._score(other).cost[column] + _FEW_DAYS)

    def _misfit(self, name: str, column: int) -> int:
        score = self._score(name)
        return int(score.moves[column] + score.gaps[column])

    def _score(self, name: str) -> _Score:
        if name not in self._scores:
            readings = [self._table.days]
            if self._table.instants is not None and "+" not in name:
                readings.append(_local_days(self._table, time_zone(name)))
            scores = [self._score_days(name, days) for days in readings]
            self._scores[name] = min(scores, key=lambda score: score.moves.sum())
        return self._scores[name]

    def _score_days(self, name: str, days: Days) -> _Score:
        span = np.arange(days.min(), days.max() + 1)
        places = np.searchsorted(span, days)
        is_open = self._open_days(name, span)
        is_holiday = np.is_busday(span) & ~is_open
        opened, holidays = np.cumsum(is_open), np.cumsum(is_holiday)
        columns, before, after = self._gaps
        skips = opened[places[after] - 1] > opened[places[before]]
        gaps = np.bincount(columns[skips], minlength=len(self._symbols))
        moves = self._moving[~is_open[places]].sum(axis=0)
        # Where holidays are filled with the last price, unchanged prices are all that shows them.
        still = self._still[is_open[places]].sum(axis=0) * self._liveliness / 2
        unfit = moves > np.maximum(_FEW_DAYS, self.rows / 10)
        if name not in PLAIN_WEEKS:
            passed = holidays[places[self._ends[1]]] - holidays[places[self._ends[0]]]
            unfit |= self._moving[is_holiday[places]].sum(axis=0) > np.maximum(
                _FEW_DAYS, passed / 4
            )
        return _Score(moves, gaps, np.where(unfit, np.inf, moves + gaps + still))

    def _open_days(self, name: str, span: Days) -> Mask:
        is_open = np.zeros(len(span), bool)
        for member in (Calendar(part, self._closures) for part in name.split("+")):
            if member.name in PLAIN_WEEKS:
                usual = np.is_busday(span, weekmask=PLAIN_WEEKS[member.name])
            else:
                usual = exchanges.is_open(member.name, span)
            is_open |= usual & ~np.isin(span, np.array(member.closures, "datetime64[D]"))
        return is_open


def check_days(table: MarketTable, calendar: Calendar, *, extends_history: bool) -> None:
    """Refuse a table that is not daily, or that plainly follows another calendar."""
    days = table.days[table.filled_rows]
    if len(days) < 2:
        return
    sessions = calendar.sessions(days[0].item(), days[-1].item())
    spacing = np.median(np.diff(np.searchsorted(sessions, days)))
    # Scattered prices can mend a stored series. Scattered returns may each span a month.
    if spacing >= _WEEKLY and (table.returns is not None or not extends_history):
        raise DataError(
            f"{table.source} is not daily: its rows are about {spacing:.0f} trading days apart. "
            "minvar works on daily data, so use the daily edition of this file. To correct "
            "scattered days, give each its own file."
        )
    odd = np.setdiff1d(_moving_days(table), sessions)
    missing = np.setdiff1d(sessions, days)
    foreign = min(len(odd), len(missing)) > max(_FEW_DAYS, len(sessions) / 100)
    if not foreign and len(odd) <= max(_FEW_DAYS, len(days) / 10):
        return
    fitting = joint_name(choose_calendars(table, calendar, {}).values())
    if fitting != calendar.name:
        again = " --again" if extends_history else ""
        raise DataError(
            f"{table.source} does not follow the {calendar.name} calendar: it has moves on "
            f"{counted(len(odd), 'closed day')} ({listed(odd.tolist())}). Its dates fit "
            f"{fitting}, so give `--calendar {fitting}{again}`."
        )


def own_days(tables: Sequence[MarketTable], nearest: Calendar) -> OwnDays | None:
    """A calendar of the tables' days. None if `nearest` is right on all but 1% of them."""
    filled = np.unique(np.concatenate([table.days[table.filled_rows] for table in tables]))
    if len(filled) < 2:
        return None
    sessions = nearest.sessions(filled[0].item(), filled[-1].item())
    moving = np.concatenate([filled[:1], *map(_moving_days, tables)])
    days = np.union1d(moving, np.intersect1d(filled, sessions))
    # A hole in the data stays a hole, and so does a stretch of weekly rows.
    steps = np.diff(days.view(np.int64))
    weekly = np.pad(steps >= 7, 1)
    holes = (steps > _LONGEST_HOLIDAYS) | (weekly[1:-1] & (weekly[:-2] | weekly[2:]))
    days = np.union1d(days, sessions[np.append(holes, False)[np.searchsorted(days, sessions) - 1]])
    fits = len(np.setxor1d(days, sessions)) <= max(_FEW_DAYS, len(days) / 100)
    if fits and filled[0].item() >= (nearest.known_from or date.min):
        return None
    return OwnDays(days, nearest)


def on_exchange_days(table: MarketTable, calendar: Calendar) -> MarketTable:
    """With each row that is stamped in UTC on its day at the exchange.

    A stamp may also mark the end of the day in UTC. The reading that puts fewer rows on closed
    days is taken. If that does not tell, the stamps must be midnight or daytime at the exchange.
    """
    if table.instants is None or len(calendar.members) > 1:
        return table
    local = _local_days(table, calendar.zone)
    if not (shifted := local != table.days).any():
        return table
    sessions = calendar.sessions((table.days[0] - 1).item(), (table.days[-1] + 1).item())
    telling = _moving(table).any(axis=1) if len(table.days) > 1 else shifted
    as_written, as_local = ((telling & ~np.isin(d, sessions)).sum() for d in (table.days, local))
    if as_written < as_local:
        return table
    advice = "Write the dates as YYYY-MM-DD, without a time."
    if len(twice := local[1:][np.diff(local.view(np.int64)) < 1]):
        raise DataError(
            f"{table.source} has two rows that fall on {twice[0]} at {calendar.name}, as its "
            f"times are in UTC. {advice}"
        )
    for instant in table.instants[shifted].tolist() if as_written == as_local else ():
        there = instant.replace(tzinfo=UTC).astimezone(calendar.zone)
        if there.time() != time() and not _DAYTIME[0] <= there.time() <= _DAYTIME[1]:
            raise DataError(
                f"{table.source} has a row stamped {instant} UTC, which is {there:%Y-%m-%d %H:%M} "
                f"at {calendar.name}, so it may belong to either day. {advice}"
            )
    moved = dict(zip(table.days.tolist(), local.tolist(), strict=True))
    conflicts = tuple(replace(item, day=moved[item.day]) for item in table.conflicts)
    rows = counted(int(shifted.sum()), "row")
    note = f"Times are in UTC, so {rows} moved to the date at {calendar.name}."
    return replace(
        table, days=local, instants=None, conflicts=conflicts, notes=(*table.notes, note)
    )


def _local_days(table: MarketTable, zone: tzinfo) -> Days:
    days = [
        instant.replace(tzinfo=UTC).astimezone(zone).date() if instant else day
        for day, instant in table.stamps
    ]
    return np.array(days, "datetime64[D]")


def _moving(table: MarketTable) -> Mask:
    """Cells that do more than carry the last price over a holiday."""
    if table.returns is not None:
        return np.asarray(np.abs(table.returns) > 0)
    moving = np.zeros((len(table.days), len(table.symbols)), bool)
    for part in table.quoted:
        # Some vendors write a closed day as zero.
        priced = np.isfinite(part) & (part > 0)
        rows = np.maximum.accumulate(priced * np.arange(len(part), dtype=np.int32)[:, None])
        last = np.take_along_axis(part, rows[:-1], axis=0)
        moving[1:] |= priced[1:] & (last > 0) & (part[1:] != last)
    return moving


def _moving_days(table: MarketTable) -> Days:
    return table.days[_moving(table).any(axis=1)]
