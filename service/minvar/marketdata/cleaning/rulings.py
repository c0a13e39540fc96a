"""An operator's word on single values."""

import math
from collections.abc import Sequence
from datetime import date

import numpy as np

from minvar.errors import ConflictError, SettingsError
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.cells import (
    Cells,
    Mask,
    Quality,
    blank_cells,
    choose_cells,
    has_row,
    is_quarantined,
    usable_closes,
)
from minvar.marketdata.cleaning.checks import judge
from minvar.marketdata.cleaning.joining import halted_cell
from minvar.marketdata.cleaning.update import Update, summarise
from minvar.marketdata.cleaning.window import (
    AffectedWindow,
    Finding,
    Moves,
    at_or_before,
    at_rows,
    in_billionths,
    is_one_of,
    is_void,
    previous_rows,
    price_errors,
    starts_return,
    unbroken,
)
from minvar.marketdata.panel import Panel
from minvar.marketdata.wording import ACCEPTABLE, CAUSES, way_out


def plan_accept(panel: Panel, symbols: Sequence[str], day: date | None) -> Update:
    """Take quarantined values as they are: those of one day, or of all."""
    days = panel.stored_days()
    days = days[has_row(panel.cells(symbols, days, "quality")).any(axis=1)]
    window = AffectedWindow(panel, tuple(symbols), days, first_row=0)
    cells = window.stored.copy()
    chosen = is_quarantined(cells["quality"])
    if day is not None:
        chosen[days != np.datetime64(day)] = False
    if not chosen.any():
        raise ConflictError("Nothing of that is in quarantine. See `minvar data quarantine`.")
    taken = chosen & is_one_of(cells, *ACCEPTABLE) & ~is_one_of(cells, Quality.IMPOSSIBLE)
    cells["quality"][taken] = Quality.ACCEPTED
    cells["quality"][taken & np.isnan(cells["simple_return"])] = Quality.CLOSE_ONLY
    resumed = _accept_halts(window, cells, chosen)
    # Of the other verdicts, only those that waited for these values are reconsidered.
    judged = cells.copy()
    judge(window, judged, trusted=usable_closes(cells) > 0)
    waited = is_one_of(cells, Quality.AFTER_SUSPECT, Quality.OTHER_UNIT) | resumed
    cells = choose_cells(waited, judged, cells)
    left = chosen & is_quarantined(cells["quality"])
    window.report("impossible", left, "Still in quarantine: {}. See `minvar data quarantine`.")
    update = summarise(window, cells)
    if update.is_empty():
        kind = Quality(cells["quality"][chosen][0])
        raise ConflictError(f"That cannot be accepted: {CAUSES[kind]}. {way_out(kind, 1)}")
    return update


def _accept_halts(window: AffectedWindow, cells: Cells, chosen: Mask) -> Mask:
    """Take impossible prices for days without trading. Gives the days that get a return by it."""
    void: Mask = chosen & is_void(cells) & np.isnan(cells["simple_return"])
    void &= at_or_before(cells["close"] > 0)
    if not void.any():
        return void
    moves = Moves.of(window, cells)
    halted = void & at_rows(moves.priced, moves.previous)
    cells[halted] = halted_cell()
    cells[void & (moves.previous < 0)] = blank_cells(1)
    resumed: Mask = (previous_rows(halted) > moves.previous) & ~np.isnan(moves.plain)
    resumed &= np.isnan(cells["simple_return"])
    cells["simple_return"][resumed] = moves.returns(window.actions, moves.both(cells["traded"]))[
        resumed
    ]
    cells["rounding"][resumed] = in_billionths(2 * price_errors(cells["close"]))[resumed]
    return resumed


def plan_return(panel: Panel, calendar: Calendar, cell: tuple[str, date], value: float) -> Update:
    """Set one return. The ruling does not vouch for a suspect close."""
    if not -1 < value < math.inf:
        raise SettingsError("--return takes a fraction above −1, such as -0.012 or -1.2%.")
    window, cells = _around(panel, calendar, *cell)
    ruled = cells[window.first_row]
    _take_from_next_return(window, cells, value)
    if np.isnan(usable_closes(ruled)[0]) and not np.isnan(ruled["close"][0]):
        ruled["close"], ruled["traded"] = np.nan, False
        message = (
            "The day's suspect close was dropped, so no order or later return can start from it. "
            "Give the right close with --price, after `minvar data action` if it was a split."
        )
        window.findings.append(Finding("suspect close", message))
    ruled["simple_return"], ruled["rounding"], ruled["quality"] = value, 0, Quality.REPLACED
    waiting = _next_return(cells, window.first_row)
    if waiting is not None and cells["quality"][waiting, 0] == Quality.AFTER_SUSPECT:
        message = "The next return started from that day's price. Replace it too, or use --price."
        window.findings.append(Finding("after suspect", message))
    return summarise(window, cells)


