"""The value that a decision really traded, as a fraction of its equity.

Turnover compares target weights, and so misses the trades that undo drift. This counts the fills
that stand, at their own prices, and what open orders have yet to trade, at the price that sized
them. It is None for a decision without prices.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Double, bindparam, case, cast, func, select

from minvar.store.bulk import is_among
from minvar.store.tables import decisions, fills, orders
from minvar.trading.orders import OPEN_STATUSES


def _real(column: ColumnElement[Any]) -> ColumnElement[float]:
    return cast(column, Double)


def _filled() -> ColumnElement[float]:
    """The rule of `trading.tracking.standing`, in SQL."""
    other = fills.alias("other")
    corrected = select(other.c.id).where(
        other.c.order_id == fills.c.order_id,
        other.c.replaces.is_not(None),
        (other.c.replaces == fills.c.execution_id)
        | ((other.c.replaces == fills.c.replaces) & (other.c.id > fills.c.id)),
    )
    worth = _real(fills.c.quantity) * _real(fills.c.price)
    # Order by order: for a join, PostgreSQL may choose to read the fills of all portfolios.
    of_order = select(func.sum(worth)).where(fills.c.order_id == orders.c.id, ~corrected.exists())
    query = select(func.sum(of_order.scalar_subquery())).where(
        orders.c.decision_id == decisions.c.id
    )
    return func.coalesce(query.scalar_subquery(), 0.0)


def _on_order() -> ColumnElement[float]:
    left = (_real(orders.c.quantity) - _real(orders.c.filled)) * _real(orders.c.price)
    query = select(func.sum(left)).where(
        orders.c.portfolio_id == decisions.c.portfolio_id,
        is_among(orders.c.status, OPEN_STATUSES),
        # The sum has SQLite look through the few open orders, and not all of the decision's.
        orders.c.decision_id + 0 == decisions.c.id,
    )
    return func.coalesce(query.scalar_subquery(), 0.0)


_EQUITY = _real(decisions.c.equity)
VALUE_TRADED = case((_EQUITY > 0, (_filled() + _on_order()) / _EQUITY)).label("value_traded")
"""A column for any query of `decisions` that joins neither orders nor fills."""
_OF_ONE = select(VALUE_TRADED).select_from(decisions).where(decisions.c.id == bindparam("decision"))
_OF_SOME = select(decisions.c.id, VALUE_TRADED).where(
    decisions.c.portfolio_id == bindparam("portfolio"),
    decisions.c.id.between(bindparam("first"), bindparam("last")),
)


def value_traded(connection: Connection, decision_id: int) -> float | None:
    traded: float | None = connection.scalar(_OF_ONE, {"decision": decision_id})
    return traded


def with_value_traded(
    connection: Connection, summaries: Sequence[Mapping[str, Any]]
) -> list[dict[str, Any]]:
    """Summaries of neighbouring decisions of one portfolio, each with `value_traded` added."""
    if not summaries:
        return []
    ids = [row["id"] for row in summaries]
    span = {"portfolio": summaries[0]["portfolio_id"], "first": min(ids), "last": max(ids)}
    traded = dict(connection.execute(_OF_SOME, span).all())
    return [{**row, "value_traded": traded[row["id"]]} for row in summaries]
