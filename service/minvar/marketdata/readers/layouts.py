"""Which column holds what, for which symbol, and what the vendor's layout says of the values.

The names decide where they can. Where they are unknown, or may be tickers as well, the first
rows of values do (`inference`); if these leave two readings, the file is refused.
"""

import re
from bisect import bisect
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    Mark,
    is_decimal,
    is_missing,
    is_number,
    key,
    quoted,
    quoted_list,
    trim,
    without_unit,
)
from minvar.marketdata.readers.dates import Order, written_date
from minvar.marketdata.readers.headers import (
    Header,
    Label,
    describes_asset,
    find_header,
    labels_in_joined_names,
    labels_in_two_rows,
    stated_ric,
    stated_symbol,
    with_names_from_above,
)
from minvar.marketdata.readers.inference import (
    ABBREVIATED,
    ENOUGH_ROWS,
    MOST_FIELDS,
    break_the_bar,
    derived_columns,
    direction,
    find_bar,
    is_volume,
)
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.sheets import NoTableError, Sheet, cell_at
from minvar.marketdata.table import ReadOptions

_SEARCHED_ROWS = 50_000
_ONE_OR_MANY = (
    "If this is one asset, name its close with --close-column; "
    "if each column is an asset, give --layout wide."
)


@dataclass(frozen=True)
class Dialect:
    """What a vendor's layout says about its values, beyond the names of its columns."""

    name: str = ""
    traded: bool = False
    """The vendor never adjusts its closes."""
    decimal: Mark | None = None
    date_order: Order | None = None
    percent_returns: bool = False
    missing_returns: tuple[str, ...] = ()
    """Numbers that stand for a missing return."""
    first_table_only: bool = False
    symbol_suffix: str = ""


_PLAIN = Dialect()
CRSP = Dialect(
    "CRSP: negative prices are midpoints; zero prices, letters and codes are missing",
    missing_returns=("-44", "-55", "-66", "-77", "-88", "-99"),
)
FRENCH = Dialect(
    "Kenneth French's library: the first table, returns in percent",
    percent_returns=True,
    missing_returns=("-99.99", "-999"),
    first_table_only=True,
)
_PERCENT = Dialect("the header says percent", percent_returns=True)
NASDAQ = Dialect("Nasdaq.com", date_order="mdy")
STOOQ = Dialect("Stooq bulk file: .US dropped from symbols", symbol_suffix=".US")
YFINANCE = Dialect("yfinance: closes and dividends come adjusted for splits")
_ARIVA = Dialect("Ariva", decimal="comma")
_BINANCE = Dialect("Binance: closes as traded", traded=True)
NSE = Dialect("India's NSE: closes as traded", traded=True)

_FRENCH_WORDS = re.compile(
    r"weighted returns|(crsp|bloomberg) database|-99\.99|mkt-rf|kenneth r?\.? ?french", re.I
)
_NSE_SHARES = ("EQ", "BE", "BZ", "SM", "ST", "SZ")
_NSE_SERIES = ("series", "sctysrs")


@dataclass(frozen=True)
class Column:
    """A column of values that is read."""

    index: int
    name: str
    """As written, for messages."""
    role: Role
    symbol: str = ""
    """Empty where each row names its symbol."""


@dataclass(frozen=True)
class Layout:
    """How to read the rows under a header."""

    name: str
    header: Header
    width: int
    blocks: dict[int, list[Column]]
    """The columns of values that go with each column of dates."""
    symbol_column: int | None = None
    action_column: int | None = None
    """Says on each row whether its value is a split or a dividend."""
    fields: frozenset[str] = frozenset()
    """The keys of all field names, used or not, which tell one vendor from another."""
    unused: tuple[str, ...] = ()
    dialect: Dialect = _PLAIN
    other_series: frozenset[int] = frozenset()
    """Lines that belong to another security with the same symbol."""
    notes: tuple[str, ...] = ()

    @property
    def columns(self) -> list[Column]:
        """Those of all blocks."""
        return [column for block in self.blocks.values() for column in block]

    def noting(self, note: str) -> "Layout":
        """With one more note for the user, unless it is empty."""
        return replace(self, notes=(*self.notes, note)) if note else self


