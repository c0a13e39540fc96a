"""One pass over a sheet's rows, a batch at a time, that leaves only numbers in memory."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.body import Body
from minvar.marketdata.readers.cells import key, quoted
from minvar.marketdata.readers.dates import read_dates
from minvar.marketdata.readers.dialect import Dialect
from minvar.marketdata.readers.grid import Codes, Grid, Piece
from minvar.marketdata.readers.layout import Column, Layout
from minvar.marketdata.readers.limits import check_limit
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.numbers import Mark, MarkEvidence
from minvar.marketdata.readers.sheet import Row, Sheet
from minvar.marketdata.readers.symbols import read_symbol
from minvar.marketdata.readers.values import ValueReader
from minvar.marketdata.table import ReadOptions

_BATCH_CELLS = 30_000


class Collector:
    def __init__(self, sheet: Sheet, layout: Layout, dialect: Dialect, options: ReadOptions):
        self._sheet, self._layout, self._dialect, self._options = sheet, layout, dialect, options
        self._bodies = {at: Body(sheet, layout, dialect, at) for at in layout.blocks}
        self._day_codes: dict[str, int] = {}
        self._symbol_codes: dict[str, int] = {}
        self._symbols: list[str] = []
        self.notes: list[str] = []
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
            rows = iter(body)
            while batch := list(islice(rows, max(1, _BATCH_CELLS // self._layout.width))):
                self._take(batch, date_column)
        return self._grid()

    def _decimal_mark(self) -> Mark:
        def cells() -> Iterator[tuple[str, str]]:
            for date_column, body in self._bodies.items():
                for line, row in body:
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

    def _take(self, batch: list[Row], date_column: int) -> None:
        codes, index = self._day_codes, self._layout.symbol_column
        days = _upright([codes.setdefault(cells[date_column], len(codes)) for _, cells in batch])
        lines = _upright([line for line, _ in batch])
        by_row = None
        if index is not None:
            known, code = self._symbol_codes, self._symbol_code
            by_row = _upright([known.get(row[index]) or code(row[index], at) for at, row in batch])
        for role, reader in self.readers.items():
            columns = [column for column in self._layout.blocks[date_column] if column.role == role]
            if not columns:
                continue
            line = self._layout.header.line
            symbols = by_row
            if symbols is None:
                symbols = _upright([self._symbol_code(item.symbol, line) for item in columns]).T
            values = self._values(batch, columns, reader).reshape(len(batch), len(columns))
            place = self._sheet.place(0).removesuffix(" 0")
            self.pieces.setdefault(role, []).append(Piece(days, symbols, values, lines, place))
        check_limit(self._sheet.source, "values", max(r.nonzero for r in self.readers.values()))

    def _values(self, batch: list[Row], columns: list[Column], reader: ValueReader) -> np.ndarray:
        def place(position: int) -> str:
            row, column = divmod(position, len(columns))
            return self._sheet.place(batch[row][0], columns[column].name)

        indexes, action = [column.index for column in columns], self._layout.action_column
        if action is None:
            return reader.read([cells[index] for _, cells in batch for index in indexes], place)
        applies = [self._action(line, cells[action]) == columns[0].role for line, cells in batch]
        rows = zip(batch, applies, strict=True)
        return reader.read([row[1][at] if ok else "" for row, ok in rows for at in indexes], place)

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
        if skipped := sorted({line for body in self._bodies.values() for line in body.skipped}):
            self.notes.append(
                f"{len(skipped)} row(s) without a date skipped, from line {skipped[0]}"
            )
        return Grid(self._sheet.source, np.array(days, dtype="datetime64[D]"), self._symbols)


def _upright(codes: list[int]) -> Codes:
    return np.array(codes, dtype=np.int32)[:, None]
