"""Small tables of other kinds, such as positions and fills, read by column name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from pathlib import Path

from minvar.errors import DataError
from minvar.marketdata.readers.cells import (
    is_blank,
    is_comment,
    is_missing,
    is_total,
    is_units_row,
    key,
    key_without_unit,
    quoted_list,
    trim,
)
from minvar.marketdata.readers.dates import not_a_date, read_dates, written_date
from minvar.marketdata.readers.numbers import Mark, MarkEvidence, not_a_number, parse_number
from minvar.marketdata.readers.opening import file_content, file_name, open_sheet
from minvar.marketdata.readers.options import NO_OPTIONS
from minvar.marketdata.readers.sheet import Row, Sheet
from minvar.marketdata.readers.symbols import read_symbol
from minvar.marketdata.table import ReadOptions

_MEMBER_COLUMNS = {
    "symbol": ("symbol", "ticker", "permno", "tic", "ric", "code", "asset", "stock", "security"),
    "from": (
        *("from", "from_date", "start", "start_date", "added", "date_added", "since", "joined"),
        *("valid_from", "begin", "entry", "entry_date", "in_date", "first", "first_date"),
    ),
    "to": (
        *("to", "to_date", "end", "end_date", "removed", "date_removed", "until", "thru", "left"),
        *("valid_to", "ending", "exit", "exit_date", "out_date", "last", "last_date"),
    ),
}


class _Table:
    """What one cell leaves open, the rest of its column often settles."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.sheet, self._options = sheet, options
        self.records: list[Record] = []
        self._marks: dict[str, Mark] = {}
        self._days: dict[str, dict[str, date]] = {}

    def mark(self, name: str) -> Mark:
        if name not in self._marks:
            evidence = MarkEvidence.gather((r.place_of(name), r.cells[name]) for r in self.records)
            if evidence.unclear:
                cells = (("", cell) for record in self.records for cell in record.cells.values())
                evidence = MarkEvidence(MarkEvidence.gather(cells).mark, evidence.unclear)
            self._marks[name] = evidence.settle(self._options.decimal, self.sheet.separator)
        return self._marks[name]

    def days(self, name: str) -> dict[str, date]:
        if name not in self._days:
            places: dict[str, str] = {}
            for record in self.records:
                if written_date(record.cells[name]):
                    places.setdefault(record.cells[name], record.place_of(name))
            days, _ = read_dates(places, self._options.date_order)
            self._days[name] = dict(zip(places, days, strict=True))
        return self._days[name]


@dataclass(frozen=True)
class Record:
    """One row. A column that the file lacks reads as an empty cell."""

    place: str
    cells: Mapping[str, str]
    _table: _Table = field(repr=False, compare=False)

    def place_of(self, name: str) -> str:
        return f"{self.place}, column {name!r}"

    def text(self, name: str) -> str:
        return self._table.sheet.certain(self.cells.get(name, ""), self.place_of(name))

    def decimal(self, name: str) -> Decimal | None:
        cell = self.cells.get(name, "")
        if is_missing(cell):
            return None
        mark = self._table.mark(name)
        number = parse_number(cell, mark)
        if number is None or number.percent:
            raise not_a_number(self.place_of(name), cell, mark)
        return Decimal(number.text())

    def day(self, name: str) -> date | None:
        cell = self.cells.get(name, "")
        if is_missing(cell):
            return None
        if not (day := self._table.days(name).get(cell)):
            raise not_a_date(self.place_of(name), cell)
        return day


def read_records(
    path: Path,
    columns: Mapping[str, Sequence[str]],
    required: Sequence[str],
    options: ReadOptions = NO_OPTIONS,
) -> list[Record]:
    """`columns` maps each name to its spellings, best first. Case and punctuation are free."""
    sheet = open_sheet(file_content(path), file_name(path), options)
    header, indexes = _header(sheet, columns, required)
    width = max(index for index, cell in enumerate(header[1]) if trim(cell)) + 1
    table = _Table(sheet, options)
    for row in rows_below(sheet, header):
        cells = sheet.fitted(row, width)
        named = {name: trim(cells[index]) for name, index in indexes.items()}
        table.records.append(Record(sheet.place(row[0]), named, table))
    return table.records


def read_members(
    path: Path, options: ReadOptions = NO_OPTIONS
) -> tuple[tuple[str, date | None, date | None], ...]:
    """Spells of membership as (symbol, from, to), in the file's order. None is an open end."""
    spells = []
    for record in read_records(path, _MEMBER_COLUMNS, ["symbol"], options):
        symbol = read_symbol(record.text("symbol"), record.place)
        first, last = record.day("from"), record.day("to")
        if first and last and first > last:
            raise DataError(
                f"{record.place}: {symbol} is a member from {first} to {last}, which is earlier. "
                "Correct or swap the two dates."
            )
        spells.append((symbol, first, last))
    if not spells:
        raise DataError(f"{file_name(path)} has no members. Give rows such as AAPL,2020-01-02,")
    return tuple(spells)


def rows_below(sheet: Sheet, header: Row) -> list[Row]:
    """Without blank rows, comments, repeats of the header, a row of units and a closing total."""
    rows = [
        (line, cells)
        for line, cells in sheet.rows()
        if line > header[0] and cells != header[1] and not is_blank(cells)
        # A whole row that starts with # may be a fill with a number.
        if not is_comment(cells) or (len(cells) == len(header[1]) and not is_blank(cells[1:]))
    ]
    start = 1 if rows and is_units_row(rows[0][1]) else 0
    return rows[start : -1 if len(rows) > 1 and is_total(rows[-1][1]) else None]


def _header(
    sheet: Sheet, columns: Mapping[str, Sequence[str]], required: Sequence[str]
) -> tuple[Row, dict[str, int]]:
    def fit(row: Row) -> tuple[int, int]:
        found = _positions(row[1], columns)
        return len(found.keys() & set(required)), len(found)

    line, cells = max(sheet.head, key=fit)
    found = _positions(cells, columns)
    for name in required or ([] if found else list(columns)):
        if name not in found:
            raise DataError(
                f"{sheet.place(line)} has no column {name!r} among {quoted_list(cells)}. "
                f"Name it one of: {', '.join(dict.fromkeys([name, *columns[name]]))}."
            )
    for name, indexes in found.items():
        if len(indexes) > 1:
            raise DataError(f"{sheet.place(line)} has the column {name!r} twice. Remove one.")
    return (line, cells), {name: indexes[0] for name, indexes in found.items()}


def _positions(cells: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    by_key: dict[str, list[int]] = {}
    for index, cell in enumerate(cells):
        by_key.setdefault(key(cell), []).append(index)
    for index, cell in enumerate(cells):
        by_key.setdefault(key_without_unit(cell), [index])
    found = {}
    for name, spellings in columns.items():
        keys = [key(spelling) for spelling in (*spellings, name)]
        if best := next((spelling for spelling in keys if spelling and spelling in by_key), None):
            found[name] = by_key[best]
    return found
