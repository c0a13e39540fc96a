"""Phrases that the messages about market data share."""

from collections.abc import Sequence
from datetime import date
from shlex import quote

import numpy as np

from minvar.formats import LISTED, counted, listed
from minvar.marketdata.action_checks import Cause, HeldAction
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

_REPLACE = "`minvar data replace {place} --price P` (in a feed of returns, --return R)"
_WAYS_OUT = {
    Quality.NO_OVERLAP: "Ingest a file that overlaps the day before, or both files with `--prices "
    "traded` if they are, or take the candidate value with {accept}.",
    Quality.AFTER_SUSPECT: "Settling that price settles this too.",
    Quality.JUMP: "If it was one, run `minvar data action {place} --split NEW:OLD`; if the "
    "move is real, {accept}; if the value is wrong, {replace}.",
    Quality.STALE: "Ingest a corrected file, or run {accept}.",
    Quality.CONFLICT: "Ingest a corrected file, or run {accept} or {replace}.",
    Quality.IMPOSSIBLE: "Ingest a corrected file, or run {replace}. If the symbol did not trade, "
    "run {accept} once prices have resumed.",
    Quality.CONTRADICTED: "Ingest a corrected file; or, if the dividend is wrong, run `minvar data "
    "action {place} --dividend X`; or take the smaller of the two moves, and confirm any "
    "dividend of that day, with {accept}.",
    Quality.SUSPECT_CLOSE: "If it was a split, run `minvar data action {place} --split "
    "NEW:OLD`; if the close is right, {accept}; if it is wrong, {replace}.",
    Quality.OTHER_UNIT: "If the new unit is right, run {accept}. If not, undo the file with "
    "`minvar data revert BATCH`, or ingest those days in the old unit.",
}


def way_out(kind: Quality, values: int, symbol: str = "SYMBOL", day: date | str = "DATE") -> str:
    """How to settle so many stored values that are in quarantine for one cause."""
    place = f"{quote(symbol)} {day}"
    accept = f"`minvar data accept {place}`"
    if values > 1:
        accept += f" (for all of a symbol's days, `minvar data accept {quote(symbol)} --all`)"
    return _WAYS_OUT[kind].format(accept=accept, replace=_REPLACE.format(place=place), place=place)


def way_out_of(kind: Quality, chosen: Mask, symbols: Sequence[str], days: Days) -> str:
    """`way_out` for the chosen cells of a grid, with the symbol and day if there is only one."""
    rows, columns = np.flatnonzero(chosen.any(axis=1)), np.flatnonzero(chosen.any(axis=0))
    symbol = symbols[columns[0]] if len(columns) == 1 else "SYMBOL"
    day = str(days[rows[0]]) if len(rows) == 1 else "DATE"
    return way_out(kind, int(chosen.sum()), symbol, day)


def name_held(held: HeldAction) -> str:
    """As in "the dividend 40 of AAA on 2024-06-26"."""
    action, ratio = held.action, held.action.ratio
    what = f"dividend {action.dividend:f}"
    if held.cause is Cause.ODD_FACTOR:
        what = f"split factor {float(ratio):g}"
    elif held.holds_split:
        what = f"split {ratio.numerator}:{ratio.denominator}"
    return f"the {what} of {action.symbol} on {action.day}"


def explain_held(held: HeldAction) -> str:
    """What is held, why, and each way to rule on it."""
    symbol, day = quote(held.action.symbol), held.action.day
    action, accept = f"minvar data action {symbol} {day}", f"`minvar data accept {symbol} {day}`"
    option, nothing = ("--split", "1:1") if held.holds_split else ("--dividend", "0")
    withdraw = f"`{action} {option} {nothing}`"
    correct = f"`{action} {option} {'NEW:OLD' if held.holds_split else 'X'}`"
    advice = f"Correct it with {correct}, withdraw it with {withdraw}, or confirm it with {accept}."
    if held.cause is Cause.TWICE:
        advice = f"Withdraw it with {withdraw}; if there were two, run {accept}."
    elif held.cause is Cause.ODD_FACTOR:
        spin_off = f"`minvar data spin-off {symbol} CHILD {day} --ratio NEW:OLD`"
        advice = f"If it was one, run {spin_off}. {advice}"
    elif held.cause is Cause.UNPRICED:
        advice = f"Ingest that close, or rule on it now. {advice}"
    return f"{name_held(held)} is held, and not booked: {held.evidence}. {advice}"


def explain_all_held(held: Sequence[HeldAction]) -> str:
    """The first in full, and the others by name."""
    first, *others = held
    if not others:
        return explain_held(first)
    names = listed([name_held(one) for one in others])
    return f"{explain_held(first)} Held too: {names}. See `minvar data quarantine`."


def ask_for_ruling(held: Sequence[HeldAction], said: Sequence[str] = ()) -> list[str]:
    """A note on the actions that no note so far has named, if there are any."""
    unnamed = [one for one in held if not any(name_held(one) in note for note in said)]
    return [f"Needs a ruling: {explain_all_held(unnamed)}"] if unnamed else []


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
