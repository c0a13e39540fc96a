"""What a portfolio or a backtest with `--doubts wait` waits for, and the ways out."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from minvar.estimation.spec import StrategySpec
from minvar.marketdata.calendar import Days, joint_name
from minvar.marketdata.cells import Mask, Quality, has_row, is_quarantined, is_usable
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.panel import Panel
from minvar.marketdata.wording import CAUSES, history_from, places, way_out, way_out_of, ways_to_end

USUAL_HISTORY = StrategySpec.window

_FOR_FILES = {
    Quality.JUMP: "If it was one, give a file of splits too (date,symbol,split); if the move is "
    "real, add --accept-suspect.",
    Quality.AFTER_SUSPECT: way_out(Quality.AFTER_SUSPECT, 1),
    Quality.IMPOSSIBLE: "Correct the file, or if the symbol did not trade, add --accept-suspect.",
}


@dataclass(frozen=True)
class Problem:
    fault: str
    way_out: str
    """For data in the store."""
    way_out_for_files: str


def explain_for_store(history: StoredHistory, least_history: int = USUAL_HISTORY) -> str:
    """Why the returns cannot be used as they are, and what mends it. Empty if they can."""
    problems = _find_problems(history, _unusable(history), least_history)
    parts = [f"{problem.fault} {problem.way_out}" for problem in problems]
    if parts:
        parts.append("To go on without waiting: `minvar portfolio update NAME --doubts set-aside`.")
    return " ".join(parts)


def _unusable(history: StoredHistory) -> Mask:
    """Days before a listing and holidays are no fault."""
    days = history.sessions
    quality = history.panel.cells(history.symbols, days, "quality")
    if (unusable := ~is_usable(quality)).any():
        unusable &= is_quarantined(quality) | (history.listed(days) & ~history.holidays(days))
    return unusable


def _find_problems(history: StoredHistory, unusable: Mask, least_history: int) -> list[Problem]:
    """A later start is suggested only if it leaves `least_history` returns."""
    panel, symbols, sessions = history.panel, history.symbols, history.sessions
    problems = []
    if unusable.any():
        quality = panel.cells(symbols, sessions, "quality")
        missing = unusable & ~is_quarantined(quality)
        if missing.any():
            problems.append(_missing(panel, missing, (symbols, sessions), least_history))
        problems += [
            Problem(
                f"Quarantined: {places(held, symbols, sessions)}: {cause}.",
                way_out_of(kind, held, symbols, sessions),
                _FOR_FILES.get(
                    kind, "Correct the file, or take it as it is with --accept-suspect."
                ),
            )
            for kind, cause in CAUSES.items()
            if (held := unusable & (quality == kind.value)).any()
        ]
    days, skipped = returns_between_sessions(panel, symbols, sessions)
    if skipped.any():
        theirs = joint_name(panel.calendars.get(s, history.calendar.name) for s in symbols)
        change = f"Run `minvar portfolio update NAME --calendar {theirs}`"
        if theirs == history.calendar.name:
            change = "Take the day out of the `closures` setting"
        problems.append(
            Problem(
                f"The calendar would skip the returns of {places(skipped, symbols, days)}.",
                f"{change}, or run `minvar ingest --again` with this calendar as --calendar.",
                "Use another --calendar.",
            )
        )
    return problems


def explain_for_files(
    history: StoredHistory, least_history: int, needed: Mask | None = None
) -> str:
    """The problems of the `needed` cells, or of all, as a backtest can mend them."""
    sessions, unusable = history.sessions, _unusable(history)
    if needed is not None:
        unusable &= needed
    problems = _find_problems(history, unusable, least_history)
    parts = [f"{problem.fault} {problem.way_out_for_files}" for problem in problems]
    if later := _later_start(unusable, sessions, least_history):
        parts.append(f"Or start later, with {later}.")
    if unusable.any() and not unusable.any(axis=0).all():
        parts.append("Or choose other --symbols.")
    if parts:
        parts.append("Or go on without those values, with --doubts set-aside.")
    return " ".join(parts)


def _missing(
    panel: Panel, missing: Mask, axes: tuple[Sequence[str], Days], least_history: int
) -> Problem:
    symbols, sessions = axes
    stored = ["Run `minvar ingest` on a file that covers those days and the one before."]
    files = ["Add those days and the one before."]
    days = sessions[missing.all(axis=1)]
    if not has_row(panel.cells(panel.symbols, days, "quality")).any(axis=1).all():
        shut = "If the market was shut, add the day to the `closures` setting"
        stored.append(f"{shut} and ingest with --again.")
        files.append(f"{shut}, or use another --calendar.")
    if not missing.any(axis=0).all():
        if not has_row(panel.cells(symbols, sessions[-1:], "quality")).all():
            stored.append(f"A symbol may be gone. {ways_to_end()}")
        stored.append("To go on without it, run `minvar portfolio update NAME --remove SYMBOL`.")
    if later := _later_start(missing, sessions, least_history):
        stored.append(f"To start after the gap, run `minvar portfolio update NAME` with {later}.")
    fault = f"Returns are missing for {places(missing, symbols, sessions)}."
    return Problem(fault, " ".join(stored), " ".join(files))


def _later_start(faulty: Mask, sessions: Days, least_history: int) -> str | None:
    rows = np.flatnonzero(faulty.any(axis=1))
    if not len(rows) or len(sessions) - rows[-1] <= least_history:
        return None
    return history_from(sessions[rows[-1] + 1], sessions)


def returns_between_sessions(
    panel: Panel, symbols: Sequence[str], sessions: Days
) -> tuple[Days, Mask]:
    """The closed days among the sessions, and which cells on them hold a move in force."""
    days = sessions[:0]
    if len(sessions):
        days = np.setdiff1d(np.arange(sessions[0], sessions[-1]), sessions, assume_unique=True)
    in_force = panel.cells(symbols, days, "quality") >= Quality.GOOD.value
    if in_force.any():
        in_force &= panel.cells(symbols, days, "simple_return") != 0
    return days, in_force
