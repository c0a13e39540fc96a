"""One decision's orders and outbox messages, and the changes that can be made to them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal

from minvar.brokers.registry import broker_class
from minvar.store.decisions import Decision
from minvar.store.orders import add_orders, move_orders, orders_to_change
from minvar.store.outbox import Kind, Message, add_message, close_message, messages_of
from minvar.store.transaction import Transaction
from minvar.trading.order_ids import stable_id
from minvar.trading.orders import OrderStatus
from minvar.trading.sizing import limit_price
from minvar.trading.tracked import TrackedOrder


class OrderBook:
    def __init__(self, transaction: Transaction, decision: Decision, today: date) -> None:
        self.transaction = transaction
        self.decision = decision
        self.today = today
        self.orders = orders_to_change(transaction, decision.id)
        self._messages = messages_of(transaction.connection, decision.id)
        self.can_poll = broker_class(decision.mandate.broker).can_poll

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
        self.move(planned, OrderStatus.CANCELLED, never_sent(reason))

    def drop(self, message: Message, reason: str) -> None:
        close_message(self.transaction, message, "dropped", reason)
        self._messages = messages_of(self.transaction.connection, self.decision.id)
        if not message.attempts:
            self.move(self._queued_in(message), OrderStatus.EXPIRED, never_sent(reason))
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

    def _add_message(self, kind: Kind, orders: Sequence[TrackedOrder]) -> None:
        ids = [order.client_order_id for order in orders]
        self._messages.append(add_message(self.transaction, self.decision, kind, ids, self.today))

    def _queued_in(self, message: Message) -> list[TrackedOrder]:
        ids = set(message.order_ids)
        return [order for order in self.having(OrderStatus.QUEUED) if order.client_order_id in ids]


def never_sent(reason: str) -> str:
    return f"never sent: {reason}"
