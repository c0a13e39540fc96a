"""From the rows under a header to matrices of days by symbols.

One pass, a chunk at a time, leaves only numbers in memory. Totals and footnotes are told apart
from damage, and values that are given twice are compared.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from itertools import count, dropwhile, takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from minvar.errors import DataError
from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    Mark,
    MarkEvidence,
    failed_calculation,
    is_blank,
    is_comment,
    is_currency,
    is_missing,
    is_number,
    is_total,
    is_units_row,
    key,
    key_without_unit,
    not_a_number,
    parse_number,
    plain,
    quoted,
    quoted_list,
    ratio_sides,
    read_symbol,
    trim,
    without_unit,
)
from minvar.marketdata.readers.currencies import Amounts, Units
from minvar.marketdata.readers.dates import (
    not_a_date,
    order_of_regular_days,
    read_dates,
    utc_instant,
    written_date,
)
from minvar.marketdata.readers.headers import Header
from minvar.marketdata.readers.layouts import CRSP, FRENCH, Column, Dialect, Layout
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.sheets import (
    Chunk,
    NoTableError,
    Row,
    Sheet,
    TextRows,
    cell_at,
    check_limit,
    in_lists,
)
from minvar.marketdata.table import Conflict, ReadOptions
from minvar.trading.instruments import Instrument

_Codes = NDArray[np.int32]

_PRICE_ROLES = ("adjusted", "close", "unlabelled")
_MONEY_ROLES = (*_PRICE_ROLES, "dividends", "capital_gains")
_LOOK_AGAIN = math.inf
_SWAP_MARKS = str.maketrans(",.", ".,")


@dataclass(frozen=True)
class Piece:
    """Some rows of a file. `days` and `symbols` are codes that broadcast against `values`."""

    days: _Codes
    symbols: _Codes
    values: Matrix
    lines: _Codes
    place: str
    """Followed by a line number, this says where a value stands."""


class Grid:
    """Puts scattered values into matrices of days by symbols."""

    def __init__(self, source: str, days: NDArray[np.datetime64], symbols: Sequence[str]) -> None:
        """Codes are positions in `days` and `symbols`, which may have repeats and any order."""
        self._source = source
        self.days, self._row = np.unique(days, return_inverse=True)
        self.symbols = tuple(sorted(set(symbols)))
        position = {symbol: index for index, symbol in enumerate(self.symbols)}
        self._column = np.array([position[symbol] for symbol in symbols], dtype=np.int64)
        size = len(self.days) * len(self.symbols)
        check_limit(source, "values", size, state=" (days times symbols)")

    def fill(self, field: str, pieces: Sequence[Piece]) -> tuple[Matrix, list[Conflict]]:
        """The matrix, with the last of several values, and the values that disagree."""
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
    ) -> Iterator[tuple[str, NDArray[np.int64], Vector, _Codes]]:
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


class _Body:
    """The dated rows of one block of columns, each as wide as the header."""

    def __init__(self, sheet: Sheet, layout: Layout, date_column: int) -> None:
        self._sheet, self._layout = sheet, layout
        self._date_column = date_column
        self._value_columns = [column.index for column in layout.blocks[date_column]]
        self._footnote: Row | None = None
        self.dates: dict[str, int] = {}
        """Each distinct text of a date, and the line on which it first stands."""
        self.skipped: set[int] = set()

    def __iter__(self) -> Iterator[Chunk]:
        self._footnote, width = None, self._layout.width
        for some in self._parts():
            if not isinstance(some, Chunk) and {len(cells) for _, cells in some} == {width}:
                some = Chunk.of(some)
            if isinstance(some, Chunk) and self._is_regular(some):
                yield some
            elif dated := list(self._dated(some.rows() if isinstance(some, Chunk) else some)):
                yield Chunk.of(dated)

    def _parts(self) -> Iterator[Chunk | list[Row]]:
        layout, source = self._layout, self._sheet.rows
        first, other_series = layout.header.sample[0][0], layout.other_series
        if isinstance(source, TextRows) and not (other_series or layout.dialect.first_table_only):
            return source.chunks(first, layout.width)
        rows: Iterator[Row] = dropwhile(lambda row: row[0] < first, source())
        if other_series:
            rows = (row for row in rows if row[0] not in other_series)
        if layout.dialect.first_table_only:
            rows = takewhile(lambda row: is_blank(row[1]) or row[1][0].strip()[:1].isdigit(), rows)
        return in_lists(rows, layout.width)

    def _is_regular(self, chunk: Chunk) -> bool:
        """Whether every row is dated, as nearly always. This needs no loop over rows."""
        if self._footnote:
            return False
        texts = chunk.column(self._date_column)
        unseen = set(texts).difference(self.dates)
        if not all(map(written_date, unseen)):
            return False
        if unseen:
            first_lines = dict(zip(reversed(texts), reversed(chunk.lines), strict=True))
            self.dates.update((text, first_lines[text]) for text in unseen)
        return True

    def _dated(self, rows: Iterable[Row]) -> Iterator[Row]:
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


class ValueReader:
    """Cells of one role as floats: plain numbers at the speed of float(), the rest one by one."""

    def __init__(self, role: Role, mark: Mark, dialect: Dialect, *, in_percent: bool) -> None:
        self.role, self._mark, self._dialect = role, mark, dialect
        self.in_percent = in_percent
        self._blanks = {""}
        self.cells_read = 0
        self.nonzero = 0
        self.with_percent_sign = 0
        """How many of the nonzero values."""
        self.first_percent_sign = ""
        self.has_codes = False
        """Some numbers stood for missing values."""
        self.currencies: dict[int, str] = {}
        """The marks of the cells that were read last, by position."""

    @property
    def says_percent(self) -> bool:
        """Whether the file itself, not an option, calls these values percent."""
        return self._dialect.percent_returns or self.with_percent_sign > 0

    def read(self, cells: Sequence[str], place: Callable[[int], str]) -> Vector:
        """`place` says where the cell at a position stands."""
        values, self.currencies = self._plain_numbers(cells), {}
        for index in np.flatnonzero(np.isinf(values)).tolist():
            values[index] = self._one(cells[index], index, place)
        if self.role in ("returns", "unlabelled"):
            # French's codes stay in copies that have lost the preamble which announces them.
            usual = FRENCH.missing_returns if self.in_percent else ()
            for code in self._dialect.missing_returns or usual:
                coded = values == float(code + "e-2" * self.in_percent)
                values[coded] = np.nan
                self.has_codes |= bool(coded.any())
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
            filled = [text or "nan" for text in texts] if "" in texts else texts
            return np.fromiter(map(float, filled), float, len(filled))
        except ValueError:
            pairs = zip(cells, texts, strict=True)
            return np.array([math.nan if cell in self._blanks else _float(t) for cell, t in pairs])

    def _one(self, cell: str, index: int, place: Callable[[int], str]) -> float:
        number = parse_number(cell, self._mark)
        if number and (not number.percent or self.role in ("returns", "unlabelled")):
            value = float(number.text(in_percent=self.in_percent))
            if number.currency:
                self.currencies[index] = number.currency
            if number.percent and value:
                self.with_percent_sign += 1
                self.first_percent_sign = self.first_percent_sign or place(index)
            return value
        is_code = self._dialect is CRSP and self.role == "returns" and plain(cell).isalpha()
        if is_missing(cell) or (is_code and len(plain(cell)) == 1):
            self._blanks.add(cell)
            return math.nan
        if self.role == "splits" and (sides := ratio_sides(cell, self._mark)) and sides[0]:
            return float(sides[0]) / float(sides[1])
        if infinite := failed_calculation(cell):
            return infinite
        raise not_a_number(place(index), cell, self._mark)


def _float(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return _LOOK_AGAIN


class _Group(NamedTuple):
    """The columns of one block that share a role."""

    role: Role
    columns: list[Column]
    indexes: list[int]
    symbols: _Codes
    """One code for each column, unless the rows name the symbols."""
    currencies: list[str]
    """What the header says of each column."""


class Collector:
    """Reads the values of a layout's columns into `pieces`, by role."""

    def __init__(self, sheet: Sheet, layout: Layout, options: ReadOptions) -> None:
        self._sheet, self._layout, self._options = sheet, layout, options
        self._dialect = layout.dialect
        self._bodies = {at: _Body(sheet, layout, at) for at in layout.blocks}
        self._day_codes: dict[str, int] = defaultdict(count().__next__)
        self._symbol_codes: dict[str, int] = {}
        self._symbols: list[str] = []
        self.understood: list[str] = []
        self.notes: list[str] = []
        self.stamps: list[tuple[date, datetime | None]] = []
        """For each distinct text of a date: its day, and its time if that is in UTC."""
        self.readers: dict[Role, ValueReader] = {}
        self.pieces: dict[Role, list[Piece]] = {}
        self.instruments: list[Instrument] = []
        """The symbols whose currency the file names."""
        self._units = Units()
        self._currency_column = _currency_column(layout)

    def collect(self) -> Grid:
        """Read all rows, and return the grid in which the pieces fit."""
        mark = self._decimal_mark()
        for column in self._layout.columns:
            if column.role not in self.readers:
                self.readers[column.role] = ValueReader(
                    column.role, mark, self._dialect, in_percent=self._in_percent(column)
                )
        for date_column, body in self._bodies.items():
            groups = self._groups(self._layout.blocks[date_column])
            for chunk in body:
                self._take(chunk, date_column, groups)
        if not self._dialect.missing_returns and any(r.has_codes for r in self.readers.values()):
            self.notes.append("Returns of -99.99% and -999% are read as missing values.")
        place = self._sheet.place(0).removesuffix(" 0")
        self.instruments, notes = self._units.settle(self._symbols, place)
        self.notes += notes
        return self._grid()

    def _decimal_mark(self) -> Mark:
        def cells() -> Iterator[tuple[str, str]]:
            for date_column, body in self._bodies.items():
                for line, row in (row for chunk in body for row in chunk.rows()):
                    for column in self._layout.blocks[date_column]:
                        if (cell := row[column.index]) and not cell.isdigit():
                            yield self._sheet.place(line, column.name), cell

        used = {*self._bodies, *(column.index for column in self._layout.columns)}
        others = (
            c for _, row in self._layout.header.sample for at, c in enumerate(row) if at not in used
        )
        evidence = MarkEvidence.gather(cells()).with_others(others)
        mark = evidence.settle(
            self._dialect.decimal or self._options.decimal, self._sheet.separator
        )
        if mark == "comma" or self._options.decimal:
            self.understood.append(f"decimal {mark}")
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
            currencies = [_stated_currency(self._layout.header, c.index) for c in columns]
            groups.append(_Group(role, columns, [c.index for c in columns], symbols, currencies))
        return groups

    def _take(self, chunk: Chunk, date_column: int, groups: list[_Group]) -> None:
        days = _upright(map(self._day_codes.__getitem__, chunk.column(date_column)))
        lines, by_row = _upright(chunk.lines), self._row_symbols(chunk)
        place = self._sheet.place(0).removesuffix(" 0")
        for group in groups:
            symbols = group.symbols if by_row is None else by_row
            values = self._values(chunk, group).reshape(len(lines), -1)
            self.pieces.setdefault(group.role, []).append(
                Piece(days, symbols, values, lines, place)
            )
            check_limit(self._sheet.source, "values", self.readers[group.role].cells_read)
            if (units := self._unit_codes(chunk, group)) is not None:
                self._units.amounts.append(
                    Amounts(values, symbols, units, lines, group.role in _PRICE_ROLES)
                )

    def _unit_codes(self, chunk: Chunk, group: _Group) -> _Codes | None:
        """For each cell just read: from its own mark, its row's currency or its column's."""
        marks, at = self.readers[group.role].currencies, self._currency_column
        is_money = group.role in _MONEY_ROLES and self._options.kind != "returns"
        if not is_money or not (marks or at is not None or any(group.currencies)):
            return None
        of_rows = [""] * len(chunk.lines) if at is None else chunk.column(at)
        stated = (row or column for row in of_rows for column in group.currencies)
        codes = (self._units.code(marks.get(n, ""), text) for n, text in enumerate(stated))
        return _upright(codes).reshape(len(of_rows), -1)

    def _row_symbols(self, chunk: Chunk) -> _Codes | None:
        if self._layout.symbol_column is None:
            return None
        cells = chunk.column(self._layout.symbol_column)
        try:
            return _upright(map(self._symbol_codes.__getitem__, cells))
        except KeyError:
            return _upright(map(self._symbol_code, cells, chunk.lines))

    def _values(self, chunk: Chunk, group: _Group) -> Vector:
        def place(position: int) -> str:
            row, column = divmod(position, len(group.columns))
            return self._sheet.place(chunk.lines[row], group.columns[column].name)

        cells = chunk.columns(group.indexes)
        if (action := self._layout.action_column) is not None:
            roles = list(map(self._action, chunk.lines, chunk.column(action)))
            each = len(group.indexes)
            cells = [cell if roles[n // each] == group.role else "" for n, cell in enumerate(cells)]
        return self.readers[group.role].read(cells, place)

    def _action(self, line: int, cell: str) -> Role:
        if role := names.ACTION_WORDS.get(key(cell)):
            return role
        raise DataError(
            f"{self._sheet.place(line)}: the action {quoted(cell)} is not known. Remove the row, "
            "or write it as a split, dividend, rename, merger, spin-off or delisting."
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
            raise NoTableError(f"{self._sheet.source} has a header but no rows. Export it again.")
        places = {text: self._sheet.place(lines[text]) for text in self._day_codes}
        order = self._dialect.date_order or self._options.date_order
        if not order and (order := order_of_regular_days(places)):
            self.notes.append(
                f"Dates are read with the {'day' if order == 'dmy' else 'month'} first: "
                "only then do they follow each other without gaps."
            )
        days, understood = read_dates(places, order)
        self.understood += understood
        self.stamps = [
            (day, utc_instant(text, day)) for text, day in zip(places, days, strict=True)
        ]
        if skipped := sorted({line for body in self._bodies.values() for line in body.skipped}):
            self.understood.append(
                f"{len(skipped)} row(s) without a date skipped, from line {skipped[0]}"
            )
        return Grid(self._sheet.source, np.array(days, dtype="datetime64[D]"), self._symbols)


def _currency_column(layout: Layout) -> int | None:
    """The one column that names the currency of each row."""
    taken = {layout.symbol_column, *(column.index for column in layout.columns)}
    found = [at for at, name in enumerate(layout.header.keys) if name in names.CURRENCIES]
    found = [at for at in found if at not in taken and at < layout.width]
    return found[0] if len(found) == 1 == len(layout.blocks) else None


def _stated_currency(header: Header, index: int) -> str:
    """From `Close (GBp)`, or from a row of units under the names."""
    name = cell_at(header.cells, index)
    units = (row for _, row in header.between if is_units_row(row) or key(row[0]) == "currency")
    texts = (name[len(without_unit(name)) :], *(cell_at(row, index) for row in units))
    return next(filter(is_currency, (trim(text).strip("()[]") for text in texts)), "")


def _upright(codes: Iterable[int]) -> _Codes:
    if isinstance(codes, range):
        return np.arange(codes.start, codes.stop, dtype=np.int32)[:, None]
    return np.fromiter(codes, np.int32)[:, None]
