"""Market data in a portfolio's currency. The store keeps each price in its instrument's unit.

Only pence, cents and agorot are converted so far, by a constant. Exchange rates would make that a
factor for each day, applied in the same place.
"""

from collections.abc import Iterable, Mapping
from datetime import date
from decimal import Decimal
from weakref import WeakKeyDictionary

from minvar.formats import name_some
from minvar.marketdata.listings import MarketView, view_on
from minvar.marketdata.panel import Panel
from minvar.trading.instruments import SIGNS, Instrument, major_unit, same_currency, unit_factor

_CONVERTED: WeakKeyDictionary[Panel, dict[str | None, Panel | None]] = WeakKeyDictionary()


def in_currency(panel: Panel, currency: str | None) -> Panel:
    """With closes, dividends, payouts and ticks in `currency`, or for None in their major units."""
    if not panel.instrument_log:
        return panel
    made = _CONVERTED.setdefault(panel, {})
    if currency not in made:
        view = view_on(panel, date.max)
        factors = {
            ticker: factor
            for name, instrument in view.instruments.items()
            if (unit := instrument.currency)
            if (factor := unit_factor(unit, currency or major_unit(unit))) != 1
            for ticker in view.tickers_of(name)
            if view.follow(ticker, date.max) == name
        }
        made[currency] = panel.rescaled(factors) if factors else None
    return made[currency] or panel


def factors_into(
    currency: str | None, view: MarketView, symbols: Iterable[str]
) -> dict[str, Decimal]:
    """For those of the symbols that are converted, what their stored amounts are multiplied by."""
    known = view.instruments
    factors = {s: unit_factor(known[s].currency, currency) for s in symbols if s in known}
    return {symbol: factor for symbol, factor in factors.items() if factor != 1}


def by_unit(
    instruments: Mapping[str, Instrument], symbols: Iterable[str], currency: str | None = None
) -> dict[str, list[str]]:
    """The symbols whose unit is known, under that unit.

    A sign such as "$" is left out unless it cannot be one of the others, or `currency`.
    """
    found: dict[str, list[str]] = {}
    for symbol in sorted(instruments.keys() & set(symbols)):
        if unit := instruments[symbol].currency:
            found.setdefault(unit, []).append(symbol)
    known = [*found, *filter(None, [currency])]
    return {
        unit: its
        for unit, its in found.items()
        if unit not in SIGNS or not all(same_currency(unit, other) for other in known)
    }


def currencies_of(units: Iterable[str]) -> list[str]:
    """The distinct currencies among some units, sorted."""
    return sorted(set(map(major_unit, units)))


def describe_units(units: Mapping[str, Iterable[str]]) -> str:
    """As in "EUR (BBB) and USD (AAA, CCC)"."""
    return " and ".join(f"{unit} ({name_some(units[unit])})" for unit in sorted(units))
