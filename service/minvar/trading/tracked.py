"""An order together with what has become of it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from minvar.trading.account import ZERO
from minvar.trading.orders import Fill, Order, OrderStatus, Side

PROGRESS = ("status", "filled", "reason", "broker_order_id")
"""The fields of a tracked order that can change."""


@dataclass(slots=True)
class TrackedOrder:
    id: int
    client_order_id: str
    portfolio_id: int
    decision_id: int
    day: date
    symbol: str
    side: Side
    quantity: Decimal
    price: Decimal
    limit_price: Decimal | None
    follows: str | None
    replaces: str | None
    status: OrderStatus
    filled: Decimal
    reason: str
    broker_order_id: str | None

    @property
    def remaining(self) -> Decimal:
        return max(ZERO, self.quantity - self.filled)

    @property
    def worst_price(self) -> Decimal:
        return self.limit_price or self.price

    @property
    def is_sent(self) -> bool:
        """Open, and perhaps with the broker."""
        return self.status.is_open and self.status is not OrderStatus.PLANNED

    def as_sent(self) -> Order:
        return Order(
            self.client_order_id,
            self.symbol,
            self.side,
            self.quantity,
            self.price,
            self.limit_price,
            self.follows,
        )


def describe_shortfall(orders: Sequence[TrackedOrder]) -> str:
    """Empty if every order filled, or was taken over by one that did."""
    replaced = {order.replaces for order in orders}
    current = [order for order in orders if order.client_order_id not in replaced]
    short = [order for order in current if order.status is not OrderStatus.FILLED]
    if not short:
        return ""
    causes = Counter(order.reason or order.status for order in short).most_common(3)
    listed = "; ".join(f"{count} × {cause}" for cause, count in causes)
    return f"{len(short)} of {len(current)} orders did not fill ({listed})"


def working_shares(orders: Iterable[TrackedOrder]) -> dict[str, Decimal]:
    working: dict[str, Decimal] = {}
    for order in orders:
        if order.is_sent:
            shares = order.side.sign * order.remaining
            working[order.symbol] = working.get(order.symbol, ZERO) + shares
    return {symbol: shares for symbol, shares in working.items() if shares}


def standing(fills: Sequence[Fill]) -> list[Fill]:
    """One order's fills, less those corrected or cancelled. The order of arrival is irrelevant.

    Of several corrections that name the same fill, the last holds.
    """
    if not fills:
        return []
    corrections = {fill.replaces: fill for fill in fills if fill.replaces}
    return [
        fill
        for fill in fills
        if fill.execution_id not in corrections
        and (not fill.replaces or corrections[fill.replaces] is fill)
    ]
