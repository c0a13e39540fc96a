"""Numbers, lists, JSON, CSV and files, written the same way everywhere."""

import csv
import dataclasses
import errno
import io
import json
import os
import re
import sys
from collections.abc import Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

LISTED = 5
"""How many items of a list a message shows."""
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
_GUARDED = re.compile(r"'+[=+\-@\t\r]")


def decimal_text(value: Decimal) -> str:
    """Every digit, without an exponent or trailing zeros."""
    text = str(value)
    if "E" in text:
        text = f"{value:f}"
    if text[-1] != "0":
        return text
    text = text.rstrip("0").rstrip(".") if "." in text else text
    return "0" if text == "-0" else text


def price_text(price: Decimal) -> str:
    """For people: two decimals, and below 1 as many as four significant digits need."""
    if not price or abs(price) >= 1:
        return f"{price:,.2f}"
    whole, _, decimals = f"{price:.{3 - price.adjusted()}f}".partition(".")
    return f"{whole}.{decimals.rstrip('0'):0<2}"


def counted(number: int, noun: str) -> str:
    """Such as '1 order' or '1,200 orders', for a noun whose plural takes an s."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(items: Sequence[object], total: int | None = None, most: int = LISTED) -> str:
    """The first few items, and how many more there are: of `total`, if these are not all."""
    rest = (len(items) if total is None else total) - most
    return ", ".join(map(str, items[:most])) + (f" and {rest:,} more" if rest > 0 else "")


def name_some(names: Iterable[str]) -> str:
    """`listed` for symbols and other names: sorted, and a few more of them."""
    return listed(sorted(names), most=8)


def printable(text: str) -> str:
    """Outside text on one line, without characters that a terminal or PostgreSQL would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text).strip()


def to_json(value: Any, *, indent: int | None = None, sort_keys: bool = False) -> str:
    """Decimals become strings, so that no reader rounds them; dates become ISO 8601."""
    return _encoder(indent, sort_keys).encode(value)


def to_csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    """Numbers in full precision. Text that a spreadsheet would run gets a leading apostrophe."""
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return out.getvalue()


def unguard(text: str) -> str:
    """Take off the apostrophe that `to_csv` put before a formula."""
    return text[1:] if _GUARDED.match(text) else text


def write_atomically(path: Path, content: str | bytes) -> None:
    """A reader sees the old file or the whole new one, even after a power failure."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            sync_to_disk(file.fileno())
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error
    sync_folder(path.parent)


def sync_to_disk(handle: int) -> None:
    """Wait until what was written to an open file would survive a power failure."""
    os.fsync(handle)
    if sys.platform == "darwin":
        import fcntl

        # There fsync stops at the drive's cache. Network file systems offer nothing more.
        try:
            fcntl.fcntl(handle, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.ENOTTY, errno.EINVAL):
                raise


def sync_folder(folder: Path) -> None:
    """Make renames in the folder durable. Windows has no such call."""
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            sync_to_disk(handle)
        finally:
            os.close(handle)


@cache
def _encoder(indent: int | None, sort_keys: bool) -> json.JSONEncoder:
    return json.JSONEncoder(default=_plain, indent=indent, sort_keys=sort_keys, allow_nan=False)


def _plain(value: Any) -> Any:
    if isinstance(value, Decimal):
        return decimal_text(value)
    if isinstance(value, date):
        return value.isoformat()
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return dict(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if value != value else repr(float(value))
    if isinstance(value, Decimal):
        return decimal_text(value)
    if isinstance(value, str) and value.lstrip("'").startswith(_FORMULA_START):
        return f"'{value}"
    return value
