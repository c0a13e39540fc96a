"""What is known of exchanges: their names, the suffixes of their symbols, and their holidays."""

import re
from dataclasses import dataclass
from datetime import date, time
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.marketdata.calendar_cache import kept_on_disk

_Days = NDArray[np.datetime64]

# Exchanges that exchange_calendars lacks, under the one whose holidays they keep.
_TWINS = {
    "XBOM": "XNSE NSE",
    "XSHG": "XSHE SZSE BJSE",
    "XNYS": "XNGS XNMS XNCM XCHI IEXG AMEX ARCA OTCM",
    "XTKS": "XJPX XOSE XNGO",
    "XKRX": "XKOS KRX",
    "XTAI": "ROCO TWSE",
    "XTSE": "XCNQ NEOE",
    "XLON": "AIMX",
    "XETR": "XETRA",
    "XFRA": "XBER XMUN XHAN XGAT",
    "XMIL": "MTAA",
    "XMAD": "BMEX XMCE",
    "XSWX": "XVTX",
    "XDUB": "XMSM",
    "XMOS": "MISX MOEX",
    "ASEX": "XATH",
    "BVMF": "XBSP B3",
    "CMES": "XCME XCBT XNYM XCEC",
}

# The suffixes of Yahoo and others. Of exchanges that fit equally, the earlier is taken.
_SUFFIXES = {
    "XNYS": "US",
    "XLON": "L IL UK LON",
    "XETR": "DE DEX",
    "XPAR": "PA",
    "XTKS": "T JP",
    "XHKG": "HK",
    "XSHG": "SS SH SZ SHH SHZ",
    "XBOM": "NS BO NSE BSE",
    "XTSE": "TO V TRT",
    "XASX": "AX",
    "XSWX": "SW",
    "XKRX": "KS KQ",
    "XTAI": "TW TWO",
    "BVMF": "SA",
    "XAMS": "AS",
    "XMIL": "MI",
    "XMAD": "MC",
    "XSTO": "ST",
    "XFRA": "F",
    "XBRU": "BR",
    "XLIS": "LS",
    "XDUB": "IR",
    "XCSE": "CO",
    "XOSL": "OL",
    "XHEL": "HE",
    "XWBO": "VI",
    "XWAR": "WA",
    "XSES": "SI",
    "XJSE": "JO",
    "XTAE": "TA",
    "XSAU": "SR",
    "XIST": "IS",
    "XMEX": "MX",
    "XNZE": "NZ",
    "XIDX": "JK",
    "XKLS": "KL",
    "XBKK": "BK",
    "XMOS": "ME",
    "ASEX": "AT",
    "XBUE": "BA",
    "XSGO": "SN",
}
_BY_SUFFIX = {suffix: name for name, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}
_SUFFIX = re.compile(r".[.\-_]([A-Z]+)$|^(SH|SZ)\.?\d{6}$")

# These close so seldom that they would fit any data that has most weekdays.
_DERIVATIVES = {"CMES", "IEPA", "XCBF", "XEUR", "XEEE"}


@dataclass(frozen=True)
class Rules:
    """An exchange's zone, usual week and closing time, and the span of its recorded holidays."""

    zone: str
    week: str
    """Whether it is open on each day from Monday to Sunday, as in 1111100."""
    close: time
    known_from: date | None
    known_through: date | None
    """None where rules give the holidays."""


def iso_code(name: str) -> str | None:
    """The name under which an exchange's holidays are known, or None."""
    codes: dict[str, str] = _codes()
    twin = (code for code, twins in _TWINS.items() if name.upper() in twins.split())
    return codes.get(name) or codes.get(name.upper()) or next(twin, None)


def suggested_by(symbol: str) -> str | None:
    """The exchange that a symbol such as VOD.L or SH.600519 points to."""
    found = _SUFFIX.search(symbol.upper())
    return _BY_SUFFIX.get(found[1] or found[2]) if found else None


