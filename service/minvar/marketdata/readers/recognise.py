"""Telling the layout from the header."""

from dataclasses import replace

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import key
from minvar.marketdata.readers.header import Header
from minvar.marketdata.readers.layout import (
    Column,
    Layout,
    date_columns,
    header_width,
    in_blocks,
    no_values,
)
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.panel import Label, labels_in_two_parts, stated_symbol
from minvar.marketdata.readers.sheet import Sheet, cell_at
from minvar.marketdata.readers.symbols import symbol_from_name
from minvar.marketdata.readers.wide import wide_layout
from minvar.marketdata.table import ReadOptions


def find_layout(sheet: Sheet, header: Header, options: ReadOptions) -> Layout:
    header = _with_stacked_names(header)
    if labels := labels_in_two_parts(header):
        return _by_field("columns by symbol and field", sheet, header, labels)
    keys = set(header.keys) - {header.keys[header.date_column], ""}
    if not keys:
        raise DataError(f"{sheet.source} has dates but no named column of values. Add a header.")
    if not _names_fields(keys):
        return wide_layout(sheet, header)
    symbol_column = header.find(names.SYMBOLS)
    if symbol_column is None and len(date_columns(header)) > 1:
        raise DataError(
            f"{sheet.place(header.line)}: tables stand side by side without their symbols. "
            "Write each symbol in the row above its table."
        )
    if symbol_column is None:
        name = "one series"
        symbol = stated_symbol(header) or options.symbol or symbol_from_name(sheet.source)
    else:
        name, symbol = "long table", ""
    labels = {index: Label(symbol, cell) for index, cell in enumerate(header.cells) if cell}
    if header.keys[header.date_column] in names.EX_DATES:
        for index, label in labels.items():
            labels[index] = Label(symbol, names.BESIDE_EX_DATE.get(label.key, label.field))
    layout = _typed_actions(header, symbol) or _by_field(name, sheet, header, labels)
    used = "" if symbol_column is None else header.cells[symbol_column]
    unused = tuple(cell for cell in layout.unused if cell != used)
    return replace(layout, symbol_column=symbol_column, unused=unused)


def _with_stacked_names(header: Header) -> Header:
    """pandas' `stack()` leaves the symbols unnamed, and calls the values 0."""
    at = header.date_column + 1
    if len(header.cells) != at + 2:
        return header
    symbols, values = header.cells[at:]
    days = [cell_at(cells, header.date_column) for _, cells in header.sample]
    filled = all(cell_at(cells, at).strip() for _, cells in header.sample)
    if symbols in ("", "level_1") and filled and (values == "0" or len(set(days)) < len(days)):
        symbols = "symbol"
    if values == "0" and key(symbols) in names.SYMBOLS:
        values = "value"
    return replace(header, cells=[*header.cells[:at], symbols, values])


def _names_fields(keys: set[str]) -> bool:
    """Short names prove nothing alone: LOW, OPEN, DIV and SYM are tickers too."""
    return (
        any(len(name) > 4 or not name.isascii() for name in keys.intersection(names.ROLE_OF))
        or bool(keys.intersection(names.SURE_SYMBOLS))
        or bool(keys.intersection(names.ACTION_TYPES) and keys.intersection(names.ACTION_VALUES))
        or bool(keys.intersection(names.SYMBOLS) and keys & {"ret", "prc", "last"})
        or keys >= {"high", "low"}
        or keys <= {"ret", "prc", "last"}
    )


def _by_field(name: str, sheet: Sheet, header: Header, labels: dict[int, Label]) -> Layout:
    fields = frozenset(label.key for label in labels.values())
    best = {
        next((spelling for spelling in spellings if spelling in fields), None): role
        for role, spellings in names.ROLES.items()
    }
    if best.keys() - {None, *names.ROLES["unlabelled"]}:
        best = {field: role for field, role in best.items() if role != "unlabelled"}
    columns = [
        Column(index, label.name, best[label.key], label.symbol)
        for index, label in labels.items()
        if label.key in best
    ]
    if not columns:
        raise no_values(sheet, header)
    dates = date_columns(header)
    unused = (
        label.field for at, label in labels.items() if label.key not in best and at not in dates
    )
    blocks = in_blocks(dates, columns)
    return Layout(name, header, max(*labels, *dates) + 1, blocks, None, None, fields, (*unused,))


def _typed_actions(header: Header, symbol: str) -> Layout | None:
    """date,symbol,action,value: the same column holds splits and dividends."""
    action = header.find(names.ACTION_TYPES)
    values = [index for index, name in enumerate(header.keys) if name in names.ACTION_VALUES]
    if action is None or not values:
        return None
    if not any(key(cell_at(cells, action)) in names.ACTION_WORDS for _, cells in header.sample):
        return None
    roles: tuple[Role, ...] = ("dividends", "splits")
    columns = [Column(at, header.cells[at], role, symbol) for at in values for role in roles]
    blocks = {header.date_column: columns}
    return Layout(
        "list of splits and dividends", header, header_width(header), blocks, None, action
    )
