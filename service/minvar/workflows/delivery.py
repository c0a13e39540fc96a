"""Talking to the broker. Each call follows the commit that asks for it, and may be repeated."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import starmap
from typing import Literal

from sqlalchemy import Connection

from minvar.brokers.base import (
    Batch,
    Broker,
    BrokerError,
    BrokerGoneError,
    BrokerUnreachedError,
    WeightChange,
)
from minvar.brokers.paper import PaperBroker
from minvar.decision.snapshot import Decision, Snapshot
from minvar.formats import printable
from minvar.marketdata.units import factors_into
from minvar.store.decisions import decision_to_change, get_decision, latest_standing, weight_changes
from minvar.store.orders import (
    count_open_orders,
    find_orders_to_change,
    move_orders,
    open_orders,
    queued_orders,
)
from minvar.store.outbox import (
    Message,
    begin_attempt,
    close_message,
    forget_attempt,
    messages_of,
    note_failure,
    pending_messages,
)
from minvar.store.portfolios import is_paused, set_paused
from minvar.store.transaction import Transaction
from minvar.trading.instruments import major_unit
from minvar.trading.orders import Order, OrderStatus, Report
from minvar.trading.sizing import stable_id
from minvar.trading.states import EXECUTING
from minvar.trading.tracking import TrackedOrder
from minvar.workflows.execution import advance_orders
from minvar.workflows.reconcile import record_reports
from minvar.workflows.service import Service

_MOST_ROUNDS = 8


def has_unfinished_orders(connection: Connection, snapshot: Snapshot) -> bool:
    """Whether there is anything to tell the broker, or to hear from it."""
    portfolio_id = snapshot.portfolio.id
    return bool(
        (snapshot.latest and snapshot.latest.status in EXECUTING)
        or pending_messages(connection, portfolio_id)
        or any(order.is_sent for order in open_orders(connection, portfolio_id))
    )


class OrderDispatcher:
    """Carries one portfolio's messages out and its reports in, under the portfolio's lock."""

    def __init__(self, service: Service, snapshot: Snapshot, broker: Broker) -> None:
        self.service = service
        self.snapshot = snapshot
        self.broker = broker
        self.portfolio = snapshot.portfolio
        self._committed: Transaction | None = None
        self._is_over = False

    def work(self, decided_in: Transaction | None = None) -> None:
        """Hear, move on and send, until that changes nothing more.

        `decided_in` has just committed a decision, and moved it on as far as it can without news.
        """
        self._committed = decided_in
        backlog = None if decided_in else self._backlog()
        for number in range(_MOST_ROUNDS):
            if number or self.broker.can_poll or not decided_in:
                self._catch_up()
            self._deliver(is_pending=bool(decided_in and not number) or self._is_pending())
            before, backlog = backlog, [] if self._is_over else self._backlog()
            if backlog in ([], before):
                return

    def _catch_up(self) -> None:
        try:
            self._poll()
        finally:
            # Orders go stale and time out whether or not the broker answers.
            with self._write() as transaction:
                advance_orders(transaction, self.snapshot)

    def _backlog(self) -> list[object]:
        with self.service.database.read() as connection:
            latest = latest_standing(connection, self.portfolio.id)
            executing = [latest[1]] if latest and latest[1] in EXECUTING else []
            return [*executing, *sorted(count_open_orders(connection, self.portfolio.id).items())]

    def _poll(self) -> None:
        """Ask after every order that may be with the broker."""
        if not self.broker.can_poll:
            return
        with self.service.database.read() as connection:
            waiting = pending_messages(connection, self.portfolio.id)
            untried = {name for m in waiting if m.is_untried for name in m.order_ids}
            sent = [order for order in open_orders(connection, self.portfolio.id) if order.is_sent]
            sent = [order for order in sent if order.client_order_id not in untried]
            if not sent:
                return
            made = {n: get_decision(connection, n) for n in {order.decision_id for order in sent}}
        day = made[sent[0].decision_id].day
        # No order is older than its prices, whatever our clock said at the time.
        since = self.snapshot.calendar.close(self.snapshot.calendar.on_or_before(day))
        reports = self.broker.poll([self._ticket(o, made[o.decision_id]) for o in sent], since)
        with self._write() as transaction:
            record_reports(transaction, self.portfolio, reports)
            self._expire_lost(transaction)

    def _is_pending(self) -> bool:
        with self.service.database.read() as connection:
            return bool(pending_messages(connection, self.portfolio.id))

    def _deliver(self, *, is_pending: bool) -> None:
        """Send what waits in the outbox, and whatever the replies release in turn."""
        while is_pending and (attempt := self._next_attempt()):
            message, batch = attempt
            try:
                is_pending = self._send(message, batch)
            except BrokerError as error:
                with self._write() as transaction:
                    note_failure(transaction, message, printable(str(error)))
                    if isinstance(error, BrokerUnreachedError):
                        forget_attempt(transaction, message)
                    if isinstance(error, BrokerGoneError):
                        if message.kind == "cancel":
                            close_message(transaction, message, "dropped", "the broker is gone")
                        set_paused(transaction, self.portfolio.id, True, printable(str(error)))
                raise

    def _next_attempt(self) -> tuple[Message, Batch] | None:
        with self._write() as transaction:
            connection = transaction.connection
            # A pause holds back orders, but not the requests to cancel them.
            kinds = (
                ("cancel",) if is_paused(connection, self.portfolio.id) else ("cancel", "orders")
            )
            while waiting := [
                m for m in pending_messages(connection, self.portfolio.id) if m.kind in kinds
            ]:
                message = waiting[0]
                batch, is_answered = self._batch(transaction, message)
                if not is_answered:
                    begin_attempt(transaction, message)
                    return message, batch
                self._close_answered(transaction, message, batch)
        return None

    def _close_answered(self, transaction: Transaction, message: Message, batch: Batch) -> None:
        status: Literal["delivered", "dropped"] = "delivered" if message.attempts else "dropped"
        if message.attempts and message.kind == "orders":
            self.broker.finish(batch)
        close_message(transaction, message, status, "every order in it has been answered")
        advance_orders(transaction, self.snapshot)

    def _send(self, message: Message, batch: Batch) -> bool:
        """Returns whether any message is still pending."""
        last: list[Report] = []
        if message.kind == "cancel":
            self._record(self.broker.cancel(batch))
        elif type(self.broker) is PaperBroker:
            # Nothing leaves, so its fills can wait for the transaction that ends the delivery.
            last = [report for reports in self.broker.submit(batch) for report in reports]
        else:
            for reports in self.broker.submit(batch):
                if self._record(reports):
                    return True
        with self._write() as transaction:
            if last:
                record_reports(transaction, self.portfolio, last)
            close_message(transaction, message, "delivered")
            self._acknowledge(transaction, message)
            self._is_over = advance_orders(transaction, self.snapshot)
            return bool(pending_messages(transaction.connection, self.portfolio.id))

    def _record(self, reports: Sequence[Report]) -> bool:
        """Returns whether the portfolio has been paused meanwhile."""
        with self._write() as transaction:
            record_reports(transaction, self.portfolio, reports)
            return is_paused(transaction.connection, self.portfolio.id)

    def _acknowledge(self, transaction: Transaction, message: Message) -> None:
        """A broker that took the message without a word on an order has that order too."""
        sent = find_orders_to_change(transaction, message.portfolio_id, message.order_ids)
        silent = [order for order in sent.values() if order.status is OrderStatus.QUEUED]
        move_orders(transaction, silent, OrderStatus.WORKING)

    def _expire_lost(self, transaction: Transaction) -> None:
        """End orders of dropped messages, now that the broker has said that it lacks them."""
        connection = transaction.connection
        waiting = {n for m in pending_messages(connection, self.portfolio.id) for n in m.order_ids}
        lost = [
            order
            for order in queued_orders(connection, self.portfolio.id)
            if order.client_order_id not in waiting
        ]
        move_orders(transaction, lost, OrderStatus.EXPIRED, "never reached the broker")

    def _batch(self, transaction: Transaction, message: Message) -> tuple[Batch, bool]:
        """Also whether the broker has nothing left to hear."""
        connection = transaction.connection
        decision = decision_to_change(transaction, message.decision_id)
        tracked = find_orders_to_change(transaction, message.portfolio_id, message.order_ids)
        orders = [tracked[name] for name in message.order_ids]
        awaited = OrderStatus.QUEUED if message.kind == "orders" else OrderStatus.CANCELLING
        unanswered = [order for order in orders if order.status is awaited]
        before = message.sequence - 1
        earlier = messages_of(connection, decision.id)[:before] if before else []
        first = message.kind == "orders" and not any(other.attempts for other in earlier)
        changes = weight_changes(connection, decision.id) if first else []
        name = self.portfolio.name
        batch = Batch(
            id=stable_id(decision.day, name, decision.attempt, message.sequence),
            portfolio=name,
            day=decision.day,
            sequence=message.sequence,
            created_at=message.created_at,
            # A broker that takes orders one by one might accept on a retry what it had refused.
            orders=[
                self._ticket(o, decision) for o in (unanswered if self.broker.can_poll else orders)
            ],
            weights=list(starmap(WeightChange, changes)),
            turnover=decision.turnover,
            notes=decision.details["notes"],
            retry=message.attempts > 0,
            currency=decision.mandate.currency and major_unit(decision.mandate.currency),
        )
        return batch, bool(orders) and not unanswered

    def _ticket(self, order: TrackedOrder, decision: Decision) -> Order:
        """Under the broker's name, and priced in the unit in which the instrument is quoted."""
        symbol, units = order.symbol, decision.units
        if units and order.replaces and symbol not in decision.mandate.symbols:
            # It was planned again under a new ticker.
            units = factors_into(decision.mandate.currency, self.snapshot.panel, [symbol])
        sent = order.as_sent()
        if name := decision.broker_names.get(symbol):
            sent = replace(sent, symbol=name)
        if factor := units.get(symbol):
            limit = sent.limit_price and sent.limit_price / factor
            return replace(sent, price=sent.price / factor, limit_price=limit)
        return sent

    @contextmanager
    def _write(self) -> Iterator[Transaction]:
        earlier, self._committed, self._is_over = self._committed, None, False
        with self.service.database.write(self.service.actor, self.portfolio.id) as transaction:
            if earlier:
                transaction.follow(earlier)
            yield transaction
        self._committed = transaction
