"""Small operations on (days, symbols) grids."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.marketdata.cells import Cells, Mask, Quality

RowNumbers = NDArray[np.int32]


def row_numbers(grid: NDArray[Any]) -> RowNumbers:
    return np.arange(len(grid), dtype=np.int32)[:, None]


def shifted(grid: NDArray[Any], rows: int, fill: Any = False) -> NDArray[Any]:
    """Each row holds what was one row earlier (1) or later (−1)."""
    moved = np.roll(grid, rows, axis=0)
    moved[slice(None, 1) if rows > 0 else slice(-1, None)] = fill
    return moved


def previous_rows(chosen: Mask) -> RowNumbers:
    """For each cell, the nearest earlier row that is chosen in its column, or −1."""
    newest = np.maximum.accumulate(np.where(chosen, row_numbers(chosen), -1), axis=0)
    return shifted(newest, 1, -1)


def at_rows(grid: NDArray[Any], rows: RowNumbers, fill: Any = False) -> NDArray[Any]:
    values = np.take_along_axis(grid, rows, axis=0)
    values[rows < 0] = fill
    return values


def at_or_before(chosen: Mask) -> Mask:
    """All cells down to the last chosen one of each column."""
    return np.logical_or.accumulate(chosen[::-1], axis=0)[::-1]


def any_in_row(chosen: Mask) -> Mask:
    return np.asarray(chosen.any(axis=1))


def is_one_of(cells: Cells, *kinds: Quality) -> Mask:
    wanted = np.zeros(len(Quality), bool)
    wanted[list(kinds)] = True
    found: Mask = wanted[cells["quality"]]
    return found


def is_observed(cells: Cells) -> Mask:
    """The cell comes from a source or a ruling, so a return can start from it."""
    return ~is_one_of(cells, Quality.ABSENT, Quality.CLOSED_DAY, Quality.BRIDGED)


def unequal(left: NDArray[Any], right: NDArray[Any]) -> Mask:
    found: Mask = (left != right) & ~(np.isnan(left) & np.isnan(right))
    return found


def changed(before: Cells, after: Cells) -> Mask:
    found: Mask = (before["quality"] != after["quality"]) | (before["traded"] != after["traded"])
    found |= unequal(before["simple_return"], after["simple_return"])
    return found | unequal(before["close"], after["close"])
