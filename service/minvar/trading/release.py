"""Which of a rebalance's orders may go now, so that no failure of the others breaks a bound.

`choose_release` holds an order back until there is cash and room in gross exposure for it, and cuts
it down once no more is coming. When all have ended, `choose_reversals` trades back what a failure
has left exposed. Those are the only trades beyond the approved ones, so each position ends between
where it was and where it was approved to go.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from fractions import Fraction

from minvar.trading.account import ZERO
from minvar.trading.entitlements import split_shares
from minvar.trading.instruments import Instrument
from minvar.trading.mandate import Sizing
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.sizing import round_shares, takes_fractions
from minvar.trading.tracking import TrackedOrder

UNBOUNDED = Decimal("Infinity")
OVERDRAFT = Decimal("0.001")
"""The fraction of equity by which cash may fall below zero unremarked, as by a fee."""
IDLE_CASH = Decimal("0.03")
"""The fraction of equity that may lie idle unremarked."""

_OPENING = (Side.BUY, Side.SELL_SHORT)
_InstrumentOf = Callable[[TrackedOrder], Instrument]


@dataclass
class Release:
    """Which of a decision's planned orders may go to the broker now, and which never will."""

    ready: list[TrackedOrder] = field(default_factory=list)
    stranded: list[TrackedOrder] = field(default_factory=list)
    """Second legs whose first leg will not fill."""
    unaffordable: list[tuple[TrackedOrder, Decimal]] = field(default_factory=list)
    """Orders that no more cash is coming for, each with the quantity that can be paid."""
    over_gross: list[tuple[TrackedOrder, Decimal]] = field(default_factory=list)
    """Likewise, with the quantity that the bound on gross exposure leaves room for."""


def choose_release(
    orders: Sequence[TrackedOrder],
    sizing: Sizing,
    instrument: _InstrumentOf,
    *,
    cash: Decimal | None,
    sells_first: bool,
    gross_room: Decimal | None = None,
) -> Release:
    """Sort out the planned orders.

    With `cash`, buys go only as far as it covers them. A long-short account also gives
    `gross_room`, the value by which longs plus shorts may grow, or UNBOUNDED. With `sells_first`,
    nothing that opens a position goes while a sell is open, as unfilled sells free no buying power.
    """
    release = Release()
    free = _free_to_go(orders, release)
    if sells_first and _any_open(orders, Side.SELL):
        # In a long-only account the cash tells which buys the broker would take.
        held = (Side.SELL_SHORT,) if cash is not None and gross_room is None else _OPENING
        free = [order for order in free if order.side not in held]
    if cash is None:
        release.ready = free
    else:
        _Budget(orders, sizing, instrument, cash, gross_room, release).spend_on(free)
    return release


def choose_reversals(
    orders: Sequence[TrackedOrder],
    reversible: Collection[TrackedOrder],
    sizing: Sizing,
    instrument: _InstrumentOf,
    *,
    cash: Decimal,
    gross_room: Decimal,
    equity: Decimal,
) -> list[tuple[TrackedOrder, Decimal]]:
    """Once all orders have ended: the fills to trade back, as what went with them has failed.

    Buys are sold if the sales that were to pay for them fell through, short sales are covered if
    their buys did, and both if the account is left beyond its bound on gross exposure.
    """
    buys, shorts = ([o for o in reversible if o.side is side and o.filled] for side in _OPENING)
    bought, shorted = (_total(o.filled * o.price for o in some) for some in (buys, shorts))
    planned = _total(o.side.sign * o.quantity * o.price for o in orders if not o.replaces)
    too_long = _total(o.side.sign * o.filled * o.price for o in orders) - planned
    to_sell, to_cover = min(too_long, -cash), min(-too_long, cash)
    to_sell = min(to_sell, bought) if to_sell > OVERDRAFT * equity else ZERO
    to_cover = min(to_cover, shorted) if to_cover > IDLE_CASH * equity else ZERO
    if (excess := -gross_room - to_sell - to_cover) > OVERDRAFT * equity:
        both = min(excess / 2, bought - to_sell, shorted - to_cover)
        to_sell, to_cover = to_sell + both, to_cover + both
    reversals = []
    for some, value in ((buys, to_sell), (shorts, to_cover)):
        left = value
        # The largest first, for the fewest orders.
        for order in sorted(some, key=lambda order: -order.filled * order.price):
            shares = min(order.filled, max(ZERO, left) / order.price)
            # Rounded so that cash errs on the high side.
            if order.side is Side.BUY and shares:
                shares = order.filled - round_shares(
                    order.filled - shares, sizing, instrument(order)
                )
            elif shares < order.filled:
                shares = -round_shares(-shares, sizing, instrument(order))
            if shares and shares * order.price >= sizing.min_order_value:
                reversals.append((order, shares))
                left -= shares * order.price
    return reversals


