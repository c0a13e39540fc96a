"""Portfolios: their names, settings and present state."""

from datetime import date
from decimal import Decimal
from typing import Any

from sqlalchemy import Connection, RowMapping, bindparam, select

from minvar.decision.snapshot import Portfolio
from minvar.errors import ConflictError, NotFoundError
from minvar.formats import listed
from minvar.store.bulk import update_row
from minvar.store.engine import asked_once
from minvar.store.tables import events, portfolios
from minvar.store.transaction import Transaction
from minvar.trading.mandate import Mandate

_BY_NAME = portfolios.select().where(portfolios.c.name == bindparam("name"))
_NAMES = select(portfolios.c.name)
_PAUSED = select(portfolios.c.paused).where(portfolios.c.id == bindparam("id"))
_REWIND = portfolios.update().where(
    portfolios.c.id == bindparam("key"), portfolios.c.actions_through > bindparam("day")
)


@asked_once
def get_portfolio(connection: Connection, name: str) -> Portfolio:
    """Raises NotFoundError, which names the portfolios that there are."""
    row = None
    if name.isprintable():
        row = connection.execute(_BY_NAME, {"name": name}).first()
    if row is None:
        known = listed(portfolio_names(connection), most=20)
        hint = f"There are: {known}." if known else "Create one with `minvar portfolio create`."
        raise NotFoundError(f"There is no portfolio named {name!r}. {hint}")
    return _portfolio(row._mapping)


def portfolio_names(connection: Connection) -> list[str]:
    return sorted(connection.scalars(_NAMES))


def names_by_id(connection: Connection) -> dict[int, str]:
    return {row.id: row.name for row in connection.execute(select(*portfolios.c["id", "name"]))}


def all_portfolios(connection: Connection) -> list[Portfolio]:
    rows = connection.execute(portfolios.select()).mappings()
    return sorted(map(_portfolio, rows), key=lambda portfolio: portfolio.name)


def with_new_settings(connection: Connection, after_event: int) -> list[Portfolio]:
    """Those that were created or updated since that event."""
    changed = select(events.c.portfolio_id).where(
        events.c.kind.in_(("portfolio_created", "portfolio_updated")), events.c.id > after_event
    )
    rows = connection.execute(portfolios.select().where(portfolios.c.id.in_(changed)))
    return list(map(_portfolio, rows.mappings()))


def add_portfolio(transaction: Transaction, name: str, mandate: Mandate) -> Portfolio:
    """Insert it with its event, running and without cash."""
    if transaction.connection.execute(_BY_NAME, {"name": name}).first():
        raise ConflictError(
            f"A portfolio named {name!r} exists. Change it with `minvar portfolio update`."
        )
    settings = mandate.model_dump(mode="json")
    row = {"name": name, "created_at": transaction.now, "settings": settings}
    (stored,) = transaction.append(portfolios, [row | {"paused": False, "cash": Decimal(0)}])
    payload = {"name": name, "settings": settings}
    transaction.record("portfolio_created", payload, portfolio_id=stored["id"])
    return get_portfolio(transaction.connection, name)


def set_portfolio(transaction: Transaction, portfolio_id: int, **values: Any) -> None:
    """Update columns of present state. The caller records an event if one is due."""
    update_row(transaction.connection, portfolios, portfolio_id, values)


def updated_since_approval(connection: Connection, portfolio_id: int) -> bool:
    """Whether its settings have changed since a rebalance was last approved."""
    query = select(events.c.kind).where(
        events.c.portfolio_id == portfolio_id,
        events.c.kind.in_(("portfolio_updated", "rebalance_approved")),
    )
    last: str | None = connection.scalar(query.order_by(events.c.id.desc()).limit(1))
    return last == "portfolio_updated"


def is_paused(connection: Connection, portfolio_id: int) -> bool:
    return bool(connection.scalar(_PAUSED, {"id": portfolio_id}))


def set_paused(transaction: Transaction, portfolio_id: int, paused: bool, reason: str) -> None:
    """With an event, unless the portfolio is in that state already."""
    if is_paused(transaction.connection, portfolio_id) != paused:
        set_portfolio(transaction, portfolio_id, paused=paused)
        kind = "portfolio_paused" if paused else "portfolio_resumed"
        transaction.record(kind, {"reason": reason}, portfolio_id=portfolio_id)


def rewind_actions(transaction: Transaction, portfolio_id: int, day: date) -> None:
    """Have splits and dividends after `day` looked at again."""
    transaction.connection.execute(
        _REWIND, {"key": portfolio_id, "day": day, "actions_through": day}
    )


def _portfolio(row: RowMapping) -> Portfolio:
    values = dict(row)
    return Portfolio(mandate=Mandate.from_stored(values.pop("settings")), **values)
