"""Orders and their fills."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from decimal import Decimal
from operator import attrgetter, itemgetter
from typing import Any

from sqlalchemy import Connection, Executable, bindparam, func, select

from minvar.store.bulk import update_rows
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


# Built once: making a statement costs several times as much as running it.
_OF_DECISION = orders.c.decision_id == bindparam("decision")
_IS_OPEN = (orders.c.portfolio_id == bindparam("portfolio")) & orders.c.status.in_(OPEN_STATUSES)
_ORDERS = orders.select().where(_OF_DECISION)
_OPEN_ORDERS = orders.select().where(_IS_OPEN)
_QUEUED_ORDERS = orders.select().where(
    orders.c.portfolio_id == bindparam("portfolio"), orders.c.status == OrderStatus.QUEUED
)
_OPEN_STATES = select(orders.c.decision_id, orders.c.status, func.count()).where(_IS_OPEN)
_OPEN_STATES = _OPEN_STATES.group_by(orders.c.decision_id, orders.c.status)
_COUNTS = select(orders.c.status, func.count()).where(_OF_DECISION).group_by(orders.c.status)
_NAMED = {
    name: orders.select().where(orders.c[name].in_(bindparam("ids", expanding=True)))
    for name in ("client_order_id", "broker_order_id")
}
_FILLS = fills.select().where(fills.c.order_id.in_(bindparam("ids", expanding=True)))
_SIDES = {side.value: side for side in Side}
_STATUSES = {status.value: status for status in OrderStatus}


def orders_of(connection: Connection, decision_id: int) -> list[TrackedOrder]:
    """In the order of sending."""
    return _select(connection, _ORDERS, decision=decision_id)


def open_orders(connection: Connection, portfolio_id: int) -> list[TrackedOrder]:
    return _select(connection, _OPEN_ORDERS, portfolio=portfolio_id)


def queued_orders(connection: Connection, portfolio_id: int) -> list[TrackedOrder]:
    return _select(connection, _QUEUED_ORDERS, portfolio=portfolio_id)


def count_open_orders(connection: Connection, portfolio_id: int) -> dict[tuple[int, str], int]:
    """By decision id and status."""
    rows = connection.execute(_OPEN_STATES, {"portfolio": portfolio_id})
    return {(decision_id, status): count for decision_id, status, count in rows}


def count_orders(connection: Connection, decision_id: int) -> Counter[OrderStatus]:
    rows = connection.execute(_COUNTS, {"decision": decision_id})
    return Counter({OrderStatus(status): count for status, count in rows})


def find_orders(
    connection: Connection, portfolio_id: int, ids: Iterable[str], by: str = "client_order_id"
) -> list[TrackedOrder]:
    found = [o for part in _parts(set(ids)) for o in _select(connection, _NAMED[by], ids=part)]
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
    fields = ("id", "status", "filled", "reason", "broker_order_id")
    rows = [{name: getattr(order, name) for name in fields} for order in changed]
    update_rows(transaction.connection, orders, rows)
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
        for row in sorted(
            connection.execute(_FILLS, {"ids": part}).mappings(), key=itemgetter("id")
        ):
            name = names[row["order_id"]]
            found[name].append(Fill(name, **{field: row[field] for field in _FILL_FIELDS}))
    return found


def add_fills(transaction: Transaction, new: Sequence[tuple[TrackedOrder, Fill]]) -> None:
    rows = [
        {"order_id": order.id} | {field: getattr(fill, field) for field in _FILL_FIELDS}
        for order, fill in new
    ]
    transaction.append(fills, rows)


def _select(connection: Connection, query: Executable, **values: Any) -> list[TrackedOrder]:
    found = [TrackedOrder(*row) for row in connection.execute(query, values).all()]
    for order in found:
        order.side, order.status = _SIDES[order.side], _STATUSES[order.status]
    return sorted(found, key=attrgetter("id"))


def _parts(keys: Iterable[Any]) -> Iterator[list[Any]]:
    listed = list(keys)
    for start in range(0, len(listed), _PARAMETERS_PER_QUERY):
        yield listed[start : start + _PARAMETERS_PER_QUERY]
