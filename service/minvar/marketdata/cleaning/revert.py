"""Undoing batches: the data as it would stand had they never been stored.

A batch holds only the cells that it changed, and each row repeats whatever it left alone. So the
rows of the remaining batches are replayed, each giving just the close or return that was its own,
and the returns that had been worked out from closes are worked out again where those changed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.formats import listed
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.cells import (
    Cells,
    Mask,
    Positions,
    Quality,
    Rows,
    blank_cells,
    choose_cells,
    usable_closes,
)
from minvar.marketdata.cleaning.checks import judge
from minvar.marketdata.cleaning.incoming import IncomingData, open_rows
from minvar.marketdata.cleaning.joining import join
from minvar.marketdata.cleaning.update import Update, summarise
from minvar.marketdata.cleaning.window import (
    BILLION,
    AffectedWindow,
    Finding,
    Moves,
    any_in_row,
    at_rows,
    changed,
    is_observed,
    is_one_of,
    previous_rows,
    starts_return,
    unequal,
)
from minvar.marketdata.panel import ActionLog, ActionVersion, Panel
from minvar.trading.actions import PARTS, CorporateAction

_DAY_BITS = 23


@dataclass(frozen=True)
class Reversal:
    """All rows ever stored, and which batches count from now on."""

    rows: Rows
    batch_ids: NDArray[np.int64]
    """The batch of each row."""
    toggled: frozenset[int]
    """The batches that go out of force, or come back into it."""
    in_force: frozenset[int]
    """The files and rulings that remain. Reverts are not among them."""

    def symbols(self, log: ActionLog) -> list[str]:
        """Those with a row or an action in the toggled batches."""
        columns = np.unique(self.rows.columns[np.isin(self.batch_ids, list(self.toggled))])
        acted = {version.action.symbol for version in log.log if version.batch_id in self.toggled}
        return sorted(acted.union(self.rows.symbols[column] for column in columns))


def plan_revert(
    panel: Panel, calendar: Calendar, symbols: Sequence[str], reversal: Reversal
) -> Update:
    """The batch that brings some of `reversal.symbols`, all of this calendar, into that state."""
    past = _History(reversal, tuple(symbols), panel.action_log)
    actions = _restore_actions(panel.action_log, past.symbols, reversal)
    days = [*np.unique(past.days[past.toggled]).tolist(), *(action.day for action in actions)]
    last = panel.last_day or date(2000, 1, 1)
    span = min([last, *days]), max([last, *past.days[past.toggled].tolist()])
    window = AffectedWindow.around(panel, calendar, past.symbols, span, actions)

    touched = past.on_grid(past.toggled, window.sessions) >= 0
    for action in actions:
        row = np.searchsorted(window.sessions, np.datetime64(action.day))
        touched[row : row + 1, window.columns[action.symbol]] = True
    restored, source = past.replayed(window.sessions)
    reached = _reach(touched, restored)
    cells = choose_cells(reached, restored, window.stored)
    spanning = _drop_outdated_returns(window, past, cells, np.where(reached, source, -1))

    halted = reached & is_one_of(window.stored, Quality.BRIDGED)
    halted |= past.on_grid(past.bridged & past.in_force, window.sessions) >= 0
    later = replace(window, panel=_with_cells(window, cells))
    market_open = open_rows(later, is_observed(cells)) | any_in_row(halted & spanning)
    linked, _ = join(later, cells, replace(IncomingData.nothing(cells), open_rows=market_open))
    linked = choose_cells(is_one_of(linked, Quality.BRIDGED) & ~spanning, cells, linked)
    cells = choose_cells(reached, linked, cells)

    # A close that was there before these batches, and stays, owes nothing to their unit.
    older = past.on_grid(past.earlier, window.sessions) >= 0
    independent = ~np.logical_or.accumulate(touched, axis=0)
    independent |= older & (usable_closes(window.stored) == cells["close"])
    judge(
        window,
        cells,
        adjusted=is_one_of(restored, Quality.GOOD) & ~changed(restored, cells),
        trusted=independent & (usable_closes(cells) > 0),
    )
    _report_later_files(window, past)
    return summarise(window, cells, _closed_day_rows(window, past))


class _History:
    """Every row of some symbols, by symbol, day and batch. The last row is a blank for index −1."""

    def __init__(self, reversal: Reversal, symbols: tuple[str, ...], log: ActionLog) -> None:
        self.symbols = symbols
        rows, places = reversal.rows, {symbol: column for column, symbol in enumerate(symbols)}
        columns = np.array([places.get(symbol, -1) for symbol in rows.symbols], int)[rows.columns]
        order = np.lexsort((reversal.batch_ids, rows.days, columns))[(columns < 0).sum() :]
        self.columns, self.days = columns[order], rows.days[order]
        self.batch_ids = reversal.batch_ids[order]
        self.cells = np.concatenate([rows.cells[order], blank_cells(1)])
        self.toggled = np.isin(self.batch_ids, list(reversal.toggled))
        self.in_force = np.isin(self.batch_ids, list(reversal.in_force))
        self.earlier = self.in_force & (self.batch_ids < min(reversal.toggled))
        self.later = self.in_force & (self.batch_ids > max(reversal.toggled))

        keys = _keys(self.columns, self.days)
        first = np.diff(keys, prepend=keys[:1] - 1) != 0
        self.firsts, self.cell_of = np.flatnonzero(first), first.cumsum() - 1
        self.replaces = np.where(first, -1, np.arange(len(first)) - 1)
        its, former = self.cells[:-1], self.cells[self.replaces]
        # Where a ruling put a halt in place of an impossible price, the halt is the ruling's own.
        self.bridged = is_one_of(its, Quality.BRIDGED) & ~is_one_of(former, Quality.IMPOSSIBLE)
        self.starts = self._find_starts()
        self.follows, self.acted, self.derived = self._find_derived(log)
        self.close_rows, self.return_rows = self._replay()

    def on_grid(self, chosen: Mask | Positions, days: Days) -> Positions:
        """For each of these days and each symbol, the index of a chosen row, or −1."""
        grid = np.full((len(days), len(self.symbols)), -1)
        rows = np.arange(len(self.days))[chosen]
        rows = rows[np.isin(self.days[rows], days)]
        grid[np.searchsorted(days, self.days[rows]), self.columns[rows]] = rows
        return grid

    def replayed(self, days: Days) -> tuple[Cells, Positions]:
        """The cells that the batches in force give, and the row of each return."""
        closes, returns = (
            self.on_grid(rows[rows >= 0], days) for rows in (self.close_rows, self.return_rows)
        )
        cells, priced = self.cells[returns], self.cells[closes]
        cells["close"], cells["traded"] = priced["close"], priced["traded"]
        cells["quality"][(returns < 0) & (closes >= 0)] = Quality.CLOSE_ONLY
        doubted = (closes > returns) & is_one_of(
            priced, Quality.CONFLICT, Quality.SUSPECT_CLOSE, Quality.CLOSED_DAY
        )
        cells["quality"][doubted] = priced["quality"][doubted]
        return cells, returns

    def _find_starts(self) -> Positions:
        """For each row, the row from which its return ran when it was stored."""
        batches = int(self.batch_ids.max(initial=0)) + 1
        versions, eligible = self.cell_of * batches + self.batch_ids, starts_return(self.cells)
        starts = np.full(len(versions), -1)
        pending, back = np.flatnonzero(~np.isnan(self.cells["simple_return"])), 1
        while len(pending):
            cell = self.cell_of[pending] - back
            inside = (cell >= 0) & (
                self.columns[self.firsts[cell.clip(0)]] == self.columns[pending]
            )
            pending, cell = pending[inside], cell[inside]
            found = np.searchsorted(versions, cell * batches + self.batch_ids[pending], "right") - 1
            hit = (found >= self.firsts[cell]) & eligible[found]
            starts[pending[hit]] = found[hit]
            pending, back = pending[~hit], back + 1
        return starts

    def _find_derived(self, log: ActionLog) -> tuple[Mask, Mask, Mask]:
        """Returns that equal the move of the closes; that span an action; that came from those."""
        its, start, former = self.cells[:-1], self.cells[self.starts], self.cells[self.replaces]
        move = its["close"] / np.where(start["close"] > 0, start["close"], np.nan) - 1
        follows = np.abs(move - its["simple_return"]) * BILLION <= its["rounding"] + 1
        places = {symbol: column for column, symbol in enumerate(self.symbols)}
        actions = [version.action for version in log.log if version.action.symbol in places]
        ex_days = np.array([action.day for action in actions], "datetime64[D]")
        dated = np.sort(_keys(np.array([places[a.symbol] for a in actions], int), ex_days))
        passed = np.searchsorted(dated, _keys(self.columns, self.days), "right")
        acted = (passed > passed[self.starts]) & ~np.isnan(move)
        derived = its["traded"] & start["traded"] & (follows | acted)
        derived |= is_one_of(its, Quality.NO_OVERLAP)
        derived |= is_one_of(former, Quality.NO_OVERLAP) & (
            its["simple_return"] == former["simple_return"]
        )
        # A replaced price gives its returns a rounding error, which a replaced return lacks.
        derived = np.where(is_one_of(its, Quality.REPLACED), its["rounding"] > 0, derived)
        return follows, acted, derived

    def _replay(self) -> tuple[Positions, Positions]:
        """For each cell, the newest rows in force whose close, and whose return, is their own."""
        closes, returns = np.full((2, len(self.firsts)), -1)
        live = np.flatnonzero(self.in_force & ~self.bridged)
        depths = live - self.firsts[self.cell_of[live]]
        for depth in np.unique(depths):
            rows = live[depths == depth]
            cell, its, former = (
                self.cell_of[rows],
                self.cells[rows],
                self.cells[self.replaces[rows]],
            )
            value = its["simple_return"]
            new_close = unequal(its["close"], former["close"]) | (its["traded"] & ~former["traded"])
            new_close |= ~is_observed(former)
            own_close = new_close | ~unequal(its["close"], self.cells["close"][closes[cell]])
            new_return = unequal(value, former["simple_return"]) | ~is_observed(former)
            same = ~unequal(value, self.cells["simple_return"][returns[cell]])
            own_return = np.where(
                own_close,
                new_return | same | (new_close & self.follows[rows]),
                new_return & ~np.isnan(value) & ~self.derived[rows] & ~self.acted[rows],
            )
            closes[cell[own_close]], returns[cell[own_return]] = rows[own_close], rows[own_return]
        # A return that was ruled on or held has no close of its own to bring.
        empty = np.isnan(self.cells["close"][closes]) & (returns < 0)
        return np.where(empty, -1, closes), returns


def _keys(columns: Positions, days: Days) -> NDArray[np.int64]:
    """Numbers that sort by symbol and then day."""
    keys: NDArray[np.int64] = (columns.astype(np.int64) << _DAY_BITS) + days.astype(np.int64)
    return keys


def _restore_actions(
    log: ActionLog, symbols: Sequence[str], reversal: Reversal
) -> list[CorporateAction]:
    """The actions that must change. One that never was becomes one of nothing."""
    keys = {(v.action.day, v.action.symbol) for v in log.log if v.batch_id in reversal.toggled}
    found = []
    for day, symbol in sorted(key for key in keys if key[1] in symbols):
        former = action = CorporateAction(symbol, day)
        versions, ruled = log.versions(symbol, day), False
        for version in versions:
            if version.batch_id in reversal.in_force:
                action, ruled = replace(action, **_own_parts(version, former)), version.ruled
            former = version.action
        # The confirmation of a split or dividend can be reverted too.
        if action != former or (ruled != versions[-1].ruled and not action.is_nothing):
            found.append(action)
    return found


def _own_parts(version: ActionVersion, former: CorporateAction) -> dict[str, Any]:
    parts = {name: getattr(version.action, name) for name in PARTS}
    # A version that changes nothing is an operator's word for all of it.
    return {n: value for n, value in parts.items() if value != getattr(former, n)} or parts


def _reach(touched: Mask, restored: Cells) -> Mask:
    """The touched cells, the gaps on either side of them, and the next day with a value."""
    fixed = starts_return(restored) & ~touched
    after = previous_rows(touched) > previous_rows(fixed)
    before = (previous_rows(touched[::-1]) > previous_rows(fixed[::-1]))[::-1]
    found: Mask = touched | after | (before & ~fixed)
    return found


def _drop_outdated_returns(
    window: AffectedWindow, past: _History, cells: Cells, source: Positions
) -> Mask:
    """Blank the returns that ran between other closes than now stand, for `join` to fill.

    Gives the days that the next return spans, which alone may be bridged.
    """
    moves, given = Moves.of(window, cells), source >= 0
    start = np.append(past.starts, -1)[source]
    began = np.append(past.days, np.datetime64("NaT"))[start]
    begins = np.where(moves.previous < 0, np.datetime64("NaT"), window.sessions[moves.previous])
    moved = (began != begins) & (start >= 0)
    repriced = unequal(past.cells["close"][source], cells["close"])
    repriced |= unequal(past.cells["close"][start], at_rows(cells["close"], moves.previous, np.nan))
    derived, follows = (np.append(flags, False)[source] for flags in (past.derived, past.follows))
    outdated = derived & (moved | repriced)
    outdated |= (begins > began) & (past.cells["close"][start] > 0) & moves.priced
    # A return from the closes alone lacks an action that a later batch brought.
    for cell, _ in moves.crossing([action for action in window.actions if not action.is_nothing]):
        outdated[cell] |= (
            derived[cell] and follows[cell] and is_one_of(cells[cell], Quality.GOOD, Quality.JUMP)
        )
    # A ruling that dropped the close before leaves the next return as it is.
    outdated &= given & ~at_rows(is_one_of(cells, Quality.REPLACED) & ~moves.priced, moves.previous)
    cells["simple_return"][outdated] = np.nan
    # A close that was held for its unit may have nothing left to differ from.
    alone = is_one_of(cells, Quality.OTHER_UNIT) & (moves.previous < 0)
    reset = outdated | (alone & np.append(past.later, False)[source])
    reset &= ~is_one_of(cells, Quality.CONFLICT, Quality.IMPOSSIBLE, Quality.CLOSED_DAY)
    cells["quality"][reset] = np.where(
        np.isnan(cells["simple_return"]), Quality.CLOSE_ONLY, Quality.GOOD
    )[reset]
    shortened = given & ~outdated & (begins < began)
    following = previous_rows(starts_return(cells)[::-1])
    spanned: Mask = ~at_rows(shortened[::-1], following)[::-1]
    return spanned


def _with_cells(window: AffectedWindow, cells: Cells) -> Panel:
    rows = Rows.of(cells, changed(window.stored, cells), window.symbols, window.sessions)
    return window.panel.with_next_rows(rows)


def _closed_day_rows(window: AffectedWindow, past: _History) -> Rows:
    """What changes on the days that are no sessions of the calendar."""
    days = np.setdiff1d(past.days[past.toggled], window.sessions)
    cells, _ = past.replayed(days)
    written = changed(window.panel.cells(window.symbols, days), cells)
    return Rows.of(cells, written & (past.on_grid(past.toggled, days) >= 0), window.symbols, days)


def _report_later_files(window: AffectedWindow, past: _History) -> None:
    """Name the batches that met the reverted values, as far as their rows show it."""
    met = np.isin(past.cell_of, past.cell_of[past.toggled])
    met |= is_one_of(past.cells[:-1], Quality.OTHER_UNIT)
    if batches := np.unique(past.batch_ids[past.later & met]).tolist():
        message = (
            f"Later batches built on it ({listed(batches)}). Of a file only the differences are "
            "stored, so ingest any such file again to fill in the rest."
        )
        window.findings.append(Finding("later batches", message))
