"""The symbols that a portfolio holds when it names none."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from minvar.errors import DataError
from minvar.formats import counted, listed
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import LONGEST_HALT, Qualities, Quality, has_row
from minvar.marketdata.wording import history_from

if TYPE_CHECKING:
    from minvar.marketdata.panel import Panel

_DELISTED = "delisted"


class _Flaw(NamedTuple):
    cause: str
    when: str
    whole_from: np.datetime64 | None = None
    """The day from which the history is full, if there is one."""


def default_universe(panel: "Panel", sessions: Days) -> tuple[tuple[str, ...], list[str]]:
    """The symbols with full history over the sessions, and notes on those left out.

    One that is only quarantined or a few days late stays in: better to wait than to drop it
    unnoticed. Days on which no symbol has a row count against none. Raises if so few are left
    that the user cannot have meant them.
    """
    quality = panel.cells(panel.symbols, sessions, "quality")
    opened = has_row(quality).any(axis=1)
    if not opened.any():
        return (), []
    delisted = panel.delistings(sessions[-1].item())
    quality, days = quality[opened], sessions[opened]
    start = int((quality >= Quality.GOOD.value).any(axis=1).argmax())
    kept, flaws = list[str](), dict[str, _Flaw]()
    for symbol, its in zip(panel.symbols, quality.T, strict=True):
        first = panel.first_return_day(symbol)
        began = first is not None and first <= days[start].item()
        began |= its[start] >= Quality.GOOD.value
        if not began and not has_row(its).any():
            continue
        if symbol in delisted:
            flaws[symbol] = _Flaw(_DELISTED, f"{delisted[symbol].day}")
        elif flaw := _flaw(its, days, began=began):
            flaws[symbol] = flaw
        else:
            kept.append(symbol)
    _refuse_remnant(kept, [flaw for flaw in flaws.values() if flaw.cause != _DELISTED], sessions)
    causes = dict.fromkeys(flaw.cause for flaw in flaws.values())
    return tuple(kept), [
        _note(cause, {symbol: flaw for symbol, flaw in flaws.items() if flaw.cause == cause})
        for cause in causes
    ]


def _flaw(quality: Qualities, days: Days, *, began: bool) -> _Flaw | None:
    present = has_row(quality)
    if began and present.all():
        return None
    rows = np.concatenate([[-1], np.flatnonzero(present), [len(days)]])
    gaps = np.flatnonzero(np.diff(rows) > LONGEST_HALT + 1)
    if began and not len(gaps):
        return None
    first, resumed = (rows[gaps[-1]] + 1, rows[gaps[-1] + 1]) if len(gaps) else (0, 0)
    whole_from = next(iter(days[resumed:][quality[resumed:] >= Quality.GOOD.value]), None)
    if not began:
        return _Flaw("history starts late", f"{days[present.argmax()]}", whole_from)
    if resumed == len(days):
        return _Flaw("history has ended", f"nothing from {days[first]}")
    return _Flaw("history has a long gap", f"{days[first]} to {days[resumed - 1]}", whole_from)


def _is_remnant(kept: int, total: int) -> bool:
    return kept < total and (kept <= 1 or 2 * kept < total)


def _refuse_remnant(kept: Sequence[str], flaws: Sequence[_Flaw], sessions: Days) -> None:
    total = len(kept) + len(flaws)
    if not _is_remnant(len(kept), total):
        return
    way_out = "Ingest the missing prices"
    starts = np.array([f.whole_from for f in flaws if f.whole_from is not None], "datetime64[D]")
    for day in np.unique(starts):
        if not _is_remnant(whole := len(kept) + int((starts <= day).sum()), total):
            way_out = f"For {whole:,} of them, give {history_from(day, sessions)}"
            break
    raise DataError(
        f"Of {counted(total, 'symbol')}, {f'only {listed(kept)}' if kept else 'none'} "
        f"{'have' if len(kept) > 1 else 'has'} full history from {sessions[0]} to {sessions[-1]}. "
        f"{way_out}, or choose with --symbols. `backtest`, `portfolio create` and `portfolio "
        "update` take these options."
    )


def _note(cause: str, flaws: dict[str, _Flaw]) -> str:
    names = listed([f"{symbol} ({flaw.when})" for symbol, flaw in flaws.items()])
    note = f"Left out {counted(len(flaws), 'symbol')}, {cause}: {names}."
    if starts := [flaw.whole_from for flaw in flaws.values() if flaw.whole_from is not None]:
        return f"{note} Choose with --symbols, or start with --history-from {max(starts)} instead."
    return note if cause == _DELISTED else f"{note} To choose otherwise, give --symbols."
