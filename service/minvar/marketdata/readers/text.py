"""Delimited text: its encoding, its separator, and what only pretends to be a table."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from minvar.errors import DataError
from minvar.marketdata.readers.dates import written_date
from minvar.marketdata.readers.limits import LIMITS, check_limit
from minvar.marketdata.readers.numbers import is_number
from minvar.marketdata.readers.sheet import SEARCHED_LINES, Row, Sheet

# UTF-32 goes first: its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_MARKUP = re.compile(rb"\s*<(!|\?xml|(html|head|body|title|table|div|h1|p|pre|error)\b)", re.I)
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[\]{"])')


def text_sheet(content: bytes, source: str, encoding: str | None) -> Sheet:
    encoding = _evident_encoding(content) or encoding
    content = _as_utf8(content, source, encoding)
    _refuse_other_content(content, source)
    declared = re.match(rb'"?sep=([\t;|, ])"?[;,]*[\r\n]', content, re.I)
    separator = declared[1].decode() if declared else _separator(content)
    if declared:
        content = content[declared.end() - 1 :]
    one_row_a_line = b'"' not in content

    def rows() -> Iterator[Row]:
        reader = csv.reader(
            _lines(content), delimiter=separator, skipinitialspace=True, strict=True
        )
        line = 1
        try:
            if one_row_a_line:
                yield from enumerate(reader, 1)
            for cells in reader:
                yield line, cells
                line = reader.line_num + 1
        except csv.Error as error:
            line = reader.line_num if one_row_a_line else line
            raise DataError(
                f"{source}, line {line} cannot be split into cells ({error}). "
                "Check that its quotes are closed and that the file is complete."
            ) from None

    name = (encoding or "an unknown code page").removesuffix("-sig")
    note = f"text in {name}, separated by {_SEPARATORS[separator]}"
    return Sheet(source, rows, (note,), separator, guessed_encoding=encoding is None)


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
    filled = filter(str.strip, islice(_lines(content), SEARCHED_LINES))
    sample = [line[:300] for line in islice(filled, 60)]

    def score(separator: str) -> tuple[int, bool]:
        rows = [next(csv.reader([line], delimiter=separator)) for line in sample]
        cells = [cell.strip(' "') for row in rows if len(row) > 1 for cell in row]
        return sum(bool(is_number(cell) or written_date(cell)) for cell in cells), bool(cells)

    best = max("\t;|,", key=score)
    return " " if not score(best)[1] and score(" ")[0] else best
