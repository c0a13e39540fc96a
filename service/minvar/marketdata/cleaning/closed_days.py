"""Rows on days when the market was shut: held on record, and never used as they are."""

from datetime import date

import numpy as np

from minvar.errors import DataError
from minvar.formats import counted, listed
from minvar.marketdata.calendar import Days
from minvar.marketdata.calendar_fit import OTHER_CALENDAR
from minvar.marketdata.cells import Cells, Quality, Rows, blank_cells, has_row, is_usable
from minvar.marketdata.cleaning.findings import Finding
from minvar.marketdata.cleaning.grids import changed, is_one_of
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.problems import returns_between_sessions
from minvar.marketdata.table import MarketTable
from minvar.marketdata.wording import places


def check_stored_calendar(scope: Scope) -> None:
    """Linking Friday to Monday would count a stored weekend's moves twice."""
    sessions = scope.sessions[max(scope.first_row - 1, 0) :]
    days, in_force = returns_between_sessions(scope.panel, scope.symbols, sessions)
    if in_force.any():
        raise DataError(
            f"Returns are stored for {places(in_force, scope.symbols, days)}, when this calendar "
            "is closed. Name the calendar of those symbols with --calendar, or ingest their "
            "history with --again to move them to this one."
        )


class ClosedDays:
    """The closed days from the session before a table's first row to `end`."""

    def __init__(self, scope: Scope, table: MarketTable, end: date) -> None:
        self.scope = scope
        start = scope.sessions[max(scope.first_row - 1, 0)]
        span = np.arange(start, np.datetime64(end) + 1)
        self.days: Days = np.setdiff1d(span, scope.sessions)
        self.next_rows = np.searchsorted(scope.sessions, self.days)
        self.stored = scope.panel.cells(scope.symbols, self.days)
        self.offered = blank_cells(*self.stored.shape)
        _, rows, given = np.intersect1d(self.days, table.days, return_indices=True)
        for name, part in (
            ("simple_return", table.returns),
            ("close", table.prices if table.closes is None else table.closes),
        ):
            if part is not None:
                self.offered[name][rows] = part[given]
        self.given = ~np.isnan(self.offered["simple_return"]) | ~np.isnan(self.offered["close"])
        self.before_table = self.days < table.days[0]

    def rows(self) -> Rows:
        """What must be added to the record. A merely rescaled price is not."""
        held = np.where(self.given, self.offered, self.stored)
        held["quality"] = Quality.CLOSED_DAY
        news = self.given & changed(self.stored, held)
        news &= ~is_one_of(self.stored, Quality.CLOSED_DAY) | ~np.isnan(held["simple_return"])
        retired = has_row(self.stored["quality"])
        held["simple_return"][retired & ~self.given] = np.nan
        self._report()
        return Rows.of(held, news | retired, self.scope.symbols, self.days)

    def unsettle_next_sessions(self, cells: Cells) -> None:
        """Stored returns that began on a day which now counts as closed no longer hold."""
        for row, column in np.argwhere(has_row(self.stored["quality"])):
            cell = self.next_rows[row], column
            if cell[0] < len(cells) and is_usable(cells["quality"][cell]):
                cells["quality"][cell] = Quality.NO_OVERLAP

    def carry_returns(self, offered: Cells) -> None:
        """Compound a closed day's return into the next session's, whichever came first."""
        held = is_one_of(self.stored, Quality.CLOSED_DAY)
        old = np.where(held, np.nan_to_num(self.stored["simple_return"]), 0)
        new = np.nan_to_num(self.offered["simple_return"])
        new = np.where(self.before_table[:, None], old, new)
        for row in np.unique(self.next_rows[(new != 0).any(axis=1)]):
            if row == len(offered):
                continue
            closed, cells, stored = self.next_rows == row, offered[row], self.scope.stored[row]
            growth, before = (1 + new[closed]).prod(axis=0), (1 + old[closed]).prod(axis=0)
            late = np.isnan(cells["simple_return"]) & is_usable(stored["quality"])
            late &= (growth != before) & (before > 0) & self.given[closed].any(axis=0)
            cells[late] = stored[late]
            cells["simple_return"][late] = (1 + cells["simple_return"][late]) / before[late] - 1
            moved = growth != 1
            cells["simple_return"][moved] = (1 + cells["simple_return"][moved]) * growth[moved] - 1
            cells["quality"][cells["simple_return"] <= -1] = Quality.IMPOSSIBLE

    def _report(self) -> None:
        days = self.days[self.given.any(axis=1)].tolist()
        if days:
            carried = not np.isnan(self.offered["simple_return"]).all()
            effect = "compounded into the next session's" if carried else "from session to session"
            message = (
                f"Held the rows of {counted(len(days), 'closed day')} ({listed(days)}); returns "
                f"are {effect}. Was this market open? {OTHER_CALENDAR}"
            )
            self.scope.findings.append(Finding("closed day", message))
