"""Phrases that the messages about market data share."""

from collections.abc import Sequence

import numpy as np

from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import LONGEST_HALT, Mask, Quality

_LISTED = 5

CAUSES = {
    Quality.NO_OVERLAP: "the return is unknowable, as it joins two files whose prices may be "
    "adjusted differently",
    Quality.AFTER_SUSPECT: "the return starts from a suspect price",
    Quality.JUMP: "the move looks like an unadjusted split",
    Quality.STALE: f"the series is stale (unchanged for over {LONGEST_HALT} sessions, or on the "
    "same day as all others)",
    Quality.CONFLICT: "the day was given twice, with different values",
    Quality.IMPOSSIBLE: "the price is not positive, or the return is −100% or less",
}
_ACCEPT = "`minvar data accept SYMBOL DATE`"
_REPLACE = "`minvar data replace SYMBOL DATE --price P` (or --return R)"
WAYS_OUT = {
    Quality.NO_OVERLAP: "Ingest a file that overlaps the day before, or this one with `--prices "
    f"traded`, or take the candidate value with {_ACCEPT}.",
    Quality.AFTER_SUSPECT: "Settling that price settles this too.",
    Quality.JUMP: "If it was one, run `minvar data action SYMBOL DATE --split NEW:OLD`; if the "
    f"move is real, {_ACCEPT}; if the price is wrong, {_REPLACE}.",
    Quality.STALE: f"Ingest a corrected file, or run {_ACCEPT}.",
    Quality.CONFLICT: f"Ingest a corrected file, or run {_ACCEPT} or {_REPLACE}.",
    Quality.IMPOSSIBLE: f"Ingest a corrected file, or run {_REPLACE}.",
}


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Sequence[object], total: int | None = None) -> str:
    """The first few items, and how many more there are."""
    rest = (len(items) if total is None else total) - _LISTED
    return ", ".join(map(str, items[:_LISTED])) + (f" and {rest:,} more" if rest > 0 else "")


def places(chosen: Mask, symbols: Sequence[str], days: Days) -> str:
    """Name the chosen cells of a (days, symbols) grid."""
    columns = np.flatnonzero(chosen.any(axis=0)).tolist()
    if len(columns) > 1 and (chosen[:, columns] == chosen[:, columns[:1]]).all():
        return f"{listed([symbols[c] for c in columns])} {_when(days[chosen[:, columns[0]]])}"
    named = [f"{symbols[c]} {_when(days[chosen[:, c]])}" for c in columns[:_LISTED]]
    return listed(named, len(columns))


def _when(days: Days) -> str:
    if len(days) <= 2:
        return "on " + " and ".join(map(str, days))
    return f"on {len(days):,} days from {days[0]} to {days[-1]}"
