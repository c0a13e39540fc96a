"""An immutable grid of cells by day and symbol, to which adding a day is cheap."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import CELL, Cells, Positions, as_bytes, blank_cells

_SPAN = 64


@dataclass(frozen=True)
class Blocks:
    """Blocks of 64 calendar days. A change copies the blocks it touches and shares the rest.

    A block is as wide as the list of symbols was when it was last written.
    """

    blocks: Mapping[int, Cells] = field(default_factory=dict)

    def take(self, days: Days, columns: Positions, part: str | None = None) -> NDArray[Any]:
        """A copy of the cells, or of one field, on ascending days. Column −1 is blank."""
        blank = as_bytes(blank_cells(1)) if part is None else blank_cells(1)[part]
        taken = np.empty((len(days), len(columns)), blank.dtype)
        numbers, offsets = np.divmod(days.astype(np.int64), _SPAN)
        for number, rows in _runs(numbers):
            block = self.blocks.get(number)
            if block is None:
                taken[rows] = blank
                continue
            values = as_bytes(block) if part is None else block[part]
            taken[rows] = values[offsets[rows]].take(columns, axis=1, mode="clip")
            taken[rows, (columns < 0) | (columns >= block.shape[1])] = blank
        return taken.view(CELL) if part is None else taken

    def put(self, days: Days, columns: Positions, cells: Cells, width: int) -> "Blocks":
        numbers, offsets = np.divmod(days.astype(np.int32), _SPAN)
        order = np.argsort(numbers.astype(np.int16), kind="stable")
        blocks = dict(self.blocks)
        for number, rows in _runs(numbers[order]):
            block = blank_cells(_SPAN, width)
            if number in blocks:
                as_bytes(block)[:, : blocks[number].shape[1]] = as_bytes(blocks[number])
            chosen = order[rows]
            block.put(offsets[chosen] * width + columns[chosen], cells.take(chosen))
            block.flags.writeable = False
            blocks[number] = block
        return Blocks(blocks)

    def spans_back_from(self, through: np.datetime64) -> Iterator[Days]:
        """The days of each block up to `through`, newest block first."""
        for number in sorted(self.blocks, reverse=True):
            days = np.arange(number * _SPAN, (number + 1) * _SPAN).astype("datetime64[D]")
            if days[0] <= through:
                yield days[days <= through]


def _runs(numbers: NDArray[Any]) -> Iterator[tuple[int, slice]]:
    edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist()] if len(numbers) else []
    for start, stop in zip(edges, [*edges[1:], len(numbers)], strict=False):
        yield int(numbers[start]), slice(start, stop)
