"""What a portfolio holds at the newest prices, against its target weights."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from fractions import Fraction
from math import fsum, prod

from sqlalchemy import Connection

from minvar.decision.inputs import DatedPrices, latest_prices, managed_part
from minvar.decision.price_checks import last_trusted_days
from minvar.decision.snapshot import Snapshot
from minvar.store.decisions import chosen_weights
from minvar.trading.account import ZERO
from minvar.trading.sizing import price_after_split
from minvar.workflows.access import take_snapshot
from minvar.workflows.corporate_actions import account_today, prices_imported
from minvar.workflows.service import Service


@dataclass(frozen=True)
class Holding:
    symbol: str
    shares: Decimal
    price: Decimal | None
    value: Decimal | None
    weight: float | None
    """Of equity less the cash buffer. None for a holding that is kept apart."""
    target_weight: float
    difference: float | None
    working: Decimal


@dataclass(frozen=True)
class Holdings:
    """An account at its newest prices, against its target weights."""

    portfolio: str
    day: date
    cash: Decimal
    equity: Decimal | None
    """None if a holding has no price."""
    distance: float | None
    """The sum of absolute differences between held and target weights."""
    positions: list[Holding]


def holdings_of(service: Service, connection: Connection, name: str) -> Holdings:
    """With the splits and dividends that the next run will book."""
    snapshot = take_snapshot(service, connection, name)
    mandate, account = snapshot.mandate, account_today(connection, snapshot)
    working, targets = account.working, dict[str, float]()
    if adopted := snapshot.adopted:
        chosen = chosen_weights(connection, adopted.id).seen_in(snapshot.panel, adopted.named_on)
        targets = {symbol: weight for symbol, weight in chosen.target.items() if weight}
    symbols = sorted({*account.positions, *targets, *working})
    dated = trusted_prices(connection, snapshot, symbols, account.positions)
    prices = {symbol: price for symbol, (_, price) in dated.items()}
    managed = managed_part(account, mandate, snapshot.symbols)
    equity = managed.value(prices) if managed.positions.keys() <= prices.keys() else None
    invested = equity * (1 - mandate.sizing.cash_buffer) if equity and equity > 0 else None

    def holding(symbol: str) -> Holding:
        shares, price = account.positions.get(symbol, ZERO), prices.get(symbol)
        value = None if price is None else shares * price
        counted = not shares or symbol in managed.positions
        weight = float((value or ZERO) / invested) if invested and counted else None
        target = targets.get(symbol, 0.0)
        difference = None if weight is None else weight - target
        return Holding(
            symbol, shares, price, value, weight, target, difference, working.get(symbol, ZERO)
        )

    positions = [holding(symbol) for symbol in symbols]
    distance = fsum(abs(p.difference or 0) for p in positions) if invested and targets else None
    day = max((day for day, _ in dated.values()), default=snapshot.today)
    return Holdings(name, day, account.cash, equity, distance, positions)


def trusted_prices(
    connection: Connection, snapshot: Snapshot, symbols: Sequence[str], held: Collection[str]
) -> DatedPrices:
    """The newest, except that a holding whose price is in doubt has its last trusted one."""
    given = prices_imported(connection, snapshot)
    quotes = snapshot.panel.quotes(symbols, snapshot.today)
    for symbol, trusted in last_trusted_days(snapshot, list(held)).items():
        # The account counts the shares of the splits since.
        later = snapshot.panel.actions(trusted, snapshot.today, [symbol])
        ratio = prod((action.ratio for action in later), start=Fraction(1))
        for quote in snapshot.panel.quotes([symbol], trusted).values():
            price = quote.price if ratio == 1 else price_after_split(quote.price, ratio)
            quotes[symbol] = replace(quote, price=price)
    return latest_prices(symbols, quotes, given, snapshot.today)