def find_layout(sheet: Sheet, options: ReadOptions, *, in_folder: bool) -> Layout:
    """`in_folder` says that the file is one of many, whose names tell their symbols."""
    layout = _recognise(sheet, find_header(sheet), options, in_folder=in_folder)
    layout = replace(layout, dialect=_dialect(layout))
    return _without_other_series(sheet, layout) if layout.dialect is NSE else layout


def _recognise(sheet: Sheet, header: Header, options: ReadOptions, *, in_folder: bool) -> Layout:
    if labels := labels_in_two_rows(header):
        return _by_symbol_and_field(sheet, header, labels, options)
    header = with_names_from_above(header)
    if not header.named:
        raise DataError(f"{sheet.source} has dates but no named column of values. Add a header.")
    if options.layout == "wide" and _may_be_wide(header):
        return _wide(sheet, header, all_assets=True)
    if labels := labels_in_joined_names(header):
        return _by_symbol_and_field(sheet, header, labels, options)
    labels = {index: Label("", header.cells[index]) for index in header.named}
    closes = _chosen_closes(labels, options)
    if closes or _names_fields(header):
        if not closes and _are_tickers(sheet, header):
            layout = _wide(sheet, header)
            words = [c.name for c in layout.columns if header.keys[c.index] in names.FIELDS]
            return layout.noting(f"Read as tickers: {quoted_list(words)}." if words else "")
    elif not find_bar(header):
        layout = _wide(sheet, header)
        if not _is_lone_close(sheet, layout, options, in_folder=in_folder):
            return layout
        close = layout.columns[0]
        layout = _by_rows(sheet, header, {close.index}, options, in_folder=in_folder)
        return layout.noting(f"{quoted(close.name)} is read as the close: it is the only price.")
    return _by_rows(sheet, header, closes, options, in_folder=in_folder)


def _chosen_closes(labels: dict[int, Label], options: ReadOptions) -> set[int]:
    """The columns that --close-column means, by name or else by number."""
    if not (wanted := options.close_column):
        return set()
    by_name = {
        index
        for index, label in labels.items()
        if label.field == wanted or (key(wanted) and key(wanted) in (key(label.field), label.key))
    }
    return by_name or {index for index in labels if str(index + 1) == wanted}


# One asset's fields, or many assets?


def _may_be_wide(header: Header) -> bool:
    """The file goes before --layout wide: a column called `Close` or `symbol` is no asset."""
    fields = [at for at in header.named if header.keys[at] in (*names.PRICES, *names.SURE_SYMBOLS)]
    return all(_is_word(header.cells[at]) and header.cells[at].isupper() for at in fields)


def _is_word(name: str) -> bool:
    return len(name) <= 5 and name.isascii() and name.isalpha()


def _names_fields(header: Header) -> bool:
    """Short names prove nothing alone: LOW, OPEN, DIV and SYM are tickers too."""
    keys = {header.keys[index] for index in header.named} - {""}
    return (
        any(len(name) > 4 or not name.isascii() for name in keys.intersection(names.ROLE_OF))
        or bool(keys.intersection(names.SURE_SYMBOLS))
        or bool(keys.intersection(names.ACTION_TYPES) and keys.intersection(names.ACTION_VALUES))
        or bool(keys.intersection(names.SYMBOLS) and keys & {"ret", "prc", "last"})
        or bool(keys.intersection(names.HIGHS) and keys.intersection(names.LOWS))
        or bool(keys and keys <= {"ret", "prc", "last", "kurs"})
    )


