"""Small tables that are not market data: statements, members and target weights."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from itertools import dropwhile
from pathlib import Path

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    Mark,
    MarkEvidence,
    is_blank,
    is_comment,
    is_missing,
    is_number,
    is_total,
    is_units_row,
    key,
    key_without_unit,
    not_a_number,
    parse_number,
    quoted,
    quoted_list,
    read_symbol,
    refuse_look_alikes,
    trim,
)
from minvar.marketdata.readers.dates import is_spelled_date, not_a_date, read_dates, written_date
from minvar.marketdata.readers.sheets import Row, Sheet, file_content, file_name, open_sheet
from minvar.marketdata.table import NO_OPTIONS, ReadOptions

_OPEN_END = re.compile(r"present|current|now|[29]999-?12-?31.*|\d\d\W\d\d\W[29]999", re.I)


class Table:
    """What one cell leaves open, the rest of its column often settles."""

    def __init__(self, sheet: Sheet, options: ReadOptions) -> None:
        self.sheet, self._options = sheet, options
        self.records: list[Record] = []
        self._marks: dict[str, Mark] = {}
        self._days: dict[str, dict[str, date]] = {}

    def add(self, line: int, cells: Mapping[str, str]) -> None:
        """Append a row, given as its cells by name."""
        self.records.append(Record(self.sheet.place(line), cells, self))

    def mark(self, name: str) -> Mark:
        if name not in self._marks:
            evidence = MarkEvidence.gather((r.place_of(name), r.cells[name]) for r in self.records)
            evidence = evidence.with_others(c for r in self.records for c in r.cells.values())
            self._marks[name] = evidence.settle(self._options.decimal, self.sheet.separator)
        return self._marks[name]

    def days(self, name: str) -> dict[str, date]:
        """Other columns' dates count too: a file has the day first in all of them or in none."""
        if name not in self._days:
            places: dict[str, str] = {}
            for record in self.records:
                for column, cell in record.cells.items():
                    is_date = written_date(cell) if column == name else _shows_order(cell)
                    if is_date and not _OPEN_END.fullmatch(cell):
                        places.setdefault(cell, record.place_of(column))
            days, _ = read_dates(places, self._options.date_order)
            self._days[name] = dict(zip(places, days, strict=True))
        return self._days[name]


def _shows_order(cell: str) -> bool:
    parts = written_date(cell)
    return bool(parts and parts.form == "open" and parts.year > 99)


@dataclass(frozen=True)
class Record:
    """One row. A column that the file lacks reads as an empty cell."""

    place: str
    cells: Mapping[str, str]
    _table: Table = field(repr=False, compare=False)

    def place_of(self, name: str) -> str:
        """Where a cell stands, for a message."""
        return f"{self.place}, column {name!r}"

    def text(self, name: str) -> str:
        """The cell as it is written."""
        return self._table.sheet.certain(self.cells.get(name, ""), self.place_of(name))

    def mark(self, name: str) -> Mark:
        """The decimal mark of a column."""
        return self._table.mark(name)

    def decimal(self, name: str) -> Decimal | None:
        """The exact number, or None if it is missing."""
        cell = self.cells.get(name, "")
        if is_missing(cell):
            return None
        mark = self._table.mark(name)
        number = parse_number(cell, mark)
        if number is None or number.percent:
            raise not_a_number(self.place_of(name), cell, mark)
        return Decimal(number.text())

    def day(self, name: str) -> date | None:
        """The date, or None if it is missing."""
        cell = self.cells.get(name, "")
        if is_missing(cell):
            return None
        if not (day := self._table.days(name).get(cell)):
            raise not_a_date(self.place_of(name), cell)
        return day


def records_in(
    sheet: Sheet,
    columns: Mapping[str, Sequence[str]],
    required: Sequence[str],
    options: ReadOptions,
) -> list[Record]:
    """`columns` maps each name to its spellings, best first. Case and punctuation are free."""
    header, indexes = _header(sheet, columns, required)
    width = max(index for index, cell in enumerate(header[1]) if trim(cell)) + 1
    table = Table(sheet, options)
    for row in _rows_below(sheet, header):
        cells = sheet.fitted(row, width)
        table.add(row[0], {name: trim(cells[index]) for name, index in indexes.items()})
    return table.records


def _rows_below(sheet: Sheet, header: Row) -> list[Row]:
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
        found = find_columns(row[1], columns)
        return len(found.keys() & set(required)), len(found)

    line, cells = max(sheet.head, key=fit)
    found = find_columns(cells, columns)
    for name in required or ([] if found else list(columns)):
        if name not in found:
            raise no_column(sheet.place(line), cells, name, columns[name])
    for name, indexes in found.items():
        if len(indexes) > 1:
            raise DataError(f"{sheet.place(line)} has the column {name!r} twice. Remove one.")
    return (line, cells), {name: indexes[0] for name, indexes in found.items()}


def no_column(place: str, header: Sequence[str], name: str, spellings: Sequence[str]) -> DataError:
    """The error for a header that lacks a required column."""
    return DataError(
        f"{place} has no column {name!r} among {quoted_list(header)}. "
        f"Name it one of: {', '.join(dict.fromkeys([name, *spellings]))}."
    )


def find_columns(cells: list[str], columns: Mapping[str, Sequence[str]]) -> dict[str, list[int]]:
    """For each name that a header has, where its best spelling stands."""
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


# Members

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


