"""Showing what a change would do, and later making exactly that change, or none.

Nothing is kept between the two steps, so they may fall to different replicas. The preview's
fingerprint covers the request, its outcome, and the history that the outcome rests on.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Generic, TypeVar

from sqlalchemy import Connection

from minvar.errors import ConflictError
from minvar.store.events import newest_event_id
from minvar.store.market_data import newest_batch
from minvar.store.portfolios import get_portfolio
from minvar.workflows.service import Service

T = TypeVar("T")


class MovedError(ConflictError):
    """What would be stored may no longer be what was shown."""

    def __init__(self) -> None:
        super().__init__(
            "The data, the account or the form has changed since it was shown, so nothing was "
            "stored. This is how it stands now."
        )


@dataclass(frozen=True)
class Preview(Generic[T]):
    outcome: T
    fingerprint: str
    basis: str


@dataclass(frozen=True)
class Change(Generic[T]):
    """A change to the market data, or to the account of `portfolio`, in one transaction."""

    request: bytes
    """All that was asked for."""
    make: Callable[[Service, bool], T]
    """Its second argument asks for a dry run."""
    portfolio: str | None = None

    def preview(self, service: Service) -> Preview[T]:
        # Read first: a change in between then spoils the fingerprint, and is not vouched for.
        with service.database.read() as connection:
            basis = basis_of(connection, self.portfolio)
        outcome = self.make(service, True)
        shown = ascii([sha256(self.request).hexdigest(), basis, outcome])
        return Preview(outcome, sha256(shown.encode()).hexdigest(), basis)

    def confirm(self, service: Service, fingerprint: str, writer: Service) -> T:
        """Raises MovedError unless it comes out as previewed.

        It is stored through `writer`, which may be that of `once`: no dry run goes through it.
        """
        now = service.clock()
        preview = self.preview(replace(service, clock=lambda: now))
        if preview.fingerprint != fingerprint:
            raise MovedError
        writer = replace(writer, clock=lambda: now)
        return self.make(unless_moved(writer, preview.basis, self.portfolio), False)


def basis_of(connection: Connection, portfolio: str | None = None) -> str:
    """Where the history of the market data ends, and that of the portfolio."""
    if portfolio is None:
        return str(newest_batch(connection))
    event = newest_event_id(connection, get_portfolio(connection, portfolio).id)
    return f"{newest_batch(connection)}.{event}"


def unless_moved(service: Service, basis: str, portfolio: str | None = None) -> Service:
    """For one write, which raises MovedError if history has gone on when it gets the lock."""

    def require_basis(connection: Connection) -> None:
        if basis_of(connection, portfolio) != basis:
            raise MovedError

    return replace(service, database=service.database.provided(require_basis))
