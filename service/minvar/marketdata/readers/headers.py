"""The header: finding it among titles, summaries and units, and taking its labels apart.

A label has two parts, a symbol and a field, where it spans two rows or joins them in one name.
"""

import re
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from minvar.errors import DataError
from minvar.estimation.types import Vector
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    BLOOMBERG_NAME,
    MarkEvidence,
    failed_calculation,
    is_comment,
    is_currency,
    is_decimal,
    is_missing,
    is_number,
    is_units_row,
    key,
    key_without_unit,
    parse_number,
    quoted,
    quoted_list,
    trim,
)
from minvar.marketdata.readers.dates import is_spelled_date, not_a_date, written_date
from minvar.marketdata.readers.sheets import NoTableError, Row, Sheet, cell_at

_SYMBOL_LABELS = (*names.SURE_SYMBOLS, "security")
_RIC = re.compile(r"[A-Z0-9]{1,8}[a-z]?\.[A-Z]{1,3}|\.[A-Z0-9]{2,8}")
_PANDAS_PAIR = re.compile(r"""\(['"]?([^'",]*)['"]?, ?['"]?([^'"]*)['"]?\)""")
_BRACKETED = re.compile(r"(.{1,40}?) ?[(\[]([^()\[\]]+)[)\]]")
# Also in `AAA-Close` and `CloseAAA`, but not in `BRK-B` or `UnitPrice`.
_GAP = re.compile(r"[ _.:|]+|(?<=[A-Z\d])[-/]?(?=[A-Z][a-z])|(?<=[a-z])[-/]?(?=[A-Z\d.-]+$)")
_LONGEST_SUMMARY = 20
_BINANCE_COLUMNS = (
    *("open_time", "open", "high", "low", "close", "volume", "close_time", "quote_volume"),
    *("count", "taker_buy_volume", "taker_buy_quote_volume", "ignore"),
)


@dataclass(frozen=True)
class Header:
    """The row of names, and the rows around it."""

    line: int
    cells: list[str]
    date_column: int
    above: list[Row]
    between: list[Row]
    """Rows after the header and before the first date."""
    sample: list[Row]
    """The first rows of data."""
    notes: tuple[str, ...] = ()

    @cached_property
    def keys(self) -> list[str]:
        """Of each name; see `cells.key`."""
        return [key_without_unit(cell) for cell in self.cells]

    @cached_property
    def date_columns(self) -> list[int]:
        """More than one where tables stand side by side."""
        name = self.keys[self.date_column]
        if name not in ("date", "dates") or self.find(names.SURE_SYMBOLS) is not None:
            return [self.date_column]
        return [index for index, other in enumerate(self.keys) if other == name]

    @cached_property
    def named(self) -> list[int]:
        """The columns that have a name, other than the dates."""
        dates = set(self.date_columns)
        return [index for index, cell in enumerate(self.cells) if cell and index not in dates]

    @property
    def width(self) -> int:
        """Without the empty cells at the end."""
        return max(self.date_columns + self.named) + 1

    def find(self, spellings: tuple[str, ...]) -> int | None:
        """The column with the earliest of these names."""
        return next((self.keys.index(name) for name in spellings if name in self.keys), None)

    def column(self, index: int) -> list[str]:
        """The sample's cells."""
        return [cell_at(cells, index).strip() for _, cells in self.sample]

    def numbers(self, index: int) -> Vector:
        """The sample's numbers, and NaN for any other cell."""
        if index not in self._numbers:
            cells = self.column(index)
            mark = MarkEvidence.gather(("", cell) for cell in cells).mark or "point"
            parsed = [parse_number(cell, mark) for cell in cells]
            self._numbers[index] = np.array([float(n.text()) if n else np.nan for n in parsed])
        return self._numbers[index]

    @cached_property
    def _numbers(self) -> dict[int, Vector]:
        return {}

    def is_text(self, index: int) -> bool:
        """Whether the sample is mostly words or dates. One word alone may be a mistyped price."""
        if is_number(cell_at(self.sample[0][1], index)):
            return False
        filled = [cell for cell in self.column(index) if cell and not is_missing(cell)]
        words = [cell for cell in filled if cell[:2].isalpha() and not failed_calculation(cell)]
        words += [cell for cell in filled if cell[0].isdigit() and is_spelled_date(cell)]
        return self.keys[index] in names.REMARKS or len(words) > max(1, len(filled) / 2)


