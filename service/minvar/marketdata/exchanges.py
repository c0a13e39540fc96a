"""What is known of exchanges: their names, the suffixes of their symbols, and their holidays."""

import re
from datetime import date
from functools import cache, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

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


def iso_code(name: str) -> str | None:
    """The name under which an exchange's holidays are known, or None."""
    import exchange_calendars

    for spelling in (name, name.upper()):
        if spelling in exchange_calendars.get_calendar_names():
            return str(exchange_calendars.resolve_alias(spelling))
    return next((code for code, twins in _TWINS.items() if name.upper() in twins.split()), None)


def suggested_by(symbol: str) -> str | None:
    """The exchange that a symbol such as VOD.L or SH.600519 points to."""
    found = _SUFFIX.search(symbol.upper())
    return _BY_SUFFIX.get(found[1] or found[2]) if found else None


def stock_exchanges() -> list[str]:
    """Their ISO codes, the largest first."""
    known = {name for name in _kinds() if re.fullmatch("[A-Z]{4}", name)} - _DERIVATIVES
    return [*(name for name in _SUFFIXES if name in known), *sorted(known - _SUFFIXES.keys())]


def known_span(name: str) -> tuple[date | None, date | None]:
    """The first and last day of an exchange's recorded holidays. None where rules give them."""
    kind = _kinds()[name]
    first, last = kind.bound_min(), kind.bound_max()
    return first and first.date(), last and last.date()


def rules(name: str) -> Any:
    """An exchange's zone, usual week, hours and holidays, without its slowly built schedule."""
    return object.__new__(_kinds()[name])


@lru_cache(maxsize=16)
def schedule(name: str, start: date, end: date) -> Any:
    """The library's calendar for as much of the span as it knows."""
    import exchange_calendars

    first, last = known_span(name)
    start, end = max(start, first or start), min(end, last or end)
    return exchange_calendars.get_calendar(name, start=start.isoformat(), end=end.isoformat())


def is_open(name: str, days: NDArray[np.datetime64]) -> NDArray[np.bool_]:
    """Which of the ascending days are sessions, in a tenth of the time that `schedule` takes."""
    exchange = rules(name)
    usual = np.is_busday(days, weekmask=exchange.weekmask)
    for start, end, week in getattr(exchange, "special_weekmasks", None) or ():
        first, last = _day(start or date.min), _day(end or date.max)
        during = (days >= first) & (days <= last)
        usual[during] = np.is_busday(days[during], weekmask=week)
    usual &= days >= _day(known_span(name)[0] or date.min)
    return usual & ~np.isin(days, _holidays(name, days[0].item().year, days[-1].item().year))


@lru_cache(maxsize=256)
def _holidays(name: str, first_year: int, last_year: int) -> NDArray[np.datetime64]:
    exchange = rules(name)
    days = list(exchange.adhoc_holidays)
    if (regular := exchange.regular_holidays) is not None:
        days += regular.holidays(f"{first_year}-01-01", f"{last_year}-12-31").tolist()
    return np.array([_day(day) for day in days], "datetime64[D]")


def _day(value: object) -> np.datetime64:
    """The library gives days as text, as timestamps with and without a zone, and as numpy's."""
    return np.datetime64(str(value)[:10])


@cache
def _kinds() -> dict[str, Any]:
    """The library's class for each exchange."""
    import exchange_calendars

    kinds = [exchange_calendars.ExchangeCalendar]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return {kind.name: kind for kind in kinds if isinstance(kind.name, str)}