def _are_tickers(sheet: Sheet, header: Header) -> bool:
    """Whether names such as PRICE, HIGH and LOW are tickers after all, like those beside them."""
    for index in header.named:
        if header.keys[index] in names.SYMBOLS + names.LIKELY_SYMBOLS + names.ACTION_TYPES:
            cells = header.column(index)
            if not any(map(is_decimal, cells)) and not all(map(is_missing, cells)):
                return False
    words = [header.cells[at] for at in header.named if header.keys[at] in names.FIELDS]
    if words and all(key(word) in names.STYLES for word in words):
        return _count_other_assets(header) > 1
    if not words or not all(map(_is_word, words)):
        return False
    others = _count_other_assets(header, names.is_ticker)
    has_close, in_capitals = "close" in header.keys, all(map(str.isupper, words))
    if not in_capitals:
        return all(map(str.islower, words)) and not has_close and break_the_bar(header)
    if has_close and not others:
        return False
    if break_the_bar(header):
        return True
    if {"high", "low"} <= set(header.keys):
        return others > len(words) and not has_close
    if others == 1 and not has_close:
        raise DataError(
            f"{sheet.place(header.line)}: {quoted_list(words)} may be a field or a ticker. "
            + _ONE_OR_MANY
        )
    return others > (len(words) if has_close else 1)


def _count_other_assets(header: Header, is_name: Callable[[str], bool] = bool) -> int:
    return sum(
        is_name(header.cells[at]) and not names.is_indicator(header.cells[at])
        for at in header.named
        if header.keys[at] not in names.FIELDS_OR_TICKERS and not header.is_text(at)
    )


def _is_lone_close(sheet: Sheet, layout: Layout, options: ReadOptions, *, in_folder: bool) -> bool:
    """One column of prices and a volume, in an unknown language, in a file named after a stock."""
    header, (first, *others) = layout.header, layout.columns
    if others or names.is_ticker(first.name):
        return False
    found = names.symbol_in_name(sheet.source, in_folder=in_folder)
    is_named = options.symbol or (found and (found.is_plain or in_folder))
    return bool(is_named) and any(
        header.keys[at] not in ("volume", "vol") and is_volume(header, at) for at in header.named
    )


# Tables with a column for each field


def _by_symbol_and_field(
    sheet: Sheet, header: Header, labels: dict[int, Label], options: ReadOptions
) -> Layout:
    layout = _by_field(
        "columns by symbol and field", sheet, header, labels, _chosen_closes(labels, options)
    )
    others = [label.symbol for label in labels.values() if not label.field]
    return layout.noting(_passed_over(others))


def _by_rows(
    sheet: Sheet, header: Header, closes: set[int], options: ReadOptions, *, in_folder: bool
) -> Layout:
    """A long table, one series, or a list of splits and dividends."""
    rows = _symbol_of_rows(sheet, header, options, in_folder=in_folder)
    labels = {index: Label(rows.symbol, header.cells[index]) for index in header.named}
    if header.keys[header.date_column] in names.EX_DATES:
        for index, label in labels.items():
            labels[index] = Label(rows.symbol, names.BESIDE_EX_DATE.get(label.key, label.field))
    layout = None if closes else _typed_actions(header, rows.symbol)
    if layout is None:
        note = ""
        if not closes and not any(_holds_values(header, *pair) for pair in labels.items()):
            closes, note = _inferred_close(sheet, header)
        name = "one series" if rows.column is None else "long table"
        layout = _by_field(name, sheet, header, labels, closes).noting(note)
        if not closes:
            _refuse_actions_as_prices(sheet, layout)
    if rows.column is None and not rows.symbol:
        raise DataError(
            f"{sheet.source} holds one series but does not name its symbol. "
            + ("Add" if in_folder else "Give it with --symbol, add")
            + " a symbol column, or name the file after it, as in AAPL.csv."
        )
    if rows.column is None and layout.columns[0].role == "unlabelled" and layout.unused:
        layout = layout.noting(
            f"Only {quoted(header.cells[layout.columns[0].index])} is read, and not "
            f"{quoted_list(layout.unused)}. If each column is an asset, give --layout wide."
        )
    used = "" if rows.column is None else header.cells[rows.column]
    unused = tuple(cell for cell in layout.unused if cell != used)
    return replace(layout, symbol_column=rows.column, unused=unused).noting(rows.note)


