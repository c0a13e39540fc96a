"""Excel workbooks (.xlsx)."""

import io
import re
import warnings
import zipfile
from decimal import Decimal
from typing import Any

from minvar.errors import DataError, MinvarError
from minvar.marketdata.readers.cells import as_cell, is_blank, key, quoted_list
from minvar.marketdata.readers.limits import check_limit
from minvar.marketdata.readers.sheet import Row, Sheet

_EXCEL_ROWS = 2**20
_UNCALCULATED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def workbook_sheet(content: bytes, source: str, wanted: str | None) -> Sheet:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; only values matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            name, rows = _read(content, source, wanted)
    except MinvarError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise DataError(
            f"{source} is not a readable xlsx workbook ({error}). Save it again, or as CSV."
        ) from error
    return Sheet(source, lambda: iter(rows), (f"sheet {name!r} of a workbook",))


def _read(content: bytes, source: str, wanted: str | None) -> tuple[str, list[Row]]:
    import openpyxl

    # A formula that was never calculated would read as a blank; as text it is refused.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "/worksheets/" in name)
        calculated = not any(b"</f>" in part and _UNCALCULATED.search(part) for part in parts)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=calculated)
    named = [page for page in book.worksheets if wanted and key(page.title) == key(wanted)]
    visible = [page for page in book.worksheets if page.sheet_state == "visible"]
    filled = {page.title: rows for page in named or visible if (rows := _rows(page, source))}
    # A cover or a page of notes has no row with two cells.
    tables = [name for name, rows in filled.items() if any(len(cells) > 1 for _, cells in rows)]
    if not filled:
        raise DataError(f"{source} is empty. Export or download it again.")
    if len(tables) > 1 or (wanted and not named and len(filled) > 1):
        raise DataError(
            f"{source} has the sheets {quoted_list(list(filled))}. Choose one with --sheet."
        )
    name = (tables or list(filled))[0]
    return name, filled[name]


def _rows(page: Any, source: str) -> list[Row]:
    page.reset_dimensions()  # Some programs declare a range smaller than the one they fill.
    rows, count = [], 0
    for line, row in enumerate(page.iter_rows(), 1):
        if line > _EXCEL_ROWS:
            raise ValueError("it has more rows than a sheet can hold")
        count += len(row)
        check_limit(source, "values", count)
        cells = [_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if not is_blank(cells):
            rows.append((line, cells))
    return rows


def _text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        shown = cell.number_format or ""
        if "%" in re.sub(r'"[^"]*"|\\.', "", shown):
            return f"{as_cell(Decimal(repr(value)).scaleb(2))}%"
        if isinstance(value, int) and set(shown) == {"0"}:
            return str(value).zfill(len(shown))  # The ticker 0700.
    return as_cell(value)