def stock_exchanges() -> list[str]:
    """Their ISO codes, the largest first."""
    known = {name for name in _codes().values() if re.fullmatch("[A-Z]{4}", name)} - _DERIVATIVES
    return [*(name for name in _SUFFIXES if name in known), *sorted(known - _SUFFIXES.keys())]


@cache
def rules(name: str) -> Rules:
    """Of an exchange by its ISO code."""
    zone, week, close, *span = _rules(name)
    first, last = (day and date.fromisoformat(day) for day in span)
    return Rules(zone, week, time.fromisoformat(close), first, last)


@lru_cache(maxsize=16)
def schedule(name: str, start: date, end: date) -> tuple[_Days, NDArray[np.datetime64]]:
    """The sessions in as much of the span as is known, and their closes by the local clock."""
    known = rules(name)
    start, end = max(start, known.known_from or start), min(end, known.known_through or end)
    days, closes = _schedule(name, start.isoformat(), end.isoformat())
    return np.array(days, "datetime64[D]"), np.array(closes, "datetime64[s]")


def is_open(name: str, days: _Days) -> NDArray[np.bool_]:
    """Which of the ascending days are sessions, in a tenth of the time that `schedule` takes."""
    # The usual years take no longer than one, and then one answer serves every file.
    years = min(days[0].item().year, 1995), max(days[-1].item().year, 2035)
    special_weeks, holidays = _exceptions(name, *years)
    usual = np.is_busday(days, weekmask=rules(name).week)
    for first, last, week in special_weeks:
        during = (days >= np.datetime64(first)) & (days <= np.datetime64(last))
        usual[during] = np.is_busday(days[during], weekmask=week)
    usual &= days >= np.datetime64(rules(name).known_from or date.min)
    return usual & ~np.isin(days, np.array(holidays, "datetime64[D]"))


@cache
@kept_on_disk
def _codes() -> dict[str, str]:
    import exchange_calendars

    names = exchange_calendars.get_calendar_names()
    return {name: exchange_calendars.resolve_alias(name) for name in names}


@kept_on_disk
def _rules(name: str) -> list[str | None]:
    exchange = _unbuilt(name)
    span = (day and _day(day) for day in (exchange.bound_min(), exchange.bound_max()))
    return [str(exchange.tz), exchange.weekmask, exchange.close_times[-1][1].isoformat(), *span]


@kept_on_disk
def _schedule(name: str, start: str, end: str) -> list[list[int]]:
    import exchange_calendars

    exchange = exchange_calendars.get_calendar(name, start=start, end=end)
    # Local times stay right when a country changes its clocks and the library does not.
    closes = exchange.closes.dt.tz_convert(exchange.tz).dt.tz_localize(None)
    parts = exchange.sessions.to_numpy().astype("M8[D]"), closes.to_numpy().astype("M8[s]")
    return [part.astype(np.int64).tolist() for part in parts]


@lru_cache(maxsize=256)
@kept_on_disk
def _exceptions(name: str, first_year: int, last_year: int) -> list[list[Any]]:
    """The spans with another week than the usual, and the holidays."""
    exchange = _unbuilt(name)
    weeks = [
        [_day(start or date.min), _day(end or date.max), week]
        for start, end, week in getattr(exchange, "special_weekmasks", None) or ()
    ]
    days = list(exchange.adhoc_holidays)
    if (regular := exchange.regular_holidays) is not None:
        days += regular.holidays(f"{first_year}-01-01", f"{last_year}-12-31").tolist()
    return [weeks, list(map(_day, days))]


def _day(value: object) -> str:
    """The library gives days as text, as timestamps with and without a zone, and as numpy's."""
    return str(value)[:10]


def _unbuilt(name: str) -> Any:
    """The library's calendar, without its slowly built schedule."""
    import exchange_calendars

    kinds: list[Any] = [exchange_calendars.ExchangeCalendar]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return object.__new__({kind.name: kind for kind in kinds}[name])