def _holds_values(header: Header, index: int, label: Label) -> bool:
    """Beside a high and a low, `Value` may be the turnover, and a blank column is no close."""
    role = names.ROLE_OF.get(label.key)
    low, high = header.find(names.LOWS), header.find(names.HIGHS)
    if role not in ("unlabelled", "adjusted") or low is None or high is None:
        return role is not None
    values, lows, highs = map(header.numbers, (index, low, high))
    if role == "adjusted":
        return bool(np.isfinite(values).any() or not np.isfinite(highs).any())
    return bool(np.mean((values < lows) | (values > highs)) < 0.5)


def _inferred_close(sheet: Sheet, header: Header) -> tuple[set[int], str]:
    if not (bar := find_bar(header)):
        raise _no_values(sheet, header)
    if bar.close is None:
        parts = "open, high, low and close" if len(bar.columns) == 4 else "prices of the day"
        shown = ", ".join(f"{quoted(header.cells[at])} (column {at + 1})" for at in bar.columns)
        raise DataError(
            f"{sheet.place(header.line)}: {shown} look like one asset's {parts}, in some order. "
            + _ONE_OR_MANY
        )
    name = quoted(header.cells[bar.close])
    return (
        {bar.close},
        f"{name} is read as the close: it is within the day's range, and near the next open.",
    )


def _by_field(
    name: str, sheet: Sheet, header: Header, labels: dict[int, Label], closes: set[int]
) -> Layout:
    """Of several spellings of one role the best is used, unless `closes` says which."""
    keys = {index: label.key for index, label in labels.items()}
    fields = frozenset(keys.values())
    if closes := {index for index in closes if names.ROLE_OF.get(keys[index]) != "adjusted"}:
        keys = {at: name for at, name in keys.items() if names.ROLE_OF.get(name) != "close"}
        keys |= dict.fromkeys(closes, "close")
    present = set(keys.values())
    best = {
        next((spelling for spelling in spellings if spelling in present), None): role
        for role, spellings in names.ROLES.items()
    }
    if best.keys() - {None, *names.ROLES["unlabelled"]}:
        best = {field: role for field, role in best.items() if role != "unlabelled"}
    used = {index: best[keys[index]] for index in sorted(keys) if keys[index] in best}
    if not used:
        raise _no_values(sheet, header)
    columns = [Column(at, labels[at].name, role, labels[at].symbol) for at, role in used.items()]
    unused = [label.field for at, label in labels.items() if at not in used and label.field]
    width = max(*labels, *header.date_columns) + 1
    return Layout(
        name, header, width, _in_blocks(header, columns), fields=fields, unused=(*unused,)
    )


def _in_blocks(header: Header, columns: Iterable[Column]) -> dict[int, list[Column]]:
    dates = header.date_columns
    blocks: dict[int, list[Column]] = {}
    for column in columns:
        blocks.setdefault(dates[max(0, bisect(dates, column.index) - 1)], []).append(column)
    return blocks


def _no_values(sheet: Sheet, header: Header) -> DataError:
    """Beside an open or a high there is a close to be found; otherwise it is some other table."""
    has_prices = header.find(names.OPENS + names.HIGHS + names.LOWS) is not None
    return (DataError if has_prices else NoTableError)(
        f"{sheet.place(header.line)}: no column of closes, returns, dividends or splits among "
        f"{quoted_list(header.cells)}. Say which is the close with --close-column, or name "
        "the column close, adjusted_close, return, dividend or split."
    )


def _typed_actions(header: Header, symbol: str) -> Layout | None:
    """date,symbol,action,value: the same column holds splits and dividends."""
    action = header.find(names.ACTION_TYPES)
    values = [index for index, name in enumerate(header.keys) if name in names.ACTION_VALUES]
    if action is None or not values:
        return None
    if not any(key(cell) in names.ACTION_WORDS for cell in header.column(action)):
        return None
    roles: tuple[Role, ...] = ("dividends", "splits")
    columns = [Column(at, header.cells[at], role, symbol) for at in values for role in roles]
    columns += [
        Column(at, header.cells[at], role, symbol)
        for role in roles
        if (at := header.find(names.ROLES[role])) is not None
    ]
    blocks = {header.date_column: columns}
    return Layout("list of splits and dividends", header, header.width, blocks, None, action)


