"""Which values are suspect, and the verdict on each."""

import numpy as np

from minvar.estimation.types import Matrix
from minvar.marketdata.cells import (
    LONGEST_HALT,
    Cells,
    Mask,
    Quality,
    has_row,
    is_usable,
)
from minvar.marketdata.cleaning.window import (
    AffectedWindow,
    Moves,
    at_rows,
    is_observed,
    is_one_of,
    previous_rows,
    price_errors,
    row_numbers,
    unequal,
)
from minvar.marketdata.ratios import (
    LEAST_VISIBLE,
    is_visible,
)

_VERDICTS = (Quality.JUMP, Quality.STALE, Quality.AFTER_SUSPECT)
Bands = tuple[tuple[float, float], ...]
# Suspect factors, up or down. The likelier a series is to show splits, the more room is left for
# the day's own move: a tenth between traded closes, otherwise 6.5%. Tesla's 5:1 showed as 4.44.
_TRADED: Bands = ((1.81, 2.21), (2.71, np.inf))
_UNLABELLED: Bands = ((1.87, 2.13), (2.81, 3.2), (3.75, np.inf))
_ADJUSTED: Bands = ((1.87, 2.13), (2.81, 3.2), (3.75, 4.26), (4.69, np.inf))
_TWOFOLD = _TRADED[:1]
# The median move of the other symbols, in logarithms, from which a halving or doubling is believed.
_TURMOIL = 0.04
_FEWEST_WITNESSES = 2
_FEWEST_FROZEN = 10
_MOVES_CONSULTED = 5
_CASH_LIKE_MOVE = 0.0005
_TWO_TICKS = 5  # In rounding errors, of half a tick each.
_LONGEST_WITHIN_A_TICK = 60


def judge(window: AffectedWindow, cells: Cells, adjusted: Mask | None = None) -> None:
    """Check new and changed returns, and reconsider those in quarantine."""
    returns, stored = cells["simple_return"], window.stored
    fresh = unequal(returns, stored["simple_return"]) | ~is_usable(stored["quality"])
    fresh &= is_one_of(cells, Quality.GOOD, Quality.CLOSE_ONLY, *_VERDICTS)
    fresh[: window.first_row] = False
    faulty = is_one_of(cells, Quality.CONFLICT, Quality.IMPOSSIBLE) & ~np.isnan(cells["close"])
    follows = np.zeros_like(faulty)
    if faulty.any():
        previous = previous_rows(is_observed(cells))
        follows = at_rows(faulty, previous) & (row_numbers(cells) - previous <= LONGEST_HALT + 1)
    quality = cells["quality"]
    quality[fresh] = Quality.GOOD
    quality[fresh & np.isnan(returns)] = Quality.CLOSE_ONLY
    flat = (returns == 0) & is_one_of(cells, Quality.GOOD, *_VERDICTS)
    quality[fresh & find_stale(window, cells, flat)] = Quality.STALE
    quality[find_jumps(window, cells, fresh, adjusted)] = Quality.JUMP
    quality[fresh & follows] = Quality.AFTER_SUSPECT


def report_unrecorded_splits(window: AffectedWindow, cells: Cells, written: Mask) -> None:
    """A sound return across traded closes that jump: positions would miss that split."""
    if not (cells["traded"].sum(axis=0) > 1).any():
        return
    moves = Moves.of(window, cells)
    traded = moves.both(cells["traded"])
    implied = log_returns(moves.returns(window.actions, traded))
    apart = np.abs(implied - log_returns(cells["simple_return"]))
    window.report(
        "unrecorded split",
        written & traded & is_one_of(cells, Quality.GOOD) & (apart > np.log(LEAST_VISIBLE)),
        "The traded closes of {} jump while the return does not, and no split is on record. "
        "Positions follow only a recorded one: `minvar data action SYMBOL DATE --split NEW:OLD`.",
    )


def log_returns(returns: Matrix) -> Matrix:
    return np.log1p(np.where(returns > -1, returns, np.nan))


