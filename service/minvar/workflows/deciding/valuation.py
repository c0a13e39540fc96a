"""What an account is worth at a day's closes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any

from minvar.errors import ConflictError
from minvar.formats import name_some
from minvar.marketdata.panel import Quote
from minvar.trading.account import Account
from minvar.trading.mandate import Mandate

DatedPrices = Mapping[str, tuple[date, Decimal]]


@dataclass(frozen=True)
class Freeze:
    """Why a symbol is not traded, and what it is worth meanwhile."""

    reason: str
    """With the way out."""
    price: Decimal | None = None
    """The last trusted close, per share as the account counts them now."""
    priced_on: date | None = None
    counted_on: date | None = None
    """When its share count was last known to fit its prices."""

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> "Freeze":
        price, *days = (stored[key] for key in ("price", "priced_on", "counted_on"))
        return cls(
            stored["reason"],
            None if price is None else Decimal(price),
            *(None if day is None else date.fromisoformat(day) for day in days),
        )


@dataclass(frozen=True)
class Valuation:
    account: Account
    """Less the holdings outside the universe that may not be traded."""
    equity: Decimal | None = None
    """None without prices; the first note then says why there are no share orders."""
    prices: Mapping[str, Decimal] = field(default_factory=dict)
    price_days: Mapping[str, date] = field(default_factory=dict)
    weights: Mapping[str, float] | None = None
    """Of the holdings, as fractions of equity less the cash buffer."""
    notes: Sequence[str] = ()


def latest_prices(
    symbols: Sequence[str], quotes: Mapping[str, Quote], given: DatedPrices, day: date
) -> dict[str, tuple[date, Decimal]]:
    """Each symbol's last close up to `day`, or the price imported with it if that is newer."""
    found = {symbol: (quote.day, quote.price) for symbol, quote in quotes.items()}
    for symbol in given.keys() & set(symbols):
        if symbol not in found or found[symbol][0] < min(given[symbol][0], day):
            found[symbol] = given[symbol]
    return found


def managed_part(
    account: Account, mandate: Mandate, universe: Collection[str], frozen: Collection[str] = ()
) -> Account:
    """Without the holdings outside the universe that may not be traded, or cannot be."""
    kept = {*mandate.constraints.do_not_trade, *frozen} - set(universe)
    return Account(
        account.cash,
        {symbol: shares for symbol, shares in account.positions.items() if symbol not in kept},
        {symbol: shares for symbol, shares in account.working.items() if symbol not in kept},
    )


def value_account(
    whole: Account,
    mandate: Mandate,
    quotes: Mapping[str, Quote],
    day: date,
    given: DatedPrices,
    frozen: Collection[str] = (),
) -> Valuation:
    """A frozen symbol's quote is its last trusted one, and it has none unless it is held."""
    universe = mandate.symbols
    account = managed_part(whole, mandate, universe, frozen)
    outside = sorted({*account.positions, *account.working} - set(universe))
    found = latest_prices(outside, quotes, given, day)
    if unpriced := [
        symbol
        for symbol in universe
        if symbol not in frozen and (symbol not in found or found[symbol][0] < day)
    ]:
        why = (
            f"No share orders: there is no price for {name_some(unpriced)} on {day}, only returns."
        )
        return Valuation(account, notes=[f"{why} Ingest prices to get orders."])
    if unknown := {*account.positions, *account.working} - found.keys():
        raise ConflictError(
            f"The account holds {name_some(unknown)}, for which there is no price. Ingest one, "
            "import the positions with a price column, or list them in --do-not-trade."
        )
    prices = {symbol: price for symbol, (_, price) in found.items()}
    equity = account.value(prices)
    if equity <= 0:
        raise ConflictError(
            f"Equity is {equity:,.2f}, so there is nothing to invest. Add cash with "
            "`minvar deposit`, or take over an account with `minvar positions import`."
        )
    invested = equity * (1 - mandate.sizing.cash_buffer)
    remarks = {
        "Outside the universe, so to be closed": set(outside) & account.positions.keys(),
        "Valued at an earlier day's price": [s for s in outside if found[s][0] < day],
        "Sized at a close that may be adjusted": [
            symbol for symbol, quote in quotes.items() if not quote.traded
        ],
        "Kept, and left out of equity": whole.positions.keys() - account.positions.keys(),
    }
    return Valuation(
        account,
        equity,
        prices,
        {symbol: price_day for symbol, (price_day, _) in found.items()},
        {s: float(n * prices[s] / invested) for s, n in account.positions.items() if invested},
        [f"{remark}: {name_some(symbols)}." for remark, symbols in remarks.items() if symbols],
    )
