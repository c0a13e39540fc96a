"""What Alpaca's orders and executions mean for one of ours."""

from collections.abc import Mapping, Sequence
from decimal import Decimal
from zoneinfo import ZoneInfo

from minvar.brokers.alpaca.models import Execution, RemoteOrder
from minvar.trading.orders import Fill, Order, OrderStatus, Report, StatusReport

_NEW_YORK = ZoneInfo("America/New_York")

# Any other status, known or not, may still lead to a fill.
ENDINGS = {
    # Reported only when a replacement for fewer shares has filled, leaving ours short.
    "filled": OrderStatus.CANCELLED,
    "canceled": OrderStatus.CANCELLED,
    "expired": OrderStatus.EXPIRED,
    "rejected": OrderStatus.REFUSED,
}

Executions = Mapping[str, Sequence[Execution]]


def reports_for(order: Order, chain: Sequence[RemoteOrder], executions: Executions) -> list[Report]:
    """`chain` is the order as sent, then its replacements. An ending comes after the fills."""
    first, last = chain[0], chain[-1]
    if not first.matches(order):
        reason = (
            f"Alpaca has another order under this id ({first.side} {first.qty} {first.symbol}), "
            "perhaps from another database"
        )
        return [StatusReport(order.client_order_id, OrderStatus.REFUSED, reason)]
    fills = [
        _fill(order, execution, replacement=link is not first)
        for link in chain
        for execution in executions.get(link.id, ())
    ]
    reason = f"{'replaced, then ' if last is not first else ''}{last.status} at Alpaca"
    if last.status not in ENDINGS or _lacks_executions(chain, executions):
        return [StatusReport(order.client_order_id, OrderStatus.WORKING, reason, last.id), *fills]
    if sum(fill.quantity for fill in fills) >= order.quantity:
        return [*fills]
    return [*fills, StatusReport(order.client_order_id, ENDINGS[last.status], reason, last.id)]


def _lacks_executions(chain: Sequence[RemoteOrder], executions: Executions) -> bool:
    """The list of executions can lag behind the orders."""
    so_far = Decimal(0)
    for link in chain:
        own = sum(execution.qty for execution in executions.get(link.id, ()))
        so_far += own
        # A replacement's filled_qty may or may not include what its forerunners filled.
        if own < link.filled_qty and not (own and so_far == link.filled_qty):
            return True
    return chain[-1].status == "filled" and not so_far


def _fill(order: Order, execution: Execution, *, replacement: bool) -> Fill:
    return Fill(
        client_order_id=order.client_order_id,
        execution_id=execution.id,
        trade_date=execution.transaction_time.astimezone(_NEW_YORK).date(),
        quantity=execution.qty,
        price=execution.price,
        cumulative=None if replacement else execution.cum_qty,
        broker_order_id=execution.order_id,
    )
