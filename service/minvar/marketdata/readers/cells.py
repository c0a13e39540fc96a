"""What one cell says: a name, a symbol, a number as people write it, or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from typing import Literal, NamedTuple

from minvar.errors import DataError
from minvar.formats import listed, unguard

BLOOMBERG_NAME = re.compile(r"(.+?)(?: US)? (?:Equity|Index|Curncy|Comdty)", re.I)

_LONGEST_SYMBOL = 64
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200c\u200d\u200e\u200f\u2060\u00ad\x1a"))
_MISSING = re.compile(r"|n/?a|nd|n\.a\.?|nan|nat|null|none|<na>|\\n|\.|[-–—]+|#n/?a\b.*", re.I)
_FAILED = re.compile(r"[-+]?(inf|infinity|∞|1\.#INF)|#[^\s#]{3,12}[!?]|#{3,}", re.I)
_UNIT = re.compile(r"|[-–—:]+|[(\[].*[)\]]|[%$€£¥]|usd|eur|gb[px]|chf|jpy|units?|shares|pcs", re.I)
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
    """`Close` for `Close (USD)`."""
    return re.sub(r"(?<=\w)\s*[(\[][^()\[\]]*[)\]]\s*$", "", name)


def key_without_unit(name: str) -> str:
    """The key of a column's name, also without a number in front, as in `4. close (USD)`."""
    return key(re.sub(r"^\s*\d[ab]?\. ", "", without_unit(name[:200])))


def is_missing(cell: str) -> bool:
    """Whether it is empty, or one of the ways to say that there is no value."""
    return bool(_MISSING.fullmatch(plain(cell)))


def failed_calculation(cell: str) -> float | None:
    """An infinite value for `inf`, `-inf` and a spreadsheet's errors, such as `#DIV/0!`."""
    if not _FAILED.fullmatch(text := plain(cell)):
        return None
    return -math.inf if text.startswith("-") else math.inf


def is_blank(cells: Sequence[str]) -> bool:
    """Whether a row has nothing in it."""
    return not any(map(trim, cells))


def is_units_row(cells: Sequence[str]) -> bool:
    """Whether a row has only units, such as USD or %, or the dashes that rule a table."""
    return all(_UNIT.fullmatch(plain(cell)) for cell in cells)


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a row is a comment, or the fence around a pasted table."""
    first = trim(cells[0]) if cells else ""
    return first == "#" or first.startswith(("# ", "##", "//", "```"))


def is_total(cells: Sequence[str]) -> bool:
    """Whether a row starts with a word such as Total."""
    return bool(_TOTAL.fullmatch(key(next(filter(trim, cells), ""))))


def quoted(cell: str) -> str:
    """A cell for a message: short, with control characters spelled out."""
    text = cell.strip()
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def quoted_list(names: Sequence[str]) -> str:
    """The first few cells, for a message."""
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


def read_symbol(cell: str, place: str) -> str:
    """In capitals, and otherwise as written: NA, TRUE and 0700 are symbols."""
    symbol = re.sub(" +", " ", plain(cell).upper())
    if bloomberg := BLOOMBERG_NAME.fullmatch(symbol):
        return bloomberg[1]
    if not symbol:
        raise DataError(f"{place}: the symbol is missing. Add it, or remove the values.")
    if len(symbol) > _LONGEST_SYMBOL or not symbol.isprintable() or re.search("^#|\ufffd", symbol):
        raise DataError(
            f"{place}: {quoted(cell)} is not a symbol. "
            f"Use up to {_LONGEST_SYMBOL} printable characters, not starting with #."
        )
    return symbol


def refuse_look_alikes(source: str, symbols: Iterable[str]) -> None:
    """`BP.` is a ticker, but beside `BP` it is a slip that would cut one series in two."""
    present = dict.fromkeys(symbols)
    for symbol in present:
        bare = re.sub(r"</?\w+>|&\w+;", "", symbol).strip("*`").rstrip(".,;:")
        if bare != symbol and bare in present:
            raise DataError(f"{source} has both {bare!r} and {symbol!r}. Spell the symbol one way.")


Mark = Literal["point", "comma"]

_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪]|kr\.?|zł|"
    r"USD|EUR|GB[PpXx]|CHF|JPY|CAD|AUD|NZD|HKD|SGD|CNY|INR|KRW|SEK|NOK|DKK|PLN|BRL|MXN|ZA[RCc]|"
    r"IL[SA])"
)
# In a header these may be tickers.
_MARK = rf"(?:{_CURRENCY}|TWD|THB|IDR|MYR|PHP|TRY|CZK|HUF|AED|SAR|RUB|RMB|円)"
_NUMBER = re.compile(
    rf"(?P<before>[-+]?) ?(?:(?P<prefix>{_MARK}) ?)?(?P<inside>[-+]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]{0,400}[0-9])?\.?)(?:[eE](?P<exponent>[-+]?[0-9]{1,3}))?"
    rf"(?P<after>-?) ?(?:(?P<percent>%)|(?P<suffix>{_MARK}|p|pence))?"
)
_RATIO = re.compile(r"(.+?) ?(?::|/|-for-|for) ?(.+)", re.I)
_TYPOGRAPHIC = str.maketrans("−–’", "--'")


def _digits_pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+{re.escape(group)}\d{{3}}"
    return re.compile(rf"(\d*|{grouped})(?:[{mark}](\d*))?")


_DIGITS: dict[Mark, re.Pattern[str]] = {
    "point": _digits_pattern(".", ","),
    "comma": _digits_pattern(",", "."),
}


class Number(NamedTuple):
    """A number's digits, kept as text so that they are rounded only once."""

    mantissa: str
    exponent: int
    percent: bool
    currency: str = ""
    """The sign or the code beside it, as written."""

    def text(self, *, in_percent: bool = False) -> str:
        """For float() or Decimal(). Percent moves the exponent, as dividing would round twice."""
        return f"{self.mantissa}e{self.exponent - 2 * (self.percent or in_percent)}"


