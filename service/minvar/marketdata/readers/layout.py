"""Which column holds what, for which symbol."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import is_missing, key, listed
from minvar.marketdata.readers.header import Header
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.numbers import is_number
from minvar.marketdata.readers.panel import Label, labels_in_two_parts, stated_symbol
from minvar.marketdata.readers.sheet import Sheet, cell_at
from minvar.marketdata.readers.symbols import symbol_from_name
from minvar.marketdata.table import ReadOptions


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    """As written, for messages."""
    role: Role
    symbol: str = ""
    """Empty where each row names its symbol."""


@dataclass(frozen=True)
class Layout:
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

    @property
    def columns(self) -> list[Column]:
        return [column for block in self.blocks.values() for column in block]


def find_layout(sheet: Sheet, header: Header, options: ReadOptions) -> Layout:
    if labels := labels_in_two_parts(header):
        return _by_field("columns by symbol and field", sheet, header, labels)
    keys = set(header.keys) - {header.keys[header.date_column], ""}
    if not keys:
        raise DataError(f"{sheet.source} has dates but no named column of values. Add a header.")
    if not _names_fields(keys):
        return _wide(sheet, header)
    symbol_column = header.find(names.SYMBOLS)
    if symbol_column is None and len(_date_columns(header)) > 1:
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
    layout = _typed_actions(header, symbol) or _by_field(name, sheet, header, labels)
    used = "" if symbol_column is None else header.cells[symbol_column]
    unused = tuple(cell for cell in layout.unused if cell != used)
    return replace(layout, symbol_column=symbol_column, unused=unused)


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
        raise _no_values(sheet, header)
    dates = _date_columns(header)
    unused = (
        label.field for at, label in labels.items() if label.key not in best and at not in dates
    )
    blocks = _blocks(dates, columns)
    return Layout(name, header, max(*labels, *dates) + 1, blocks, None, None, fields, (*unused,))


def _no_values(sheet: Sheet, header: Header) -> DataError:
    return DataError(
        f"{sheet.place(header.line)}: no column of closes, returns, dividends or splits among "
        f"{listed(header.cells)}. Name it close, adjusted_close, return, dividend or split."
    )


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
    return Layout("list of splits and dividends", header, _width(header), blocks, None, action)


def _wide(sheet: Sheet, header: Header) -> Layout:
    dates, width = _date_columns(header), _width(header)
    indexes = [index for index in range(width) if index not in dates]
    skipped = {index for index in indexes if header.keys[index] in names.NOT_SYMBOLS}
    skipped |= {0} if 0 in indexes and not header.cells[0] else set()  # Row numbers.
    skipped |= _text_columns(sheet, header, set(indexes) - skipped)
    if any(header.keys[index] in names.SYMBOLS for index in skipped):
        raise _no_values(sheet, header)  # A long table after all.
    columns = []
    for index in indexes:
        name = header.cells[index]
        if name and index not in skipped:
            columns.append(Column(index, name, "unlabelled", name))
        elif index not in skipped and any(is_number(cell_at(r, index)) for _, r in sheet.rows()):
            raise DataError(
                f"{sheet.place(header.line)}: column {index + 1} has numbers but no name. "
                "Add its symbol."
            )
    unused = tuple(filter(None, (header.cells[index] for index in sorted(skipped))))
    if not columns:
        raise DataError(
            f"{sheet.place(header.line)}: there are no numbers under {listed(unused)}. "
            "Give a table such as date,AAA,BBB or date,symbol,close."
        )
    return Layout("wide table", header, width, _blocks(dates, columns), unused=unused)


def _text_columns(sheet: Sheet, header: Header, indexes: set[int]) -> set[int]:
    """Columns of words with no number anywhere. One word alone may be a mistyped price."""

    def is_text(index: int) -> bool:
        cells = [cell_at(cells, index) for _, cells in header.sample]
        if is_number(cells[0]):
            return False
        filled = [cell for cell in cells if cell and not is_missing(cell)]
        words = [cell for cell in filled if cell.strip()[:2].isalpha()]
        return len(words) > max(1, len(filled) / 2)

    found = set(filter(is_text, indexes))
    for line, cells in sheet.rows() if found else ():
        if line > header.line:
            found -= {index for index in found if is_number(cell_at(cells, index))}
    return found


def _width(header: Header) -> int:
    return max(header.date_column, *(at for at, cell in enumerate(header.cells) if cell)) + 1


def _date_columns(header: Header) -> list[int]:
    """More than one where tables stand side by side."""
    name = header.keys[header.date_column]
    repeats = [index for index, other in enumerate(header.keys) if other == name]
    side_by_side = name in ("date", "dates") and header.find(names.SURE_SYMBOLS) is None
    return repeats if side_by_side else [header.date_column]


def _blocks(dates: list[int], columns: Iterable[Column]) -> dict[int, list[Column]]:
    blocks: dict[int, list[Column]] = {}
    for column in columns:
        owner = max((index for index in dates if index < column.index), default=dates[0])
        blocks.setdefault(owner, []).append(column)
    return blocks
