"""Headers that give each column a symbol and a field, as yfinance and Bloomberg write them."""

import re
from typing import NamedTuple

from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import is_units_row, key, key_without_unit, trim
from minvar.marketdata.readers.header import Header
from minvar.marketdata.readers.symbols import BLOOMBERG_NAME

_SYMBOL_LABELS = (*names.SURE_SYMBOLS, "security")


class Label(NamedTuple):
    symbol: str
    field: str

    @property
    def key(self) -> str:
        return key_without_unit(self.field)

    @property
    def name(self) -> str:
        return f"{self.symbol} {self.field}".strip()


def labels_in_two_parts(header: Header) -> dict[int, Label]:
    """Each column's label, or nothing if the header is not of this sort."""
    if header.find(names.SURE_SYMBOLS) not in (None, header.date_column):
        return {}
    return _from_two_rows(header) or _from_joined_names(header)


def stated_symbol(header: Header) -> str:
    """From export details such as `Security,AAA US Equity`."""
    for _, cells in header.above:
        filled = [*filter(None, map(trim, cells))]
        if len(filled) == 1 and BLOOMBERG_NAME.fullmatch(filled[0]) and filled[0].count(" ") < 3:
            return filled[0]
        parts = " ".join(filled).lstrip("# ").replace(":", " ", 1).split(maxsplit=1)
        if len(parts) == 2 and key(parts[0]) in _SYMBOL_LABELS:
            symbol = parts[1]
            if " " not in symbol or (len(filled) == 2 and BLOOMBERG_NAME.fullmatch(symbol)):
                return symbol
    return ""


def _from_two_rows(header: Header) -> dict[int, Label]:
    nearby = [header.cells, *(cells for _, cells in header.between + header.above[:-4:-1])]
    rows = [list(map(trim, cells)) for cells in nearby if not is_units_row(cells)]
    fields = next((row for row in rows if _is_field_row(row, header)), None)
    if fields is None:
        return {}
    keys = [key_without_unit(cell) for cell in fields]
    repeated = any(keys.count(name) > 1 for name in names.ROLE_OF)
    others = [row for row in rows if row is not fields and not _is_field_row(row, header)]
    for row in others:
        if key(row[0]) in _SYMBOL_LABELS and any(row[1:]):
            return _paired(["", *row[1:]], fields, header)
    for row in others:
        symbols = [*filter(None, row)]
        if not repeated and len(set(symbols)) == len(symbols):
            continue  # A title or a row of groups, which pairs with nothing.
        labels = _paired(row, fields, header)
        used = [label for label in labels.values() if label.key in names.ROLE_OF]
        if used and all(label.symbol for label in used) and len(set(used)) == len(used):
            return labels
    return {}


def _is_field_row(row: list[str], header: Header) -> bool:
    keys = [key_without_unit(cell) for at, cell in enumerate(row) if at != header.date_column]
    keys = [name for name in keys if name and name not in names.DATES]
    known = sum(name in names.FIELDS for name in keys)
    has_values = any(name in names.ROLE_OF for name in keys)
    return has_values and known > len(keys) / 2 and key(row[0]) not in _SYMBOL_LABELS


def _paired(symbols: list[str], fields: list[str], header: Header) -> dict[int, Label]:
    """A merged cell, or a name above a block, holds for the columns to its right."""
    width = max(len(symbols), len(fields))
    labels, symbol, field = {}, "", ""
    for index, (above, below) in enumerate(
        zip(*(row + [""] * (width - len(row)) for row in (symbols, fields)), strict=True)
    ):
        if index == header.date_column or key(below) in names.DATES:
            symbol, field = "" if key(above) in names.DATES else above, ""
        elif above or below:
            symbol, field = above or symbol, below or field
            labels[index] = Label(symbol, field)
    return labels


def _from_joined_names(header: Header) -> dict[int, Label]:
    """`Close_AAA`, `AAA.Adjusted`, `Adj Close AAA`."""
    labels = {}
    for index, name in enumerate(header.cells):
        if name and index != header.date_column:
            if header.keys[index] in names.FIELDS or not (label := _split(name)):
                return {}
            labels[index] = label
    return labels


def _split(name: str) -> Label | None:
    sides = [(name[: gap.start()], name[gap.end() :]) for gap in re.finditer(r"[ _.:]+", name[:99])]
    readings = [Label(*pair) for left, right in sides for pair in ((left, right), (right, left))]
    known = [label for label in readings if label.symbol and label.key in names.FIELDS]
    return max(known, key=lambda label: len(label.field), default=None)
