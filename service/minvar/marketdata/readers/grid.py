"""Scattered values put into matrices of days by symbols, with their disagreements."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np
from numpy.typing import NDArray

from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.readers.limits import check_limit
from minvar.marketdata.table import Conflict

Codes = NDArray[np.int32]


@dataclass(frozen=True)
class Piece:
    """Some rows of a file. `days` and `symbols` are codes that broadcast against `values`."""

    days: Codes
    symbols: Codes
    values: Matrix
    lines: Codes
    place: str
    """Followed by a line number, this says where a value stands."""


class Grid:
    def __init__(self, source: str, days: NDArray[np.datetime64], symbols: Sequence[str]) -> None:
        """Codes are positions in `days` and `symbols`, which may have repeats and any order."""
        self._source = source
        self.days, self._row = np.unique(days, return_inverse=True)
        self.symbols = tuple(sorted(set(symbols)))
        position = {symbol: index for index, symbol in enumerate(self.symbols)}
        self._column = np.array([position[symbol] for symbol in symbols], dtype=np.int64)
        size = len(self.days) * len(self.symbols)
        check_limit(source, "values", size, state=" (days times symbols)")

    def instants(self, known: Mapping[date, datetime]) -> NDArray[np.datetime64] | None:
        if not known:
            return None
        return np.array([known.get(day) for day in self.days.tolist()], dtype="datetime64[s]")

    def fill(self, field: str, pieces: Sequence[Piece]) -> tuple[Matrix, list[Conflict]]:
        flat = np.full(len(self.days) * len(self.symbols), np.nan)
        given = 0
        for _, slots, values, _ in self._entries(pieces):
            flat[slots] = values
            given += len(slots)
        repeats = given > np.count_nonzero(~np.isnan(flat))
        conflicts = self._conflicts(field, pieces, flat) if repeats else []
        return flat.reshape(len(self.days), len(self.symbols)), conflicts

    def _entries(
        self, pieces: Sequence[Piece]
    ) -> Iterator[tuple[str, NDArray[np.int64], Vector, Codes]]:
        for piece in pieces:
            given = ~np.isnan(piece.values)
            slots = self._row[piece.days] * len(self.symbols) + self._column[piece.symbols]
            slots, lines = (np.broadcast_to(part, given.shape) for part in (slots, piece.lines))
            yield piece.place, slots[given], piece.values[given], lines[given].astype(np.int32)

    def _conflicts(self, field: str, pieces: Sequence[Piece], flat: Vector) -> list[Conflict]:
        disputed = np.zeros(len(flat), dtype=bool)
        for _, slots, values, _ in self._entries(pieces):
            disputed[slots[flat[slots] != values]] = True
        check_limit(self._source, "disagreeing duplicates", int(disputed.sum()))
        seen: dict[int, list[float]] = {}
        places = {}
        for place, slots, values, lines in self._entries(pieces):
            for at in np.flatnonzero(disputed[slots]):
                seen.setdefault(int(slots[at]), []).append(float(values[at]))
                places[int(slots[at])] = f"{place} {lines[at]}" if lines[at] else place
        conflicts = []
        for slot, claims in sorted(seen.items()):
            row, column = divmod(slot, len(self.symbols))
            day = self.days[row].item()
            conflicts.append(Conflict(self.symbols[column], day, (*claims,), places[slot], field))
        return conflicts
