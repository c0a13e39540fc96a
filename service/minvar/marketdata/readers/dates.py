"""Dates in any usual spelling. The written day is kept; times and zones never move it."""

import calendar
import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime, timedelta
from functools import lru_cache
from itertools import pairwise
from typing import Literal, NamedTuple

from minvar.errors import DataError
from minvar.marketdata.readers.cells import is_number, plain, quoted

Order = Literal["dmy", "mdy"]

_MONTH_NAMES = "january february march april may june july august september october november"
_OTHER_MONTHS = (  # German, French, Spanish, Portuguese, Italian and Dutch
    "janv/ene/gen févr/fév/fev mär/märz/mrz/mars/mrt avr/abr mai/mag/mei juin/juni/giu "
    "juil/juli/lug août/ago set okt/out/ott nov dez/déc/dic"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate([*_MONTH_NAMES.split(), "december"], 1)
    for spelling in (name, name[:3], name[:4])
} | {
    spelling: number
    for number, spellings in enumerate(_OTHER_MONTHS.split(), 1)
    for spelling in spellings.split("/")
}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_TIME = re.compile(
    r"(t|,? )\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|[a-z]{2,4})? ?([-+]\d\d(:?\d\d)?)?$"
)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/. ]|[年년]) ?(\d\d?)(?:[-/. ]|[月월]) ?(\d\d?)[.日일]?")
_COMPACT = re.compile(r"((?:19|2[01])\d\d)(\d\d)(\d\d)(?:\.0)?")
_MONTH_ONLY = re.compile(r"((?:19|20)\d\d)[-/]?(0[1-9]|1[0-2])")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_SERIAL = re.compile(r"([1-7]\d{4})([.,]\d+)?")
_UNIX = re.compile(r"(\d{9,10})(?:\d{3}){0,3}(?:\.\d+)?")
_UTC_TIME = re.compile(
    r"[t ](\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)? ?([ap]m)? ?"
    r"(?:z|(?:utc|gmt)?\+00(?::?00)?|utc|gmt)$"
)
_NAME, _DAY, _YEAR = r"(?P<m>[a-zäéû]{3,9})", r"(?P<d>\d\d?)(st|nd|rd|th)?", r"(?P<y>\d{4}|\d\d)"
_NAMED = [
    re.compile(rf"{_DAY}[-/. ]*{_NAME}[-/., ]*{_YEAR}"),
    re.compile(rf"{_NAME}[-/. ]*{_DAY}[-/., ]+{_YEAR}"),
    re.compile(rf"(?P<y>\d{{4}})[-/. ]*{_NAME}[-/. ]*{_DAY}"),
]


class Written(NamedTuple):
    """The parts of a date. In the `open` forms, `month` and `day` are simply first and second."""

    year: int
    month: int
    day: int
    form: Literal["plain", "monthly", "serial", "open", "open dotted"] = "plain"


def written_date(cell: str) -> Written | None:
    """None unless the cell has the shape of a date; the date itself may still be impossible."""
    return _written_date(cell[:80])


@lru_cache(maxsize=2**15)  # The files of a folder have the same dates.
def _written_date(cell: str) -> Written | None:
    text = _TIME.sub("", _WEEKDAY.sub("", plain(cell).lower().lstrip("'")))
    if found := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return Written(_year(found[1]), int(found[2]), int(found[3]))
    if found := _YEAR_LAST.fullmatch(text):
        parts = _year(found[4]), int(found[1]), int(found[3])
        return Written(*parts, "open dotted" if found[2] == "." else "open")
    for pattern in _NAMED:
        if (found := pattern.fullmatch(text)) and found["m"] in _MONTHS:
            return Written(_year(found["y"]), _MONTHS[found["m"]], int(found["d"]))
    return _counted_date(text)


def is_spelled_date(cell: str) -> bool:
    """Unlike a serial number, which may as well be a price or a ticker."""
    return bool(written_date(cell)) and not is_number(cell)


def _year(digits: str) -> int:
    """0001 is not short for 2001, so it becomes a year that no date has."""
    return -1 if len(digits) == 4 and int(digits) < 100 else int(digits)


def _counted_date(text: str) -> Written | None:
    if found := _MONTH_ONLY.fullmatch(text):
        year, month = int(found[1]), int(found[2])
        last = calendar.monthrange(year, month)[1]
        return Written(year, month, last - max(0, date(year, month, last).weekday() - 4), "monthly")
    if found := _SERIAL.fullmatch(text):
        day = date(1899, 12, 30) + timedelta(int(found[1]))
    elif found := _UNIX.fullmatch(text):
        day = date(1970, 1, 1) + timedelta(seconds=int(found[1]))
    else:
        return None
    return Written(day.year, day.month, day.day, "serial")


