"""A file of target weights: a row per symbol, or one row under a header of symbols."""

import re
from itertools import dropwhile
from pathlib import Path

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    is_blank,
    is_missing,
    is_units_row,
    key_without_unit,
    trim,
)
from minvar.marketdata.readers.numbers import Mark, is_number, not_a_number, parse_number
from minvar.marketdata.readers.opening import file_content, file_name, open_sheet
from minvar.marketdata.readers.options import NO_OPTIONS
from minvar.marketdata.readers.records import rows_below
from minvar.marketdata.readers.sheet import Row, Sheet
from minvar.marketdata.readers.symbols import read_symbol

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
        rows = _fitted(sheet, rows_below(sheet, header), _width(header))
        label = header[1][weight].lower()
        if rows and symbol < len(rows[0][1]):
            entries = [(line, cells[symbol], cells[weight]) for line, cells in rows]
            return entries, any(word in label for word in ("%", "pct", "percent"))
    return None


def _without_names(sheet: Sheet) -> list[Entry]:
    rows = list(dropwhile(lambda row: _is_title(row[1]), rows_below(sheet, (-1, []))))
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