def find_header(sheet: Sheet) -> Header:
    """The header of the file's table of dated rows."""
    header = _first_header(sheet.head) or _binance_header(sheet.head)
    if header is None:
        raise _no_table(sheet)
    while later := _below_summary(header):
        note = "A summary above the table is passed over."
        above = [row for row in sheet.head if row[0] < later.line]
        header = replace(later, above=above, notes=(note,))
    for line, cells in header.between:
        label = cell_at(cells, header.date_column)
        may_be_symbols = key_without_unit(label) in ("", *names.SURE_SYMBOLS)
        if not is_comment(cells) and any(map(is_decimal if may_be_symbols else is_number, cells)):
            raise not_a_date(sheet.place(line), label)
    return _with_stacked_names(header)


def _first_header(rows: list[Row]) -> Header | None:
    return _with_named_date(rows) or _with_unnamed_date(rows)


def _header(head: list[Row], at: int, first: int, column: int) -> Header:
    line, cells = head[at]
    cells = cells + [""] * (column + 1 - len(cells))
    return Header(
        line, list(map(trim, cells)), column, head[:at], head[at + 1 : first], head[first:]
    )


def _with_named_date(head: list[Row]) -> Header | None:
    """The last row with a name such as `Date` that comes before a date in the same column."""
    at, columns = 0, list[int]()
    for index, (_, cells) in enumerate(head):
        for column in columns:
            if written_date(cell_at(cells, column)):
                return _header(head, at, index, column)
        keys = [key_without_unit(cell) for cell in cells]
        named = [keys.index(name) for name in names.DATES if name in keys]
        is_title = sum(map(bool, keys)) == 1 and not {"date", "datetime"}.intersection(keys)
        if named and not is_title and not any(map(is_spelled_date, cells)):
            at, columns = index, named
    return None


def _with_unnamed_date(head: list[Row]) -> Header | None:
    """The row above the first that has a date and, beside it, values."""
    for index, (_, cells) in enumerate(head):
        spelled = (column for column, cell in enumerate(cells) if is_spelled_date(cell))
        column = next(spelled, 0)
        others = cells[:column] + cells[column + 1 :]
        has_values = any(map(is_number, others)) or (others and all(map(is_missing, others)))
        if not has_values or not written_date(cells[column]):
            continue
        at = next((at for at in reversed(range(index)) if not _is_details_row(head[at][1])), None)
        if at is not None and sum(map(bool, head[at][1][1:])):
            labels = head[at][1]
            if not written_date(cell_at(labels, column)) and not any(map(is_decimal, labels)):
                return _header(head, at, index, column)
        if column == 0 and any(map(is_number, others)):
            return None
    return None


def _is_details_row(cells: list[str]) -> bool:
    return is_units_row(cells) or key(cells[0]) == "currency"


def _binance_header(head: list[Row]) -> Header | None:
    """Binance's bars have no header: twelve numbers, of which two are the bar's start and end."""
    line, cells = head[0]
    if len(cells) != len(_BINANCE_COLUMNS) or not all(map(is_number, cells)):
        return None
    if not all(re.fullmatch(r"\d{13}(\d{3})?", cell) for cell in (cells[0], cells[6])):
        return None
    return Header(line - 1, list(_BINANCE_COLUMNS), 0, [], [], head)


