"""Series that have stopped moving, as opposed to those that seldom move."""

import numpy as np

from minvar.marketdata.cells import LONGEST_HALT, Cells, Mask, has_row
from minvar.marketdata.cleaning.grids import previous_rows, row_numbers
from minvar.marketdata.cleaning.precision import price_errors
from minvar.marketdata.cleaning.scope import Scope

_FEWEST_FROZEN = 10
_MOVES_CONSULTED = 5
_CASH_LIKE_MOVE = 0.0005
_TWO_TICKS = 5  # In rounding errors, of half a tick each.
_LONGEST_WITHIN_A_TICK = 60


def find_stale(scope: Scope, cells: Cells, flat: Mask) -> Mask:
    """Of the flat cells, those in an unexplained run, or on a day when no symbol changed."""
    stale: Mask = flat & (row_numbers(flat) - previous_rows(~flat) > LONGEST_HALT)
    for column in np.flatnonzero(stale.any(axis=0)).tolist():
        series = np.concatenate([_earlier_cells(scope, column), cells[:, column]])
        stale[:, column] &= ~_seldom_moving(series)[-len(cells) :]
    moved = np.abs(cells["simple_return"]) > 0
    rows = np.flatnonzero(flat.any(axis=1) & ~moved.any(axis=1)).tolist()
    for row, market in zip(rows, scope.market(cells, rows), strict=True):
        if (market == 0).sum() >= _FEWEST_FROZEN and not (np.abs(market) > 0).any():
            stale[row] = flat[row]
    return stale


def _earlier_cells(scope: Scope, column: int) -> Cells:
    days = scope.panel.stored_days()
    cells = scope.panel.cells([scope.symbols[column]], days[days < scope.sessions[0]])[:, 0]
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
