"""Finding the header among titles, export details and rows of units."""

import re
from dataclasses import dataclass
from functools import cached_property

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    is_comment,
    is_missing,
    is_units_row,
    key_without_unit,
    quoted,
    quoted_list,
    trim,
)
from minvar.marketdata.readers.dates import not_a_date, written_date
from minvar.marketdata.readers.numbers import is_number
from minvar.marketdata.readers.sheet import Row, Sheet, cell_at


@dataclass(frozen=True)
class Header:
    line: int
    cells: list[str]
    date_column: int
    above: list[Row]
    between: list[Row]
    """Rows after the header and before the first date."""
    sample: list[Row]
    """The first rows of data."""

    @cached_property
    def keys(self) -> list[str]:
        return [key_without_unit(cell) for cell in self.cells]

    def find(self, spellings: tuple[str, ...]) -> int | None:
        return next((self.keys.index(name) for name in spellings if name in self.keys), None)


def find_header(sheet: Sheet) -> Header:
    header = _with_named_date(sheet.head) or _with_unnamed_date(sheet.head)
    if header is None:
        raise _no_table(sheet)
    for line, cells in header.between:
        label = cell_at(cells, header.date_column)
        may_be_symbols = key_without_unit(label) in ("", *names.SURE_SYMBOLS)
        if not is_comment(cells) and any(map(_is_decimal if may_be_symbols else is_number, cells)):
            raise not_a_date(sheet.place(line), label)
    return header


def _header(head: list[Row], at: int, first: int, column: int) -> Header:
    line, cells = head[at]
    cells = cells + [""] * (column + 1 - len(cells))
    return Header(
        line, list(map(trim, cells)), column, head[:at], head[at + 1 : first], head[first:]
    )


def _with_named_date(head: list[Row]) -> Header | None:
    """The last row with a name such as `Date` that comes before a date in the same column."""
    at, columns = 0, list[int]()
    for index, (_, cells) in enumerate(head):
        for column in columns:
            if written_date(cell_at(cells, column)):
                return _header(head, at, index, column)
        keys = [key_without_unit(cell) for cell in cells]
        named = [keys.index(name) for name in names.DATES if name in keys]
        is_title = sum(map(bool, keys)) == 1 and not {"date", "datetime"}.intersection(keys)
        if named and not is_title and not any(map(_is_spelled_date, cells)):
            at, columns = index, named
    return None


def _with_unnamed_date(head: list[Row]) -> Header | None:
    """The row above the first that has a date and, beside it, values."""
    for index, (_, cells) in enumerate(head):
        spelled = (column for column, cell in enumerate(cells) if _is_spelled_date(cell))
        column = next(spelled, 0)
        others = cells[:column] + cells[column + 1 :]
        has_values = any(map(is_number, others)) or (others and all(map(is_missing, others)))
        if not has_values or not written_date(cells[column]):
            continue
        at = next((at for at in reversed(range(index)) if not is_units_row(head[at][1])), None)
        if at is not None and sum(map(bool, head[at][1][1:])):
            labels = head[at][1]
            if not written_date(cell_at(labels, column)) and not any(map(_is_decimal, labels)):
                return _header(head, at, index, column)
        if any(map(is_number, others)):
            return None
    return None


def _is_spelled_date(cell: str) -> bool:
    """Unlike a serial number, which may as well be a price or a ticker."""
    return bool(written_date(cell)) and not is_number(cell)


def _is_decimal(cell: str) -> bool:
    return is_number(cell) and bool(re.search("[.,]", cell))


def _no_table(sheet: Sheet) -> DataError:
    for index, (_, cells) in enumerate(sheet.head):
        if sum(map(_is_spelled_date, cells)) > 2:
            return DataError(
                f"{sheet.source} has its dates across the columns. Transpose it: a row per day."
            )
        keys = [key_without_unit(cell) for cell in cells]
        if "date" in keys and not any(map(_is_spelled_date, cells)):
            if index + 1 == len(sheet.head):
                return DataError(f"{sheet.source} has a header but no rows. Export it again.")
            line, below = sheet.head[index + 1]
            return not_a_date(sheet.place(line), cell_at(below, keys.index("date")))
    line, cells = sheet.head[0]
    start = quoted(" ".join(cells)) if sheet.separator == " " else quoted_list(cells)
    return DataError(
        f"{sheet.source} has no header row above a column of dates; line {line} reads {start}. "
        "Give a table such as date,AAA,BBB or date,symbol,close."
    )
