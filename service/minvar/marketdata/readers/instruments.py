"""An instruments file: a row of facts for each symbol, and no dates."""

import re
from collections.abc import Mapping
from dataclasses import replace
from decimal import Decimal

import numpy as np

from minvar.errors import DataError, SettingsError
from minvar.marketdata.calendar import joint_name
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import (
    is_missing,
    key,
    key_without_unit,
    plain,
    quoted,
    quoted_list,
    read_symbol,
    trim,
)
from minvar.marketdata.readers.currencies import currency_named
from minvar.marketdata.readers.dates import is_spelled_date
from minvar.marketdata.readers.records import Record, records_in
from minvar.marketdata.readers.sheets import Row, Sheet, cell_at
from minvar.marketdata.table import MarketTable, ReadOptions
from minvar.trading.account import LARGEST
from minvar.trading.instruments import ANY_BROKER, FACTS, Instrument

_SYMBOL = ("symbol", "ticker", "ticker symbol", "code", "ric", "instrument", "asset", "stock")
_FACTS = {
    "currency": ("currency", "ccy", "currency code", "quote currency", "trading currency", "curr"),
    "calendar": ("calendar", "trading calendar", "exchange calendar", "mic"),
    "lot": ("lot", "lot size", "board lot", "round lot", "trading unit"),
    "tick": ("tick", "tick size", "min tick", "minimum tick", "price increment", "price step"),
    "fractional": ("fractional", "fractionable", "is fractional", "fractional shares"),
    "shortable": ("shortable", "is shortable", "can short", "short allowed"),
    "sector": ("sector", "gics sector", "sector name", "industry"),
    "isin": ("isin", "isin code"),
}
_FACT_KEYS = {key(spelling) for spellings in _FACTS.values() for spelling in spellings}
_BROKER_COLUMN = re.compile(
    r"(?:broker)?(alpaca|ibkr|ib|interactivebrokers|fix|file|webhook)(?:symbol|ticker|name)?"
    r"|(?:symbol|ticker|name)(?:at)?(alpaca|ibkr|ib)|(broker)s?(?:symbol|ticker|name)"
)
_PLUG_IN_COLUMN = re.compile(r"broker[ :._]+([\w-]+)|([\w-]+)[ _](?:symbol|ticker)", re.I)
_BROKER_ALIASES = {"ib": "ibkr", "interactivebrokers": "ibkr"}
_MARKET_COLUMN = re.compile(r".*(close|return|dividend|split)s?|(last)?price|last|ret|prc|nav")
_HARMLESS_DATE = re.compile("added|list|ipo|founded|inception|updated")
_NOT_A_FIGURE = re.compile(r"[^-+.,/:0-9 ]")
_FLAGS = {
    **dict.fromkeys(["yes", "y", "true", "t", "1", "1.0", "x", "ja", "wahr", "oui", "vrai"], True),
    **dict.fromkeys(["no", "n", "false", "f", "0", "0.0", "nein", "falsch", "non", "faux"], False),
}


def read_instruments(sheet: Sheet, options: ReadOptions, digest: str) -> MarketTable | None:
    """None unless the sheet's header is that of an instruments file."""
    header = None if options.kind else next(filter(_is_header, sheet.head), None)
    if header is None or _has_market_data(sheet, header):
        return None
    brokers = {broker: cell for cell in header[1] if (broker := _broker_of(cell))}
    columns = {"symbol": _SYMBOL, **_FACTS, "broker": ("broker",)}
    columns |= {f"{broker} symbol": (cell,) for broker, cell in brokers.items()}
    records = records_in(sheet, columns, ["symbol"], options)
    if not records:
        raise DataError(f"{sheet.source} has no instruments. Add a row for each symbol.")
    found: dict[str, Instrument] = {}
    for record in records:
        given = _instrument(record, list(brokers))
        earlier = found.get(given.symbol, given)
        found[given.symbol] = earlier.updated(given)
        if found[given.symbol] != given.updated(earlier):
            raise DataError(
                f"{record.place}: {given.symbol} is listed again, with other facts. Keep one row."
            )
    used = {*_FACT_KEYS, *map(key, _SYMBOL), *["broker"] * (ANY_BROKER in brokers), ""}
    unused = [c for c in header[1] if key_without_unit(c) not in used and not _broker_of(c)]
    given_facts = [fact for fact in FACTS if fact in records[0].cells]
    read = ", ".join([*given_facts, *(f"{broker} symbol" for broker in brokers)])
    return MarketTable(
        sheet.source,
        digest,
        np.array([], "datetime64[D]"),
        (),
        instruments=tuple(found.values()),
        understood=(*sheet.understood, f"instruments, with {read}"),
        notes=(*sheet.notes, *[f"Columns not used: {quoted_list(unused)}."] * bool(unused)),
    )


