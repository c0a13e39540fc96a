"""Orders and their fills."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, func, select

from minvar.store.tables import fills, orders
from minvar.store.transaction import Transaction
from minvar.trading.orders import OPEN_STATUSES, Fill, Order, OrderStatus, Side
from minvar.trading.tracked import TrackedOrder

_EVENTS = {
    OrderStatus.PLANNED: "orders_held_back",
    OrderStatus.WORKING: "orders_acknowledged",
    OrderStatus.CANCELLING: "orders_recalled",
}
_FILL_FIELDS = ("execution_id", "trade_date", "quantity", "price", "fee", "replaces")
_PARAMETERS_PER_QUERY = 5_000


def orders_of(connection: Connection, decision_id: int) -> list[TrackedOrder]:
    """In the order of sending."""
    return _select(connection, orders.c.decision_id == decision_id)


def open_orders(connection: Connection, portfolio_id: int) -> list[TrackedOrder]:
    is_open = orders.c.status.in_(OPEN_STATUSES)
    return _select(connection, orders.c.portfolio_id == portfolio_id, is_open)


def decisions_with_open_orders(connection: Connection, portfolio_id: int) -> set[int]:
    query = select(orders.c.decision_id).distinct().where(orders.c.status.in_(OPEN_STATUSES))
    return set(connection.scalars(query.where(orders.c.portfolio_id == portfolio_id)))


def count_orders(connection: Connection, decision_id: int) -> Counter[OrderStatus]:
    query = select(orders.c.status, func.count()).where(orders.c.decision_id == decision_id)
    rows = connection.execute(query.group_by(orders.c.status))
    return Counter({OrderStatus(status): count for status, count in rows})


def find_orders(
    connection: Connection, portfolio_id: int, ids: Iterable[str], by: str = "client_order_id"
) -> list[TrackedOrder]:
    found = [o for part in _parts(set(ids)) for o in _select(connection, orders.c[by].in_(part))]
    return sorted((o for o in found if o.portfolio_id == portfolio_id), key=lambda o: o.id)


def add_orders(
    transaction: Transaction,
    new: Sequence[Order],
    *,
    portfolio_id: int,
    decision_id: int,
    day: date,
    replaces: str | None = None,
) -> list[TrackedOrder]:
    """Insert planned orders. The caller records the event that explains them."""
    common = {
        "portfolio_id": portfolio_id,
        "decision_id": decision_id,
        "day": day,
        "replaces": replaces,
        "status": OrderStatus.PLANNED,
        "filled": Decimal(0),
        "reason": "",
        "broker_order_id": None,
    }
    stored = transaction.append(orders, [vars(order) | common for order in new])
    return [TrackedOrder(**row) for row in stored]


def move_orders(
    transaction: Transaction, moved: Sequence[TrackedOrder], status: OrderStatus, reason: str = ""
) -> None:
    for order in moved:
        order.status, order.reason = status, reason
    save_orders(transaction, moved)


def save_orders(transaction: Transaction, changed: Sequence[TrackedOrder]) -> None:
    """Write the present state of these orders, with an event for each status and reason."""
    if not changed:
        return
    fields = ("status", "filled", "reason", "broker_order_id")
    transaction.connection.execute(
        orders.update().where(orders.c.id == bindparam("key")),
        [{"key": order.id} | {name: getattr(order, name) for name in fields} for order in changed],
    )
    groups = defaultdict(list)
    for order in changed:
        groups[order.decision_id, order.status, order.reason].append(order.client_order_id)
    for (decision_id, status, reason), ids in groups.items():
        transaction.record(
            _EVENTS.get(status, f"orders_{status}"),
            {"status": status, "reason": reason, "client_order_ids": ids},
            portfolio_id=changed[0].portfolio_id,
            decision_id=decision_id,
        )


def fills_of(connection: Connection, traded: Iterable[TrackedOrder]) -> dict[str, list[Fill]]:
    """Each order's fills as they arrived, under its client order id."""
    names = {order.id: order.client_order_id for order in traded}
    found: dict[str, list[Fill]] = {name: [] for name in names.values()}
    for part in _parts(names):
        query = fills.select().where(fills.c.order_id.in_(part)).order_by(fills.c.id)
        for row in connection.execute(query).mappings():
            name = names[row["order_id"]]
            found[name].append(Fill(name, **{field: row[field] for field in _FILL_FIELDS}))
    return found


def add_fills(transaction: Transaction, new: Sequence[tuple[TrackedOrder, Fill]]) -> None:
    rows = [
        {"order_id": order.id} | {field: getattr(fill, field) for field in _FILL_FIELDS}
        for order, fill in new
    ]
    transaction.append(fills, rows)


def _select(connection: Connection, *conditions: ColumnElement[bool]) -> list[TrackedOrder]:
    found = [TrackedOrder(*row) for row in connection.execute(orders.select().where(*conditions))]
    for order in found:
        order.side, order.status = Side(order.side), OrderStatus(order.status)
    return sorted(found, key=lambda order: order.id)


def _parts(keys: Iterable[Any]) -> Iterator[list[Any]]:
    listed = list(keys)
    for start in range(0, len(listed), _PARAMETERS_PER_QUERY):
        yield listed[start : start + _PARAMETERS_PER_QUERY]
