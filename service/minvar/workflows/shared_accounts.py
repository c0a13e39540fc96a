"""One account, one portfolio: two would each take the other's shares for a gap, and trade them."""

from shlex import quote

from sqlalchemy import Connection

from minvar.decision.inputs import managed_part
from minvar.decision.snapshot import Portfolio, Snapshot
from minvar.errors import ConflictError, MinvarError
from minvar.store.events import get_mark, set_mark
from minvar.store.ledger import load_account
from minvar.store.portfolios import all_portfolios, get_portfolio, portfolio_names
from minvar.trading.mandate import Mandate
from minvar.workflows.service import Service, open_broker

_MARK = "accounts"


def require_free_account(service: Service, name: str, mandate: Mandate) -> None:
    """For a portfolio that is new, or changes its broker. Call it outside any transaction.

    A broker that cannot be reached refuses nothing here: the run asks again.
    """
    if mandate.broker == "paper":
        return
    with service.database.read() as connection:
        others = [
            p for p in all_portfolios(connection) if p.name != name and _trades(connection, p)
        ]
    if not others or not (account := _identity(service, name, mandate)):
        return
    for other in others:
        if _identity(service, other.name, other.mandate) == account:
            raise ConflictError(
                f"The portfolio {other.name} trades {account}, and two portfolios cannot share an "
                f"account. Give {name} an account of its own, or change {other.name} with "
                f"`minvar portfolio update {quote(other.name)}`."
            )


def require_own_account(service: Service, snapshot: Snapshot, account: str | None) -> None:
    """For a pair that exists. The older goes on for as long as the other holds nothing."""
    if account is None:
        return
    ours = snapshot.portfolio
    for other in _others_on(service, ours.name, account):
        with service.database.read() as connection:
            we_hold, it_holds = (
                bool(load_account(connection, p.id).positions) for p in (ours, other)
            )
        if it_holds or (other.id < ours.id and not we_hold):
            older = min(ours, other, key=lambda portfolio: portfolio.id)
            staying = older if we_hold == it_holds else other
            leaving = ours if staying is other else other
            raise ConflictError(
                f"{staying.name} and {leaving.name} both trade {account}, and each would take the "
                f"other's shares for its own. Take {leaving.name} off the account with `minvar "
                f"portfolio update {quote(leaving.name)} --broker paper`, which sells nothing. "
                f"Then `minvar run {quote(staying.name)}` shows what is left to settle."
            )


def _others_on(service: Service, name: str, account: str) -> list[Portfolio]:
    """Each run notes its own account, so a broker is asked only if it is new or seems the same."""
    with service.database.read() as connection:
        known = get_mark(connection, _MARK) or {}
        names = [n for n in portfolio_names(connection) if known.get(n, account) == account]
        suspects = [get_portfolio(connection, other) for other in names if other != name]
        found = {other.name: "" for other in suspects if not _trades(connection, other)}
    for other in suspects:
        its = "" if other.name in found else _identity(service, other.name, other.mandate)
        if its is not None:
            found[other.name] = its
    found[name] = account
    if not found.items() <= known.items():
        with service.database.write(service.actor) as transaction:
            set_mark(transaction, _MARK, (get_mark(transaction.connection, _MARK) or {}) | found)
    return [other for other in suspects if found.get(other.name) == account]


def _identity(service: Service, name: str, mandate: Mandate) -> str | None:
    """Empty if the broker names no account, and None if it cannot be asked."""
    try:
        with open_broker(service, mandate) as broker:
            return broker.identity() or ""
    except MinvarError as error:
        import structlog  # Slow to load, and `status` imports this module.

        structlog.get_logger().warning("account not identified", portfolio=name, detail=str(error))
        return None


def _trades(connection: Connection, portfolio: Portfolio) -> bool:
    """A closed portfolio frees its account once it has nothing left to sell."""
    mandate = portfolio.mandate
    if mandate.broker == "paper" or not portfolio.closed:
        return mandate.broker != "paper"
    return bool(managed_part(load_account(connection, portfolio.id), mandate, ()).positions)
