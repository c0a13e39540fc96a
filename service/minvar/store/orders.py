"""Orders, their changes of state and their fills."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import date
from decimal import Decimal
from itertools import starmap
from operator import attrgetter, itemgetter
from typing import Any

from sqlalchemy import ColumnElement, Connection, bindparam, func, select

from minvar.formats import decimal_text
from minvar.store.bulk import BulkQuery, fields_of, in_parts, is_among, update_columns
from minvar.store.engine import asked_once
from minvar.store.tables import fills, orders
from minvar.store.transaction import Transaction
from minvar.trading.orders import OPEN_STATUSES, Fill, Order, OrderStatus, Side
from minvar.trading.tracking import PROGRESS, UNREPORTED, TrackedOrder

_EVENTS = {
    OrderStatus.PLANNED: "orders_held_back",
    OrderStatus.WORKING: "orders_acknowledged",
    OrderStatus.CANCELLING: "orders_recalled",
}
_FEW = 10
_FILL_FIELDS = ("execution_id", "trade_date", "quantity", "price", "fee", "replaces")


def _orders_where(*conditions: ColumnElement[bool]) -> BulkQuery:
    sides, statuses = {s.value: s for s in Side}, {s.value: s for s in OrderStatus}
    query = orders.select().where(*conditions)
    return BulkQuery(query, side=sides.__getitem__, status=statuses.__getitem__)


# Built once: making a statement costs several times as much as running it.
_OF_DECISION = orders.c.decision_id == bindparam("decision")
_OF_PORTFOLIO = orders.c.portfolio_id == bindparam("portfolio")
_IS_OPEN = _OF_PORTFOLIO & is_among(orders.c.status, OPEN_STATUSES)
_ORDERS = _orders_where(_OF_DECISION)
_PROPOSED = BulkQuery(
    select(*orders.c["symbol", "side", "quantity"]).where(_OF_DECISION, orders.c.replaces.is_(None))
)
_OPEN_ORDERS = _orders_where(_IS_OPEN)
_QUEUED_ORDERS = _orders_where(_OF_PORTFOLIO, orders.c.status == OrderStatus.QUEUED)
_UNREPORTED_ORDERS = _orders_where(
    _OF_PORTFOLIO, orders.c.status == OrderStatus.EXPIRED, orders.c.reason.like(f"{UNREPORTED}%")
)
_LAST_FILLED = select(func.max(orders.c.decision_id)).where(
    _OF_PORTFOLIO, orders.c.status == OrderStatus.FILLED
)
_OPEN_STATES = (
    select(orders.c.decision_id, orders.c.status, func.count())
    .where(_IS_OPEN)
    .group_by(orders.c.decision_id, orders.c.status)
)
_COUNTS = select(orders.c.status, func.count()).where(_OF_DECISION).group_by(orders.c.status)
_NAMED = {
    name: _orders_where(orders.c[name].in_(bindparam("ids", expanding=True)))
    for name in ("client_order_id", "broker_order_id")
}
_FILLS_BETWEEN = fills.select().where(
    fills.c.order_id.between(bindparam("first"), bindparam("last"))
)
_FILLS = fills.select().where(fills.c.order_id.in_(bindparam("ids", expanding=True)))


def orders_of(connection: Connection, decision_id: int) -> list[TrackedOrder]:
    """In the order of sending."""
    return _select(connection, _ORDERS, decision=decision_id)


def proposed_shares(connection: Connection, decision_id: int) -> dict[str, Decimal]:
    """By symbol, the signed shares of the orders that the decision itself made."""
    shares: dict[str, Decimal] = defaultdict(Decimal)
    for symbol, side, quantity in _PROPOSED.rows(connection, decision=decision_id):
        shares[symbol] += Side(side).sign * quantity
    return shares


def open_orders(connection: Connection, portfolio_id: int) -> list[TrackedOrder]:
    """Those that may still trade, across all of the portfolio's decisions."""
    return sorted(starmap(TrackedOrder, _open_rows(connection, portfolio_id)), key=attrgetter("id"))


def queued_orders(connection: Connection, portfolio_id: int) -> list[TrackedOrder]:
    return _select(connection, _QUEUED_ORDERS, portfolio=portfolio_id)


def unreported_orders(connection: Connection, portfolio_id: int) -> list[TrackedOrder]:
    """Those given up without a word from the broker, across all of the portfolio's decisions."""
    return _select(connection, _UNREPORTED_ORDERS, portfolio=portfolio_id)