def read_currency(text: str, place: str) -> str:
    """An ISO code in capitals, or GBX, ZAC or ILA. Only its case tells GBp from GBP."""
    code = currency_named(text) or plain(text).upper()
    if not re.fullmatch("[A-Z]{3}|USD[CT]", code):
        raise DataError(
            f"{place}: {quoted(text)} is not a currency. Give an ISO code such as USD, or GBX for "
            "pence, ZAC for South African cents or ILA for agorot."
        )
    return code


def _is_header(row: Row) -> bool:
    # Most rows are dates and numbers, of which a wide file has thousands.
    words = list(filter(_NOT_A_FIGURE.search, row[1]))
    keys = set(map(key_without_unit, words))
    if keys.isdisjoint(map(key, _SYMBOL)):
        return False
    return bool(keys & _FACT_KEYS) or any(map(_broker_of, words))


def _has_market_data(sheet: Sheet, header: Row) -> bool:
    """Prices may come with a currency or a sector too."""
    below = [cells for line, cells in sheet.head if line > header[0]]
    for index, cell in enumerate(header[1]):
        name = key_without_unit(cell)
        if name in names.DATES or _MARKET_COLUMN.fullmatch(name) or is_spelled_date(cell):
            return True
        dated = sum(is_spelled_date(cell_at(cells, index)) for cells in below)
        known = name in _FACT_KEYS or name in _SYMBOL or _HARMLESS_DATE.search(name)
        if 2 * dated > len(below) and not known:
            return True
    return False


def _broker_of(heading: str) -> str | None:
    """Whose names a column holds: `alpaca`, `ibkr symbol`, `broker:mine` or `broker symbol`."""
    if key(heading) in map(key, _SYMBOL):
        return None
    found = _BROKER_COLUMN.fullmatch(key(heading)) or _PLUG_IN_COLUMN.fullmatch(trim(heading))
    return _broker_key(next(filter(None, found.groups()))) if found else None


def _broker_key(name: str) -> str:
    return _BROKER_ALIASES.get(key(name), name.lower())


def _instrument(record: Record, brokers: list[str]) -> Instrument:
    symbol = read_symbol(record.text("symbol"), record.place)
    currency, calendar = (_text(record, name) for name in ("currency", "calendar"))
    given = Instrument(
        symbol,
        currency=currency and read_currency(currency, record.place_of("currency")),
        lot=_step(record, "lot"),
        tick=_step(record, "tick"),
        fractional=_flag(record, "fractional"),
        shortable=_flag(record, "shortable"),
        sector=_text(record, "sector"),
        isin=_isin(record),
        broker_names=_broker_names(record, brokers),
        stated=True,
    )
    if given.lot and given.lot > 1 and given.lot % 1:
        raise DataError(
            f"{record.place_of('lot')}: give a whole number of shares, or a fraction below 1."
        )
    try:
        return replace(given, calendar=calendar and joint_name([calendar]))
    except SettingsError as error:
        raise DataError(f"{record.place_of('calendar')}: {error}") from None


def _text(record: Record, name: str) -> str | None:
    text = plain(record.text(name))
    if not text.isprintable():
        raise DataError(f"{record.place_of(name)}: {quoted(text)} has control characters.")
    return None if is_missing(text) else text


def _step(record: Record, name: str) -> Decimal | None:
    step = record.decimal(name)
    if step is not None and not 1 / LARGEST < step < LARGEST:
        raise DataError(
            f"{record.place_of(name)}: the {name} must be above 0, and of a usual size. Leave the "
            "cell empty if it is not known."
        )
    return step


def _flag(record: Record, name: str) -> bool | None:
    if (text := _text(record, name)) is None:
        return None
    if (word := text.lower().replace(",", ".")) not in _FLAGS:
        raise DataError(f"{record.place_of(name)}: {quoted(text)} is neither yes nor no.")
    return _FLAGS[word]


def _isin(record: Record) -> str | None:
    """ISO 6166: letters count as 10 to 35, and the digits so written pass Luhn's check."""
    if (text := _text(record, "isin")) is None:
        return None
    isin, fault = re.sub("[ -]", "", text.upper()), "it takes 2 letters, 9 characters and a digit"
    if re.fullmatch("[A-Z]{2}[A-Z0-9]{9}[0-9]", isin):
        digits = map(int, reversed("".join(str(int(letter, 36)) for letter in isin)))
        if sum(sum(divmod(n * (1 + place % 2), 10)) for place, n in enumerate(digits)) % 10 == 0:
            return isin
        fault = "its check digit does not fit"
    raise DataError(
        f"{record.place_of('isin')}: {quoted(text)} is not an ISIN, as {fault}. Correct it, or "
        "leave the cell empty."
    )


def _broker_names(record: Record, brokers: list[str]) -> Mapping[str, str]:
    """Beside `broker symbol`, a column `broker` says whose it is."""
    found = {}
    for broker in brokers:
        if name := _text(record, f"{broker} symbol"):
            whose = _text(record, "broker") if broker == ANY_BROKER else None
            found[_broker_key(whose) if whose else broker] = name
    return found