def _below_summary(header: Header) -> Header | None:
    """The next table, if this one is only a few labelled rows such as `High,51,14-Mar-2024`."""
    if header.date_column == 0 or header.find(names.SYMBOLS) is not None:
        return None
    dated = list(takewhile(written_date, header.column(header.date_column)))
    if len(dated) > _LONGEST_SUMMARY or any(map(is_number, header.column(0)[: len(dated)])):
        return None
    later = _first_header(header.sample[len(dated) :])
    return later if later and later.date_column != header.date_column else None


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


def _no_table(sheet: Sheet) -> DataError:
    for index, (_, cells) in enumerate(sheet.head):
        if sum(map(is_spelled_date, cells)) > 2 and not is_spelled_date(sheet.head[-1][1][-1]):
            return DataError(
                f"{sheet.source} has its dates across the columns. Transpose it: a row per day."
            )
        keys = [key_without_unit(cell) for cell in cells]
        if any(map(is_spelled_date, cells)):
            continue
        if index + 1 == len(sheet.head) and not set(keys).isdisjoint(("date", *names.EX_DATES)):
            return NoTableError(f"{sheet.source} has a header but no rows. Export it again.")
        if "date" in keys:
            line, below = sheet.head[index + 1]
            return not_a_date(sheet.place(line), cell_at(below, keys.index("date")))
    line, cells = sheet.head[0]
    start = quoted(" ".join(cells)) if sheet.separator == " " else quoted_list(cells)
    has_data = any(written_date(row[0]) and any(map(is_decimal, row[1:])) for _, row in sheet.head)
    return (DataError if has_data else NoTableError)(
        f"{sheet.source} has no header row above a column of dates; line {line} reads {start}. "
        "Give a table such as date,AAA,BBB or date,symbol,close."
    )


def with_names_from_above(header: Header) -> Header:
    """pandas may leave `Date` alone in its row, under the rows that name the columns."""
    rows = [list(map(trim, cells)) for _, cells in header.above[:-3:-1] if _may_be_labels(cells)]
    rows = [row for row in rows if any(row[1:])]
    if header.named or header.date_column or not rows:
        return header
    # Where a ticker stands over several columns, the other row tells them apart.
    row = max(rows, key=lambda row: len(set(row[1:])))
    return replace(header, cells=[header.cells[0], *row[1:]])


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


def stated_ric(header: Header) -> str:
    """LSEG writes the instrument's code, such as AAA.OQ, on a line of its own."""
    rows = ([*filter(None, map(trim, cells))] for _, cells in header.above)
    return next((row[0] for row in rows if len(row) == 1 and _RIC.fullmatch(row[0])), "")


class Label(NamedTuple):
    """What a column holds, and of which symbol."""

    symbol: str
    field: str

    @property
    def key(self) -> str:
        return key_without_unit(self.field)

    @property
    def name(self) -> str:
        return f"{self.symbol} {self.field}".strip()


def labels_in_two_rows(header: Header) -> dict[int, Label]:
    """Each column's label as yfinance and Bloomberg write it; nothing for other headers."""
    if header.find(names.SURE_SYMBOLS) not in (None, header.date_column):
        return {}
    nearby = [header.cells, *(cells for _, cells in header.between + header.above[:-4:-1])]
    rows = [list(map(trim, cells)) for cells in nearby if _may_be_labels(cells)]
    # Read again by pandas, repeated names become Close.1, Close.2.
    numbered = ([re.sub(r"(?<=[a-z])\.\d+$", "", cell) for cell in row] for row in rows)
    fields = next((row for row in numbered if _is_field_row(row, header)), None)
    if fields is None:
        return {}
    keys = [key_without_unit(cell) for cell in fields]
    repeated = any(keys.count(name) > 1 for name in names.ROLE_OF)
    others = [row for row in rows if row[1:2] != fields[1:2] and not _is_field_row(row, header)]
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


def _may_be_labels(cells: list[str]) -> bool:
    return not is_units_row(cells) and not any(map(is_decimal, cells))


