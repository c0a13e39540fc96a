"""Why a set of returns cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from minvar.estimation.spec import StrategySpec
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import Mask, Quality, has_row, is_quarantined, is_usable
from minvar.marketdata.wording import CAUSES, history_from, places, way_out

if TYPE_CHECKING:
    from minvar.marketdata.panel import Panel

USUAL_HISTORY = StrategySpec.window

_FOR_FILES = {
    Quality.JUMP: "If it was one, give a file of splits too (date,symbol,split); if the move is "
    "real, add --accept-suspect.",
    Quality.AFTER_SUSPECT: way_out(Quality.AFTER_SUSPECT, 1),
    Quality.IMPOSSIBLE: "Correct the file.",
}


@dataclass(frozen=True)
class Problem:
    fault: str
    way_out: str
    """For data in the store."""
    way_out_for_files: str


def find_problems(
    panel: "Panel", symbols: Sequence[str], sessions: Days, least_history: int = USUAL_HISTORY
) -> list[Problem]:
    """A later start is suggested only if it leaves `least_history` returns."""
    quality = panel.cells(symbols, sessions, "quality")
    problems = []
    if not is_usable(quality).all():
        missing = ~is_usable(quality) & ~is_quarantined(quality)
        if missing.any():
            problems.append(_missing(panel, missing, (symbols, sessions), least_history))
        problems += [
            Problem(
                f"Quarantined: {places(held, symbols, sessions)}: {cause}.",
                way_out(kind, int(held.sum())),
                _FOR_FILES.get(
                    kind, "Correct the file, or take it as it is with --accept-suspect."
                ),
            )
            for kind, cause in CAUSES.items()
            if (held := quality == kind.value).any()
        ]
    days, skipped = returns_between_sessions(panel, symbols, sessions)
    if skipped.any():
        problems.append(
            Problem(
                f"The calendar would skip the returns of {places(skipped, symbols, days)}.",
                "Use the calendar that the data was ingested with, or run `minvar ingest --again` "
                "with this one as --calendar.",
                "Use another --calendar.",
            )
        )
    return problems


def explain_for_files(
    panel: "Panel", symbols: Sequence[str], sessions: Days, least_history: int
) -> str:
    """The problems as a backtest can mend them. Empty if there are none."""
    problems = find_problems(panel, symbols, sessions)
    parts = [f"{problem.fault} {problem.way_out_for_files}" for problem in problems]
    unusable = ~is_usable(panel.cells(symbols, sessions, "quality"))
    if later := _later_start(unusable, sessions, least_history):
        parts.append(f"Or start later, with {later}.")
    if unusable.any() and not unusable.any(axis=0).all():
        parts.append("Or choose other --symbols.")
    return " ".join(parts)


def _missing(
    panel: "Panel", missing: Mask, axes: tuple[Sequence[str], Days], least_history: int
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
            stored.append("If a symbol is gone, run `minvar data delist SYMBOL DATE`.")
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
    panel: "Panel", symbols: Sequence[str], sessions: Days
) -> tuple[Days, Mask]:
    """The closed days among the sessions, and which cells on them hold a move in force."""
    days = sessions[:0]
    if len(sessions):
        days = np.setdiff1d(np.arange(sessions[0], sessions[-1]), sessions, assume_unique=True)
    in_force = panel.cells(symbols, days, "quality") >= Quality.GOOD.value
    if in_force.any():
        in_force &= panel.cells(symbols, days, "simple_return") != 0
    return days, in_force
