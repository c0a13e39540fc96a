"""One process at a time works on a portfolio."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from minvar.store.portfolios import get_portfolio
from minvar.store.transaction import Transaction
from minvar.workflows.service import Service
from minvar.workflows.snapshot import Snapshot, take_snapshot


def portfolio_lock(
    service: Service, name: str, *, wait: bool = True
) -> AbstractContextManager[bool]:
    """Held across calls to the broker, which the database's write lock never is."""
    with service.database.read() as connection:
        get_portfolio(connection, name)
        # Load the market data now, so that no writer waits for that.
        service.market.current(connection)
    return service.database.lock(f"portfolio {name}", wait=wait)


@contextmanager
def changing(service: Service, name: str) -> Iterator[tuple[Transaction, Snapshot]]:
    """A transaction on a portfolio that nobody else is working on."""
    with portfolio_lock(service, name), service.database.write(service.actor) as transaction:
        yield transaction, take_snapshot(service, transaction.connection, name)
