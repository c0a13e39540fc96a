"""The symbols that a portfolio holds when it names none."""

from typing import TYPE_CHECKING

import numpy as np

from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import LONGEST_HALT, Mask, Quality, has_row
from minvar.marketdata.wording import counted, listed

if TYPE_CHECKING:
    from minvar.marketdata.panel import Panel


def default_universe(panel: "Panel", sessions: Days) -> tuple[tuple[str, ...], list[str]]:
    """The symbols with full history over the sessions, and notes on those left out.

    One that is only quarantined or a few days late stays in: better to wait than to drop it
    unnoticed. Days on which no symbol has a row count against none.
    """
    quality = panel.cells(panel.symbols, sessions, "quality")
    opened = has_row(quality).any(axis=1)
    if not opened.any():
        return (), []
    delisted = panel.delistings(sessions[-1].item())
    quality, days = quality[opened], sessions[opened]
    present = has_row(quality)
    start = int((quality >= Quality.GOOD.value).any(axis=1).argmax())
    kept, left_out = [], dict[str, list[str]]()
    for column, symbol in enumerate(panel.symbols):
        first = panel.first_return_day(symbol)
        began = first is not None and first <= days[start].item()
        began |= quality[start, column] >= Quality.GOOD.value
        if not began and not present[:, column].any():
            continue
        if symbol in delisted:
            flaw: tuple[str, str] | None = "delisted", f"{delisted[symbol].day}"
        elif not began:
            flaw = "history starts late", f"{days[present[:, column].argmax()]}"
        else:
            flaw = _long_absence(present[:, column], days)
        if flaw is None:
            kept.append(symbol)
        else:
            left_out.setdefault(flaw[0], []).append(f"{symbol} ({flaw[1]})")
    return tuple(kept), [
        f"Left out {counted(len(names), 'symbol')}, {cause}: {listed(names)}."
        for cause, names in left_out.items()
    ]


def _long_absence(present: Mask, days: Days) -> tuple[str, str] | None:
    if present.all():
        return None
    rows = np.concatenate([[-1], np.flatnonzero(present), [len(days)]])
    gaps = np.flatnonzero(np.diff(rows) > LONGEST_HALT + 1)
    if not len(gaps):
        return None
    first, resumed = rows[gaps[-1]] + 1, rows[gaps[-1] + 1]
    if resumed == len(days):
        return "history has ended", f"nothing from {days[first]}"
    return "history has a long gap", f"{days[first]} to {days[resumed - 1]}"
