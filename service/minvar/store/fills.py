"""The executions of orders."""

from collections.abc import Iterable, Sequence
from operator import itemgetter

from sqlalchemy import Connection, bindparam

from minvar.store.bulk import fields_of, in_parts
from minvar.store.tables import fills
from minvar.store.transaction import Transaction
from minvar.trading.orders import Fill
from minvar.trading.tracked import TrackedOrder

_FILL_FIELDS = ("execution_id", "trade_date", "quantity", "price", "fee", "replaces")
_FILLS = fills.select().where(fills.c.order_id.in_(bindparam("ids", expanding=True)))


def fills_of(connection: Connection, traded: Iterable[TrackedOrder]) -> dict[str, list[Fill]]:
    """Each order's fills as they arrived, under its client order id."""
    names = {order.id: order.client_order_id for order in traded}
    found: dict[str, list[Fill]] = {name: [] for name in names.values()}
    for part in in_parts(names):
        for row in sorted(
            connection.execute(_FILLS, {"ids": part}).mappings(), key=itemgetter("id")
        ):
            name = names[row["order_id"]]
            found[name].append(Fill(name, **{field: row[field] for field in _FILL_FIELDS}))
    return found


def add_fills(transaction: Transaction, new: Sequence[tuple[TrackedOrder, Fill]]) -> None:
    columns = fields_of([fill for _, fill in new], _FILL_FIELDS)
    transaction.append_columns(fills, columns | {"order_id": [order.id for order, _ in new]})
