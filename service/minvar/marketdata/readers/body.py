"""The rows of data under a header, told apart from totals, footnotes and damage."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice, takewhile
from operator import itemgetter
from typing import NamedTuple

from minvar.errors import DataError
from minvar.marketdata.readers.cells import (
    is_blank,
    is_comment,
    is_missing,
    is_total,
    key_without_unit,
    plain,
    quoted_list,
    trim,
)
from minvar.marketdata.readers.dates import not_a_date, written_date
from minvar.marketdata.readers.dialect import Dialect
from minvar.marketdata.readers.layout import Layout
from minvar.marketdata.readers.numbers import is_number
from minvar.marketdata.readers.sheet import Row, Sheet, cell_at

# Small enough for a batch to stay in the processor's cache.
_BATCH_CELLS = 2000


class Batch(NamedTuple):
    lines: Sequence[int]
    rows: Sequence[list[str]]

    def column(self, index: int) -> list[str]:
        return list(map(itemgetter(index), self.rows))


class Body:
    """The dated rows of one block of columns, each as wide as the header."""

    def __init__(self, sheet: Sheet, layout: Layout, dialect: Dialect, date_column: int) -> None:
        self._sheet, self._layout, self._dialect = sheet, layout, dialect
        self._date_column = date_column
        self._value_columns = [column.index for column in layout.blocks[date_column]]
        self._footnote: Row | None = None
        self.dates: dict[str, int] = {}
        """Each distinct text of a date, and the line on which it first stands."""
        self.skipped: set[int] = set()

    def __iter__(self) -> Iterator[Batch]:
        first, self._footnote = self._layout.header.sample[0][0], None
        rows = self._sheet.rows()
        rows = chain(islice((row for row in rows if row[0] >= first), 1), rows)
        if self._dialect.first_table_only:
            rows = takewhile(lambda row: is_blank(row[1]) or row[1][0].strip()[:1].isdigit(), rows)
        while some := list(islice(rows, max(1, _BATCH_CELLS // self._layout.width))):
            batch = Batch(*zip(*some, strict=True))
            if self._is_regular(batch):
                yield batch
            elif dated := list(self._dated(some)):
                yield Batch(*zip(*dated, strict=True))

    def _is_regular(self, batch: Batch) -> bool:
        """Whether every row is whole and dated, as nearly always. This needs no loop over rows."""
        if self._footnote or set(map(len, batch.rows)) != {self._layout.width}:
            return False
        texts = batch.column(self._date_column)
        unseen = set(texts).difference(self.dates)
        if not all(map(written_date, unseen)):
            return False
        self.dates.update((text, batch.lines[texts.index(text)]) for text in unseen)
        return True

    def _dated(self, rows: list[Row]) -> Iterator[Row]:
        for row in rows:
            line, cells = row
            text = cell_at(cells, self._date_column)
            if text in self.dates or written_date(text):
                if self._footnote:
                    raise self._second_table(self._footnote)
                self.dates.setdefault(text, line)
                yield line, self._fitted(row)
            elif not is_blank(cells) and self._ends_table(row):
                self._footnote = self._footnote or row

    def _fitted(self, row: Row) -> list[str]:
        line, cells = row
        if len(self._layout.blocks) > 1 and len(cells) > max(self._value_columns):
            # A block further right has ended sooner.
            cells = cells + [""] * (self._layout.width - len(cells))
        return self._sheet.fitted((line, cells), self._layout.width)

    def _ends_table(self, row: Row) -> bool:
        """Pass over a row without a date, unless it has values. Say if data may not follow it."""
        line, cells = row
        day = cell_at(cells, self._date_column)
        values = [cell_at(cells, index) for index in self._value_columns]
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
            f"{self._sheet.place(line)} has no date ({quoted_list([*filter(trim, cells)])}), "
            "yet more data follows. Remove the line, or give each table a file of its own."
        )
