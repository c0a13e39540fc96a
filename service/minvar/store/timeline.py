"""A portfolio's past in bulk, as floats: for charts and measures, never for sizing orders."""

from collections.abc import Iterable
from datetime import date

from sqlalchemy import ColumnElement, Connection, Double, cast, func, literal, select

from minvar.store.tables import decisions, ledger, weights
from minvar.trading.account import CHARGE_KINDS
from minvar.trading.states import ADOPTED

Dated = tuple[date, str, float]
"""A day, a symbol or CASH or a kind of entry, and an amount."""

CASH = ""
"""Stands where a symbol would, for an amount of cash."""


def share_changes(
    connection: Connection, portfolio_id: int, after: date, after_id: int
) -> Iterable[Dated]:
    """Each ledger entry's shares, for those later than both the day and the id."""
    query = select(ledger.c.day, ledger.c.symbol, cast(ledger.c.shares, Double))
    query = query.where(*_later_entries(portfolio_id, after, after_id))
    return connection.execute(query.where(ledger.c.symbol.is_not(None)))


def cash_changes(
    connection: Connection, portfolio_id: int, after: date, after_id: int
) -> Iterable[Dated]:
    """Each day's net cash, over the entries later than both the day and the id."""
    query = select(ledger.c.day, literal(CASH), func.sum(cast(ledger.c.cash, Double)))
    query = query.where(*_later_entries(portfolio_id, after, after_id))
    return connection.execute(query.group_by(ledger.c.day))


def charges(
    connection: Connection, portfolio_id: int, after: date, after_id: int
) -> Iterable[Dated]:
    """Each day's fees, interest and tax, by kind, over the same entries. A cost is negative."""
    query = select(ledger.c.day, ledger.c.kind, func.sum(cast(ledger.c.cash, Double)))
    query = query.where(*_later_entries(portfolio_id, after, after_id))
    query = query.where(ledger.c.kind.in_(CHARGE_KINDS))
    return connection.execute(query.group_by(ledger.c.day, ledger.c.kind))


def adopted_targets(connection: Connection, portfolio_id: int, since: date) -> Iterable[Dated]:
    """The target weights of each adopted decision from `since` on."""
    query = select(decisions.c.day, weights.c.symbol, weights.c.target_weight)
    query = query.join_from(decisions, weights).where(decisions.c.portfolio_id == portfolio_id)
    query = query.where(decisions.c.day >= since, decisions.c.status.in_(ADOPTED))
    return connection.execute(query)


def _later_entries(portfolio_id: int, day: date, entry_id: int) -> list[ColumnElement[bool]]:
    # The sum keeps SQLite from choosing the index on ids, and reading all history.
    return [ledger.c.portfolio_id == portfolio_id, ledger.c.day > day, ledger.c.id + 0 > entry_id]
