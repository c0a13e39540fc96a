"""The rows of data under a header, told apart from totals, footnotes and damage."""

from collections.abc import Iterator

from minvar.errors import DataError
from minvar.marketdata.readers.cells import (
    is_blank,
    is_comment,
    is_missing,
    is_total,
    key_without_unit,
    listed,
    plain,
    trim,
)
from minvar.marketdata.readers.dates import not_a_date, written_date
from minvar.marketdata.readers.dialect import Dialect
from minvar.marketdata.readers.layout import Layout
from minvar.marketdata.readers.numbers import is_number
from minvar.marketdata.readers.sheet import Row, Sheet, cell_at


class Body:
    """The dated rows of one block of columns, each as wide as the header."""

    def __init__(self, sheet: Sheet, layout: Layout, dialect: Dialect, date_column: int) -> None:
        self._sheet, self._layout, self._dialect = sheet, layout, dialect
        self._date_column = date_column
        self.dates: dict[str, int] = {}
        """Each distinct text of a date, and the line on which it first stands."""
        self.skipped: set[int] = set()

    def __iter__(self) -> Iterator[Row]:
        column, width, dates = self._date_column, self._layout.width, self.dates
        first = self._layout.header.sample[0][0]
        footnote: Row | None = None
        for row in self._sheet.rows():
            line, cells = row
            if len(cells) == width and cells[column] in dates and line >= first and not footnote:
                yield row
            elif line < first or is_blank(cells):
                continue
            elif written_date(cell_at(cells, column)) and not is_comment(cells):
                if footnote:
                    raise self._second_table(footnote)
                dates.setdefault(cells[column], line)
                yield line, self._fitted(row)
            elif self._dialect.first_table_only and not plain(cells[0])[:1].isdigit():
                return
            elif self._ends_table(row):
                footnote = footnote or row

    def _fitted(self, row: Row) -> list[str]:
        line, cells = row
        last = max(column.index for column in self._layout.blocks[self._date_column])
        if len(self._layout.blocks) > 1 and len(cells) > last:  # A block to the right ended sooner.
            cells = cells + [""] * (self._layout.width - len(cells))
        return self._sheet.fitted((line, cells), self._layout.width)

    def _ends_table(self, row: Row) -> bool:
        """Pass over a row without a date, unless it has values. Say if data may not follow it."""
        line, cells = row
        day = cell_at(cells, self._date_column)
        values = [cell_at(cells, column.index) for column in self._layout.blocks[self._date_column]]
        if len(self._layout.blocks) > 1 and all(map(is_missing, [day, *values])):
            return False
        self.skipped.add(line)
        if is_comment(cells) or is_total(cells) or self._repeats_header(cells):
            return False
        if plain(day)[:1].isdigit() or any(map(is_number, values)):
            raise not_a_date(self._sheet.place(line), day)
        if self._date_column and len(cells) <= self._date_column + 1 and " " not in cells[0]:
            self._sheet.fitted(row, self._layout.width)  # Cut off before its date, not a sentence.
        return not all(map(is_missing, cells))

    def _repeats_header(self, cells: list[str]) -> bool:
        return [key_without_unit(cell) for cell in cells] == self._layout.header.keys

    def _second_table(self, row: Row) -> DataError:
        line, cells = row
        return DataError(
            f"{self._sheet.place(line)} has no date ({listed([*filter(trim, cells)])}), yet more "
            "data follows. Remove the line, or give each table a file of its own."
        )
