"""What may be known of an instrument besides its prices. None of it is required."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

from minvar.trading.account import LARGEST

FACTS = ("currency", "calendar", "lot", "tick", "fractional", "shortable", "sector", "isin")
"""The fields of an instrument that hold one value each."""
ANY_BROKER = "broker"
"""The key of a name that holds at every broker without one of its own."""
MINOR_UNITS = {"GBX": "GBP", "ZAC": "ZAR", "ILA": "ILS"}
"""Pence, cents and agorot, each with the currency of which it is a hundredth."""
SIGNS = {
    "$": [
        *("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN"),
        *("ARS", "CLP", "COP", "BRL", "BMD", "JMD", "USDT", "USDC"),
    ],
    "¥": ["JPY", "CNY"],
    "kr": ["SEK", "NOK", "DKK", "ISK"],
}
"""The signs that name no one currency, each with those that it may stand for."""


@dataclass(frozen=True)
class Instrument:
    """None is a fact that is not known."""

    symbol: str
    currency: str | None = None
    """The unit in which its prices and dividends are stored: an ISO code, GBX, ZAC or ILA, or
    one of the `SIGNS`."""
    calendar: str | None = None
    lot: Decimal | None = None
    """Orders are multiples of this many shares."""
    tick: Decimal | None = None
    """Limit prices are multiples of this, in the unit of its prices."""
    fractional: bool | None = None
    shortable: bool | None = None
    sector: str | None = None
    isin: str | None = None
    broker_names: Mapping[str, str] = field(default_factory=dict)
    """What each broker calls it, where that is not its symbol."""
    stated: bool = field(default=False, compare=False)
    """The facts come from a user's instruments file, and so outrank those of a source."""

    @property
    def facts(self) -> dict[str, Any]:
        """The known ones, by field."""
        known = {name: value for name in FACTS if (value := getattr(self, name)) is not None}
        return known | ({"broker_names": self.broker_names} if self.broker_names else {})

    def name_at(self, brokers: Sequence[str]) -> str | None:
        """The first of these brokers' names for it."""
        return next(filter(None, map(self.broker_names.get, brokers)), None)

    def updated(self, news: "Instrument") -> "Instrument":
        """With the facts that `news` gives, and the others as they were."""
        names = {**self.broker_names, **news.broker_names}
        return replace(replace(self, **news.facts), broker_names=names)


def names_at(
    brokers: Sequence[str], instruments: Mapping[str, Instrument], symbols: Iterable[str]
) -> dict[str, str]:
    """The broker's name for each of the symbols that has one."""
    known = (instruments[symbol] for symbol in symbols if symbol in instruments)
    return {one.symbol: name for one in known if (name := one.name_at(brokers))}


def major_unit(unit: str) -> str:
    """GBP for GBX, and likewise. Any other unit is its own."""
    return MINOR_UNITS.get(unit, unit)


def same_currency(unit: str, other: str) -> bool:
    """Whether they may be. "$" may be USD or CAD, but not EUR."""
    return not set(SIGNS.get(unit, [major_unit(unit)])).isdisjoint(
        SIGNS.get(other, [major_unit(other)])
    )


def unit_factor(unit: str | None, wanted: str | None) -> Decimal:
    """What one `unit` is in `wanted`. 1 unless they are a currency and its hundredth."""
    if unit is None or wanted is None or unit == wanted or major_unit(unit) != major_unit(wanted):
        return Decimal(1)
    return Decimal("0.01") if unit in MINOR_UNITS else Decimal(100)


def in_nearer_unit(price: Decimal, factor: Decimal, reference: Decimal) -> Decimal:
    """The price or its conversion, whichever is nearer: brokers report pence and pounds alike."""
    if factor == 1 or not (price.is_finite() and 0 < price < LARGEST):
        return price
    return min(price, price * factor, key=lambda one: max(one / reference, reference / one))
