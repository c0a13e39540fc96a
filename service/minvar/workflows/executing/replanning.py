"""What a split or a delisting does to orders that are still open."""

from collections.abc import Sequence
from datetime import date
from decimal import Decimal
from fractions import Fraction
from math import prod

from minvar.store.fills import fills_of
from minvar.trading.actions import CorporateAction
from minvar.trading.entitlements import split_shares
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.sizing import round_shares
from minvar.trading.tracked import TrackedOrder, standing
from minvar.workflows.executing.order_book import OrderBook, never_sent
from minvar.workflows.snapshot import Snapshot

_PRICE_DIGITS = Decimal("0.000001")
_SPLIT = "the shares split"


def actions_in_the_way(book: OrderBook, snapshot: Snapshot) -> list[CorporateAction]:
    """Those between the decision's close and the session in which its orders would trade."""
    decision = book.decision
    if decision.mandate.broker == "paper":
        # Paper orders trade at that very close.
        return []
    session = snapshot.today if decision.simulated else snapshot.calendar.after(snapshot.today)
    actions = snapshot.panel.actions(decision.day, session)
    return [action for action in actions if action.ratio != 1 or action.payout is not None]


def rests_on_a_revised_split(book: OrderBook, actions: Sequence[CorporateAction]) -> bool:
    """Whether an open order was planned again by a ratio that has since been corrected."""
    originals = {order.client_order_id: order for order in book.orders}
    for order in book.orders:
        first = order
        while first.replaces:
            first = originals[first.replaces]
        if order.status.is_open and order.day > first.day:
            ratio = _ratio(actions, order.symbol, first.day, order.day)
            if abs(_price_after(first, ratio) / order.price - 1) > Decimal("0.001"):
                return True
    return False


def replan(book: OrderBook, actions: Sequence[CorporateAction]) -> None:
    """Cancel orders counted in old shares, and plan the rest again once that is confirmed."""
    gone = {action.symbol for action in actions if action.payout is not None}
    _stop(book, [order for order in book.orders if order.symbol in gone], "delisted")
    replaced = {order.replaces for order in book.orders}
    affected = {action.symbol for action in actions} - gone
    crossed = [
        order
        for order in book.orders
        if order.symbol in affected
        and order.client_order_id not in replaced
        and _ratio(actions, order.symbol, order.day) != 1
    ]
    if not crossed:
        return
    _stop(book, crossed, _SPLIT)
    # An order that somebody else cancelled stays cancelled.
    recalled = {name for message in book.messages("cancel") for name in message.order_ids}
    for order in crossed:
        ours = order.client_order_id in recalled or order.reason == never_sent(_SPLIT)
        if ours and order.status is OrderStatus.CANCELLED:
            _plan_the_rest(book, order, actions)


def _stop(book: OrderBook, orders: Sequence[TrackedOrder], reason: str) -> None:
    queued = [order for order in orders if order.status is OrderStatus.QUEUED]
    book.take_back(queued, reason)
    for message in book.pending_with(queued):
        book.drop(message, reason)
    book.recall(orders, reason)
    book.withhold(orders, reason)


def _plan_the_rest(
    book: OrderBook, order: TrackedOrder, actions: Sequence[CorporateAction]
) -> None:
    sizing, ratio = book.decision.mandate.sizing, _ratio(actions, order.symbol, order.day)
    fills = standing(fills_of(book.transaction.connection, [order])[order.client_order_id])
    done = sum(Fraction(f.quantity) * _ratio(actions, order.symbol, f.trade_date) for f in fills)
    left = (Fraction(order.quantity) * ratio - done) / Fraction(order.quantity)
    fractional = sizing.fractional and order.side in (Side.BUY, Side.SELL)
    quantity = split_shares(order.quantity, left, fractional=fractional)
    if order.side in (Side.BUY, Side.SELL_SHORT):
        quantity = round_shares(quantity, sizing)
    if quantity > 0:
        ex_date = max(action.day for action in actions if action.symbol == order.symbol)
        book.replace(order, quantity, _price_after(order, ratio), ex_date)


def _ratio(
    actions: Sequence[CorporateAction], symbol: str, after: date, through: date = date.max
) -> Fraction:
    ratios = (a.ratio for a in actions if a.symbol == symbol and after < a.day <= through)
    return prod(ratios, start=Fraction(1))


def _price_after(order: TrackedOrder, ratio: Fraction) -> Decimal:
    return (order.price * ratio.denominator / ratio.numerator).quantize(_PRICE_DIGITS)
