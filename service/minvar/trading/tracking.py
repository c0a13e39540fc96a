"""What has become of an order, and what each report from a broker does to it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal

from minvar.errors import DataError
from minvar.formats import name_some
from minvar.trading.account import LARGEST, ZERO, Entry, EntryKind
from minvar.trading.orders import Fill, Order, OrderStatus, Side, StatusReport

PROGRESS = ("status", "filled", "reason", "broker_order_id")
"""The fields of a tracked order that can change."""
WHOLE = "whole"
"""The execution id of a fill of the whole order that came without one."""
UNREPORTED = "no fill reported within"
"""How the reason begins of an order given up unheard of. Stored orders are known by it."""
_ENDED_UNFILLED = (OrderStatus.CANCELLED, OrderStatus.REFUSED, OrderStatus.EXPIRED)


@dataclass(slots=True)
class TrackedOrder:
    # A stored order with its progress. `replaces` names an order that it took over from.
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

    @property
    def is_unreported(self) -> bool:
        """Given up without a word from the broker, so that it may have traded all the same."""
        return self.status is OrderStatus.EXPIRED and self.reason.startswith(UNREPORTED)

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
    elif order.is_unreported and report.status in _ENDED_UNFILLED:
        order.status, order.reason = (
            report.status,
            f"reported late: {report.reason or report.status}",
        )
    elif order.status.is_open and report.status in _ENDED_UNFILLED:
        order.status, order.reason = report.status, report.reason or order.reason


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


def working_shares(orders: Iterable[TrackedOrder]) -> dict[str, Decimal]:
    """By symbol, the signed shares that sent orders have yet to trade."""
    working: dict[str, Decimal] = {}
    for order in orders:
        if order.is_sent:
            shares = order.side.sign * order.remaining
            working[order.symbol] = working.get(order.symbol, ZERO) + shares
    return {symbol: shares for symbol, shares in working.items() if shares}


def reversals_among(orders: Sequence[TrackedOrder]) -> list[TrackedOrder]:
    """Those of a rebalance's orders that trade back what another has filled."""
    sides = {order.client_order_id: order.side for order in orders}
    return [order for order in orders if order.replaces and sides[order.replaces] is not order.side]


def describe_shortfall(orders: Sequence[TrackedOrder]) -> str:
    """Empty if every order filled, or was taken over by one that did."""
    reversals = reversals_among(orders)
    replaced = {order.replaces for order in orders} - {order.replaces for order in reversals}
    current = [order for order in orders if order.client_order_id not in replaced]
    short = [order for order in current if order.status is not OrderStatus.FILLED]
    remarks = []
    if short:
        causes = Counter(order.reason or order.status for order in short).most_common(3)
        listed = "; ".join(f"{count} × {cause}" for cause, count in causes)
        remarks.append(f"{len(short)} of {len(current)} orders did not fill ({listed})")
    if undone := {order.symbol for order in reversals if order.filled}:
        remarks.append(f"fills of {name_some(undone)} were traded back to keep exposure in bounds")
    return ", and ".join(remarks)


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


def _entry(order: TrackedOrder, fill: Fill, direction: int) -> Entry:
    shares = direction * order.side.sign * fill.quantity
    cash = -shares * fill.price - direction * fill.fee
    reference = f"{order.client_order_id} {fill.execution_id}" + (
        " undone" if direction < 0 else ""
    )
    return Entry(EntryKind.FILL, fill.trade_date, order.symbol, shares, cash, fill.price, reference)
