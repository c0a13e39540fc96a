"""Why a set of returns cannot be used."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import Mask, Quality, is_quarantined, is_usable
from minvar.marketdata.wording import CAUSES, WAYS_OUT, places

if TYPE_CHECKING:
    from minvar.marketdata.panel import Panel


@dataclass(frozen=True)
class Problem:
    fault: str
    way_out: str
    """For data in the store."""


def find_problems(panel: "Panel", symbols: Sequence[str], sessions: Days) -> list[Problem]:
    quality = panel.cells(symbols, sessions, "quality")
    problems = []
    if not is_usable(quality).all():
        missing = ~is_usable(quality) & ~is_quarantined(quality)
        if missing.any():
            problems.append(
                Problem(
                    f"Returns are missing for {places(missing, symbols, sessions)}.",
                    "Run `minvar ingest` on a file that covers those days and the one before. If "
                    "the market was shut, add the day to the `closures` setting and ingest with "
                    "--again; if a symbol is gone, run `minvar data delist SYMBOL DATE`.",
                )
            )
        problems += [
            Problem(f"Quarantined: {places(held, symbols, sessions)}: {cause}.", WAYS_OUT[kind])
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
            )
        )
    return problems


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
