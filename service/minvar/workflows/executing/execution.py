"""Moving an approved rebalance on: releasing its orders, giving up on them, and ending it.

Everything here happens within one transaction. Talking to the broker is in delivery.py.
"""

from minvar.store.accounts import load_cash
from minvar.store.decisions import Decision, get_decision, latest_decision, move_decision
from minvar.store.orders import count_open_orders
from minvar.store.outbox import Message
from minvar.store.transaction import Transaction
from minvar.trading.orders import OrderStatus
from minvar.trading.release import choose_release
from minvar.trading.states import EXECUTING, Status
from minvar.trading.tracked import describe_shortfall
from minvar.workflows.executing.order_book import OrderBook
from minvar.workflows.executing.replanning import (
    actions_in_the_way,
    replan,
    rests_on_a_revised_split,
)
from minvar.workflows.snapshot import Snapshot


def advance_orders(transaction: Transaction, snapshot: Snapshot) -> None:
    """Move on the rebalance under way, and any earlier one that still has orders open."""
    connection, portfolio_id = transaction.connection, snapshot.portfolio.id
    ids = {decision_id for decision_id, _ in count_open_orders(connection, portfolio_id)}
    if latest := latest_decision(connection, portfolio_id):
        for decision_id in sorted(ids - {latest.id}):
            Execution(transaction, snapshot, get_decision(connection, decision_id)).advance()
        Execution(transaction, snapshot, latest).advance()


class Execution:
    def __init__(self, transaction: Transaction, snapshot: Snapshot, decision: Decision) -> None:
        self.snapshot = snapshot
        self.decision = decision
        self.book = OrderBook(transaction, decision, snapshot.today)

    def advance(self) -> Decision:
        book = self.book
        if self.decision.status not in EXECUTING:
            self._give_up_old_orders()
            # Such as an order whose arrival we heard of only after `minvar cancel`.
            book.recall(book.orders, "the rebalance has ended")
            return self.decision
        messages = book.messages()
        spare_days = self._spare_days(messages[0]) if messages else 1
        stale = any(m.status == "pending" and m.day < self.snapshot.today for m in messages)
        actions = actions_in_the_way(book, self.snapshot)
        if stale:
            self._stop_sending("the market closed again before delivery")
        self._note_submission()
        if rests_on_a_revised_split(book, actions):
            return self.abandon("a split was corrected after orders had been planned by it")
        if not stale and spare_days >= 0:
            # An order that was traded by hand while it waited in the outbox must not go as well.
            book.take_back([order for order in book.orders if order.filled], "already traded")
            replan(book, actions)
            self._release()
        if spare_days <= 0:
            book.withhold(book.orders, "no fill that it waited for was reported in time")
            self._give_up_old_orders()
        return self.decision if self._is_waiting() else self._end()

    def abandon(self, reason: str) -> Decision:
        """Send nothing more, ask the broker to cancel what it has, and end as incomplete."""
        self._stop_sending(reason)
        self.book.recall(self.book.orders, reason)
        return self._end()

    def _stop_sending(self, reason: str) -> None:
        for message in self.book.pending():
            self.book.drop(message, reason)
        self.book.withhold(self.book.orders, reason)

    def _spare_days(self, message: Message) -> int:
        age = self.snapshot.calendar.sessions_between(message.day, self.snapshot.today)
        return self.snapshot.mandate.order_days - age

    def _recently_sent(self) -> set[str]:
        """Each order has its days from its own message on: some were held back at first."""
        return {
            name for m in self.book.messages() if self._spare_days(m) > 0 for name in m.order_ids
        }

    def _give_up_old_orders(self) -> None:
        book, days, recent = self.book, self.snapshot.mandate.order_days, self._recently_sent()
        with_broker = book.having(OrderStatus.WORKING, OrderStatus.CANCELLING)
        old = [order for order in with_broker if order.client_order_id not in recent]
        if book.can_poll:
            book.recall(old, f"not filled within {days} trading days")
        else:
            # Nobody will tell us, but day orders have lapsed by now.
            book.move(old, OrderStatus.EXPIRED, f"no fill reported within {days} trading days")

    def _is_waiting(self) -> bool:
        if self.book.pending() or self.book.having(OrderStatus.PLANNED):
            return True
        sent = {order.client_order_id for order in self.book.orders if order.is_sent}
        return bool(sent and sent & self._recently_sent())

    def _release(self) -> None:
        book, mandate = self.book, self.decision.mandate
        cash = None
        if mandate.sizing.wait_for_cash and mandate.constraints.long_only:
            cash = load_cash(book.transaction.connection, self.decision.portfolio_id)
        sells_first = mandate.sizing.wait_for_cash and book.can_poll
        release = choose_release(book.orders, mandate.sizing, cash=cash, sells_first=sells_first)
        book.withhold(release.stranded, "the order that closes the position did not fill")
        for order, quantity in release.unaffordable:
            book.withhold([order], "not enough cash")
            if quantity:
                release.ready.append(book.replace(order, quantity, order.price, order.day))
        # The first message carries the weights, so it goes even without orders.
        if release.ready or not any(m.attempts or m.status == "pending" for m in book.messages()):
            book.queue(release.ready)

    def _note_submission(self) -> None:
        if self.decision.status is Status.APPROVED and (
            any(message.status == "delivered" for message in self.book.messages())
            or any(
                order.filled or order.status is OrderStatus.WORKING for order in self.book.orders
            )
        ):
            self._move(Status.SUBMITTED)

    def _end(self) -> Decision:
        shortfall = describe_shortfall(self.book.orders)
        if self.decision.status is Status.APPROVED:
            shortfall = shortfall or "nothing reached the broker"
        self._move(Status.INCOMPLETE if shortfall else Status.SETTLED, shortfall)
        return self.decision

    def _move(self, status: Status, reason: str = "") -> None:
        self.decision = move_decision(self.book.transaction, self.decision, status, reason)
