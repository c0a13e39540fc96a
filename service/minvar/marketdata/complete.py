"""Returns for a backtest: cleaned as by `ingest`, but without a database."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.formats import listed
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.cleaning import plan_accept
from minvar.marketdata.loading import load_files, with_update
from minvar.marketdata.panel import Panel, default_universe
from minvar.marketdata.problems import USUAL_HISTORY, explain_for_files
from minvar.marketdata.table import MarketTable
from minvar.marketdata.wording import ACCEPTABLE, places


@dataclass(frozen=True)
class Choice:
    """Which of the returns to take."""

    symbols: Sequence[str] = ()
    history_from: date | None = None
    accept_suspect: bool = False
    least_history: int = USUAL_HISTORY
    """A later start is suggested only if it leaves this many returns."""


@dataclass(frozen=True)
class CompleteReturns:
    days: Days
    symbols: tuple[str, ...]
    values: Matrix
    """Shape (days, symbols), without NaN."""
    notes: tuple[str, ...]


def complete_returns(
    tables: Sequence[MarketTable], calendar: Calendar, choice: Choice = Choice()
) -> CompleteReturns:
    """The returns that a live portfolio would see, had the tables been ingested in this order."""
    source = listed([table.source for table in tables])
    loaded = load_files(tables, calendar.name, closures=calendar.closures)
    panel, notes = loaded.panel, list(loaded.notes)
    chosen = tuple(sorted(set(choice.symbols)))
    sessions = _sessions(panel, source, calendar, choice)
    if not chosen:
        chosen, left_out = default_universe(panel, sessions)
        notes += left_out
    if not chosen:
        raise DataError(f"{source} has no rows from {sessions[0]}. Give an earlier --history-from.")
    if choice.accept_suspect and (accepted := _acceptance_notes(panel, chosen, sessions)):
        panel = with_update(panel, plan_accept(panel, chosen, None))
        notes += accepted
    if explanation := explain_for_files(panel, chosen, sessions, choice.least_history):
        raise DataError(f"{source}: {explanation}")
    return CompleteReturns(sessions, chosen, panel.returns(chosen, sessions), tuple(notes))


def _acceptance_notes(panel: Panel, symbols: Sequence[str], sessions: Days) -> list[str]:
    quality = panel.cells(symbols, sessions, "quality")
    return [
        f"Accepted though suspect ({kind.label}): {places(held, symbols, sessions)}."
        for kind in ACCEPTABLE
        if (held := quality == kind.value).any()
    ]


def _sessions(panel: Panel, source: str, calendar: Calendar, choice: Choice) -> Days:
    """From the first day on which all the named symbols have a return, or else any symbol."""
    if panel.first_day is None:
        raise DataError(f"{source} yields no returns: it needs prices on consecutive days.")
    firsts = {symbol: panel.first_return_day(symbol) for symbol in choice.symbols}
    if unknown := [symbol for symbol, day in firsts.items() if day is None]:
        raise DataError(
            f"{source} has no returns for {listed(unknown)}. It has {listed(panel.symbols)}."
        )
    first = max(day for day in (panel.first_day, choice.history_from, *firsts.values()) if day)
    last = panel.newest_day(choice.symbols, date.max) or first
    sessions = calendar.sessions(first, last)
    if not len(sessions):
        raise DataError(f"{source} ends on {last}. Give an earlier --history-from.")
    return sessions
