"""Finding the decision that a person means."""

from datetime import date

from sqlalchemy import Connection

from minvar.errors import NotFoundError
from minvar.store.decisions import Decision, get_decision, latest_decision
from minvar.store.portfolios import get_portfolio


def find_decision(
    connection: Connection, name: str, day: date | None = None, decision_id: int | None = None
) -> Decision:
    """The one with that id, else the last attempt on `day`, else the newest."""
    portfolio = get_portfolio(connection, name)
    if decision_id is not None:
        decision = get_decision(connection, decision_id)
        if decision.portfolio_id != portfolio.id:
            raise NotFoundError(f"{name} has no decision {decision_id}.")
        return decision
    found = latest_decision(connection, portfolio.id, through=day)
    if found and day in (None, found.day):
        return found
    if day is None:
        raise NotFoundError(f"{name} has made no decision yet. `minvar run` makes one.")
    before = f" The one before is of {found.day}." if found else ""
    raise NotFoundError(f"{name} made no decision on {day}.{before} `minvar history` lists them.")
