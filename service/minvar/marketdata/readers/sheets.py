"""From a path or bytes to rows of text: archives, delimited text, workbooks and Parquet.

The content decides the format; the name does not. The limits on size are here too.
"""

import codecs
import csv
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from itertools import chain, dropwhile, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, Literal, NamedTuple

from minvar.errors import DataError, MinvarError, MissingExtraError
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    as_cell,
    is_blank,
    is_number,
    key,
    key_without_unit,
    quoted,
    quoted_list,
)
from minvar.marketdata.readers.dates import is_spelled_date, written_date
from minvar.marketdata.table import ReadOptions

_Measure = Literal[
    "bytes", "bytes in a line", "lines", "columns", "values", "files", "disagreeing duplicates"
]

# Twenty years of 5,000 stocks are 25 million values.
LIMITS: dict[_Measure, int] = {
    "bytes": 2**30,
    "bytes in a line": 2**22,
    "lines": 50_000_000,
    "columns": 100_000,
    "values": 50_000_000,
    "files": 20_000,
    "disagreeing duplicates": 100_000,
}


def check_limit(source: str, measure: _Measure, count: int, *, state: str = "") -> None:
    """Refuse a count above its limit. `state` qualifies the measure in the message."""
    if count > LIMITS[measure]:
        raise DataError(
            f"{source} has more than {LIMITS[measure]:,} {measure}{state}, which is the limit. "
            "Check that it is the right data, and split it by dates or by symbols."
        )


class NoTableError(DataError):
    """The file holds no market data at all. In a folder, such a file is passed over."""


class SheetChoiceError(DataError):
    """A workbook has several tables. `sheets` are those with dates, by their names."""

    def __init__(self, message: str, sheets: "dict[str, Sheet]") -> None:
        super().__init__(message)
        self.sheets = sheets


Row = tuple[int, list[str]]
"""A line number, from 1, and that line's cells."""

_SEARCHED_LINES = 100_000
"""How far down a table may start."""
_HEAD_ROWS = 100
# Small enough for a chunk to stay in the processor's cache.
_CHUNK_CELLS, _CHUNK_LETTERS = 2000, 60_000


class Chunk(NamedTuple):
    """Rows of one width, with their cells in one list."""

    lines: Sequence[int]
    cells: list[str]
    width: int

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Chunk":
        lines, cells = zip(*rows, strict=True)
        return cls(lines, list(chain.from_iterable(cells)), len(cells[0]))

    def rows(self) -> Iterator[Row]:
        for line, start in zip(self.lines, range(0, len(self.cells), self.width), strict=True):
            yield line, self.cells[start : start + self.width]

    def column(self, index: int) -> list[str]:
        return self.cells[index :: self.width]

    def columns(self, indexes: Sequence[int]) -> list[str]:
        """Their cells, row after row."""
        if len(indexes) == 1:
            return self.column(indexes[0])
        pick = itemgetter(*indexes)
        return list(chain.from_iterable(pick(cells) for _, cells in self.rows()))


