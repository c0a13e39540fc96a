"""Moving an approved rebalance on: releasing its orders, giving up on them, and ending it.

That includes what corporate actions do to open orders. Everything here happens within one
transaction. Talking to the broker is in `delivery`.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from fractions import Fraction
from functools import cached_property
from math import prod

from minvar.brokers.registry import broker_class
from minvar.decision.snapshot import Decision, Snapshot
from minvar.marketdata.listings import MarketView
from minvar.store.decisions import get_decision, latest_decision
from minvar.store.ledger import load_cash
from minvar.store.orders import (
    add_orders,
    count_open_orders,
    fills_of,
    move_orders,
    orders_to_change,
)
from minvar.store.outbox import Kind, Message, add_message, close_message, messages_of
from minvar.store.transaction import Transaction
from minvar.trading.account import ZERO
from minvar.trading.actions import CorporateAction
from minvar.trading.entitlements import split_shares
from minvar.trading.instruments import Instrument
from minvar.trading.mandate import Sizing
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.sizing import (
    instrument_of,
    limit_price,
    price_after_split,
    round_shares,
    stable_id,
    takes_fractions,
)
from minvar.trading.states import EXECUTING, Status
from minvar.trading.tracking import TrackedOrder, standing
from minvar.workflows import lifecycle

_SPLIT = "the shares split"
_RENAMED = "the ticker changed"


@dataclass
class _Release:
    """Which of a decision's planned orders may go to the broker now, and which never will."""

    ready: list[TrackedOrder] = field(default_factory=list)
    stranded: list[TrackedOrder] = field(default_factory=list)
    """Second legs whose first leg ended unfilled."""
    unaffordable: list[tuple[TrackedOrder, Decimal]] = field(default_factory=list)
    """Buys that no more cash is coming for, each with the quantity that can be paid."""


@dataclass(frozen=True)
class _ActionsInTheWay:
    """What happens between a decision's close and the session in which its orders would trade."""

    panel: MarketView
    decision: Decision
    session: date

    @cached_property
    def _moves(self) -> dict[str, list[CorporateAction]]:
        """By instrument, its splits and spin-offs."""
        by_name = defaultdict(list)
        for action in self.panel.actions(self.decision.day, self.session):
            if action.ratio != 1 or action.received:
                by_name[action.symbol].append(action)
        return by_name

    @cached_property
    def _gone(self) -> Collection[str]:
        return self.panel.delistings(self.session).keys()

    def __bool__(self) -> bool:
        """False for most stores on most days, which spares a look at each order."""
        return bool(self._moves or self.panel.listings.events)

    def is_gone(self, order: TrackedOrder) -> bool:
        return self._name(order) in self._gone

    def ticker(self, order: TrackedOrder) -> str:
        """Under which its instrument trades in that session."""
        return self.panel.ticker_on(self._name(order), self.session)

    def since(self, order: TrackedOrder, after: date) -> list[CorporateAction]:
        return [action for action in self._moves.get(self._name(order), ()) if action.day > after]

    def ratio(self, order: TrackedOrder, after: date, through: date = date.max) -> Fraction:
        ratios = (action.ratio for action in self.since(order, after) if action.day <= through)
        return prod(ratios, start=Fraction(1))

    def _name(self, order: TrackedOrder) -> str:
        return _name_in(self.panel, order, self.decision)