def utc_instant(cell: str, day: date) -> datetime | None:
    """The moment in UTC, for a Unix time or a time of day in UTC other than midnight."""
    if len(cell) == len("2024-01-02") and not cell.isdigit():
        return None
    text, seconds = plain(cell[:80]).lower(), 0
    if found := _UNIX.fullmatch(text):
        seconds = int(found[1])
    elif found := _UTC_TIME.search(text):
        hour = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
        seconds = hour * 3600 + int(found[2]) * 60 + int(found[3] or 0)
    time = timedelta(seconds=seconds % 86_400)
    return datetime.combine(day, datetime.min.time()) + time if time else None


def not_a_date(place: str, cell: str) -> DataError:
    """The error for a cell that should have been a date."""
    return DataError(f"{place}: {quoted(cell)} is not a date. Write it as YYYY-MM-DD.")


def read_dates(places: Mapping[str, str], option: Order | None) -> tuple[list[date], list[str]]:
    """Read a column's distinct texts, given with their places. Also say how they were read."""
    written = {}
    for text, place in places.items():
        if not (parts := written_date(text)):
            raise not_a_date(place, text)
        written[text] = parts
    unordered = {text: parts for text, parts in written.items() if parts.form.startswith("open")}
    order = _order(unordered, places, option)
    days = []
    for text, parts in written.items():
        if not (day := _day(parts, order)):
            raise not_a_date(places[text], text)
        days.append(day)
    _refuse_year_first(unordered, places, order, settled=bool(option))
    phrases = {
        "open": f"dates with the {'day' if order == 'dmy' else 'month'} first",
        "monthly": "months dated by their last weekday",
        "serial": "dates as serial numbers",
    }
    forms = {parts.form.split()[0] for parts in written.values()}
    return days, [phrase for form, phrase in phrases.items() if form in forms]


def order_of_regular_days(texts: Iterable[str]) -> Order | None:
    """Where no day is above 12: the order that alone gives consecutive days or months."""
    written = [parts for text in texts if (parts := written_date(text))]
    if any(parts.form != "open" or max(parts.month, parts.day) > 12 for parts in written):
        return None
    orders: tuple[Order, ...] = ("dmy", "mdy")
    readings = {
        order: {day for parts in written if (day := _day(parts, order))} for order in orders
    }
    regular = [order for order, days in readings.items() if _are_regular(sorted(days))]
    return regular[0] if len(regular) == 1 else None


def _are_regular(days: list[date]) -> bool:
    """Three or more weekdays (a holiday may intervene), days or first days of months in a row."""
    steps = [(later - earlier).days for earlier, later in pairwise(days)]
    if len(steps) < 2:
        return False
    if all(day.day == 1 for day in days):
        return max(steps) <= 31
    return max(steps) <= (4 if all(day.weekday() < 5 for day in days) else 1)


def _day(parts: Written, order: Order) -> date | None:
    year, month, day, form = parts
    if form.startswith("open") and order == "dmy":
        month, day = day, month
    if 0 <= year < 100:
        year += 1900 if year >= 69 else 2000
    try:
        return date(year, month, day) if 1900 <= year <= 2200 else None
    except ValueError:
        return None


def _order(dates: Mapping[str, Written], places: Mapping[str, str], option: Order | None) -> Order:
    day_first = next((text for text, parts in dates.items() if parts.month > 12 >= parts.day), "")
    month_first = next((text for text, parts in dates.items() if parts.day > 12 >= parts.month), "")
    if day_first and month_first:
        raise DataError(
            f"{places[day_first]}: {quoted(day_first)} has the day first, but "
            f"{quoted(month_first)} ({places[month_first]}) has the month first. "
            "Write all dates one way, best as YYYY-MM-DD."
        )
    if day_first or month_first:
        return "dmy" if day_first else "mdy"
    for text, parts in dates.items():
        if not option and parts.form == "open" and 12 >= parts.month != parts.day:
            raise DataError(
                f"{places[text]}: {quoted(text)} may have the day or the month first. "
                "Say which with --date-order dmy or --date-order mdy."
            )
    return option or "dmy"


def _refuse_year_first(
    dates: Mapping[str, Written], places: Mapping[str, str], order: Order, *, settled: bool
) -> None:
    """24-01-02, 24-01-03 are two days of 2024 sooner than days of 2002 and 2003."""
    if not dates or any(parts.year > 31 for parts in dates.values()):
        return
    as_read = [day for parts in dates.values() if (day := _day(parts, order))]
    other = [day for y, m, d, _ in dates.values() if (day := _day(Written(m, d, y), order))]
    if len(other) < len(as_read) or (settled and len(dates) == 1):
        return
    if max(other) - min(other) <= max(as_read) - min(as_read):
        text = next(iter(dates))
        option = ", or give --date-order" if len(dates) == 1 else ""
        raise DataError(
            f"{places[text]}: {quoted(text)} may have the year first or last. "
            f"Write years with four digits{option}."
        )
