"""What a portfolio holds at the newest prices, against its target weights."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from math import fsum

from sqlalchemy import Connection

from minvar.decision.inputs import latest_prices, managed_part
from minvar.store.decisions import weights_of
from minvar.store.ledger import imported_prices, load_account
from minvar.store.orders import open_orders
from minvar.trading.account import ZERO
from minvar.trading.tracking import working_shares
from minvar.workflows.access import take_snapshot
from minvar.workflows.corporate_actions import unbooked_entries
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
    portfolio_id, mandate = snapshot.portfolio.id, snapshot.mandate
    # A split that the next run will book is already in the prices.
    account = load_account(connection, portfolio_id).after(unbooked_entries(connection, snapshot))
    working = working_shares(open_orders(connection, portfolio_id))
    rows = weights_of(connection, snapshot.adopted.id) if snapshot.adopted else []
    targets = {row.symbol: row.target_weight for row in rows if row.target_weight}
    symbols = sorted({*account.positions, *targets, *working})
    given = imported_prices(connection, portfolio_id)
    dated = latest_prices(
        symbols, snapshot.panel.quotes(symbols, snapshot.today), given, snapshot.today
    )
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