class Blotter:
    """One decision's orders and outbox messages, and the changes that can be made to them."""

    def __init__(self, transaction: Transaction, decision: Decision, snapshot: Snapshot) -> None:
        self.transaction = transaction
        self.decision = decision
        self.today, self._panel = snapshot.today, snapshot.panel
        self.orders = orders_to_change(transaction, decision.id)
        self._messages = messages_of(transaction.connection, decision.id)
        self.can_poll = broker_class(decision.mandate.broker).can_poll

    def instrument(self, order: TrackedOrder) -> Instrument:
        name = _name_in(self._panel, order, self.decision)
        # The decision's lots go by its own tickers.
        ticker = self._panel.ticker_on(name, self.decision.named_on)
        return replace(instrument_of(name, self._panel.instruments), symbol=ticker)

    def messages(self, kind: Kind = "orders") -> list[Message]:
        return [message for message in self._messages if message.kind == kind]

    def pending(self) -> list[Message]:
        return [message for message in self.messages() if message.status == "pending"]

    def having(self, *statuses: OrderStatus) -> list[TrackedOrder]:
        return [order for order in self.orders if order.status in statuses]

    def move(self, orders: Sequence[TrackedOrder], status: OrderStatus, reason: str = "") -> None:
        move_orders(self.transaction, orders, status, reason)

    def queue(self, orders: Sequence[TrackedOrder]) -> None:
        self.move(orders, OrderStatus.QUEUED)
        self._add_message("orders", orders)

    def recall(self, orders: Sequence[TrackedOrder], reason: str) -> None:
        """Ask the broker to cancel those of the orders that it holds."""
        if working := [order for order in orders if order.status is OrderStatus.WORKING]:
            self.move(working, OrderStatus.CANCELLING, reason)
            self._add_message("cancel", working)

    def withhold(self, orders: Sequence[TrackedOrder], reason: str) -> None:
        """Cancel those of the orders that have not been released."""
        planned = [order for order in orders if order.status is OrderStatus.PLANNED]
        self.move(planned, OrderStatus.CANCELLED, _never_sent(reason))

    def drop(self, message: Message, reason: str) -> None:
        close_message(self.transaction, message, "dropped", reason)
        self._messages = messages_of(self.transaction.connection, self.decision.id)
        if not message.attempts:
            self.move(self._queued_in(message), OrderStatus.EXPIRED, _never_sent(reason))
        elif not self.can_poll:
            # They may have arrived, and nobody can be asked: to forget them could double them.
            self.move(self._queued_in(message), OrderStatus.WORKING, "delivery never confirmed")
        # Otherwise they stay queued until the broker tells us whether they arrived.

    def take_back(self, orders: Collection[TrackedOrder], reason: str) -> None:
        """Withdraw untried messages that hold any of the orders, to be released afresh."""
        for message in self.pending_with(orders):
            if message.is_untried:
                self.move(self._queued_in(message), OrderStatus.PLANNED)
                self.drop(message, reason)

    def pending_with(self, orders: Collection[TrackedOrder]) -> list[Message]:
        ids = {order.client_order_id for order in orders}
        return [m for m in self.pending() if ids.intersection(m.order_ids)] if ids else []

    def replace(
        self, old: TrackedOrder, quantity: Decimal, price: Decimal, day: date, symbol: str = ""
    ) -> TrackedOrder:
        successor = replace(
            old.as_sent(),
            client_order_id=stable_id(self.decision.day, old.client_order_id),
            symbol=symbol or old.symbol,
            quantity=quantity,
            price=price,
            limit_price=limit_price(
                old.side, price, self.decision.mandate.sizing, self.instrument(old)
            ),
        )
        ids = {"portfolio_id": old.portfolio_id, "decision_id": old.decision_id}
        (new,) = add_orders(
            self.transaction, [successor], day=day, replaces=old.client_order_id, **ids
        )
        self.transaction.record(
            "order_replaced", {"old": old.client_order_id, "new": successor}, **ids
        )
        self.orders.append(new)
        return new

    def _add_message(self, kind: Kind, orders: Sequence[TrackedOrder]) -> None:
        ids = [order.client_order_id for order in orders]
        self._messages.append(add_message(self.transaction, self.decision, kind, ids, self.today))

    def _queued_in(self, message: Message) -> list[TrackedOrder]:
        ids = set(message.order_ids)
        return [order for order in self.having(OrderStatus.QUEUED) if order.client_order_id in ids]


def start_execution(
    transaction: Transaction, snapshot: Snapshot, proposal: Decision, reason: str
) -> Decision:
    """Approve it. The change of state, its event and the outbox message commit together."""
    approved = lifecycle.approve(transaction, proposal, reason)
    return Execution(transaction, snapshot, approved).advance()


def advance_orders(transaction: Transaction, snapshot: Snapshot) -> None:
    """Move on the rebalance under way, and any earlier one that still has orders open."""
    connection, portfolio_id = transaction.connection, snapshot.portfolio.id
    ids = {decision_id for decision_id, _ in count_open_orders(connection, portfolio_id)}
    if latest := latest_decision(connection, portfolio_id):
        for decision_id in sorted(ids - {latest.id}):
            Execution(transaction, snapshot, get_decision(connection, decision_id)).advance()
        Execution(transaction, snapshot, latest).advance()


