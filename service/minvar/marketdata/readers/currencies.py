"""The currency that a file names for its prices, and one unit for all amounts of a symbol."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.formats import name_some
from minvar.marketdata.panel import rescale
from minvar.marketdata.readers.cells import is_missing, plain, quoted_list
from minvar.marketdata.table import MarketTable
from minvar.trading.instruments import MINOR_UNITS, SIGNS, Instrument, same_currency, unit_factor

_Codes = NDArray[np.int32]

_CODES = re.compile(
    "AED|ARS|AUD|BDT|BGN|BHD|BMD|BRL|BWP|CAD|CHF|CLP|CNY|COP|CZK|DKK|EGP|EUR|GBP|GHS|HKD|HRK|HUF|"
    "IDR|ILS|INR|ISK|JMD|JOD|JPY|KES|KRW|KWD|KZT|LKR|MAD|MUR|MXN|MYR|NGN|NOK|NZD|OMR|PEN|PHP|PKR|"
    "PLN|QAR|RON|RSD|RUB|SAR|SEK|SGD|THB|TND|TRY|TWD|UAH|USD[TC]?|VND|ZAR"
)
"""Not any three letters, as a column called `currency` may name the coin whose prices follow."""
_NAMES = {
    name: code
    for code, names in {
        "USD": "US$,U$,US DOLLAR,US DOLLARS",
        "EUR": "€,EURO,EUROS",
        "GBP": "£,STERLING,POUND STERLING,BRITISH POUND",
        "GBX": "P,PENCE",
        "ZAC": "ZA CENTS",
        "ILA": "AGOROT",
        "ILS": "₪,NIS",
        "JPY": "YEN,円",
        "CNY": "CNH,RMB",
        "CAD": "C$,CA$",
        "AUD": "A$,AU$",
        "NZD": "NZ$",
        "HKD": "HK$",
        "SGD": "S$,SG$",
        "TWD": "NT$",
        "MXN": "MX$",
        "BRL": "R$",
        "INR": "₹",
        "KRW": "₩",
        "RUB": "₽",
        "TRY": "₺",
        "PLN": "ZŁ",
        "kr": "KR,KR.",
    }.items()
    for name in names.split(",")
}


def currency_named(text: str) -> str | None:
    """An ISO code, a minor unit such as GBX, or a sign that several currencies share."""
    name = plain(text)
    # Only its case tells Yahoo's pence from pounds.
    name = "GBX" if name == "GBp" else name.upper()
    if _CODES.fullmatch(name) or name in MINOR_UNITS or name in SIGNS:
        return name
    return _NAMES.get(name, "$" if name.endswith("$") else None)


@dataclass(frozen=True)
class Amounts:
    """Some rows of a file. `symbols`, `units` and `lines` broadcast against `values`."""

    values: Matrix
    symbols: _Codes
    units: _Codes
    lines: _Codes
    is_price: bool


class Units:
    """Gathers the units in which a file gives its amounts. Code 0 stands for none."""

    def __init__(self) -> None:
        self._names, self._codes = [""], dict[tuple[str, str], int]()
        self._unknown = set[str]()
        self.amounts: list[Amounts] = []

    def code(self, mark: str, stated: str) -> int:
        """Of a cell with this mark, where its row or its column states that currency."""
        if (mark, stated) not in self._codes:
            own, other = currency_named(mark), currency_named(stated)
            if not other and not is_missing(stated):
                self._unknown.add(stated)
            vague = own is None or (own in SIGNS and other and same_currency(own, other))
            name = (other if vague else own) or ""
            self._names += [name] * (name not in self._names)
            self._codes[mark, stated] = self._names.index(name)
        return self._codes[mark, stated]

    def settle(self, symbols: Sequence[str], place: str) -> tuple[list[Instrument], list[str]]:
        """Bring each symbol's amounts, in place, to the unit that most of its prices have.

        `symbols` are by code, and `place` is followed by a line number.
        """
        votes, places = self._tally(symbols, place)
        chosen = {
            symbol: _one_unit(symbol, {unit: places[symbol, unit] for unit, _ in its.most_common()})
            for symbol, its in votes.items()
        }
        factors = np.array(
            [[float(_factor(unit, chosen.get(s))) for unit in self._names] for s in symbols]
        )
        for part in self.amounts if (factors != 1).any() else ():
            part.values[:] = rescale(part.values, factors[part.symbols, part.units])
        notes = _conversions((s, unit, chosen[s]) for s, its in votes.items() for unit in its)
        if self._unknown:
            notes.append(
                f"Not known as a currency, and not used: {quoted_list(sorted(self._unknown))}."
            )
        return [Instrument(symbol, currency=unit) for symbol, unit in sorted(chosen.items())], notes

    def _tally(
        self, symbols: Sequence[str], place: str
    ) -> tuple[dict[str, Counter[str]], dict[tuple[str, str], str]]:
        """How many prices each symbol has in each unit, and where that unit first stands."""
        votes, places = defaultdict[str, Counter[str]](Counter), dict[tuple[str, str], str]()
        for part in self.amounts:
            given = (part.units > 0) & (np.abs(part.values) > 0)
            pairs = (part.symbols * len(self._names) + part.units)[given]
            lines = np.broadcast_to(part.lines, given.shape)[given]
            for pair, first, count in zip(
                *np.unique(pairs, return_index=True, return_counts=True), strict=True
            ):
                symbol, unit = (
                    symbols[pair // len(self._names)],
                    self._names[pair % len(self._names)],
                )
                votes[symbol][unit] += int(count) * part.is_price
                places.setdefault((symbol, unit), f"{place} {lines[first]}")
        return votes, places


def in_common_units(tables: Sequence[MarketTable]) -> tuple[list[MarketTable], list[str]]:
    """The tables with each symbol in one unit, that of the first with its prices, and notes."""
    places = defaultdict[str, dict[str, str]](dict)
    for table in sorted(tables, key=lambda table: not table.quoted):
        for symbol, unit in _units_of(table).items():
            places[symbol].setdefault(unit, table.source)
    chosen = {symbol: _one_unit(symbol, its) for symbol, its in places.items()}
    converted = []
    for table in tables:
        units = _units_of(table)
        factors = {s: _factor(unit, chosen[s]) for s, unit in units.items() if unit != chosen[s]}
        facts = (
            replace(given, currency=chosen[given.symbol]) if given.symbol in factors else given
            for given in table.instruments
        )
        converted.append(replace(table.scaled(factors), instruments=tuple(facts)))
    return converted, _conversions(
        (s, unit, chosen[s]) for s, its in places.items() for unit in its
    )


def _units_of(table: MarketTable) -> dict[str, str]:
    return {
        one.symbol: one.currency for one in table.instruments if one.currency and not one.stated
    }


def _one_unit(symbol: str, places: Mapping[str, str]) -> str:
    """The first of the units, or the first that says more than a sign does."""
    chosen, *others = sorted(places, key=lambda unit: unit in SIGNS)
    for unit in others:
        if not same_currency(unit, chosen):
            raise DataError(
                f"{places[unit]} has {symbol} in {unit}, but {places[chosen]} has it in {chosen}. "
                "There are no exchange rates yet, so give all its amounts in one currency, or "
                "give each listing its own symbol."
            )
    return chosen


def _factor(unit: str, wanted: str | None) -> Decimal:
    return unit_factor(unit or None, wanted)


def _conversions(changes: Iterable[tuple[str, str, str]]) -> list[str]:
    symbols = defaultdict(list)
    for symbol, unit, wanted in changes:
        if _factor(unit, wanted) != 1:
            symbols[unit, wanted].append(symbol)
    return [
        f"Converted amounts in {unit} to {wanted}, the unit of the other rows: {name_some(its)}."
        for (unit, wanted), its in symbols.items()
    ]
