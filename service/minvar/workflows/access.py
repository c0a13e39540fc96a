"""Getting at a portfolio: its snapshot, its lock, and the decision that a person means."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from datetime import date

from sqlalchemy import Connection

from minvar.brokers.registry import broker_class
from minvar.decision.snapshot import Decision, Portfolio, Review, Snapshot
from minvar.errors import ConflictError, NotFoundError
from minvar.marketdata.schedule import Schedule
from minvar.store.decisions import (
    first_decision_day,
    get_decision,
    latest_and_adopted,
    latest_decision,
)
from minvar.store.portfolios import get_portfolio
from minvar.store.reviews import latest_review
from minvar.store.transaction import Transaction
from minvar.trading.states import ADOPTED, Status
from minvar.workflows.service import Service


def take_snapshot(service: Service, connection: Connection, name: str) -> Snapshot:
    """For commands on an account: a portfolio stays on the date where `--as-of` left it."""
    portfolio = get_portfolio(connection, name)
    calendar = service.calendar(portfolio.mandate.calendar)
    latest, adopted = latest_and_adopted(connection, portfolio.id)
    last_close = calendar.last_closed(service.clock())
    stored = service.market.current(connection)
    reorganised = latest and stored.action_log.ever_reorganised
    return Snapshot(
        portfolio,
        calendar,
        stored,
        latest,
        adopted,
        first_decision_day(connection, portfolio.id) if reorganised else None,
        _answered(connection, latest, adopted),
        last_close,
        today=portfolio.as_of or last_close,
        simulated=portfolio.as_of is not None,
        review=_review_since(connection, portfolio, latest),
    )


def refreshed(connection: Connection, snapshot: Snapshot) -> Snapshot:
    """The portfolio as it is now, on the same day and the same market data."""
    portfolio = get_portfolio(connection, snapshot.portfolio.name)
    latest, adopted = latest_and_adopted(connection, portfolio.id)
    return replace(
        snapshot,
        portfolio=portfolio,
        latest=latest,
        adopted=adopted,
        answered=_answered(connection, latest, adopted),
        review=_review_since(connection, portfolio, latest),
    )


def _answered(
    connection: Connection, latest: Decision | None, adopted: Decision | None
) -> Decision | None:
    if latest is None or latest is adopted or latest.status is Status.REJECTED:
        return latest
    return latest_decision(connection, latest.portfolio_id, (*ADOPTED, Status.REJECTED))


def _review_since(
    connection: Connection, portfolio: Portfolio, latest: Decision | None
) -> Review | None:
    if latest is None or not Schedule.parse(portfolio.mandate.every).is_auto:
        return None
    review = latest_review(connection, portfolio.id)
    if review is None or review.day < latest.day:
        return None
    return review if review.day > latest.day or latest.status is Status.EXPIRED else None


def snapshot_for_run(
    service: Service, connection: Connection, name: str, as_of: date | None = None
) -> Snapshot:
    """On the evening of `as_of`; without it, on the clock's day as soon as the data is current."""
    found = take_snapshot(service, connection, name)
    if as_of is not None:
        day = _checked_as_of(found, as_of)
        return replace(found, last_close=day, today=day, simulated=True)
    if found.simulated:
        newest = found.data_day(found.last_close)
        if newest and found.is_current(newest, found.last_close):
            return replace(found, today=found.last_close, simulated=False)
    return found


def why_not_as_of(snapshot: Snapshot) -> str | None:
    """Why the portfolio may not be stepped through old data, if so."""
    broker, latest = snapshot.mandate.broker, snapshot.latest
    if broker_class(broker).reaches_real_account:
        return f"--as-of never reaches a real account, and the broker is {broker}."
    if broker != "paper" and latest and not latest.simulated:
        return f"--as-of would send orders at old prices to a {broker} broker that is in live use."
    return None


def _checked_as_of(found: Snapshot, as_of: date) -> date:
    portfolio = found.portfolio
    if reason := why_not_as_of(found):
        raise ConflictError(f"{reason} Use a paper portfolio, or `minvar backtest`.")
    day = found.calendar.on_or_before(as_of)
    if day > found.last_close:
        raise ConflictError(
            f"--as-of {as_of} is still to come: the last close was {found.last_close}."
        )
    reached = max(found.latest.day if found.latest else day, portfolio.actions_through or day)
    if found.latest and portfolio.as_of:
        # A date beyond the data was waited at, but not reached.
        reached = max(reached, found.data_day(portfolio.as_of) or day)
    if day < reached:
        raise ConflictError(
            f"--as-of never goes backward, and {portfolio.name} has reached {reached}. See the "
            "past with `minvar weights --date`, or create another portfolio."
        )
    return day


def portfolio_lock(
    service: Service, name: str, *, wait: bool = True
) -> AbstractContextManager[bool]:
    """Held across calls to the broker, which a transaction never is."""
    _ready_to_lock(service, name)
    return lock_by_name(service, name, wait=wait)


def lock_by_name(service: Service, name: str, *, wait: bool = True) -> AbstractContextManager[bool]:
    """`portfolio_lock`, for a name that came from the database."""
    return service.database.lock(f"portfolio {name}", wait=wait)


def _ready_to_lock(service: Service, name: str) -> int:
    with service.database.read() as connection:
        portfolio = get_portfolio(connection, name)
        # Load the market data now, so that no writer waits for that.
        service.market.current(connection)
    return portfolio.id


@contextmanager
def changing(service: Service, name: str) -> Iterator[tuple[Transaction, Snapshot]]:
    """A transaction of one portfolio, which nobody else is working on."""
    portfolio_id = _ready_to_lock(service, name)
    with (
        lock_by_name(service, name),
        service.database.write(service.actor, portfolio_id) as transaction,
    ):
        yield transaction, take_snapshot(service, transaction.connection, name)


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
