"""A portfolio's orders as a reader of FIX reports needs them: with their markets and fills."""

from collections.abc import Collection

from sqlalchemy import Connection

from minvar.brokers.fix_reports import KnownOrder
from minvar.decision.snapshot import Snapshot
from minvar.marketdata.calendar import PLAIN_WEEKS, Calendar, get_calendar
from minvar.store.orders import fills_of, find_orders
from minvar.store.outbox import sending_days
from minvar.trading.tracking import TrackedOrder


def known_orders(
    connection: Connection,
    snapshot: Snapshot,
    client_ids: Collection[str],
    broker_ids: Collection[str] = (),
) -> list[KnownOrder]:
    """Those that have one of these ids of ours, or one of these of the broker. Oldest first."""
    found = {
        order.id: order
        for column, ids in (("client_order_id", client_ids), ("broker_order_id", broker_ids))
        for order in find_orders(
            connection, snapshot.portfolio.id, filter(str.isprintable, ids), by=column
        )
    }
    fills = fills_of(connection, found.values())
    days = sending_days(connection, {order.decision_id for order in found.values()})
    named = {order.client_order_id: order for _, order in sorted(found.items())}
    return [
        KnownOrder(name, _market(snapshot, order), fills[name], order, days.get(name, order.day))
        for name, order in named.items()
    ]


def _market(snapshot: Snapshot, order: TrackedOrder) -> Calendar:
    """The instrument's exchange, if that is known, and else the portfolio's calendar."""
    panel = snapshot.panel
    symbol = panel.follow(order.symbol, order.day)
    facts = panel.instruments.get(symbol)
    name = (facts and facts.calendar) or panel.calendars.get(symbol)
    if name is None or name in PLAIN_WEEKS:
        return snapshot.calendar
    return get_calendar(name, snapshot.calendar.closure_setting)
