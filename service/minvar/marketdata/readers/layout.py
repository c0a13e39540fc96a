"""Which column holds what, for which symbol."""

from collections.abc import Iterable
from dataclasses import dataclass

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import quoted_list
from minvar.marketdata.readers.header import Header
from minvar.marketdata.readers.names import Role
from minvar.marketdata.readers.sheet import Sheet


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


def header_width(header: Header) -> int:
    return max(header.date_column, *(at for at, cell in enumerate(header.cells) if cell)) + 1


def date_columns(header: Header) -> list[int]:
    """More than one where tables stand side by side."""
    name = header.keys[header.date_column]
    repeats = [index for index, other in enumerate(header.keys) if other == name]
    side_by_side = name in ("date", "dates") and header.find(names.SURE_SYMBOLS) is None
    return repeats if side_by_side else [header.date_column]


def in_blocks(dates: list[int], columns: Iterable[Column]) -> dict[int, list[Column]]:
    blocks: dict[int, list[Column]] = {}
    for column in columns:
        owner = max((index for index in dates if index < column.index), default=dates[0])
        blocks.setdefault(owner, []).append(column)
    return blocks


def no_values(sheet: Sheet, header: Header) -> DataError:
    return DataError(
        f"{sheet.place(header.line)}: no column of closes, returns, dividends or splits among "
        f"{quoted_list(header.cells)}. Name it close, adjusted_close, return, dividend or split."
    )