class Execution:
    """One approved rebalance, and the steps that move it on."""

    def __init__(self, transaction: Transaction, snapshot: Snapshot, decision: Decision) -> None:
        self.snapshot = snapshot
        self.decision = decision
        self.blotter = Blotter(transaction, decision, snapshot)

    def advance(self) -> Decision:
        blotter = self.blotter
        if self.decision.status not in EXECUTING:
            self._give_up_old_orders()
            # Such as an order whose arrival we heard of only after `minvar cancel`.
            blotter.recall(blotter.orders, "the rebalance has ended")
            return self.decision
        messages = blotter.messages()
        spare_days = self._spare_days(messages[0]) if messages else 1
        stale = any(m.status == "pending" and m.day < self.snapshot.today for m in messages)
        actions = _actions_in_the_way(blotter, self.snapshot)
        if stale:
            self._stop_sending("the market closed again before delivery")
        self._note_submission()
        if _rests_on_a_revised_split(blotter, actions):
            return self.abandon("a split was corrected after orders had been planned by it")
        if not stale and spare_days >= 0:
            # An order that was traded by hand while it waited in the outbox must not go as well.
            blotter.take_back([order for order in blotter.orders if order.filled], "already traded")
            _replan(blotter, actions)
            self._release()
        if spare_days <= 0:
            blotter.withhold(blotter.orders, "no fill that it waited for was reported in time")
            self._give_up_old_orders()
        return self.decision if self._is_waiting() else self._end()

    def abandon(self, reason: str) -> Decision:
        """Send nothing more, ask the broker to cancel what it has, and end as incomplete."""
        self._stop_sending(reason)
        self.blotter.recall(self.blotter.orders, reason)
        return self._end()

    def _stop_sending(self, reason: str) -> None:
        for message in self.blotter.pending():
            self.blotter.drop(message, reason)
        self.blotter.withhold(self.blotter.orders, reason)

    def _spare_days(self, message: Message) -> int:
        age = self.snapshot.calendar.sessions_between(message.day, self.snapshot.today)
        return self.snapshot.mandate.order_days - age

    def _recently_sent(self) -> set[str]:
        """Each order has its days from its own message on: some were held back at first."""
        return {
            name for m in self.blotter.messages() if self._spare_days(m) > 0 for name in m.order_ids
        }

    def _give_up_old_orders(self) -> None:
        blotter, days, recent = (
            self.blotter,
            self.snapshot.mandate.order_days,
            self._recently_sent(),
        )
        with_broker = blotter.having(OrderStatus.WORKING, OrderStatus.CANCELLING)
        old = [order for order in with_broker if order.client_order_id not in recent]
        if blotter.can_poll:
            blotter.recall(old, f"not filled within {days} trading days")
        else:
            # Nobody will tell us, but day orders have lapsed by now.
            blotter.move(old, OrderStatus.EXPIRED, f"no fill reported within {days} trading days")

    def _is_waiting(self) -> bool:
        if self.blotter.pending() or self.blotter.having(OrderStatus.PLANNED):
            return True
        sent = {order.client_order_id for order in self.blotter.orders if order.is_sent}
        return bool(sent and sent & self._recently_sent())

    def _release(self) -> None:
        blotter, mandate = self.blotter, self.decision.mandate
        cash = None
        if mandate.sizing.wait_for_cash and mandate.constraints.long_only:
            cash = load_cash(blotter.transaction.connection, self.decision.portfolio_id)
        sells_first = mandate.sizing.wait_for_cash and blotter.can_poll
        release = _choose_release(
            blotter.orders, mandate.sizing, blotter.instrument, cash=cash, sells_first=sells_first
        )
        blotter.withhold(release.stranded, "the order that closes the position did not fill")
        for order, quantity in release.unaffordable:
            blotter.withhold([order], "not enough cash")
            if quantity:
                release.ready.append(blotter.replace(order, quantity, order.price, order.day))
        # The first message carries the weights, so it goes even without orders.
        if release.ready or not any(
            m.attempts or m.status == "pending" for m in blotter.messages()
        ):
            blotter.queue(release.ready)

    def _note_submission(self) -> None:
        if self.decision.status is Status.APPROVED and (
            any(message.status == "delivered" for message in self.blotter.messages())
            or any(
                order.filled or order.status is OrderStatus.WORKING for order in self.blotter.orders
            )
        ):
            self.decision = lifecycle.submit(self.blotter.transaction, self.decision)

    def _end(self) -> Decision:
        self.decision = lifecycle.end(self.blotter.transaction, self.decision, self.blotter.orders)
        return self.decision


def _name_in(panel: MarketView, order: TrackedOrder, decision: Decision) -> str:
    """An order has the decision's ticker, or that of the later day for which it was replanned."""
    return panel.follow(order.symbol, max(order.day, decision.named_on))


def _never_sent(reason: str) -> str:
    return f"never sent: {reason}"


def _actions_in_the_way(blotter: Blotter, snapshot: Snapshot) -> _ActionsInTheWay:
    decision = blotter.decision
    session = snapshot.today if decision.simulated else snapshot.calendar.after(snapshot.today)
    # Paper orders trade at the decision's very close.
    paper = decision.mandate.broker == "paper"
    return _ActionsInTheWay(snapshot.panel, decision, decision.day if paper else session)


