"""What is known of one symbol on one day, and arrays of such cells."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.marketdata.calendar import Days

LONGEST_HALT = 5
"""Sessions without a price, or without a change in it, that still count as a halt."""


class Quality(IntEnum):
    """Stored by its label. The order matters: the usable and the suspect are each one range."""

    ABSENT = 0
    CLOSED_DAY = 1
    CLOSE_ONLY = 2
    GOOD = 3
    BRIDGED = 4
    ACCEPTED = 5
    REPLACED = 6
    NO_OVERLAP = 7
    AFTER_SUSPECT = 8
    CONTRADICTED = 9
    # From here on the close is in doubt too.
    JUMP = 10
    STALE = 11
    CONFLICT = 12
    IMPOSSIBLE = 13
    SUSPECT_CLOSE = 14
    OTHER_UNIT = 15

    @property
    def label(self) -> str:
        """As stored and shown, such as `no overlap`."""
        return self.name.lower().replace("_", " ")


CELL = np.dtype(
    [
        ("simple_return", "f8"),
        ("close", "f8"),
        # How far the rounding of the source's figures may have moved the return, in billionths.
        ("rounding", "i4"),
        ("quality", "u1"),
        ("traded", "?"),
    ],
    align=True,
)
Cells = NDArray[Any]
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]
Qualities = NDArray[np.uint8]


def blank_cells(*shape: int) -> Cells:
    """Absent cells."""
    cells = np.zeros(shape, CELL)
    cells["simple_return"] = cells["close"] = np.nan
    return cells


def as_bytes(cells: Cells) -> NDArray[np.void]:
    """A view in which numpy copies whole records, many times faster than field by field."""
    return cells.view(f"V{CELL.itemsize}")


def copy_cells(cells: Cells) -> Cells:
    """A fast copy."""
    return as_bytes(cells).copy().view(CELL)


def choose_cells(chosen: Mask, cells: Cells, otherwise: Cells) -> Cells:
    """`np.where` for whole cells."""
    return np.where(chosen, as_bytes(cells), as_bytes(otherwise)).view(CELL)


def has_row(quality: Qualities) -> Mask:
    """Something is stored for a trading day, usable or not."""
    return quality > Quality.CLOSED_DAY.value


def is_usable(quality: Qualities) -> Mask:
    """The return may be used."""
    return (quality >= Quality.GOOD.value) & (quality <= Quality.REPLACED.value)


def is_ruled(quality: Qualities) -> Mask:
    """An operator accepted or replaced the value."""
    return (quality >= Quality.ACCEPTED.value) & (quality <= Quality.REPLACED.value)


def is_quarantined(quality: Qualities) -> Mask:
    """The return is in doubt, and perhaps the close."""
    return quality >= Quality.NO_OVERLAP.value


def usable_closes(cells: Cells) -> NDArray[np.float64]:
    """A return can be in doubt while its close is not, as after a missing overlap."""
    sound = has_row(cells["quality"]) & (cells["quality"] < Quality.JUMP.value)
    return np.where(sound & (cells["close"] > 0), cells["close"], np.nan)


def runs(numbers: NDArray[Any]) -> Iterator[tuple[int, slice]]:
    """Each stretch of equal numbers, and where it lies."""
    edges = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist()] if len(numbers) else []
    for start, stop in zip(edges, [*edges[1:], len(numbers)], strict=False):
        yield int(numbers[start]), slice(start, stop)


@dataclass(frozen=True)
class Rows:
    """Cells in a flat list. Of two for the same symbol and day, the later one holds."""

    symbols: tuple[str, ...]
    columns: Positions
    """Each row's place in `symbols`."""
    days: Days
    cells: Cells

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, chosen: Mask | Positions | slice) -> "Rows":
        cells = as_bytes(self.cells)[chosen].view(CELL)
        return Rows(self.symbols, self.columns[chosen], self.days[chosen], cells)

    @classmethod
    def of(cls, cells: Cells, chosen: Mask, symbols: tuple[str, ...], days: Days) -> "Rows":
        """The chosen cells of a (days, symbols) grid, by symbol and then day."""
        columns, rows = np.nonzero(chosen.T)
        return cls(symbols, columns, days[rows], cells.take(rows * len(symbols) + columns))

    @classmethod
    def none(cls) -> "Rows":
        """For a batch without observations."""
        return cls((), np.zeros(0, np.intp), np.zeros(0, "datetime64[D]"), blank_cells(0))

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """The lists one after another."""
        if len(parts) == 1:
            return parts[0]
        lists = {part.symbols for part in parts}
        symbols = tuple(sorted(set().union(*lists)))
        places = {its: np.searchsorted(symbols, its) for its in lists}
        return cls(
            symbols,
            np.concatenate([places[part.symbols][part.columns] for part in parts]),
            np.concatenate([part.days for part in parts]),
            np.concatenate([as_bytes(part.cells) for part in parts]).view(CELL),
        )

    def by_symbol_and_day(self) -> "Rows":
        """In that order, as they mostly are already, and with `symbols` sorted too."""
        rows, symbols = self, tuple(sorted(self.symbols))
        if symbols != self.symbols:
            ranks = np.argsort(np.argsort(np.array(self.symbols, object)))
            rows = Rows(symbols, ranks[self.columns], self.days, self.cells)
        keys = (rows.columns << 32) + rows.days.view(np.int64)
        return rows if (keys[:-1] <= keys[1:]).all() else rows[np.argsort(keys, kind="stable")]

    def by_newest_batch(
        self, batch_ids: NDArray[np.int64], values: Mapping[int, str]
    ) -> dict[str, str]:
        """For each symbol, the value of the newest batch among `values` that has a row of it."""
        newest = np.zeros(len(self.symbols), np.int64)
        # Rows of one symbol and batch mostly lie together, so look only at the first of each run.
        changes = (self.columns[1:] != self.columns[:-1]) | (batch_ids[1:] != batch_ids[:-1])
        starts = np.flatnonzero(np.append(True, changes)[: len(self)])
        ids = batch_ids[starts]
        np.maximum.at(newest, self.columns[starts], ids * np.isin(ids, list(values)))
        by_symbol = zip(self.symbols, newest.tolist(), strict=True)
        return {symbol: values[batch] for symbol, batch in by_symbol if batch}

    def followed_by(self, others: "Rows") -> "Rows":
        """Both lists as one, in which the `others` hold."""
        return Rows.joined([self, others])
