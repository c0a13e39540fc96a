"""What one report from a broker does to an order, and to the account."""

from collections.abc import Sequence
from datetime import date

from minvar.errors import DataError
from minvar.trading.account import LARGEST, ZERO, Entry, EntryKind
from minvar.trading.orders import Fill, OrderStatus, StatusReport
from minvar.trading.tracked import TrackedOrder, standing

WHOLE = "whole"
"""The execution id of a fill of the whole order that came without one."""
_ENDED_UNFILLED = (OrderStatus.CANCELLED, OrderStatus.REFUSED, OrderStatus.EXPIRED)


def check_fill(order: TrackedOrder, fill: Fill, earlier: Sequence[Fill], decided: date) -> bool:
    """Whether the fill is new. Raises if it cannot belong to the order."""
    fault = _fault(order, fill, decided)
    for twin in earlier:
        if (twin.execution_id, twin.trade_date) == (fill.execution_id, fill.trade_date):
            same = (twin.quantity, twin.price) == (fill.quantity, fill.price)
            if not fault and same and fill.fee in (twin.fee, ZERO):
                return False
            fault = fault or (
                f"is on record as {twin.quantity} at {twin.price} with a fee of {twin.fee}; "
                "a correction needs its own id, and names the fill it replaces"
            )
    if not fill.replaces and any(each.execution_id == WHOLE for each in standing(earlier)):
        fault = fault or f"comes on top of a whole fill; to correct that, give replaces={WHOLE}"
    if fault:
        raise DataError(
            f"Fill {fill.execution_id!r} of order {order.client_order_id} {fault}. "
            "Nothing was recorded."
        )
    return True


def _fault(order: TrackedOrder, fill: Fill, decided: date) -> str | None:
    names = (fill.execution_id, fill.replaces or "", fill.broker_order_id or "")
    if not fill.execution_id or not "".join(names).isprintable():
        return "has no usable id"
    if fill.replaces == fill.execution_id:
        return "replaces itself"
    for number in (fill.quantity, fill.price, fill.fee):
        if not (number.is_finite() and abs(number) < LARGEST):
            return "has a quantity, price or fee out of range"
    cancels = fill.replaces and fill.quantity == 0
    if not cancels and (fill.quantity <= 0 or fill.price <= 0):
        return "needs a quantity and a price above zero"
    if fill.symbol not in (None, order.symbol):
        return f"is for {fill.symbol}, but the order is for {order.symbol}"
    if fill.sign not in (None, order.side.sign):
        return f"is on the wrong side: the order is a {order.side}"
    if fill.trade_date < decided:
        return f"is dated {fill.trade_date}, before the decision of {decided}"
    return None


def apply_fill(order: TrackedOrder, fill: Fill, earlier: Sequence[Fill]) -> list[Entry]:
    """Update the order. Returns entries that undo what the fill replaces and book the fill."""
    before, after = standing(earlier), standing([*earlier, fill])
    order.filled = sum((each.quantity for each in after), ZERO)
    order.broker_order_id = fill.broker_order_id or order.broker_order_id
    if order.filled >= order.quantity:
        over = order.filled - order.quantity
        order.status, order.reason = OrderStatus.FILLED, f"overfilled by {over}" if over else ""
    elif order.status is OrderStatus.FILLED:
        order.status, order.reason = OrderStatus.EXPIRED, "the broker took back a fill"
    elif order.status in (OrderStatus.PLANNED, OrderStatus.QUEUED):
        order.status = OrderStatus.WORKING
    undone = [_entry(order, each, -1) for each in before if each not in after]
    booked = [_entry(order, each, 1) for each in after if each not in before]
    return [entry for entry in undone + booked if entry.shares or entry.cash]


def apply_status(order: TrackedOrder, report: StatusReport) -> None:
    """An order that has ended stays so: a stale acknowledgement does not reopen it."""
    order.broker_order_id = report.broker_order_id or order.broker_order_id
    if report.status is OrderStatus.WORKING:
        if order.status in (OrderStatus.PLANNED, OrderStatus.QUEUED):
            order.status = OrderStatus.WORKING
    elif order.status.is_open and report.status in _ENDED_UNFILLED:
        order.status, order.reason = report.status, report.reason or order.reason


def _entry(order: TrackedOrder, fill: Fill, direction: int) -> Entry:
    shares = direction * order.side.sign * fill.quantity
    cash = -shares * fill.price - direction * fill.fee
    reference = f"{order.client_order_id} {fill.execution_id}" + (
        " undone" if direction < 0 else ""
    )
    return Entry(EntryKind.FILL, fill.trade_date, order.symbol, shares, cash, fill.price, reference)