def spendable_cash(orders: Sequence[TrackedOrder], cash_before: Decimal, cash: Decimal) -> Decimal:
    """What a long-short rebalance may spend. Rounding may have made it plan a small overdraft."""
    cost = _total(o.side.sign * o.quantity * o.worst_price for o in orders if not o.replaces)
    return cash - min(ZERO, cash_before - cost)


def spare_gross(orders: Sequence[TrackedOrder], room_before: Decimal) -> Decimal:
    """The room left after the fills, at the decision's prices. What was approved always fits."""

    def growth(order: TrackedOrder, shares: Decimal) -> Decimal:
        return shares * order.price * (1 if order.side in _OPENING else -1)

    planned = _total(growth(order, order.quantity) for order in orders if not order.replaces)
    return max(room_before, planned) - _total(growth(order, order.filled) for order in orders)


def quantity_after_split(
    order: TrackedOrder, ratio: Fraction, sizing: Sizing, instrument: Instrument
) -> Decimal:
    """An order that closes follows its shares. One that opens keeps to the lot."""
    fractional = takes_fractions(sizing, instrument) and order.side in (Side.BUY, Side.SELL)
    quantity = split_shares(order.quantity, ratio, fractional=fractional)
    return round_shares(quantity, sizing, instrument) if order.side in _OPENING else quantity


