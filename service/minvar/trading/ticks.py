"""The step of a limit price on each market, for instruments that state no tick of their own.

Where a market has finer steps for its most traded shares, these are multiples of those too.
"""

from decimal import Decimal

from minvar.trading.instruments import Instrument, major_unit

# As exchanges publish them: "price: tick" holds below that price, and the last tick above all.
_STEPS = {
    "AUD": "0.1: 0.001, 2: 0.005, 0.01",
    "BRL": "0.01",
    "CAD": "0.5: 0.005, 0.01",
    "CNY": "0.01",
    "HKD": "0.25: 0.001, 0.5: 0.005, 10: 0.01, 50: 0.02, 100: 0.05, 200: 0.1, 500: 0.2, "
    "1000: 0.5, 2000: 1, 5000: 2, 5",
    "INR": "1000: 0.05, 5000: 0.1, 10000: 0.5, 20000: 1, 5",
    "JPY": "3000: 1, 5000: 5, 30000: 10, 50000: 50, 300000: 100, 500000: 500, 1000",
    "KRW": "2000: 1, 5000: 5, 20000: 10, 50000: 50, 200000: 100, 500000: 500, 1000",
    "SGD": "0.2: 0.001, 1: 0.005, 0.01",
    "TWD": "10: 0.01, 50: 0.05, 100: 0.1, 500: 0.5, 1000: 1, 5",
}
_EUROPE = ("EUR", "GBP", "CHF", "SEK", "NOK", "DKK", "PLN")
_EXCHANGES = {
    "AUD": "XASX",
    "BRL": "BVMF",
    "CAD": "XTSE",
    "CNY": "XSHG",
    "EUR": "XETR XFRA XPAR XAMS XBRU XLIS XMIL XMAD XDUB XHEL XWBO XLON XSWX XSTO XOSL XCSE XWAR",
    "HKD": "XHKG",
    "INR": "XBOM",
    "JPY": "XTKS",
    "KRW": "XKRX",
    "SGD": "XSES",
    "TWD": "XTAI",
}
_RULES = {code: rules for rules, codes in _EXCHANGES.items() for code in codes.split()}


def market_tick(price: Decimal, instrument: Instrument) -> Decimal | None:
    """By the instrument's exchange, or else by its currency. None where neither has rules here."""
    rules = _RULES.get(instrument.calendar or "") or major_unit(instrument.currency or "")
    if rules in _EUROPE:
        return _european_tick(price)
    if rules not in _STEPS:
        return None
    *bands, top = (band.split(":") for band in _STEPS[rules].split(","))
    return next((Decimal(tick) for below, tick in bands if price < Decimal(below)), Decimal(top[0]))


def _european_tick(price: Decimal) -> Decimal:
    """MiFID II, for 600 trades a day or more. Each decade is alike, so pence and pounds agree."""
    decade = Decimal(1).scaleb(price.adjusted())
    steps = 1 if price < 2 * decade else 2 if price < 5 * decade else 10
    return max(steps * decade / 1000, Decimal("0.0001"))