def _refuse_actions_as_prices(sheet: Sheet, layout: Layout) -> None:
    """The value or price of a tender, a merger or a trade is not the day's close."""
    header = layout.header
    vague = [
        c for c in layout.columns if header.keys[c.index] in ("price", *names.ROLES["unlabelled"])
    ]
    if not vague or len(vague) < len(layout.columns):
        return
    advice = (
        f"If {quoted(header.cells[vague[0].index])} does hold closes, name it with --close-column."
    )
    if header.keys[header.date_column] in names.EX_DATES:
        raise DataError(
            f"{sheet.place(header.line)}: the rows have ex-dates, but no column says what "
            f"happened. Name the column dividend or split. {advice}"
        )
    if (action := header.find(names.ACTION_TYPES)) is None:
        return
    cells = [
        cells for _, cells in header.sample if written_date(cell_at(cells, header.date_column))
    ]
    words = [cell_at(row, action) for row in cells]
    unknown = [word for word in words if key(word) not in ("", *names.PRICES, *names.ASSET_TYPES)]
    # Over many rows, one or two types are kinds of asset, not events.
    is_history = header.keys[action] in ("type", "kind") and len(words) >= ENOUGH_ROWS * len(
        {*words}
    )
    if len(unknown) > len(words) / 2 and not is_history:
        raise DataError(
            f"{sheet.place(header.sample[0][0])}: the action {quoted(unknown[0])} is not read, "
            "and its value is no close. Keep only splits, dividends, renames, mergers, spin-offs "
            f"and delistings, under date,symbol,action,value. {advice}"
        )


class _RowSymbol(NamedTuple):
    """Either the column that names each row's symbol, or the symbol of all rows."""

    column: int | None = None
    symbol: str = ""
    note: str = ""


def _symbol_of_rows(
    sheet: Sheet, header: Header, options: ReadOptions, *, in_folder: bool
) -> _RowSymbol:
    named = [header.keys.index(name) for name in names.SYMBOLS if name in header.keys]
    for index in named:
        if index != header.date_column and not _numbers_the_rows(header, index):
            return _RowSymbol(index)
    if len(header.date_columns) > 1:
        raise DataError(
            f"{sheet.place(header.line)}: tables stand side by side without their symbols. "
            "Write each symbol in the row above its table."
        )
    if (column := _column_that_parts_days(sheet, header)) is not None:
        note = f"Symbols are taken from the column {quoted(header.cells[column])}."
        return _RowSymbol(column, note="" if header.keys[column] in names.LIKELY_SYMBOLS else note)
    if symbol := stated_symbol(header) or options.symbol:
        return _RowSymbol(symbol=symbol)
    found = names.symbol_in_name(sheet.source, in_folder=in_folder)
    if found and found.is_plain:
        return _RowSymbol(symbol=found.symbol)
    if symbol := stated_ric(header):
        return _RowSymbol(symbol=symbol)
    column = header.find(names.LIKELY_SYMBOLS)
    if not found or (column is not None and " " not in header.column(column)[0]):
        return _RowSymbol(column)
    note = f"The symbol {found.symbol} is taken from the file's name. Give --symbol for another."
    return _RowSymbol(
        None, found.symbol, "Symbols are taken from the names of the files." if in_folder else note
    )


def _numbers_the_rows(header: Header, index: int) -> bool:
    """An `id` that counts up from row to row while the days pass."""
    cells, days = header.column(index), header.column(header.date_column)
    if header.keys[index] != "id" or len(set(days)) < max(3, len(days) / 2):
        return False
    return all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)


def _column_that_parts_days(sheet: Sheet, header: Header) -> int | None:
    """Where days repeat: the column, of any name, that tells the rows of one day apart."""
    likely = [header.keys.index(name) for name in names.LIKELY_SYMBOLS if name in header.keys]
    other = (*names.REMARKS, *names.FIELDS, *names.ACTION_TYPES, *_NSE_SERIES, "field", "exchange")
    words = [
        index
        for index in header.named[:MOST_FIELDS]
        if header.keys[index] not in other and _holds_names(header.column(index))
    ]
    words.sort(key=lambda index: max(map(len, header.column(index))))
    if not likely and not words:
        return None
    below = (cells for line, cells in sheet.rows() if line >= header.sample[0][0])
    seen: dict[int, set[tuple[str, str]]] = {index: set() for index in likely + words}
    days: list[str] = []
    for cells in islice(below, _SEARCHED_ROWS):
        if day := cell_at(cells, header.date_column):
            days.append(day)
            for index, pairs in seen.items():
                pairs.add((day, cell_at(cells, index)))
    distinct = len(set(days))
    for index, pairs in seen.items():
        parted = len(pairs) - distinct
        if parted > (0 if index in likely else len(days) / 5) and len(pairs) > 0.9 * len(days):
            return index
    return None