def last_filled_decision(connection: Connection, portfolio_id: int) -> int:
    """The id of the newest decision of which an order has filled, or 0."""
    return connection.scalar(_LAST_FILLED, {"portfolio": portfolio_id}) or 0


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
    """The portfolio's orders with these ids. `by` may also be broker_order_id."""
    found = [o for part in in_parts(set(ids)) for o in _select(connection, _NAMED[by], ids=part)]
    return sorted((o for o in found if o.portfolio_id == portfolio_id), key=lambda o: o.id)


def orders_to_change(transaction: Transaction, decision_id: int) -> list[TrackedOrder]:
    """Like `orders_of`, but read only once. Save whatever is changed in them."""
    return list(_known(transaction, decision_id).values())


def find_orders_to_change(
    transaction: Transaction, portfolio_id: int, ids: Iterable[str]
) -> dict[str, TrackedOrder]:
    """Like `find_orders`, but reads only those that the transaction does not know."""
    wanted = set(ids)
    found = [known[n] for known in transaction.orders.values() for n in known.keys() & wanted]
    wanted.difference_update(order.client_order_id for order in found)
    found += find_orders(transaction.connection, portfolio_id, wanted)
    found.sort(key=attrgetter("id"))
    return {order.client_order_id: order for order in found if order.portfolio_id == portfolio_id}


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
    known = _known(transaction, decision_id)
    columns = fields_of(new, Order.__dataclass_fields__)
    for name in ("quantity", "price", "limit_price"):
        # Spelled as they would be read back, so that a first attempt and a retry say the same.
        columns[name] = [None if n is None else Decimal(decimal_text(n)) for n in columns[name]]
    stored = transaction.append_columns(
        orders,
        columns,
        portfolio_id=portfolio_id,
        decision_id=decision_id,
        day=day,
        replaces=replaces,
        status=OrderStatus.PLANNED,
        filled=Decimal(0),
        reason="",
        broker_order_id=None,
    )
    added = list(map(TrackedOrder, *(stored[name] for name in TrackedOrder.__dataclass_fields__)))
    known.update((order.client_order_id, order) for order in added)
    return added


def move_orders(
    transaction: Transaction, moved: Sequence[TrackedOrder], status: OrderStatus, reason: str = ""
) -> None:
    """Give the orders this status and reason, and save them."""
    for order in moved:
        order.status, order.reason = status, reason
    save_orders(transaction, moved)


def save_orders(transaction: Transaction, changed: Sequence[TrackedOrder]) -> None:
    """Write the present state of these orders, with an event for each status and reason."""
    if not changed:
        return
    state = fields_of(changed, PROGRESS)
    update_columns(transaction.connection, orders, [order.id for order in changed], state)
    groups = defaultdict(list)
    for order in changed:
        known = transaction.orders.get(order.decision_id)
        if known and known[order.client_order_id] is not order:
            # It was read apart from the others, whose copy of it is now out of date.
            del transaction.orders[order.decision_id]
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
    if len(names) > _FEW and max(names) - min(names) < _FEW * len(names):
        # A statement that names many orders is planned anew each time.
        results = [connection.execute(_FILLS_BETWEEN, {"first": min(names), "last": max(names)})]
    else:
        results = [connection.execute(_FILLS, {"ids": part}) for part in in_parts(names)]
    for row in sorted((row for some in results for row in some.mappings()), key=itemgetter("id")):
        if name := names.get(row["order_id"]):
            found[name].append(Fill(name, **{field: row[field] for field in _FILL_FIELDS}))
    return found


def add_fills(transaction: Transaction, new: Sequence[tuple[TrackedOrder, Fill]]) -> None:
    """Insert fills. The caller saves the orders and books the ledger entries."""
    columns = fields_of([fill for _, fill in new], _FILL_FIELDS)
    transaction.append_columns(fills, columns | {"order_id": [order.id for order, _ in new]})


@asked_once
def _open_rows(connection: Connection, portfolio_id: int) -> list[tuple[Any, ...]]:
    return list(_OPEN_ORDERS.rows(connection, portfolio=portfolio_id))


def _known(transaction: Transaction, decision_id: int) -> dict[str, TrackedOrder]:
    if decision_id not in transaction.orders:
        found = orders_of(transaction.connection, decision_id)
        transaction.orders[decision_id] = {order.client_order_id: order for order in found}
    return transaction.orders[decision_id]


def _select(connection: Connection, query: BulkQuery, **values: Any) -> list[TrackedOrder]:
    return sorted(starmap(TrackedOrder, query.rows(connection, **values)), key=attrgetter("id"))
