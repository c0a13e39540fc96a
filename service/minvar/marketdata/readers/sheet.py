"""Rows of text, whatever kind of file they came from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from minvar.errors import DataError
from minvar.marketdata.readers.cells import is_blank, quoted
from minvar.marketdata.readers.limits import check_limit

Row = tuple[int, list[str]]
"""A line number, from 1, and that line's cells."""

SEARCHED_LINES = 100_000
"""How far down a table may start."""
_HEAD_ROWS = 100


@dataclass(frozen=True)
class Sheet:
    source: str
    rows: Callable[[], Iterator[Row]]
    """Starts again at each call, so that a large file is never held as cells."""
    notes: tuple[str, ...] = ()
    separator: str = ""
    """Empty unless the file is text. Only then does a short row mean that cells were lost."""
    guessed_encoding: bool = False

    @cached_property
    def head(self) -> list[Row]:
        """The first rows that are not blank."""
        head = []
        for row in islice(self.rows(), SEARCHED_LINES):
            check_limit(self.source, "columns", len(row[1]))
            if not is_blank(row[1]):
                head.append(row)
            if len(head) == _HEAD_ROWS:
                break
        if not head:
            raise DataError(f"{self.source} is empty. Export or download it again.")
        return head

    def place(self, line: int, column: str = "") -> str:
        where = f"{self.source}, {'line' if self.separator else 'row'} {line}"
        return f"{where}, column {quoted(column)}" if column else where

    def certain(self, text: str, place: str) -> str:
        """Text that will be kept. A guessed code page is good enough only for what is dropped."""
        if self.guessed_encoding and not text.isascii():
            raise DataError(
                f"{place}: the file is not Unicode, so {quoted(text)} may be misread. Save it as "
                "UTF-8, or name its code page, as in --encoding cp1252."
            )
        return text

    def fitted(self, row: Row, width: int) -> list[str]:
        """The row's cells, provided that they line up with a header of this width."""
        line, cells = row
        if len(cells) < width and not self.separator:
            return cells + [""] * (width - len(cells))
        if len(cells) < width:
            advice = "If the file was cut off, fetch it again; otherwise add the empty cells."
        elif not is_blank(cells[width:]):
            advice = "Name every column, and put quotes around cells that hold the separator."
        else:
            return cells[:width]
        raise DataError(
            f"{self.place(line)} has {len(cells)} cells, but the header has {width}. {advice}"
        )


def cell_at(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""