def read_members(
    path: Path, options: ReadOptions = NO_OPTIONS
) -> tuple[tuple[str, date | None, date | None], ...]:
    """Spells of membership as (symbol, from, to), in the file's order. None is an open end."""
    sheet = open_sheet(file_content(path), file_name(path), options)
    records = records_in(sheet, _MEMBER_COLUMNS, ["symbol"], options)
    if not records:
        raise DataError(f"{sheet.source} has no members. Give rows of symbol,from,to.")
    _refuse_unknown_dates(sheet)
    spells = []
    for record in records:
        symbol, first = read_symbol(record.text("symbol"), record.place), record.day("from")
        last = None if _OPEN_END.fullmatch(record.text("to")) else record.day("to")
        if first and last and first > last:
            raise DataError(
                f"{record.place}: {symbol} is a member from {first} to {last}, which is earlier. "
                "Correct or swap the two dates."
            )
        spells.append((symbol, first, last))
    refuse_look_alikes(sheet.source, (symbol for symbol, _, _ in spells))
    return tuple(spells)


def _refuse_unknown_dates(sheet: Sheet) -> None:
    """An end under a name that we do not know must not pass for an open one."""
    header, indexes = _header(sheet, _MEMBER_COLUMNS, ["symbol"])
    for _, cells in _rows_below(sheet, header) if len(indexes) < len(_MEMBER_COLUMNS) else ():
        for index, (name, cell) in enumerate(zip(header[1], cells, strict=False)):
            if index not in indexes.values() and is_spelled_date(cell):
                raise DataError(
                    f"{sheet.place(header[0])}: the dates under {quoted(name)} may start or end "
                    "a membership. Name the column from or to, or remove it."
                )


# Weights

_WEIGHTS = (
    *("targetweight", "weight", "weights", "target", "allocation"),
    *("weightpct", "weightpercent", "percent"),
)
Entry = tuple[int, str, str]
"""A line number, a symbol and its weight, as written."""


def read_weights(path: Path) -> dict[str, float]:
    """Weights as fractions. Whether they sum to 1 is for the caller to judge."""
    sheet = open_sheet(file_content(path), file_name(path), NO_OPTIONS)
    entries, in_percent = _under_names(sheet) or (_without_names(sheet), False)
    if not entries:
        raise DataError(f"{sheet.source} has no weights. Give rows such as AAPL,0.25.")
    # No weight runs into the thousands, so a comma can only be decimal.
    mark: Mark = "comma" if any("," in cell for _, _, cell in entries) else "point"
    weights: dict[str, float] = {}
    for line, name, cell in entries:
        place = sheet.place(line)
        symbol = read_symbol(sheet.certain(name.strip(), place), place)
        if symbol in weights:
            raise DataError(f"{place}: {symbol} has a weight already. Keep one of them.")
        if is_missing(cell):
            raise DataError(f"{place}: {symbol} has no weight. Write 0 if that is meant.")
        if not (number := parse_number(cell, mark)) or (mark == "comma" and "." in cell):
            raise not_a_number(place, cell, mark)
        weights[symbol] = float(number.text(in_percent=in_percent))
    return weights


def _under_names(sheet: Sheet) -> tuple[list[Entry], bool] | None:
    """The entries under a header such as symbol,weight, and whether it says percent."""
    for header in sheet.head:
        keys = [key_without_unit(cell) for cell in header[1]]
        weight = next((keys.index(name) for name in _WEIGHTS if name in keys), None)
        symbol = next((keys.index(name) for name in (*names.SYMBOLS, "") if name in keys), None)
        if weight is None or symbol is None or len(keys) < 2 or any(map(is_number, header[1])):
            continue
        rows = _fitted(sheet, _rows_below(sheet, header), _width(header))
        label = header[1][weight].lower()
        if rows and symbol < len(rows[0][1]):
            entries = [(line, cells[symbol], cells[weight]) for line, cells in rows]
            return entries, any(word in label for word in ("%", "pct", "percent"))
    return None


def _without_names(sheet: Sheet) -> list[Entry]:
    rows = list(dropwhile(lambda row: _is_title(row[1]), _rows_below(sheet, (-1, []))))
    rows = [row for row in rows if not is_units_row(row[1])]
    if _is_wide(rows):
        (_, symbols), (line, cells) = rows[0], _fitted(sheet, rows[1:], _width(rows[0]))[0]
        return [
            (line, symbol, cell)
            for symbol, cell in zip(symbols, cells, strict=False)
            if trim(symbol) and key_without_unit(symbol) not in ("date", *names.REMARKS)
        ]
    if any(_width(row) > 2 for row in rows):
        raise DataError(
            f"{sheet.source} is neither rows of symbol,weight nor one row of weights under "
            "their symbols. Add the header symbol,weight, or keep only one row."
        )
    entries = [(line, cells[0], cells[1]) for line, cells in _fitted(sheet, rows, 2)]
    return entries[1:] if entries and _is_header(*entries[0][1:]) else entries


def _is_header(symbol: str, weight: str) -> bool:
    return not trim(symbol) or not (is_missing(weight) or re.search(r"\d|#|\binf", weight, re.I))


def _is_title(cells: list[str]) -> bool:
    return is_blank(cells[1:]) and (len(cells) == 1 or " " in trim(cells[0]))


def _is_wide(rows: list[Row]) -> bool:
    """Two rows: symbols, then weights. `0700,0.5` twice over is two rows of symbol,weight."""
    if len(rows) != 2:
        return False
    (_, above), (_, below) = rows
    if any(is_number(cell) and not trim(cell).isdigit() for cell in above):
        return False
    return _width(rows[0]) > 2 or is_number(below[0]) or key_without_unit(above[0]) == "date"


def _width(row: Row) -> int:
    return max(index for index, cell in enumerate(row[1]) if trim(cell)) + 1


def _fitted(sheet: Sheet, rows: list[Row], width: int) -> list[Row]:
    return [(row[0], sheet.fitted(row, width)) for row in rows]
