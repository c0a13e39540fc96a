"""Client order ids, which are the same whenever the same decision is made."""

from collections.abc import Sequence
from datetime import date
from hashlib import sha256

from minvar.formats import to_json
from minvar.trading.orders import Order
from minvar.trading.sizing import Trade


def stable_id(day: date, *parts: str | int) -> str:
    """28 letters, digits and hyphens, whatever text the parts hold."""
    return f"mv-{day:%Y%m%d}-{sha256(to_json(parts).encode()).hexdigest()[:16]}"


def name_orders(trades: Sequence[Trade], portfolio: str, day: date, attempt: int) -> list[Order]:
    """Give each trade its id, and tie the second order in a symbol to the first."""
    orders = []
    first_in: dict[str, str] = {}
    for trade in trades:
        identity = stable_id(day, portfolio, attempt, trade.symbol, trade.side)
        orders.append(Order(identity, **vars(trade), follows=first_in.get(trade.symbol)))
        first_in[trade.symbol] = identity
    return orders
