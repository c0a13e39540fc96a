"""One pass over a sheet's rows, a batch at a time, that leaves only numbers in memory."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import date, datetime
from itertools import count
from typing import NamedTuple

import numpy as np

from minvar.errors import DataError
from minvar.estimation.types import Vector
from minvar.marketdata.readers import names
from minvar.marketdata.readers.body import Batch, Body
from minvar.marketdata.readers.cells import key, quoted
from minvar.marketdata.readers.dates import read_dates, utc_instant
from minvar.marketdata.readers.dialect import Dialect
from minvar.marketdata.readers.grid import Codes, Grid, Piece
from minvar.marketdata.readers.layout import Column, Layout
from minvar.marketdata.readers.limits import check_limit
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.numbers import Mark, MarkEvidence
from minvar.marketdata.readers.sheet import Sheet
from minvar.marketdata.readers.symbols import read_symbol
from minvar.marketdata.readers.values import ValueReader
from minvar.marketdata.table import ReadOptions


class _Group(NamedTuple):
    """The columns of one block that share a role."""

    role: Role
    columns: list[Column]
    indexes: list[int]
    symbols: Codes
    """One code for each column, unless the rows name the symbols."""


class Collector:
    def __init__(self, sheet: Sheet, layout: Layout, dialect: Dialect, options: ReadOptions):
        self._sheet, self._layout, self._dialect, self._options = sheet, layout, dialect, options
        self._bodies = {at: Body(sheet, layout, dialect, at) for at in layout.blocks}
        self._day_codes: dict[str, int] = defaultdict(count().__next__)
        self._symbol_codes: dict[str, int] = {}
        self._symbols: list[str] = []
        self.notes: list[str] = []
        self.instants: dict[date, datetime] = {}
        self.readers: dict[Role, ValueReader] = {}
        self.pieces: dict[Role, list[Piece]] = {}

    def collect(self) -> Grid:
        mark = self._decimal_mark()
        for column in self._layout.columns:
            if column.role not in self.readers:
                self.readers[column.role] = ValueReader(
                    column.role, mark, self._dialect, in_percent=self._in_percent(column)
                )
        for date_column, body in self._bodies.items():
            groups = self._groups(self._layout.blocks[date_column])
            for batch in body:
                self._take(batch, date_column, groups)
        return self._grid()

    def _decimal_mark(self) -> Mark:
        def cells() -> Iterator[tuple[str, str]]:
            for date_column, body in self._bodies.items():
                for line, row in (row for batch in body for row in zip(*batch, strict=True)):
                    for column in self._layout.blocks[date_column]:
                        if (cell := row[column.index]) and not cell.isdigit():
                            yield self._sheet.place(line, column.name), cell

        mark = MarkEvidence.gather(cells()).settle(self._options.decimal, self._sheet.separator)
        if mark == "comma" or self._options.decimal:
            self.notes.append(f"decimal {mark}")
        return mark

    def _in_percent(self, column: Column) -> bool:
        """Whether numbers without a percent sign are percent all the same."""
        asked = self._options.units == "percent"
        if column.role == "returns":
            said = "%" in column.name or any(
                word in key(column.name) for word in ("pct", "percent")
            )
            return said or (asked and not self._dialect.missing_returns)
        return column.role == "unlabelled" and (
            self._dialect.percent_returns or (asked and self._options.kind == "returns")
        )

    def _groups(self, block: list[Column]) -> list[_Group]:
        groups, line = [], self._layout.header.line
        for role in dict.fromkeys(column.role for column in block):
            columns = [column for column in block if column.role == role]
            named = columns if self._layout.symbol_column is None else []
            symbols = _upright(self._symbol_code(column.symbol, line) for column in named).T
            groups.append(_Group(role, columns, [column.index for column in columns], symbols))
        return groups

    def _take(self, batch: Batch, date_column: int, groups: list[_Group]) -> None:
        days = _upright(map(self._day_codes.__getitem__, batch.column(date_column)))
        lines, by_row = _upright(batch.lines), self._row_symbols(batch)
        place = self._sheet.place(0).removesuffix(" 0")
        for group in groups:
            symbols = group.symbols if by_row is None else by_row
            values = self._values(batch, group).reshape(len(lines), -1)
            self.pieces.setdefault(group.role, []).append(
                Piece(days, symbols, values, lines, place)
            )
            check_limit(self._sheet.source, "values", self.readers[group.role].cells_read)

    def _row_symbols(self, batch: Batch) -> Codes | None:
        if self._layout.symbol_column is None:
            return None
        cells = batch.column(self._layout.symbol_column)
        try:
            return _upright(map(self._symbol_codes.__getitem__, cells))
        except KeyError:
            return _upright(map(self._symbol_code, cells, batch.lines))

    def _values(self, batch: Batch, group: _Group) -> Vector:
        def place(position: int) -> str:
            row, column = divmod(position, len(group.columns))
            return self._sheet.place(batch.lines[row], group.columns[column].name)

        rows, indexes = batch.rows, group.indexes
        if (action := self._layout.action_column) is not None:
            roles = map(self._action, batch.lines, batch.column(action))
            blank = [""] * self._layout.width
            rows = [
                row if role == group.role else blank for row, role in zip(rows, roles, strict=True)
            ]
        return self.readers[group.role].read([row[at] for row in rows for at in indexes], place)

    def _action(self, line: int, cell: str) -> Role:
        if role := names.ACTION_WORDS.get(key(cell)):
            return role
        raise DataError(
            f"{self._sheet.place(line)}: the action {quoted(cell)} is neither split nor dividend. "
            "Remove the row, or write it as one of those."
        )

    def _symbol_code(self, cell: str, line: int) -> int:
        if cell not in self._symbol_codes:
            place = self._sheet.place(line)
            symbol = read_symbol(self._sheet.certain(cell.strip(), place), place)
            self._symbol_codes[cell] = len(self._symbols)
            self._symbols.append(symbol.removesuffix(self._dialect.symbol_suffix))
        return self._symbol_codes[cell]

    def _grid(self) -> Grid:
        lines = {text: at for body in self._bodies.values() for text, at in body.dates.items()}
        if not lines:
            raise DataError(f"{self._sheet.source} has a header but no rows. Export it again.")
        places = {text: self._sheet.place(lines[text]) for text in self._day_codes}
        days, notes = read_dates(places, self._dialect.date_order or self._options.date_order)
        self.notes += notes
        for text, day in zip(places, days, strict=True):
            if instant := utc_instant(text, day):
                self.instants[day] = instant
        if skipped := sorted({line for body in self._bodies.values() for line in body.skipped}):
            self.notes.append(
                f"{len(skipped)} row(s) without a date skipped, from line {skipped[0]}"
            )
        return Grid(self._sheet.source, np.array(days, dtype="datetime64[D]"), self._symbols)


def _upright(codes: Iterable[int]) -> Codes:
    return np.fromiter(codes, np.int32)[:, None]
