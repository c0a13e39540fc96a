"""Which of a decision's orders may go to the broker now."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal

from minvar.trading.account import ZERO
from minvar.trading.mandate import Sizing
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.sizing import round_shares
from minvar.trading.tracked import TrackedOrder


@dataclass
class Release:
    ready: list[TrackedOrder] = field(default_factory=list)
    stranded: list[TrackedOrder] = field(default_factory=list)
    """Second legs whose first leg ended unfilled."""
    unaffordable: list[tuple[TrackedOrder, Decimal]] = field(default_factory=list)
    """Buys that no more cash is coming for, each with the quantity that can be paid."""


def choose_release(
    orders: Sequence[TrackedOrder], sizing: Sizing, *, cash: Decimal | None, sells_first: bool
) -> Release:
    """Sort out the planned orders.

    With `cash`, buys go only as far as it covers them. With `sells_first`, nothing that opens a
    position goes while a sell is open, as unfilled sells free no buying power.
    """
    current = {order.client_order_id: order for order in orders}
    successors = {order.replaces: order for order in orders if order.replaces}
    selling = any(order.side is Side.SELL and order.status.is_open for order in orders)
    if cash is not None:
        cash -= sum(o.remaining * o.worst_price for o in orders if o.is_sent and o.side.sign > 0)
    release = Release()
    for order in (order for order in orders if order.status is OrderStatus.PLANNED):
        first = current.get(order.follows or "")
        while first and first.client_order_id in successors:
            first = successors[first.client_order_id]
        if first and first.status is not OrderStatus.FILLED:
            if not first.status.is_open:
                release.stranded.append(order)
        elif cash is None or order.side.sign < 0:
            if not (sells_first and selling and order.side in (Side.BUY, Side.SELL_SHORT)):
                release.ready.append(order)
        # A short is covered whatever the cash: leaving it open is the greater risk.
        elif order.remaining * order.worst_price <= cash or order.side is Side.BUY_TO_COVER:
            cash -= order.remaining * order.worst_price
            release.ready.append(order)
        elif not selling:
            affordable = round_shares(max(cash, ZERO) / order.worst_price, sizing)
            if affordable * order.price < sizing.min_order_value:
                affordable = ZERO
            cash -= affordable * order.worst_price
            release.unaffordable.append((order, affordable))
    return release