def _take_from_next_return(window: AffectedWindow, cells: Cells, value: float) -> None:
    """A return for a day inside a halt or gap was part of the return on the day that ends it."""
    row, returns = window.first_row, cells["simple_return"][:, 0]
    priced = np.flatnonzero(cells["close"][:, 0] > 0)
    if row in priced or not 0 < (place := np.searchsorted(priced, row)) < len(priced):
        return
    inside = cells[priced[place - 1] + 1 : priced[place], 0]
    # Where a source gave returns in between, the next one is that of a single day.
    if (starts_return(inside) & ~is_one_of(inside, Quality.REPLACED)).any():
        return
    if is_one_of(cells[row], Quality.REPLACED).any():
        value = (1 + value) / (1 + returns[row]) - 1
    if not is_one_of(cells[priced[place]], Quality.REPLACED).any():
        returns[priced[place]] = (1 + returns[priced[place]]) / (1 + value) - 1


def plan_price(panel: Panel, calendar: Calendar, cell: tuple[str, date], price: float) -> Update:
    """Set one close, on the scale of the stored ones, and with it two returns."""
    if not 0 < price < math.inf:
        raise SettingsError("--price takes a positive number.")
    window, cells = _around(panel, calendar, *cell)
    row, following = window.first_row, _next_return(cells, window.first_row)
    earlier = cells["traded"][:row, 0][cells["close"][:row, 0] > 0]
    cells["traded"][row] |= following is None or earlier[-1:].any()
    cells["close"][row], cells["quality"][row] = price, Quality.CLOSE_ONLY
    rows = [row] if following is None else [row, following]
    _recompute(window, cells, rows)
    trusted = usable_closes(window.stored) > 0
    trusted[row] = True
    judge(window, cells, trusted=trusted)
    for ruled in rows:
        sound = ruled == row or cells["quality"][ruled, 0] == Quality.GOOD
        if sound and not np.isnan(cells["simple_return"][ruled, 0]):
            cells["quality"][ruled] = Quality.REPLACED
    if not cells["traded"][row, 0]:
        message = "The stored closes around that day are adjusted, so the price is taken as such."
        window.findings.append(Finding("adjusted closes", message))
    return summarise(window, cells)


def _around(
    panel: Panel, calendar: Calendar, symbol: str, day: date
) -> tuple[AffectedWindow, Cells]:
    if not calendar.is_session(day):
        raise SettingsError(f"{day} is not a trading day of the {calendar.name} calendar.")
    window = AffectedWindow.around(panel, calendar, (symbol,), (day, day))
    return window, window.stored.copy()


def _next_return(cells: Cells, row: int) -> int | None:
    later = np.flatnonzero(starts_return(cells[row + 1 :, 0]))
    return row + 1 + int(later[0]) if len(later) else None


def _recompute(window: AffectedWindow, cells: Cells, rows: list[int]) -> None:
    """Scale a return that the old close gave, which keeps its dividend; else start afresh."""
    now = Moves.of(window, cells)
    scaled = now.carry_over(window.stored, Moves.of(window, window.stored))
    scaled[is_one_of(window.stored, Quality.REPLACED, Quality.SUSPECT_CLOSE)] = np.nan
    returns = np.where(
        np.isnan(scaled), now.returns(window.actions, now.both(cells["traded"])), scaled
    )
    joined = unbroken(now.previous, has_row(cells["quality"][:, 0]))
    # A gap that a stored return spans is no obstacle.
    joined[rows] |= ~np.isnan(window.stored["simple_return"][rows[-1]])
    joined &= ~np.isnan(returns)
    rounding = in_billionths(2 * price_errors(cells["close"]))
    for row in rows:
        if joined[row, 0]:
            cells["simple_return"][row], cells["rounding"][row] = returns[row], rounding[row]
            if not is_one_of(
                cells[row], Quality.NO_OVERLAP, Quality.CONFLICT, Quality.CONTRADICTED
            ).any():
                cells["quality"][row] = Quality.GOOD