def in_lists(rows: Iterator[Row], width: int) -> Iterator[list[Row]]:
    """As many at a time as make a chunk."""
    while some := list(islice(rows, max(1, _CHUNK_CELLS // width))):
        yield some


@dataclass(frozen=True)
class Sheet:
    """Rows of text, whatever kind of file they came from."""

    source: str
    rows: Callable[[], Iterator[Row]]
    """Starts again at each call, so that a large file is never held as cells."""
    understood: tuple[str, ...] = ()
    separator: str = ""
    """Empty unless the file is text. Only then does a short row mean that cells were lost."""
    guessed_encoding: bool = False
    notes: tuple[str, ...] = ()
    """What was inferred, for the user to be told."""

    @cached_property
    def head(self) -> list[Row]:
        """The first rows that are not blank."""
        head = []
        for row in islice(self.rows(), _SEARCHED_LINES):
            check_limit(self.source, "columns", len(row[1]))
            if not is_blank(row[1]):
                head.append(row)
            if len(head) == _HEAD_ROWS:
                break
        if not head:
            raise NoTableError(f"{self.source} is empty. Export or download it again.")
        return head

    def place(self, line: int, column: str = "") -> str:
        """Where a row or a cell stands, for a message."""
        where = f"{self.source}, {'line' if self.separator else 'row'} {line}"
        return f"{where}, column {quoted(column)}" if column else where

    def certain(self, text: str, place: str) -> str:
        """Text that will be kept. A guessed code page is good enough only for what is dropped."""
        if self.guessed_encoding and not text.isascii():
            raise DataError(
                f"{place}: the file is not Unicode, so {quoted(text)} may be misread. Save it as "
                "UTF-8, or name its code page, as in --encoding cp1252."
            )
        return text

    def fitted(self, row: Row, width: int) -> list[str]:
        """The row's cells, provided that they line up with a header of this width."""
        line, cells = row
        if len(cells) < width and not self.separator:
            return cells + [""] * (width - len(cells))
        if len(cells) < width:
            advice = "If the file was cut off, fetch it again; otherwise add the empty cells."
        elif not is_blank(cells[width:]):
            advice = "Name every column, and put quotes around cells that hold the separator."
        else:
            return cells[:width]
        raise DataError(
            f"{self.place(line)} has {len(cells)} cells, but the header has {width}. {advice}"
        )


def cell_at(cells: list[str], index: int) -> str:
    """Empty beyond the end of a short row."""
    return cells[index] if index < len(cells) else ""


_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"%PDF": "a PDF document",
    b"\xfd7zXZ": "an xz archive",
    b"BZh9": "a bzip2 archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
}


def file_name(path: Path) -> str:
    """The name as text that can be stored, even if the file system's bytes are not UTF-8."""
    return (path.name or path.resolve().name).encode(errors="replace").decode()


def file_content(path: Path) -> bytes:
    """The bytes of a file or a pipe, within the limit on size."""
    try:
        check_limit(file_name(path), "bytes", size := path.stat().st_size)
        with path.open("rb") as file:
            content = file.read() if size else file.read(LIMITS["bytes"] + 1)  # A pipe has no size.
    except OSError as error:
        raise DataError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    return content


def open_sheet(content: bytes, source: str, options: ReadOptions, *, dated: bool = False) -> Sheet:
    """`dated` says that the table sought has dates, which may tell it from a workbook's others."""
    check_limit(source, "bytes", len(content))
    try:
        if content.startswith(b"\x1f\x8b"):
            content = _gunzip(content, source)
        if content.startswith(b"PK\x03\x04"):
            if (member := _unzip(content, source)) is None:
                return _workbook_sheet(content, source, options.sheet, dated=dated)
            content = member
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise DataError(
            f"{source} cannot be unpacked; it is cut off or damaged ({error}). "
            "Copy or download it again."
        ) from None
    if content.startswith(b"PAR1"):
        return _parquet_sheet(content, source)
    for start, name in _UNSUPPORTED.items():
        if content.startswith(start):
            raise DataError(f"{source} is {name}. Give the table as CSV, xlsx or Parquet.")
    return _text_sheet(content, source, options.encoding)


def _gunzip(content: bytes, source: str) -> bytes:
    """Measure first, so that a small file that unpacks to gigabytes takes no memory."""
    with gzip.open(io.BytesIO(content)) as file:
        while file.read(2**20):
            check_limit(source, "bytes", file.tell(), state=" unpacked")
        size = file.tell()
        file.seek(0)
        return file.read(size)


def _unzip(content: bytes, source: str) -> bytes | None:
    """The archive's one file, or None if the archive is a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not member.filename.startswith("__MACOSX")
        ]
        check_limit(source, "bytes", sum(member.file_size for member in members), state=" unpacked")
        if "[Content_Types].xml" in archive.namelist():
            return None
        if len(members) != 1:
            raise NoTableError(
                f"{source} is an archive of {len(members)} files. Unpack it and give the folder; "
                "if it is a spreadsheet, save it as xlsx or CSV."
            )
        with archive.open(members[0]) as file:
            return file.read(members[0].file_size)


# Delimited text

# UTF-32 goes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CODE_PAGES = ("gb18030", "cp950", "cp932", "cp949", "cp1251", "cp1250", "cp1254")
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MARKUP = re.compile(rb"\s*<(!|\?xml|(html|head|body|title|table|div|h1|p|pre|error)\b)", re.I)
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[\]{"])')


@dataclass(frozen=True)
class TextRows:
    """Delimited text in UTF-8. Calling it gives the rows."""

    content: bytes = field(repr=False)
    source: str
    separator: str

    def __call__(self) -> Iterator[Row]:
        return self._rows(_lines(self.content), 1)

    @cached_property
    def _one_row_a_line(self) -> bool:
        return b'"' not in self.content

    def chunks(self, first_line: int, width: int) -> Iterator[Chunk | list[Row]]:
        """The rows from that line on, some at a time, and without a list for each where possible.

        That is where they have no quotes and no padding, and all have this many cells.
        """
        if not self._one_row_a_line or self.separator == " ":
            yield from in_lists(dropwhile(lambda row: row[0] < first_line, self()), width)
            return
        line, stream = first_line, _lines(self.content)
        deque(islice(stream, first_line - 1), 0)
        while text := stream.read(_CHUNK_LETTERS):
            text += stream.readline()
            if "\r" in text:
                text = text.replace("\r\n", "\n").replace("\r", "\n")
            text = text.removesuffix("\n")
            lines = range(line, line + text.count("\n") + 1)
            # Each line's end becomes a cell, and all of them must fall into one column.
            cells = text.replace("\n", f"{self.separator}\n{self.separator}").split(self.separator)
            ends = cells[width :: width + 1]
            if (
                len(cells) + 1 == len(lines) * (width + 1)
                and ends.count("\n") == len(ends)
                and len(text) <= csv.field_size_limit()
                and not (" " in text and any(cell[:1] == " " for cell in cells))
            ):
                del cells[width :: width + 1]
                yield Chunk(lines, cells, width)
            else:
                yield list(self._rows(text.split("\n"), line))
            line = lines.stop

    def _rows(self, lines: Iterable[str], first: int) -> Iterator[Row]:
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        line = first
        try:
            if self._one_row_a_line:
                yield from enumerate(reader, first)
            for cells in reader:
                yield line, cells
                line = first + reader.line_num
        except csv.Error as error:
            line = first - 1 + reader.line_num if self._one_row_a_line else line
            is_prose = not re.search(rb"\d\"?[\t;|,]\"?\d+[.,]\d", self.content[:100_000])
            raise (NoTableError if is_prose else DataError)(
                f"{self.source}, line {line} cannot be split into cells ({error}). "
                "Check that its quotes are closed and that the file is complete."
            ) from None


def _text_sheet(content: bytes, source: str, encoding: str | None) -> Sheet:
    evident = _evident_encoding(content)
    inferred = None if evident else _code_page_of_names(content, encoding)
    encoding = evident or inferred or encoding
    content = _as_utf8(content, source, encoding)
    _refuse_other_content(content, source)
    declared = re.match(rb'"?sep=([\t;|, ])"?[;,]*[\r\n]', content, re.I)
    separator = declared[1].decode() if declared else _separator(content)
    if declared:
        content = content[declared.end() - 1 :]
    name = (encoding or "an unknown code page").removesuffix("-sig")
    note = f"text in {name}, separated by {_SEPARATORS[separator]}"
    notes = (f"Read as {inferred}, in which the columns have known names.",) if inferred else ()
    return Sheet(
        source, TextRows(content, source, separator), (note,), separator, encoding is None, notes
    )


def _lines(content: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")


def _evident_encoding(content: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if content.startswith(mark):
            return name
    start = content[:400]
    for offset, name in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 4 > 4 * start[1 - offset :: 2].count(0):
            return name
    try:
        return "utf-8" if content.isascii() or content.decode() else None
    except UnicodeDecodeError:
        return None


def _code_page_of_names(content: bytes, given: str | None) -> str | None:
    """The one code page that spells more known names of columns than the given or usual one."""

    def known_names(encoding: str) -> int:
        try:
            text = content[:2000].decode(encoding, "replace")
        except (UnicodeError, LookupError):
            return 0  # The error is raised, with advice, when the whole file is decoded.
        cells = [cell for cell in re.split(r'[\t;|,"\r\n]', text) if not cell.isascii()]
        return len({*map(key_without_unit, cells)} & {*names.FIELDS, *names.DATES})

    scores = {encoding: known_names(encoding) for encoding in _CODE_PAGES}
    best, second = sorted(scores, key=scores.__getitem__, reverse=True)[:2]
    return best if scores[best] > max(1, scores[second], known_names(given or "cp1252")) else None


def _as_utf8(content: bytes, source: str, encoding: str | None) -> bytes:
    if encoding == "utf-8" and content.isascii():
        return content
    try:
        text = content.decode(encoding) if encoding else content.decode("cp1252", "replace")
        return text.encode()
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"{source} cannot be read as {encoding} ({error}). "
            "Save it as UTF-8, or name its code page with --encoding."
        ) from None


def _refuse_other_content(content: bytes, source: str) -> None:
    if b"\0" in content:
        raise DataError(
            f"{source} is damaged or is not a table: it holds zero bytes. "
            "Give a complete CSV, TSV, xlsx or Parquet file."
        )
    for pattern, name in ((_MARKUP, "a web page or XML"), (_JSON, "JSON")):
        if pattern.match(content[:1000]):
            raise DataError(
                f"{source} is {name}, not a table, as when a download fails or a quota is used "
                "up. Look at what it says, and fetch the data again as CSV."
            )
    check_limit(source, "lines", max(content.count(b"\n"), content.count(b"\r")))
    stretch = LIMITS["bytes in a line"] + 1
    for start in range(0, len(content) - stretch + 1, stretch):
        if all(content.find(end, start, start + stretch) < 0 for end in (b"\n", b"\r")):
            check_limit(source, "bytes in a line", stretch)


def _separator(content: bytes) -> str:
    """The one that frees the most dates and numbers. Commas lose ties: they may be decimal."""
    filled = filter(str.strip, islice(_lines(content), _SEARCHED_LINES))
    sample = [line[:300] for line in islice(filled, 60)]

    def score(separator: str) -> tuple[int, bool]:
        rows = [next(csv.reader([line], delimiter=separator)) for line in sample]
        cells = [cell.strip(' "') for row in rows if len(row) > 1 for cell in row]
        return sum(bool(is_number(cell) or written_date(cell)) for cell in cells), bool(cells)

    best = max("\t;|,", key=score)
    return " " if not score(best)[1] and score(" ")[0] else best


# Workbooks

_EXCEL_ROWS = 2**20
_UNCALCULATED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def _workbook_sheet(content: bytes, source: str, wanted: str | None, *, dated: bool) -> Sheet:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of styles and extensions that it drops; only values matter here.
            warnings.filterwarnings("ignore", module="openpyxl")
            pages = _pages(content, source, wanted)
    except MinvarError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a damaged file.
        raise DataError(
            f"{source} is not a readable xlsx workbook ({error}). Save it again, or as CSV."
        ) from error
    if not pages:
        raise NoTableError(f"{source} is empty. Export or download it again.")
    # A cover or a page of notes has no row with two cells.
    tables = [name for name, rows in pages.items() if any(len(cells) > 1 for _, cells in rows)]
    notes: tuple[str, ...] = ()
    with_dates = [name for name in tables if dated and _has_dates(pages[name])]
    if len(tables) > len(with_dates) == 1:
        tables, notes = with_dates, (f"Only the sheet {with_dates[0]!r} has dates, and is read.",)
    if len(tables) > 1 or (wanted and len(pages) > 1 and key(wanted) not in map(key, pages)):
        raise SheetChoiceError(
            f"{source} has the sheets {quoted_list(list(pages))}. Choose one with --sheet.",
            {name: Sheet(f"{source}/{name}", pages[name].__iter__) for name in with_dates},
        )
    name = (tables or list(pages))[0]
    return Sheet(source, lambda: iter(pages[name]), (f"sheet {name!r} of a workbook",), notes=notes)


def _has_dates(rows: list[Row]) -> bool:
    """Whether any of the first rows has a date, perhaps a serial one in front, and a number."""
    return any(
        (written_date(cells[0]) or any(map(is_spelled_date, cells))) and any(map(is_number, cells))
        for _, cells in rows[:_HEAD_ROWS]
    )


def _pages(content: bytes, source: str, wanted: str | None) -> dict[str, list[Row]]:
    """The rows of the wanted sheet, or else of each visible one that has any."""
    import openpyxl

    # A formula that was never calculated would read as a blank; as text it is refused.
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if "/worksheets/" in name)
        calculated = not any(b"</f>" in part and _UNCALCULATED.search(part) for part in parts)
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=calculated)
    named = [page for page in book.worksheets if wanted and key(page.title) == key(wanted)]
    visible = [page for page in book.worksheets if page.sheet_state == "visible"]
    return {page.title: rows for page in named or visible if (rows := _page_rows(page, source))}


def _page_rows(page: Any, source: str) -> list[Row]:
    page.reset_dimensions()  # Some programs declare a range smaller than the one they fill.
    rows, count = [], 0
    for line, row in enumerate(page.iter_rows(), 1):
        if line > _EXCEL_ROWS:
            raise ValueError("it has more rows than a sheet can hold")
        count += len(row)
        check_limit(source, "values", count)
        cells = [_shown_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if not is_blank(cells):
            rows.append((line, cells))
    return rows


def _shown_text(cell: Any) -> str:
    value = cell.value
    if type(value) in (int, float):
        shown = cell.number_format or ""
        if "%" in re.sub(r'"[^"]*"|\\.', "", shown):
            return f"{as_cell(Decimal(repr(value)).scaleb(2))}%"
        if isinstance(value, int) and set(shown) == {"0"}:
            return str(value).zfill(len(shown))  # The ticker 0700.
    return as_cell(value)


# Parquet

_BATCH_CELLS = 200_000
_TWO_LEVELS = re.compile(r"\('(.*)', '(.*)'\)")
_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def _parquet_sheet(content: bytes, source: str) -> Sheet:
    try:
        import pyarrow.parquet
    except ImportError:
        raise MissingExtraError(f"Reading {source}", "parquet") from None

    with _readable_parquet(source):
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        header = [_column_name(name) for name in file.schema_arrow.names]
        _check_parquet_size(file.metadata, source)

    def rows() -> Iterator[Row]:
        yield 0, header
        line = 1
        with _readable_parquet(source):
            for batch in file.iter_batches(max(100, _BATCH_CELLS // max(1, len(header)))):
                columns = map(_column_texts, batch.columns)
                yield from enumerate(map(list, zip(*columns, strict=True)), line)
                line += batch.num_rows

    return Sheet(source, rows, ("Parquet",))


@contextmanager
def _readable_parquet(source: str) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except MinvarError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(
            f"{source} is not a readable Parquet table ({error}). Write or fetch it again."
        ) from None


def _check_parquet_size(metadata: Any, source: str) -> None:
    check_limit(source, "lines", metadata.num_rows)
    check_limit(source, "columns", metadata.num_columns)
    check_limit(source, "values", metadata.num_rows * max(1, metadata.num_columns - 2))
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    check_limit(source, "bytes", sum(group.total_byte_size for group in groups), state=" unpacked")


def _column_name(name: str) -> str:
    """Undo what pandas does to an unnamed index and to columns with two levels."""
    if levels := _TWO_LEVELS.fullmatch(name):
        return " ".join(levels.groups()).strip()
    return "" if _PANDAS_INDEX.fullmatch(name) else name


def _column_texts(column: Any) -> list[str]:
    """Arrow writes floats with the digits that read back exactly, and times in their own zone."""
    import pyarrow
    import pyarrow.compute

    if pyarrow.types.is_nested(column.type):
        return ["a nested value"] * len(column)
    texts = column.cast(pyarrow.string())
    if pyarrow.types.is_floating(column.type) or pyarrow.types.is_decimal(column.type):
        # The fourth decimal is there for the reason given in `as_cell`.
        texts = pyarrow.compute.replace_substring_regex(texts, r"(\.\d{3})$", r"\10")
    return list(texts.fill_null("").to_pylist())