class _Budget:
    """Cash and room in gross exposure, should all sent orders that use them fill, and no other."""

    def __init__(
        self,
        orders: Sequence[TrackedOrder],
        sizing: Sizing,
        instrument: _InstrumentOf,
        cash: Decimal,
        gross_room: Decimal | None,
        release: Release,
    ) -> None:
        self.orders, self.release = orders, release
        self.sizing, self.instrument = sizing, instrument
        self.long_only = gross_room is None
        self.sent = sent = [order for order in orders if order.is_sent]
        self.cash = cash - _total(o.remaining * o.worst_price for o in sent if o.side.sign > 0)
        self.room = (UNBOUNDED if gross_room is None else gross_room) - _value(sent, *_OPENING)

    def spend_on(self, free: Sequence[TrackedOrder]) -> None:
        sells, shorts, covers, buys = ([o for o in free if o.side is side] for side in Side)
        self.release.ready += sells
        self._cover(covers, self._sell_short(shorts))
        self._buy(buys)

    def _sell_short(self, shorts: Sequence[TrackedOrder]) -> list[TrackedOrder]:
        """Each needs room for itself and for the buys that it pays for. Returns those that wait."""
        cash = self.cash + _value(self.sent, Side.SELL_SHORT)
        buys = _value([order for order in self.orders if not order.is_sent], Side.BUY)
        most = min(self.room, max(self.room - buys, (self.room - cash) / 2))
        room_is_coming, waiting = _any_open(self.orders, Side.SELL, Side.BUY_TO_COVER), []
        for order in shorts:
            shares = order.remaining
            if shares * order.price <= most:
                self.release.ready.append(order)
            elif room_is_coming:
                waiting.append(order)
                continue
            else:
                shares = self._fitting(order, most / order.price)
                self.release.over_gross.append((order, shares))
            most -= shares * order.price
            self.room -= shares * order.price
        return waiting

    def _cover(self, covers: Sequence[TrackedOrder], waiting: Sequence[TrackedOrder]) -> None:
        """`waiting` are short sales that need the room which these make, and then pay for them."""
        going = [*self.sent, *self.release.ready]
        cash_is_coming = _any_open(going, Side.SELL, Side.SELL_SHORT)
        later = ZERO if cash_is_coming else _value(waiting, Side.SELL_SHORT)
        # Leaving a short open is the greater risk, unless a sale has fallen through.
        regardless = self.long_only or not (cash_is_coming or _has_lost_a_sale(self.orders))
        for order in covers:
            shares = order.remaining
            if regardless or shares * order.worst_price <= self.cash + later:
                self.release.ready.append(order)
            elif not cash_is_coming:
                shares = self._fitting(order, (self.cash + later) / order.worst_price)
                self.release.unaffordable.append((order, shares))
                self.release.stranded += [
                    second
                    for second in self.orders
                    if second.symbol == order.symbol and second.side is Side.BUY
                ]
            # One that waits keeps its cash from the buys.
            self.cash -= shares * order.worst_price

    def _buy(self, buys: Sequence[TrackedOrder]) -> None:
        awaited = [Side.SELL] if self.long_only else [side for side in Side if side is not Side.BUY]
        more_is_coming = _any_open(self.orders, *awaited)
        if not (self.long_only or more_is_coming or _has_lost_a_sale(self.orders)):
            # All has gone as planned. Prices that made the sales bring less make buys cheaper too.
            self.cash = UNBOUNDED
        for order in buys:
            shares = order.remaining
            if shares * order.worst_price <= self.cash and shares * order.price <= self.room:
                self.release.ready.append(order)
            elif more_is_coming:
                continue
            else:
                payable, allowed = self.cash / order.worst_price, self.room / order.price
                shares = self._fitting(order, min(payable, allowed))
                cut = self.release.unaffordable if payable <= allowed else self.release.over_gross
                cut.append((order, shares))
            self.cash -= shares * order.worst_price
            self.room -= shares * order.price

    def _fitting(self, order: TrackedOrder, most: Decimal) -> Decimal:
        """The largest quantity up to `most` that is worth an order, or 0."""
        position = max(most, ZERO) if order.side is Side.BUY else -max(most, ZERO)
        shares = abs(round_shares(position, self.sizing, self.instrument(order)))
        return shares if shares * order.price >= self.sizing.min_order_value else ZERO


def _free_to_go(orders: Sequence[TrackedOrder], release: Release) -> list[TrackedOrder]:
    """The planned orders that no first leg holds back. Notes those that one has stranded."""
    current = {order.client_order_id: order for order in orders}
    successors = {order.replaces: order for order in orders if order.replaces}
    free = []
    for order in (order for order in orders if order.status is OrderStatus.PLANNED):
        first = current.get(order.follows or "")
        while first and first.client_order_id in successors:
            first = successors[first.client_order_id]
        if first is None or first.status is OrderStatus.FILLED:
            free.append(order)
        elif not first.status.is_open:
            release.stranded.append(order)
    return free


def _has_lost_a_sale(orders: Sequence[TrackedOrder]) -> bool:
    replaced = {order.replaces for order in orders}
    return any(
        order.side.sign < 0 and order.remaining and not order.status.is_open
        for order in orders
        if order.client_order_id not in replaced
    )


def _any_open(orders: Iterable[TrackedOrder], *sides: Side) -> bool:
    return any(order.side in sides and order.status.is_open for order in orders)


def _value(orders: Iterable[TrackedOrder], *sides: Side) -> Decimal:
    """What the open ones on these sides have yet to trade."""
    return _total(o.remaining * o.price for o in orders if o.side in sides and o.status.is_open)


def _total(amounts: Iterable[Decimal]) -> Decimal:
    return sum(amounts, ZERO)