def _rests_on_a_revised_split(blotter: Blotter, actions: _ActionsInTheWay) -> bool:
    """Whether an open order was planned again by a ratio that has since been corrected."""
    originals = {order.client_order_id: order for order in blotter.orders}
    for order in blotter.orders:
        first = order
        while first.replaces:
            first = originals[first.replaces]
        if order.status.is_open and order.day > first.day:
            ratio = actions.ratio(first, first.day, order.day)
            if abs(price_after_split(first.price, ratio) / order.price - 1) > Decimal("0.001"):
                return True
    return False


def _replan(blotter: Blotter, actions: _ActionsInTheWay) -> None:
    """Cancel orders that an action has outdated. Plan the rest again once that is confirmed."""
    if not actions:
        return
    replaced = {order.replaces for order in blotter.orders}
    gone, spun_off, split, renamed = [], [], [], []
    for order in (order for order in blotter.orders if order.client_order_id not in replaced):
        if actions.is_gone(order):
            gone.append(order)
        elif order.limit_price and any(one.received for one in actions.since(order, order.day)):
            spun_off.append(order)
        elif actions.ratio(order, order.day) != 1:
            split.append(order)
        elif actions.ticker(order) != order.symbol and blotter.decision.mandate.broker != "paper":
            renamed.append(order)
    _stop(blotter, gone, "delisted")
    _stop(blotter, spun_off, "its limit is of the price before a spin-off")
    _stop(blotter, split, _SPLIT)
    # An order that the broker has is the broker's to carry over to the new ticker.
    blotter.take_back([order for order in renamed if order.status is OrderStatus.QUEUED], _RENAMED)
    blotter.withhold(renamed, _RENAMED)
    # An order that somebody else cancelled stays cancelled.
    recalled = {name for message in blotter.messages("cancel") for name in message.order_ids}
    ours = [o for o in split if o.client_order_id in recalled or o.reason == _never_sent(_SPLIT)]
    for order in ours + [order for order in renamed if order.reason == _never_sent(_RENAMED)]:
        if order.status is OrderStatus.CANCELLED:
            _plan_the_rest(blotter, order, actions)


def _stop(blotter: Blotter, orders: Sequence[TrackedOrder], reason: str) -> None:
    queued = [order for order in orders if order.status is OrderStatus.QUEUED]
    blotter.take_back(queued, reason)
    for message in blotter.pending_with(queued):
        blotter.drop(message, reason)
    blotter.recall(orders, reason)
    blotter.withhold(orders, reason)


def _plan_the_rest(blotter: Blotter, order: TrackedOrder, actions: _ActionsInTheWay) -> None:
    sizing, ratio = blotter.decision.mandate.sizing, actions.ratio(order, order.day)
    fills = standing(fills_of(blotter.transaction.connection, [order])[order.client_order_id])
    done = sum(Fraction(f.quantity) * actions.ratio(order, f.trade_date) for f in fills)
    left = (Fraction(order.quantity) * ratio - done) / Fraction(order.quantity)
    instrument = blotter.instrument(order)
    fractional = takes_fractions(sizing, instrument) and order.side in (Side.BUY, Side.SELL)
    quantity = split_shares(order.quantity, left, fractional=fractional)
    if order.side in (Side.BUY, Side.SELL_SHORT):
        quantity = round_shares(quantity, sizing, instrument)
    if quantity > 0:
        ticker, price = actions.ticker(order), price_after_split(order.price, ratio)
        ex_dates = (action.day for action in actions.since(order, order.day) if action.ratio != 1)
        day = max(ex_dates) if ticker == order.symbol else actions.session
        blotter.replace(order, quantity, price, day, ticker)


def _choose_release(
    orders: Sequence[TrackedOrder],
    sizing: Sizing,
    instrument: Callable[[TrackedOrder], Instrument],
    *,
    cash: Decimal | None,
    sells_first: bool,
) -> _Release:
    """Sort out the planned orders.

    With `cash`, buys go only as far as it covers them. With `sells_first`, nothing that opens a
    position goes while a sell is open, as unfilled sells free no buying power.
    """
    current = {order.client_order_id: order for order in orders}
    successors = {order.replaces: order for order in orders if order.replaces}
    selling = any(order.side is Side.SELL and order.status.is_open for order in orders)
    if cash is not None:
        cash -= sum(o.remaining * o.worst_price for o in orders if o.is_sent and o.side.sign > 0)
    release = _Release()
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
            affordable = round_shares(
                max(cash, ZERO) / order.worst_price, sizing, instrument(order)
            )
            if affordable * order.price < sizing.min_order_value:
                affordable = ZERO
            cash -= affordable * order.worst_price
            release.unaffordable.append((order, affordable))
    return release
