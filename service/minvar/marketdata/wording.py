"""Phrases that the messages about market data share."""

from collections.abc import Sequence
from shlex import quote

import numpy as np

from minvar.formats import LISTED, counted, listed
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import LONGEST_HALT, Mask, Quality

CAUSES = {
    Quality.NO_OVERLAP: "the return is unknowable, as it joins two files whose prices may be "
    "adjusted differently",
    Quality.AFTER_SUSPECT: "the return starts from a suspect price",
    Quality.CONTRADICTED: "the adjusted close disagrees with the close, dividend and split, or the "
    "price does not fall by a large dividend",
    Quality.JUMP: "the move looks like an unadjusted split, one recorded with a wrong ratio, or a "
    "change of unit",
    Quality.STALE: f"the series is stale (unchanged for over {LONGEST_HALT} sessions, or on the "
    "same day as all others)",
    Quality.CONFLICT: "the day was given twice, with different values",
    Quality.IMPOSSIBLE: "the price is not positive, the return is −100% or less, or the value is "
    "infinite or absurd",
    Quality.SUSPECT_CLOSE: "the close moves by a fifth or more, and the adjusted close does not "
    "bear that out",
    Quality.OTHER_UNIT: "the close is in another unit than the earlier ones, by a factor of 100 "
    "or more",
}
ACCEPTABLE = tuple(kind for kind in CAUSES if kind is not Quality.AFTER_SUSPECT)
"""What `data accept` takes. Of impossible values it takes only prices that a sound one follows."""

_REPLACE = "`minvar data replace SYMBOL DATE --price P` (in a feed of returns, --return R)"
_WAYS_OUT = {
    Quality.NO_OVERLAP: "Ingest a file that overlaps the day before, or both files with `--prices "
    "traded` if they are, or take the candidate value with {accept}.",
    Quality.AFTER_SUSPECT: "Settling that price settles this too.",
    Quality.JUMP: "If it was one, run `minvar data action SYMBOL DATE --split NEW:OLD`; if the "
    "move is real, {accept}; if the value is wrong, {replace}.",
    Quality.STALE: "Ingest a corrected file, or run {accept}.",
    Quality.CONFLICT: "Ingest a corrected file, or run {accept} or {replace}.",
    Quality.IMPOSSIBLE: "Ingest a corrected file, or run {replace}. If the symbol did not trade, "
    "run {accept} once prices have resumed.",
    Quality.CONTRADICTED: "Ingest a corrected file; or, if the dividend is wrong, run `minvar data "
    "action SYMBOL DATE --dividend X`; or take the smaller of the two moves with {accept}.",
    Quality.SUSPECT_CLOSE: "If it was a split, run `minvar data action SYMBOL DATE --split "
    "NEW:OLD`; if the close is right, {accept}; if it is wrong, {replace}.",
    Quality.OTHER_UNIT: "If the new unit is right, run {accept}. If not, undo the file with "
    "`minvar data revert BATCH`, or ingest those days in the old unit.",
}


def way_out(kind: Quality, values: int) -> str:
    """How to settle so many stored values that are in quarantine for one cause."""
    accept = "`minvar data accept SYMBOL DATE`"
    if values > 1:
        accept += " (for all of a symbol's days, `minvar data accept SYMBOL --all`)"
    return _WAYS_OUT[kind].format(accept=accept, replace=_REPLACE)


def history_from(day: np.datetime64, sessions: Days) -> str:
    """The option that starts a history on that day, and what it leaves."""
    left = counted(int((sessions >= day).sum()), "return")
    return f"--history-from {day} (which leaves {left})"


def places(chosen: Mask, symbols: Sequence[str], days: Days) -> str:
    """Name the chosen cells of a (days, symbols) grid."""
    columns = np.flatnonzero(chosen.any(axis=0)).tolist()
    if len(columns) > 1 and (chosen[:, columns] == chosen[:, columns[:1]]).all():
        return f"{listed([symbols[c] for c in columns])} {_when(days[chosen[:, columns[0]]])}"
    named = [f"{symbols[c]} {_when(days[chosen[:, c]])}" for c in columns[:LISTED]]
    return listed(named, len(columns))


def _when(days: Days) -> str:
    if len(days) <= 2:
        return "on " + " and ".join(map(str, days))
    return f"on {len(days):,} days from {days[0]} to {days[-1]}"


def ways_to_end(symbol: str = "SYMBOL") -> str:
    """The advice for a symbol whose data has stopped."""
    word = quote(symbol)
    return (
        f"If its ticker changed, run `minvar data rename {word} NEW DATE`. If its shares became "
        f"another's, run `minvar data merger {word} ACQUIRER DATE --ratio NEW:OLD`, after `minvar "
        f"data spin-off {word} CHILD DATE --ratio NEW:OLD` for any that it handed out first. "
        f"`minvar data delist {word} DATE --price P` is for cash only: it books money as received."
    )