def _holds_names(cells: list[str]) -> bool:
    first = cells[0]
    return any(map(str.isalpha, first)) and not (
        is_number(first) or is_missing(first) or written_date(first) or ABBREVIATED.fullmatch(first)
    )


# Tables with a column for each symbol


def _wide(sheet: Sheet, header: Header, *, all_assets: bool = False) -> Layout:
    dates = set(header.date_columns)
    indexes = [index for index in range(header.width) if index not in dates]
    skipped = {index for index in indexes if _is_count(header, index)}
    skipped |= _text_columns(sheet, header, set(indexes) - skipped)
    is_long = skipped and _column_that_parts_days(sheet, header) in skipped
    if is_long or any(_lists_assets(header, index) for index in skipped):
        raise _no_values(sheet, header)
    _refuse_unnamed_numbers(
        sheet, header, [at for at in indexes if at not in skipped and not header.cells[at]]
    )
    assets = [index for index in header.named if index not in skipped]
    indicators = set() if all_assets else _indicators(sheet, header, assets)
    unused = tuple(filter(None, (header.cells[at] for at in sorted(skipped | indicators))))
    if not assets:
        raise NoTableError(
            f"{sheet.place(header.line)}: there are no numbers under {quoted_list(unused)}. "
            "Give a table such as date,AAA,BBB or date,symbol,close."
        )
    if len(indicators) == len(assets):
        raise _no_values(sheet, header)
    cells = {index: header.cells[index] for index in assets if index not in indicators}
    columns = _without_shared_unit(
        [Column(at, name, "unlabelled", name) for at, name in cells.items()]
    )
    layout = Layout("wide table", header, header.width, _in_blocks(header, columns), unused=unused)
    return layout.noting(_passed_over([header.cells[index] for index in sorted(indicators)]))


def _lists_assets(header: Header, index: int) -> bool:
    """Whether a column of words makes this a long table after all, or a list of companies."""
    if header.keys[index] in names.SYMBOLS + names.LIKELY_SYMBOLS:
        return True
    cells = header.column(index)
    differ = len(set(cells)) == len(cells) > 2 and not any(map(is_number, cells))
    return differ and header.keys[index] not in names.REMARKS and not direction(header)


def _refuse_unnamed_numbers(sheet: Sheet, header: Header, indexes: list[int]) -> None:
    for _, cells in sheet.rows() if indexes else ():
        for index in indexes[: len(cells)]:
            if is_number(cell_at(cells, index)):
                raise DataError(
                    f"{sheet.place(header.line)}: column {index + 1} has numbers but no name. "
                    "Add its symbol."
                )


def _passed_over(columns: list[str]) -> str:
    return f"Passed over as volumes or indicators: {quoted_list(columns)}." if columns else ""


def _indicators(sheet: Sheet, header: Header, columns: list[int]) -> set[int]:
    """The columns of a wide table that say something about an asset, and are none themselves."""
    cells = {index: header.cells[index] for index in columns}
    present = set(cells.values())
    found = {at for at, name in cells.items() if describes_asset(name, present)}
    words = {at for at in columns if header.keys[at] in names.FIELDS_OR_TICKERS}
    if any(
        name.isupper() and names.is_ticker(name) for at, name in cells.items() if at not in words
    ):
        found |= {index for index in words if not cells[index].isupper()}
    unsure = [at for at in columns if at in words or not names.is_ticker(cells[at])]
    derived = set[int]()
    if len(columns) <= MOST_FIELDS:
        found |= {index for index in unsure if is_volume(header, index)}
        derived = derived_columns(header, [at for at in unsure if at not in found], columns)
        found |= derived
    left = [index for index in columns if index not in found]
    # Beside indicators with unknown names, any other name that is no ticker may be one more.
    studies = [
        cells[at]
        for at in left
        if header.keys[at] in names.INDICATOR_TICKERS or (derived and at in unsure)
    ]
    # Beside a single asset, one such name is likely a ticker, unless there are indicators anyway.
    if len(left) == len(studies) + 1 and len(studies) > (0 if found else 1):
        raise DataError(
            f"{sheet.place(header.line)}: {quoted_list(studies)} may be indicators or tickers. "
            + _ONE_OR_MANY
        )
    return found