def _is_field_row(row: list[str], header: Header) -> bool:
    keys = [key_without_unit(cell) for at, cell in enumerate(row) if at != header.date_column]
    keys = [name for name in keys if name and name not in names.DATES]
    known = sum(name in names.FIELDS for name in keys)
    has_values = any(name in names.ROLE_OF or name == "volume" for name in keys)
    repeats_price = any(keys.count(name) > 1 for name in names.PRICES.intersection(keys))
    return (
        has_values
        and (known > len(keys) / 2 or repeats_price)
        and key(row[0]) not in _SYMBOL_LABELS
    )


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


def labels_in_joined_names(header: Header) -> dict[int, Label]:
    """Each column's label from `Close_AAA` or `AAA.Adjusted`; nothing for another sort of header.

    Other columns, such as indicators, get a label without a field. Since `Gold Price` may be an
    asset among others, they are allowed only if a symbol has a price and a further field.
    """
    keys = {header.keys[index] for index in header.named}
    if keys.intersection(names.SURE_SYMBOLS):
        return {}
    if bracketed := _labels_in_brackets(header):
        return bracketed
    if keys & names.PRICES:
        return {}
    split = {
        at: _split(header.cells[at]) for at in header.named if header.keys[at] not in names.FIELDS
    }
    labels = {at: label for at, label in split.items() if label}
    others = [at for at in header.named if at not in labels]
    fields = Counter(label.symbol for label in labels.values())
    # PriceA and PriceB are as likely names of their own, unless there is a VolumeA too.
    if len(fields) == len(labels) and not all(
        re.search("[ _.:|']", header.cells[at]) for at in labels
    ):
        return {}
    if not others:
        return labels
    priced = {label.symbol for label in labels.values() if label.key in names.PRICES}
    if not priced or keys.intersection(names.SYMBOLS + names.LIKELY_SYMBOLS):
        return {}
    if any(fields[symbol] > 1 for symbol in priced) or all(
        describes_asset(header.cells[at], priced) or header.keys[at] in names.INDICATOR_TICKERS
        for at in others
    ):
        return labels | {at: Label(header.cells[at], "") for at in others}
    return {}


def _labels_in_brackets(header: Header) -> dict[int, Label]:
    """`Close (AAA),Close (BBB)`, as opposed to `Close (USD),Close (EUR)` or a bid and an ask."""
    labels = {}
    for index in header.named:
        if not (parts := _BRACKETED.fullmatch(header.cells[index])):
            return {}
        labels[index] = Label(parts[2].strip(), parts[1])
    valued = [label for label in labels.values() if label.key in names.ROLE_OF]
    symbols = {label.symbol for label in valued}
    if len({label.key for label in valued}) == len(valued) or len(set(valued)) < len(valued):
        return {}
    if any(is_currency(symbol) or key(symbol) in names.QUALIFIERS for symbol in symbols):
        return {}
    return labels if len(symbols) > 2 or all(map(names.is_ticker, symbols)) else {}


def describes_asset(name: str, symbols: Container[str]) -> bool:
    """Whether it is a volume or an indicator: `Volume`, or `AAA_RSI` beside `AAA`."""
    if names.is_indicator(name):
        return True
    return any(
        (part.key in names.FIELDS_OR_TICKERS and part.key not in names.STYLES)
        or names.is_indicator(part.field)
        for part in _parts(name)
        if part.symbol in symbols
    )


def _parts(name: str) -> list[Label]:
    """Each way to cut a name in two, in either order."""
    if pair := _PANDAS_PAIR.fullmatch(name):
        sides = [(pair[1], pair[2])]
    else:
        gaps = _GAP.finditer(name[:99])
        sides = [(name[: gap.start()], name[gap.end() :]) for gap in gaps]
    return [Label(*pair) for left, right in sides for pair in ((left, right), (right, left))]


def _split(name: str) -> Label | None:
    known = [label for label in _parts(name) if label.symbol and label.key in names.FIELDS]
    return max(known, key=lambda label: len(label.field), default=None)
