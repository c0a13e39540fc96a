"""Returns for a backtest: cleaned as by `ingest`, but without a database."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.cleaning.plan import plan_table
from minvar.marketdata.panel import Panel, default_universe
from minvar.marketdata.problems import find_problems
from minvar.marketdata.table import MarketTable
from minvar.marketdata.wording import listed

_WAY_OUT = (
    "Correct the file, start after those days with --history-from, or choose other symbols with "
    "--symbols. If the market was shut, use another --calendar or the `closures` setting."
)
_NOTED = ("halt", "closed day")


@dataclass(frozen=True)
class CompleteReturns:
    days: Days
    symbols: tuple[str, ...]
    values: Matrix
    """Shape (days, symbols), without NaN."""
    notes: tuple[str, ...]


def complete_returns(
    table: MarketTable,
    calendar: Calendar,
    *,
    symbols: Sequence[str] = (),
    history_from: date | None = None,
) -> CompleteReturns:
    """The returns that a live portfolio on these symbols would see, had the table been ingested."""
    update = plan_table(Panel(), table, calendar)
    panel = Panel().with_rows(update.rows, np.ones(len(update.rows), np.int64))
    chosen = tuple(sorted(set(symbols)))
    sessions = _sessions(panel, table, calendar, chosen, history_from)
    notes = [finding.message for finding in update.findings if finding.kind in _NOTED]
    if not chosen:
        chosen, left_out = default_universe(panel, sessions)
        notes += left_out
    if not chosen:
        raise DataError(
            f"No symbol of {table.source} has full history. {' '.join(notes)} {_WAY_OUT}"
        )
    if problems := find_problems(panel, chosen, sessions):
        raise DataError(f"{table.source}: {' '.join(p.fault for p in problems)} {_WAY_OUT}")
    return CompleteReturns(sessions, chosen, panel.returns(chosen, sessions), tuple(notes))


def _sessions(
    panel: Panel,
    table: MarketTable,
    calendar: Calendar,
    symbols: Sequence[str],
    history_from: date | None,
) -> Days:
    """From the first day on which all the named symbols have a return, or else any symbol."""
    if panel.first_day is None:
        raise DataError(f"{table.source} yields no returns: it needs prices on consecutive days.")
    firsts = {symbol: panel.first_return_day(symbol) for symbol in symbols}
    if unknown := [symbol for symbol, day in firsts.items() if day is None]:
        raise DataError(
            f"{table.source} has no returns for {listed(unknown)}. It has {listed(panel.symbols)}."
        )
    first = max(day for day in (panel.first_day, history_from, *firsts.values()) if day)
    last = panel.newest_day(symbols, date.max) or first
    sessions = calendar.sessions(first, last)
    if not len(sessions):
        raise DataError(f"{table.source} ends on {last}. Give an earlier --history-from.")
    return sessions