def _without_shared_unit(columns: list[Column]) -> list[Column]:
    """`AAA (USD),BBB (USD)`. A bracket that only some names have may tell them apart."""
    bare = [without_unit(column.name) for column in columns]
    units = {column.name[len(name) :].strip() for column, name in zip(columns, bare, strict=True)}
    if len(units) > 1:
        return columns
    return [replace(column, symbol=name) for column, name in zip(columns, bare, strict=True)]


def _is_count(header: Header, index: int) -> bool:
    """Row numbers, years and the like."""
    if header.keys[index] not in names.COUNTS and (index or header.cells[index]):
        return False
    whole = [cell.removesuffix(".0").isdigit() for cell in header.column(index) if is_number(cell)]
    return bool(whole) and all(whole)


def _text_columns(sheet: Sheet, header: Header, indexes: set[int]) -> set[int]:
    """Columns of words with no number anywhere."""
    found = set(filter(header.is_text, indexes))
    for line, cells in sheet.rows() if found else ():
        if line > header.line:
            found -= {index for index in found if is_number(cell_at(cells, index))}
    return found


# Vendors


def _dialect(layout: Layout) -> Dialect:
    header = layout.header
    if layout.fields & {"permno", "prc", "dlyprc", "dlyret"}:
        return CRSP
    if "closelast" in layout.fields:
        return NASDAQ
    if "<TICKER>" in map(str.upper, header.cells):
        return STOOQ
    if {"close", "stocksplits"} <= layout.fields:
        return YFINANCE
    if {"erster", "schlusskurs"} <= layout.fields:
        return _ARIVA
    if layout.fields & {"closetime", "volumeusdt"} and "close" in layout.fields:
        return _BINANCE
    if layout.fields.intersection(_NSE_SERIES) and layout.fields & {"prevclose", "prvsclsgpric"}:
        return NSE
    if not header.cells[0] and re.fullmatch(
        r"\d{6}(\d\d)?", cell_at(header.sample[0][1], 0).strip()
    ):
        rows = [header.cells, *(cells for _, cells in header.above)]
        if _FRENCH_WORDS.search(" ".join(cell for cells in rows for cell in cells)):
            return FRENCH
    return _PERCENT if _header_says_percent(layout) else _PLAIN


def _header_says_percent(layout: Layout) -> bool:
    rows = [layout.header.cells, *(cells for _, cells in layout.header.between)]
    columns = [column.index for column in layout.columns if column.role == "unlabelled"]
    return bool(columns) and any(all("%" in cell_at(row, at) for at in columns) for row in rows)


def _without_other_series(sheet: Sheet, layout: Layout) -> Layout:
    """The NSE lists a company's bonds and block deals under the symbol of its shares."""
    at, series = layout.symbol_column, layout.header.find(_NSE_SERIES)
    with_shares, others = set(), []
    for line, cells in sheet.rows() if series is not None else ():
        symbol = "" if at is None else trim(cell_at(cells, at))
        name = trim(cell_at(cells, series or 0)).upper()
        if name in _NSE_SHARES:
            with_shares.add(symbol)
        elif len(name) == 2 and line > layout.header.line:
            others.append((line, symbol))
    lines = frozenset(line for line, symbol in others if symbol in with_shares)
    note = "Rows of other series than the shares, such as bonds and block deals, are passed over."
    return replace(layout, other_series=lines).noting(note if lines else "")
