"""A portfolio's past in bulk, as floats: for charts and measures, never for sizing orders."""

from collections.abc import Sequence
from datetime import date

from sqlalchemy import ColumnElement, Connection, Double, cast, func, select

from minvar.store.tables import decisions, ledger, weights
from minvar.trading.states import ADOPTED

Dated = tuple[date, str, float]
"""A day, a symbol and an amount."""


def share_changes(
    connection: Connection, portfolio_id: int, *, after: date, after_id: int
) -> Sequence[Dated]:
    query = select(ledger.c.day, ledger.c.symbol, cast(ledger.c.shares, Double))
    query = query.where(*_later_entries(portfolio_id, after, after_id), ledger.c.symbol != "")
    return connection.execute(query).tuples().all()


def cash_changes(
    connection: Connection, portfolio_id: int, *, after: date, after_id: int
) -> Sequence[tuple[date, float]]:
    query = select(ledger.c.day, func.sum(cast(ledger.c.cash, Double))).group_by(ledger.c.day)
    return (
        connection.execute(query.where(*_later_entries(portfolio_id, after, after_id)))
        .tuples()
        .all()
    )


def adopted_targets(connection: Connection, portfolio_id: int, since: date) -> Sequence[Dated]:
    query = select(decisions.c.day, weights.c.symbol, weights.c.target_weight).join_from(
        decisions, weights
    )
    query = query.where(decisions.c.portfolio_id == portfolio_id, decisions.c.day >= since)
    return connection.execute(query.where(decisions.c.status.in_(ADOPTED))).tuples().all()


def _later_entries(portfolio_id: int, day: date, entry_id: int) -> list[ColumnElement[bool]]:
    # The sum keeps SQLite from choosing the index on ids, and reading all history.
    return [ledger.c.portfolio_id == portfolio_id, ledger.c.day > day, ledger.c.id + 0 > entry_id]