def parse_number(cell: str, mark: Mark) -> Number | None:
    """None unless the cell is a finite number with this decimal mark."""
    text = cell.strip() if cell.isascii() else plain(cell).translate(_TYPOGRAPHIC)
    if text.startswith(("'", "=")):
        text = plain(text).lstrip("'")
    if "(" in text:
        text = re.sub(r"^([^\d(]*)\((.*)\)( ?%?)$", r"-\1\2\3", text)
    parts = _NUMBER.fullmatch(text)
    digits = parts and _DIGITS[mark].fullmatch(parts["digits"])
    if not parts or not digits:
        return None
    sign = parts["before"] + parts["inside"] + parts["after"]
    whole = digits[1] if digits[1].isdigit() else re.sub(r"\D", "", digits[1])
    mantissa = f"{sign}{whole}.{digits[2] or ''}"
    currency = parts["suffix"] or parts["prefix"] or ""
    number = Number(mantissa, int(parts["exponent"] or 0), bool(parts["percent"]), currency)
    return number if len(sign) < 2 and math.isfinite(float(number.text())) else None


def ratio_sides(cell: str, mark: Mark) -> tuple[Decimal, Decimal] | None:
    """The new shares and the old, from 3:2, 3/2 or 3-for-2."""
    sides = _RATIO.fullmatch(plain(cell[:80]))
    new, old = (parse_number(side, mark) for side in sides.groups()) if sides else (None, None)
    if new and old and float(old.text()) > 0:
        return Decimal(new.text()), Decimal(old.text())
    return None


def is_number(cell: str) -> bool:
    """Whether it is a number with either decimal mark."""
    return any(parse_number(cell, mark) for mark in _DIGITS)


def is_currency(text: str) -> bool:
    """Whether it is the sign or the code of one of the usual currencies."""
    return bool(re.fullmatch(_CURRENCY, text))


def is_decimal(cell: str) -> bool:
    """Whether it is a number with a point or a comma, unlike a year or the ticker 0700."""
    return is_number(cell) and bool(re.search("[.,]", cell))


@dataclass(frozen=True)
class MarkEvidence:
    """What the cells of a file show about its decimal mark."""

    mark: Mark | None = None
    unclear: tuple[str, str] | None = None
    """The place and text of the first cell, like 1,234, whose value depends on the mark."""

    @classmethod
    def gather(cls, cells: Iterable[tuple[str, str]]) -> "MarkEvidence":
        """Look through (place, cell) pairs, up to the first that only one mark can read."""
        unclear = None
        for place, cell in cells:
            marks = [mark for mark in _DIGITS if parse_number(cell, mark)]
            if len(marks) == 1:
                return cls(marks[0])
            if marks and not unclear and re.search(r"\d[.,]\d", plain(cell)):
                unclear = place, cell
        return cls(None, unclear)

    def with_others(self, cells: Iterable[str]) -> "MarkEvidence":
        """What the values leave unclear, the cells of other columns may settle."""
        if not self.unclear:
            return self
        return MarkEvidence(self.gather(("", cell) for cell in cells).mark, self.unclear)

    def settle(self, option: Mark | None, separator: str) -> Mark:
        """The file's own evidence goes before an option, which may be meant for other files."""
        if mark := self.mark or option:
            return mark
        # Semicolons come from the countries where a point groups thousands.
        if self.unclear and ("," in self.unclear[1] or separator == ";"):
            place, cell = self.unclear
            raise DataError(
                f"{place}: {quoted(cell)} may have three decimals or a thousands separator. "
                "Give the decimal mark with --decimal point or --decimal comma."
            )
        return "point"


def not_a_number(place: str, cell: str, mark: Mark) -> DataError:
    """The error for a cell that `parse_number` could not read."""
    if "%" in cell and is_number(cell):
        return DataError(f"{place}: {quoted(cell)} is a percentage. Give the amount itself.")
    if is_number(cell):
        return DataError(
            f"{place}: {quoted(cell)} does not fit the decimal {mark} of the other numbers. "
            "Use one decimal mark throughout."
        )
    advice = "Correct it, or leave the cell empty if there is no value."
    if cell.startswith("="):
        advice = "Open the file in a spreadsheet and save it, so that its formulas have values."
    return DataError(f"{place}: {quoted(cell)} is not a number. {advice}")