def find_jumps(window: AffectedWindow, cells: Cells, fresh: Mask, adjusted: Mask | None) -> Mask:
    """`adjusted` marks the returns whose source is known to allow for splits."""
    moves = log_returns(cells["simple_return"])
    large: Mask = fresh & (np.abs(moves) >= np.log(LEAST_VISIBLE))
    if not large.any():
        return large
    closes, factors = Moves.of(window, cells), np.exp(np.abs(moves[large]))
    suspect = np.where(
        closes.both(cells["traded"])[large],
        _within(factors, _TRADED),
        _within(factors, _UNLABELLED),
    )
    if adjusted is not None:
        suspect = np.where(adjusted[large], _within(factors, _ADJUSTED), suspect)
    jumps, twofold = np.zeros_like(large), np.zeros_like(large)
    jumps[large], twofold[large] = suspect, suspect & _within(factors, _TWOFOLD)
    rows = np.flatnonzero(twofold.any(axis=1)).tolist()
    for row, market in zip(rows, log_returns(window.market(cells, rows)), strict=True):
        others = market[np.abs(market) < np.log(_TWOFOLD[0][0])]
        if len(others) >= _FEWEST_WITNESSES:
            jumps[row] &= ~(twofold[row] & (np.sign(moves[row]) * np.median(others) >= _TURMOIL))
    # What is left over from a recorded split suggests that its ratio is wrong.
    for cell, _ in closes.crossing([a for a in window.actions if is_visible(float(a.ratio))]):
        jumps[cell] = large[cell]
    return jumps


def _within(factors: Matrix, bands: Bands) -> Mask:
    found: Mask = np.any([(low <= factors) & (factors <= high) for low, high in bands], axis=0)
    return found


def find_stale(window: AffectedWindow, cells: Cells, flat: Mask) -> Mask:
    """Of the flat cells, those in an unexplained run, or on a day when no symbol changed."""
    stale: Mask = flat & (row_numbers(flat) - previous_rows(~flat) > LONGEST_HALT)
    for column in np.flatnonzero(stale.any(axis=0)).tolist():
        series = np.concatenate([_earlier_cells(window, column), cells[:, column]])
        stale[:, column] &= ~_seldom_moving(series)[-len(cells) :]
    moved = np.abs(cells["simple_return"]) > 0
    rows = np.flatnonzero(flat.any(axis=1) & ~moved.any(axis=1)).tolist()
    for row, market in zip(rows, window.market(cells, rows), strict=True):
        if (market == 0).sum() >= _FEWEST_FROZEN and not (np.abs(market) > 0).any():
            stale[row] = flat[row]
    return stale


def _earlier_cells(window: AffectedWindow, column: int) -> Cells:
    days = window.panel.stored_days()
    cells = window.panel.cells([window.symbols[column]], days[days < window.sessions[0]])[:, 0]
    return cells[has_row(cells["quality"])]


def _seldom_moving(series: Cells) -> Mask:
    """Days on which most of the last few moves were tiny, or of a tick or two.

    A run that opens the series has no moves before it, and goes by those that follow.
    """
    sizes = np.abs(series["simple_return"])
    moves, rows = np.flatnonzero(sizes > 0), np.arange(len(series))
    if not len(moves):
        return np.zeros(len(series), bool)
    before = np.searchsorted(moves, rows)
    stop = np.where(before > 0, before, min(len(moves), _MOVES_CONSULTED))
    start = np.maximum(stop - _MOVES_CONSULTED, 0)

    def mostly(small: Mask) -> Mask:
        counts = np.concatenate([[0], small[moves].cumsum()])
        found: Mask = 2 * (counts[stop] - counts[start]) > stop - start
        return found

    ticking = mostly(sizes <= _TWO_TICKS * price_errors(series["close"][:, None])[:, 0])
    began = np.where(before > 0, moves[before - 1], (~np.isnan(sizes)).argmax() - 1)
    seldom: Mask = ticking & (rows - began <= _LONGEST_WITHIN_A_TICK)
    return seldom | mostly(sizes <= _CASH_LIKE_MOVE)
