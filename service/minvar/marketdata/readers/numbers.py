"""Numbers as people write them, parsed correctly rounded."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from minvar.errors import DataError
from minvar.marketdata.readers.cells import plain, quoted

Mark = Literal["point", "comma"]

_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺₪]|kr\.?|zł|"
    r"USD|EUR|GB[PpX]|CHF|JPY|CAD|AUD|NZD|HKD|SGD|CNY|INR|KRW|SEK|NOK|DKK|PLN|BRL|MXN|ZAR)"
)
_NUMBER = re.compile(
    rf"(?P<before>[-+]?) ?(?:{_CURRENCY} ?)?(?P<inside>[-+]?)"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]{0,400}[0-9])?\.?)(?:[eE](?P<exponent>[-+]?[0-9]{1,3}))?"
    rf"(?P<after>-?) ?(?:(?P<percent>%)|{_CURRENCY})?"
)
_TYPOGRAPHIC = str.maketrans("−–’", "--'")


def _digits_pattern(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group}' ]\d{{3}})+|[1-9]\d?(?:,\d\d)+{re.escape(group)}\d{{3}}"
    return re.compile(rf"(\d*|{grouped})(?:[{mark}](\d*))?")


_DIGITS: dict[Mark, re.Pattern[str]] = {
    "point": _digits_pattern(".", ","),
    "comma": _digits_pattern(",", "."),
}


class Number(NamedTuple):
    mantissa: str
    exponent: int
    percent: bool

    def text(self, *, in_percent: bool = False) -> str:
        """For float() or Decimal(). Percent moves the exponent, as dividing would round twice."""
        return f"{self.mantissa}e{self.exponent - 2 * (self.percent or in_percent)}"


def parse_number(cell: str, mark: Mark) -> Number | None:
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
    number = Number(mantissa, int(parts["exponent"] or 0), bool(parts["percent"]))
    return number if len(sign) < 2 and math.isfinite(float(number.text())) else None


def is_number(cell: str) -> bool:
    return any(parse_number(cell, mark) for mark in _DIGITS)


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
