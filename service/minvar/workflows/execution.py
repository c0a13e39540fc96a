"""Moving an approved rebalance on: releasing, recalling and replacing orders, and ending it.

Everything here happens within one transaction. Talking to the broker is in delivery.py.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from fractions import Fraction
from math import prod

from minvar.brokers.registry import broker_class
from minvar.store.accounts import load_cash
from minvar.store.decisions import Decision, get_decision, latest_decision, move_decision
from minvar.store.orders import (
    add_orders,
    decisions_with_open_orders,
    fills_of,
    move_orders,
    orders_of,
)
from minvar.store.outbox import Message, add_message, close_message, messages_of
from minvar.store.transaction import Transaction
from minvar.trading.actions import CorporateAction
from minvar.trading.entitlements import split_shares
from minvar.trading.order_ids import stable_id
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.release import choose_release
from minvar.trading.sizing import limit_price
from minvar.trading.states import EXECUTING, Status
from minvar.trading.tracked import TrackedOrder, describe_shortfall, standing
from minvar.workflows.snapshot import Snapshot

_PRICE_DIGITS = Decimal("0.000001")


def advance_orders(transaction: Transaction, snapshot: Snapshot) -> None:
    """Move on the rebalance under way, and any earlier one that still has orders open."""
    connection, portfolio_id = transaction.connection, snapshot.portfolio.id
    ids = decisions_with_open_orders(connection, portfolio_id)
    if latest := latest_decision(connection, portfolio_id):
        for decision_id in sorted(ids - {latest.id}):
            Execution(transaction, snapshot, get_decision(connection, decision_id)).advance()
        Execution(transaction, snapshot, latest).advance()


class Execution:
    def __init__(self, transaction: Transaction, snapshot: Snapshot, decision: Decision) -> None:
        self.transaction = transaction
        self.snapshot = snapshot
        self.decision = decision
        self.orders = orders_of(transaction.connection, decision.id)
        self.can_poll = broker_class(decision.mandate.broker).can_poll

    def advance(self) -> Decision:
        messages, today = self._messages(), self.snapshot.today
        days = self.snapshot.mandate.order_days
        began = messages[0].day if messages else today
        timed_out = self.snapshot.calendar.sessions_between(began, today) >= days
        if timed_out and not self.can_poll:
            # Nobody will tell us, but day orders have lapsed by now.
            unheard = self._with(OrderStatus.WORKING, OrderStatus.CANCELLING)
            self._move(unheard, OrderStatus.EXPIRED, f"no fill reported within {days} trading days")
        if self.decision.status not in EXECUTING:
            return self.decision
        self._note_submission()
        stale = any(message.status == "pending" and message.day < today for message in messages)
        if stale:
            self._stop_sending("the market closed again before delivery")
        if timed_out:
            return self.abandon(f"not filled within {days} trading days")
        if not stale:
            # An order that was traded by hand while it waited in the outbox must not go as well.
            self._take_back({o.client_order_id for o in self.orders if o.filled}, "already traded")
            self._replan_across_splits()
            self._release()
        pending = any(message.status == "pending" for message in self._messages())
        if pending or any(order.status.is_open for order in self.orders):
            return self.decision
        return self._end()

    def abandon(self, reason: str) -> Decision:
        """Send nothing more, ask the broker to cancel what it has, and end as incomplete."""
        self._stop_sending(reason)
        self._recall(self._with(OrderStatus.WORKING), reason)
        return self._end()

    def _stop_sending(self, reason: str) -> None:
        for message in self._messages():
            if message.status == "pending":
                self._drop(message, reason)
        self._move(self._with(OrderStatus.PLANNED), OrderStatus.CANCELLED, f"never sent: {reason}")

    def _drop(self, message: Message, reason: str) -> None:
        close_message(self.transaction, message, "dropped", reason)
        queued = self._queued_in(message)
        if not message.attempts:
            self._move(queued, OrderStatus.EXPIRED, f"never sent: {reason}")
        elif not self.can_poll:
            self._move(queued, OrderStatus.EXPIRED, f"delivery never confirmed: {reason}")
        # Otherwise they stay queued until the broker tells us whether they arrived.

    def _recall(self, orders: Sequence[TrackedOrder], reason: str) -> None:
        if orders:
            self._move(orders, OrderStatus.CANCELLING, reason)
            ids = [order.client_order_id for order in orders]
            add_message(self.transaction, self.decision, "cancel", ids, self.snapshot.today)

    def _replan_across_splits(self) -> None:
        """Cancel orders counted in old shares; plan the rest again once that is confirmed."""
        horizon = self.snapshot.today
        if not self.decision.simulated and self.decision.mandate.broker != "paper":
            # Orders sent now trade in the next session, after a split announced for it.
            horizon = self.snapshot.calendar.after(horizon)
        splits: dict[str, list[CorporateAction]] = {}
        for action in self.snapshot.panel.actions(self.decision.day, horizon):
            if action.ratio != 1:
                splits.setdefault(action.symbol, []).append(action)
        replaced = {order.replaces for order in self.orders}
        crossed = [
            order
            for order in self.orders
            if order.client_order_id not in replaced
            and any(split.day > order.day for split in splits.get(order.symbol, ()))
        ]
        if not crossed:
            return
        reason = "the shares split"
        queued = {order.client_order_id for order in crossed if order.status is OrderStatus.QUEUED}
        self._take_back(queued, reason)
        for message in self._messages():
            if message.status == "pending" and queued.intersection(message.order_ids):
                self._drop(message, reason)
        self._recall([order for order in crossed if order.status is OrderStatus.WORKING], reason)
        planned = [order for order in crossed if order.status is OrderStatus.PLANNED]
        self._move(planned, OrderStatus.CANCELLED, f"never sent: {reason}")
        for order in crossed:
            if order.status is OrderStatus.CANCELLED:
                self._replan(order, [s for s in splits[order.symbol] if s.day > order.day])

    def _take_back(self, ids: set[str], reason: str) -> None:
        """Withdraw untried messages that hold any of these orders, to be released afresh."""
        for message in self._messages():
            if message.is_untried and ids.intersection(message.order_ids):
                self._move(self._queued_in(message), OrderStatus.PLANNED)
                self._drop(message, reason)

    def _replan(self, order: TrackedOrder, splits: Sequence[CorporateAction]) -> None:
        def ratio_after(day: date) -> Fraction:
            return prod((split.ratio for split in splits if split.day > day), start=Fraction(1))

        sizing, ratio = self.decision.mandate.sizing, ratio_after(order.day)
        fractional = sizing.fractional and order.side in (Side.BUY, Side.SELL)
        fills = standing(fills_of(self.transaction.connection, [order])[order.client_order_id])
        done = sum(Fraction(fill.quantity) * ratio_after(fill.trade_date) for fill in fills)
        left = (Fraction(order.quantity) * ratio - done) / Fraction(order.quantity)
        if (quantity := split_shares(order.quantity, left, fractional=fractional)) > 0:
            price = (order.price * ratio.denominator / ratio.numerator).quantize(_PRICE_DIGITS)
            self._replace(order, quantity, price, splits[-1].day)

    def _release(self) -> None:
        mandate = self.decision.mandate
        cash = None
        if mandate.sizing.wait_for_cash and mandate.constraints.long_only:
            cash = load_cash(self.transaction.connection, self.decision.portfolio_id)
        sells_first = mandate.sizing.wait_for_cash and self.can_poll
        release = choose_release(self.orders, mandate.sizing, cash=cash, sells_first=sells_first)
        stranded = "never sent: the order that closes the position did not fill"
        self._move(release.stranded, OrderStatus.CANCELLED, stranded)
        for order, quantity in release.unaffordable:
            self._move([order], OrderStatus.CANCELLED, "never sent: not enough cash")
            if quantity:
                release.ready.append(self._replace(order, quantity, order.price, order.day))
        # The first message carries the weights, so it goes even without orders.
        begun = any(m.attempts or m.status == "pending" for m in self._messages())
        if release.ready or not begun:
            self._move(release.ready, OrderStatus.QUEUED)
            ids = [order.client_order_id for order in release.ready]
            add_message(self.transaction, self.decision, "orders", ids, self.snapshot.today)

    def _replace(
        self, old: TrackedOrder, quantity: Decimal, price: Decimal, day: date
    ) -> TrackedOrder:
        successor = replace(
            old.as_sent(),
            client_order_id=stable_id(self.decision.day, old.client_order_id),
            quantity=quantity,
            price=price,
            limit_price=limit_price(old.side, price, self.decision.mandate.sizing),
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

    def _note_submission(self) -> None:
        if self.decision.status is Status.APPROVED and (
            any(message.status == "delivered" for message in self._messages())
            or any(order.filled or order.status is OrderStatus.WORKING for order in self.orders)
        ):
            self.decision = move_decision(self.transaction, self.decision, Status.SUBMITTED)

    def _end(self) -> Decision:
        shortfall = describe_shortfall(self.orders)
        if self.decision.status is Status.APPROVED:
            shortfall = shortfall or "nothing reached the broker"
        status = Status.INCOMPLETE if shortfall else Status.SETTLED
        self.decision = move_decision(self.transaction, self.decision, status, shortfall)
        return self.decision

    def _messages(self) -> list[Message]:
        found = messages_of(self.transaction.connection, self.decision.id)
        return [message for message in found if message.kind == "orders"]

    def _queued_in(self, message: Message) -> list[TrackedOrder]:
        ids = set(message.order_ids)
        return [order for order in self._with(OrderStatus.QUEUED) if order.client_order_id in ids]

    def _with(self, *statuses: OrderStatus) -> list[TrackedOrder]:
        return [order for order in self.orders if order.status in statuses]

    def _move(self, orders: Sequence[TrackedOrder], status: OrderStatus, reason: str = "") -> None:
        move_orders(self.transaction, orders, status, reason)
