"""Orders whose fate is unknown. They hold up the next rebalance, which could trade them again.

Such an order belongs to a rebalance that has ended, and the broker has said neither that it filled
nor that it never will. Its fills or its status settle it, as do a statement and a person's word.
"""

from collections.abc import Sequence
from datetime import date
from shlex import quote

from sqlalchemy import Connection

from minvar.brokers.registry import broker_class
from minvar.decision.snapshot import Snapshot
from minvar.errors import ConflictError
from minvar.formats import counted, name_some
from minvar.store.decisions import get_decision
from minvar.store.ledger import last_import
from minvar.store.orders import last_filled_decision, move_orders, open_orders, unreported_orders
from minvar.store.outbox import close_message, pending_messages, sending_days
from minvar.store.transaction import Transaction
from minvar.trading.orders import OrderStatus
from minvar.trading.states import EXECUTING
from minvar.trading.tracking import TrackedOrder


def unconfirmed_orders(connection: Connection, snapshot: Snapshot) -> list[TrackedOrder]:
    """Whatever the mandate makes of them."""
    portfolio_id = snapshot.portfolio.id
    found = [order for order in open_orders(connection, portfolio_id) if order.is_sent]
    if lapsed := unreported_orders(connection, portfolio_id):
        found += _not_overtaken(connection, portfolio_id, lapsed)
    under_way = snapshot.in_flight.id if snapshot.in_flight else None
    return [order for order in found if order.decision_id != under_way]


def why_unconfirmed(connection: Connection, snapshot: Snapshot) -> str | None:
    """Why the books may lack fills, with the ways out. None if the mandate does not care."""
    if snapshot.mandate.unreported_orders != "wait":
        return None
    if not (orders := unconfirmed_orders(connection, snapshot)):
        return None
    name = quote(snapshot.portfolio.name)
    ask = (
        f"`minvar run {name}` asks the broker again. If it cannot tell, report"
        if broker_class(snapshot.mandate.broker).can_poll
        else "Report"
    )
    return (
        f"the fate of {counted(len(orders), 'order')} ({name_some({o.symbol for o in orders})}) is "
        f"unknown, and the next rebalance waits so as not to trade twice. {ask} the fills with "
        f"`minvar fills import {name} FILE`, or import a statement from after the close of "
        f"{_last_session(connection, snapshot, orders)} with `minvar positions import {name} FILE`."
        f" If nothing more has filled or can fill, say so with `minvar cancel {name} --confirm`."
    )


def settle_by_word(transaction: Transaction, snapshot: Snapshot) -> int:
    """End them, and the recalled orders of a rebalance under way. Returns how many."""
    connection = transaction.connection
    orders = {order.id: order for order in unconfirmed_orders(connection, snapshot)}
    for order in open_orders(connection, snapshot.portfolio.id):
        if order.status is OrderStatus.CANCELLING:
            orders[order.id] = order
    _end(transaction, snapshot, list(orders.values()), "cancellation confirmed by hand")
    return len(orders)


def settle_by_statement(transaction: Transaction, snapshot: Snapshot, day: date) -> None:
    """End them, as positions are about to be imported for `day`.

    Raises if an order could trade after the statement, or might have and is still open.
    """
    connection, name = transaction.connection, quote(snapshot.portfolio.name)
    refusal = f"{snapshot.portfolio.name} has open orders, whose fills could be counted twice."
    if snapshot.latest and snapshot.latest.status in EXECUTING:
        raise ConflictError(
            f"{refusal} Import their fills, or end them with `minvar cancel {name}`, first."
        )
    if not (orders := unconfirmed_orders(connection, snapshot)):
        return
    session = _last_session(connection, snapshot, orders)
    if session <= min(day, snapshot.today):
        _end(transaction, snapshot, orders, f"settled by the statement of {day}")
    elif any(order.status.is_open for order in orders):
        raise ConflictError(
            f"{refusal} Import a statement from after the close of {session}. If nothing more has "
            f"filled or can fill, first say so with `minvar cancel {name} --confirm`."
        )


def _not_overtaken(
    connection: Connection, portfolio_id: int, lapsed: Sequence[TrackedOrder]
) -> list[TrackedOrder]:
    """Where nothing waited for them, a later statement or rebalance may have been reported."""
    reported = last_filled_decision(connection, portfolio_id)
    recent = [order for order in lapsed if order.decision_id >= reported]
    import_id, import_day = last_import(connection, portfolio_id)
    decisions = {order.decision_id for order in recent} if import_id else ()
    earlier = [n for n in decisions if get_decision(connection, n).ledger_id < import_id]
    sent_on = sending_days(connection, earlier)
    return [o for o in recent if sent_on.get(o.client_order_id, date.max) >= import_day]


def _last_session(
    connection: Connection, snapshot: Snapshot, orders: Sequence[TrackedOrder]
) -> date:
    """They are day orders, good for the session after they were sent."""
    sent_on = sending_days(connection, (order.decision_id for order in orders))
    return snapshot.calendar.after(max(sent_on.get(o.client_order_id, o.day) for o in orders))


def _end(
    transaction: Transaction, snapshot: Snapshot, orders: Sequence[TrackedOrder], reason: str
) -> None:
    """Also drops the requests to cancel them, which a broker that is gone would never take."""
    move_orders(transaction, orders, OrderStatus.CANCELLED, reason)
    still_open = {
        o.client_order_id for o in open_orders(transaction.connection, snapshot.portfolio.id)
    }
    for message in pending_messages(transaction.connection, snapshot.portfolio.id):
        if message.kind == "cancel" and still_open.isdisjoint(message.order_ids):
            close_message(transaction, message, "dropped", reason)
