"""Present state and the history that it must agree with, as streams of plain values."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, NamedTuple

from sqlalchemy import Connection, Integer, bindparam, func, select

from minvar.store.audit.rows import AnyRow, raw, stream
from minvar.store.tables import (
    decisions,
    events,
    fills,
    ledger,
    orders,
    outbox,
    portfolios,
    positions,
)
from minvar.trading.account import EntryKind

Rows = Sequence[AnyRow]


class DecisionState(NamedTuple):
    decision: AnyRow
    events: Rows
    messages: Rows
    orders: Rows
    fills: Rows
    """In the order of arrival."""


def decision_states(connection: Connection, portfolio_id: int) -> Iterator[DecisionState]:
    """One decision at a time, with everything about it that can change."""
    wanted = bindparam("wanted", type_=Integer)
    of_order = ("id", "client_order_id", "symbol", "side", "status", "filled", "reason")
    of_fill = ("order_id", "execution_id", "trade_date", "quantity", "price", "fee", "replaces")
    parts = (
        raw(connection, *events.c["kind", "payload"])
        .where(events.c.decision_id == wanted)
        .order_by(events.c.id),
        raw(connection, *outbox.c["id", "status"]).where(outbox.c.decision_id == wanted),
        raw(connection, *orders.c[of_order]).where(orders.c.decision_id == wanted),
        raw(connection, *fills.c[of_fill])
        .join_from(fills, orders)
        .where(orders.c.decision_id == wanted)
        .order_by(fills.c.id),
    )
    query = raw(connection, *decisions.c["id", "day", "status", "reason"]).order_by(decisions.c.id)
    for decision in stream(connection, query.where(decisions.c.portfolio_id == portfolio_id)):
        found = (connection.execute(part, {"wanted": decision.id}).all() for part in parts)
        yield DecisionState(decision, *found)


def portfolio_states(connection: Connection) -> Rows:
    query = raw(connection, *portfolios.c["id", "name", "settings", "paused", "cash"])
    return connection.execute(query.order_by(portfolios.c.id)).all()


def last_event(connection: Connection, portfolio_id: int, *kinds: str) -> AnyRow | None:
    query = select(events.c.kind, events.c.payload).order_by(events.c.id.desc()).limit(1)
    query = query.where(events.c.portfolio_id == portfolio_id, events.c.kind.in_(kinds))
    return connection.execute(query).first()


def stored_positions(connection: Connection, portfolio_id: int) -> dict[Any, Any]:
    query = raw(connection, *positions.c["symbol", "shares"])
    rows = connection.execute(query.where(positions.c.portfolio_id == portfolio_id))
    return {row.symbol: row.shares for row in rows}


def ownerless_positions(connection: Connection) -> Rows:
    query = raw(connection, *positions.c["portfolio_id", "symbol"])
    strays = query.where(positions.c.portfolio_id.not_in(select(portfolios.c.id)))
    return connection.execute(strays).all()


def ledger_lines(connection: Connection, portfolio_id: int) -> Iterator[AnyRow]:
    query = raw(connection, *ledger.c["kind", "day", "symbol", "shares", "cash"])
    query = query.where(ledger.c.portfolio_id == portfolio_id)
    return stream(connection, query.order_by(ledger.c.id))


def imported_through(connection: Connection, portfolio_id: int) -> date:
    """The last day for which imported positions may stand in for fills."""
    first = select(func.min(decisions.c.ledger_id)).where(decisions.c.portfolio_id == portfolio_id)
    query = select(func.max(ledger.c.day)).where(
        ledger.c.portfolio_id == portfolio_id,
        ledger.c.kind == EntryKind.IMPORT,
        ledger.c.id > first.scalar_subquery(),
    )
    return connection.scalar(query) or date.min
