"""Tables with a column for each symbol."""

from dataclasses import replace

from minvar.errors import DataError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import is_missing, quoted_list, without_unit
from minvar.marketdata.readers.header import Header
from minvar.marketdata.readers.layout import (
    Column,
    Layout,
    date_columns,
    header_width,
    in_blocks,
    no_values,
)
from minvar.marketdata.readers.numbers import is_number
from minvar.marketdata.readers.sheet import Sheet, cell_at


def wide_layout(sheet: Sheet, header: Header) -> Layout:
    dates, width = date_columns(header), header_width(header)
    indexes = [index for index in range(width) if index not in dates]
    skipped = {index for index in indexes if _is_count(header, index)}
    skipped |= _text_columns(sheet, header, set(indexes) - skipped)
    if any(header.keys[index] in names.SYMBOLS for index in skipped):
        raise no_values(sheet, header)  # A long table after all.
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
            f"{sheet.place(header.line)}: there are no numbers under {quoted_list(unused)}. "
            "Give a table such as date,AAA,BBB or date,symbol,close."
        )
    columns = _without_shared_unit(columns)
    return Layout("wide table", header, width, in_blocks(dates, columns), unused=unused)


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
    cells = [cell_at(cells, index).strip() for _, cells in header.sample]
    whole = [cell.removesuffix(".0").isdigit() for cell in cells if is_number(cell)]
    return bool(whole) and all(whole)


def _text_columns(sheet: Sheet, header: Header, indexes: set[int]) -> set[int]:
    """Columns of words with no number anywhere. One word alone may be a mistyped price."""

    def is_text(index: int) -> bool:
        cells = [cell_at(cells, index) for _, cells in header.sample]
        if is_number(cells[0]):
            return False
        filled = [cell for cell in cells if cell and not is_missing(cell)]
        words = [cell for cell in filled if cell.strip()[:2].isalpha()]
        return header.keys[index] in names.REMARKS or len(words) > max(1, len(filled) / 2)

    found = set(filter(is_text, indexes))
    for line, cells in sheet.rows() if found else ():
        if line > header.line:
            found -= {index for index in found if is_number(cell_at(cells, index))}
    return found
