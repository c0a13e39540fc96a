"""Cells of one role as floats: plain numbers at the speed of float(), the rest one by one."""

import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from minvar.estimation.types import Vector
from minvar.marketdata.readers.cells import is_missing, plain
from minvar.marketdata.readers.dialect import CRSP, Dialect
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.numbers import Mark, not_a_number, parse_number

_RATIO = re.compile(r"(.+?) ?(?::|/|-for-|for) ?(.+)", re.I)
_FAILED = re.compile(r"[-+]?(inf|infinity|∞|1\.#INF)|#[^\s#]{3,12}[!?]|#{3,}", re.I)
_LOOK_AGAIN = math.inf
_SWAP_MARKS = str.maketrans(",.", ".,")


class ValueReader:
    def __init__(self, role: Role, mark: Mark, dialect: Dialect, *, in_percent: bool) -> None:
        self.role, self._mark, self._dialect = role, mark, dialect
        self.in_percent = in_percent
        self._blanks = {""}
        self.cells_read = 0
        self.nonzero = 0
        self.with_percent_sign = 0
        """How many of the nonzero values."""
        self.first_percent_sign = ""

    @property
    def says_percent(self) -> bool:
        """Whether the file itself, not an option, calls these values percent."""
        return self._dialect.percent_returns or self.with_percent_sign > 0

    def read(self, cells: Sequence[str], place: Callable[[int], str]) -> Vector:
        values = self._plain_numbers(cells)
        for index in np.flatnonzero(np.isinf(values)).tolist():
            values[index] = self._one(cells[index], index, place)
        if self.role in ("returns", "unlabelled"):
            for code in self._dialect.missing_returns:
                values[values == float(code + "e-2" * self.in_percent)] = np.nan
        if self.role == "close" and self._dialect is CRSP:
            values = np.where(values == 0, np.nan, np.abs(values))
        if self.role == "splits":
            values[values == 0] = np.nan
        self.cells_read += len(cells)
        self.nonzero += int(np.count_nonzero(np.isfinite(values) & (values != 0)))
        return values

    def _plain_numbers(self, cells: Sequence[str]) -> Vector:
        if "_" in "".join(cells):  # float() would read 1_000.
            return np.full(len(cells), _LOOK_AGAIN)
        texts = cells if self._mark == "point" else [cell.translate(_SWAP_MARKS) for cell in cells]
        if self.in_percent:
            texts = [text and f"{text}e-2" for text in texts]
        try:
            return np.array([float(text) if text else math.nan for text in texts])
        except ValueError:
            pairs = zip(cells, texts, strict=True)
            return np.array([math.nan if cell in self._blanks else _float(t) for cell, t in pairs])

    def _one(self, cell: str, index: int, place: Callable[[int], str]) -> float:
        number = parse_number(cell, self._mark)
        if number and (not number.percent or self.role in ("returns", "unlabelled")):
            value = float(number.text(in_percent=self.in_percent))
            if number.percent and value:
                self.with_percent_sign += 1
                self.first_percent_sign = self.first_percent_sign or place(index)
            return value
        is_code = self._dialect is CRSP and self.role == "returns" and plain(cell).isalpha()
        if is_missing(cell) or (is_code and len(plain(cell)) == 1):
            self._blanks.add(cell)
            return math.nan
        if self.role == "splits" and (ratio := self._ratio(cell)):
            return ratio
        is_action = self.role in ("dividends", "capital_gains", "splits")
        if _FAILED.fullmatch(plain(cell)) and not is_action:
            return -math.inf if plain(cell).startswith("-") else math.inf
        raise not_a_number(place(index), cell, self._mark)

    def _ratio(self, cell: str) -> float | None:
        """3:2, 3/2 or 3-for-2: new shares, then old."""
        sides = _RATIO.fullmatch(plain(cell[:80]))
        new, old = (
            (parse_number(side, self._mark) for side in sides.groups()) if sides else (None, None)
        )
        if new and old and float(old.text()) > 0:
            return float(new.text()) / float(old.text())
        return None


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return _LOOK_AGAIN
