"""The part of the known data that one change can reach."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property

import numpy as np

from minvar.estimation.types import Matrix
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.cells import LONGEST_HALT, Cells, Mask
from minvar.marketdata.cleaning.findings import Finding
from minvar.marketdata.panel import Panel
from minvar.marketdata.wording import places
from minvar.trading.actions import CorporateAction

# Room for the longest halt or stale run, across the longest holidays.
MARGIN = timedelta(days=4 * (LONGEST_HALT + 1))


@dataclass(frozen=True)
class Scope:
    panel: Panel
    symbols: tuple[str, ...]
    sessions: Days
    first_row: int
    """The rows before this one are context only."""
    new_actions: Sequence[CorporateAction] = ()
    findings: list[Finding] = field(default_factory=list)

    @classmethod
    def around(
        cls,
        panel: Panel,
        calendar: Calendar,
        symbols: tuple[str, ...],
        span: tuple[date, date],
        new_actions: Sequence[CorporateAction] = (),
    ) -> "Scope":
        start = span[0]
        if panel.first_day and any(action.ratio != 1 for action in new_actions):
            # A split may reveal that all earlier closes were adjusted for it.
            start = min(start, panel.first_day)
        sessions = calendar.sessions(start - MARGIN, span[1] + MARGIN)
        first_row = int(np.searchsorted(sessions, np.datetime64(span[0])))
        return cls(panel, symbols, sessions, first_row, new_actions)

    @cached_property
    def stored(self) -> Cells:
        return self.panel.cells(self.symbols, self.sessions)

    @cached_property
    def columns(self) -> dict[str, int]:
        return {symbol: column for column, symbol in enumerate(self.symbols)}

    @cached_property
    def old_actions(self) -> list[CorporateAction]:
        return self.panel.actions(self.sessions[0].item(), self.sessions[-1].item(), self.symbols)

    @cached_property
    def actions(self) -> list[CorporateAction]:
        """The stored ones as revised by the new, by day."""
        newest = {(a.day, a.symbol): a for a in (*self.old_actions, *self.new_actions)}
        return [newest[key] for key in sorted(newest)]

    def market(self, cells: Cells, rows: Sequence[int]) -> Matrix:
        """The returns of these symbols and of all stored others on some rows."""
        others = [symbol for symbol in self.panel.symbols if symbol not in self.columns]
        stored = self.panel.cells(others, self.sessions[list(rows)], "simple_return")
        return np.hstack([cells["simple_return"][list(rows)], stored])

    def report(self, kind: str, chosen: Mask, message: str) -> None:
        """Add a finding if any cell is chosen. The message names them at its `{}`."""
        if chosen.any():
            where = places(chosen, self.symbols, self.sessions)
            self.findings.append(Finding(kind, message.replace("{}", where, 1)))
