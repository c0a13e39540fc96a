"""The text of single cells: names, symbols, and the ways to say 'nothing'."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date
from decimal import Decimal

from minvar.formats import listed, unguard

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a"))
_MISSING = re.compile(r"|n/?a|n\.a\.?|nan|nat|null|none|<na>|\\n|\.|[-–—]+|#n/?a\b.*", re.I)
_UNIT = re.compile(r"|[-–—:]+|[(\[].*[)\]]|[%$€£¥]|usd|eur|gbp|chf|jpy|units?|shares|pcs", re.I)
_TOTAL = re.compile(r"(grand|account|sub)?totals?|summe|gesamt")


def trim(cell: str) -> str:
    """Without padding, and without the marks that keep a spreadsheet from changing text."""
    text = (cell if cell.isascii() else cell.translate(_INVISIBLE)).strip()
    if text.startswith('="') and text.endswith('"'):
        return text[2:-1]
    return unguard(text)


def plain(cell: str) -> str:
    """Trimmed, with full-width letters and special spaces as their ordinary forms."""
    return trim(unicodedata.normalize("NFKC", cell))


def key(name: str) -> str:
    """What `Adj Close`, `adj_close` and `<ADJCLOSE>` have in common."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name))).casefold()


def without_unit(name: str) -> str:
    return re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name)


def key_without_unit(name: str) -> str:
    return key(without_unit(name))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(plain(cell)))


def is_blank(cells: Sequence[str]) -> bool:
    return not any(map(trim, cells))


def is_units_row(cells: Sequence[str]) -> bool:
    return all(_UNIT.fullmatch(plain(cell)) for cell in cells)


def is_comment(cells: Sequence[str]) -> bool:
    first = trim(cells[0]) if cells else ""
    return first == "#" or first.startswith(("# ", "##", "//", "```"))


def is_total(cells: Sequence[str]) -> bool:
    return bool(_TOTAL.fullmatch(key(next(filter(trim, cells), ""))))


def quoted(cell: str) -> str:
    """A cell for a message: short, with control characters spelled out."""
    text = cell.strip()
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def quoted_list(names: Sequence[str]) -> str:
    return listed([quoted(name) for name in names[:8]], len(names), most=8)


def as_cell(value: object) -> str:
    """A typed value from a workbook or a database, as text that reads back exactly."""
    if value is None:
        return ""
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, float | Decimal):
        # A fourth decimal keeps 1.234 from ever being taken for a thousand and more.
        return re.sub(r"\.\d{3}$", r"\g<0>0", str(value))
    return str(value)
