"""`minvar run`: read from the database what is due, and do it. The daemon does nothing else."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Literal

import structlog

from minvar.decision.decide import Waiting
from minvar.decision.due import next_rebalance
from minvar.decision.proposal import Draft
from minvar.decision.snapshot import Snapshot
from minvar.errors import MinvarError, StoreError
from minvar.formats import printable
from minvar.marketdata.wording import ask_for_ruling
from minvar.store.portfolios import portfolio_names, set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.states import Status
from minvar.workflows import lifecycle
from minvar.workflows.access import portfolio_lock, refreshed, snapshot_for_run, take_snapshot
from minvar.workflows.approval import why_outdated
from minvar.workflows.corporate_actions import actions_to_book, book_actions, unruled_actions
from minvar.workflows.delivery import OrderDispatcher, has_unfinished_orders
from minvar.workflows.rebalance import draft_decision, due_now, record_decision
from minvar.workflows.service import Service, open_broker
from minvar.workflows.statements import redate_import
from minvar.workflows.status import describe_decision, describe_draft, describe_pause, describe_rest

Result = Literal["decided", "previewed", "idle", "waiting", "paused", "busy", "failed"]

_log = structlog.get_logger()


@dataclass(frozen=True)
class Request:
    """The options of a run."""

    as_of: date | None = None
    again: bool = False
    """Decide now, whatever the schedule says."""
    dry_run: bool = False
    wait: bool = True
    """Wait for a portfolio that another process is working on, rather than pass over it."""


@dataclass(frozen=True)
class Outcome:
    """What a run did for one portfolio."""

    portfolio: str
    result: Result
    message: str
    decision_id: int | None = None
    notes: Sequence[str] = ()
    draft: Draft | None = None
    """What a dry run would decide."""


def run_all(service: Service, request: Request = Request()) -> Iterator[Outcome]:
    """One portfolio's failure is its own outcome, and holds up no other."""
    with service.database.read() as connection:
        names = portfolio_names(connection)
    for name in names:
        try:
            yield run_portfolio(service, name, request)
        except MinvarError as error:
            yield Outcome(name, "failed", str(error))


def run_portfolio(service: Service, name: str, request: Request = Request()) -> Outcome:
    """Raises if the request itself is wrong or the database is away; other faults are recorded."""
    with portfolio_lock(service, name, wait=request.wait) as held:
        if not held:
            return Outcome(name, "busy", "another process is working on it.")
        with service.database.read() as connection:
            snapshot = snapshot_for_run(service, connection, name, request.as_of)
        if request.dry_run:
            return _decide(service, snapshot, request)
        return _recording_failure(service, snapshot, lambda: _run(service, snapshot, request))


def send_orders(service: Service, name: str) -> Outcome:
    """The part of a run that talks to the broker, for use after an approval or a fill."""

    def work() -> Outcome:
        settled = _settle(service, snapshot)
        with service.database.read() as connection:
            return Outcome(name, "idle", describe_decision(connection, settled))

    with portfolio_lock(service, name):
        with service.database.read() as connection:
            snapshot = take_snapshot(service, connection, name)
        return _recording_failure(service, snapshot, work)


def _recording_failure(
    service: Service, snapshot: Snapshot, work: Callable[[], Outcome]
) -> Outcome:
    portfolio = snapshot.portfolio
    try:
        outcome = work()
    except StoreError:
        raise
    except MinvarError as error:
        outcome = Outcome(portfolio.name, "failed", printable(str(error)))
    except Exception as error:  # noqa: BLE001 (logged and recorded, so that other portfolios run)
        _log.exception("unexpected fault", portfolio=portfolio.name)
        # Its text could hold anything, secrets included, so only its type is stored.
        fault = f"an unexpected {type(error).__name__}; the log has the details."
        outcome = Outcome(portfolio.name, "failed", fault)
    failure = outcome.message if outcome.result == "failed" else None
    if failure != portfolio.failure:
        with service.database.write(service.actor) as transaction:
            set_portfolio(transaction, portfolio.id, failure=failure)
            if not (failure and portfolio.failure):
                kind = "run_failed" if failure else "run_recovered"
                transaction.record(kind, {"reason": failure or ""}, portfolio_id=portfolio.id)
    return outcome


def _run(service: Service, snapshot: Snapshot, request: Request) -> Outcome:
    _move_to_its_day(service, snapshot)
    snapshot = _settle(service, snapshot)
    if snapshot.latest and snapshot.latest.status is Status.PROPOSED:
        with service.database.write(service.actor) as transaction:
            if outdated := why_outdated(transaction.connection, snapshot, snapshot.latest):
                lifecycle.expire(transaction, snapshot.latest, outdated)
                snapshot = refreshed(transaction.connection, snapshot)
    return _decide(service, snapshot, request)


def _move_to_its_day(service: Service, snapshot: Snapshot) -> None:
    portfolio = snapshot.portfolio
    as_of = snapshot.today if snapshot.simulated else None
    if as_of == portfolio.as_of:
        return
    with service.database.write(service.actor) as transaction:
        set_portfolio(transaction, portfolio.id, as_of=as_of)
        if as_of:
            redate_import(transaction, snapshot)


def _settle(
    service: Service, snapshot: Snapshot, decided_in: Transaction | None = None
) -> Snapshot:
    """Deal with the broker, and then book the splits and dividends on what has filled."""
    with service.database.read() as connection:
        snapshot = refreshed(connection, snapshot)
        unfinished = has_unfinished_orders(connection, snapshot)
    if unfinished:
        with open_broker(service, snapshot.mandate) as broker:
            OrderDispatcher(service, snapshot, broker).work(decided_in)
        with service.database.read() as connection:
            snapshot = refreshed(connection, snapshot)
    with service.database.read() as connection:
        unbooked = actions_to_book(connection, snapshot)
    if unbooked:
        with service.database.write(service.actor) as transaction:
            book_actions(transaction, snapshot)
            snapshot = refreshed(transaction.connection, snapshot)
    return snapshot


def _decide(service: Service, snapshot: Snapshot, request: Request) -> Outcome:
    name = snapshot.portfolio.name
    with service.database.read() as connection:
        earliest = next_rebalance(snapshot)
        if snapshot.portfolio.paused and not request.dry_run:
            return Outcome(name, "paused", describe_pause(snapshot))
        if snapshot.in_flight:
            return Outcome(name, "waiting", describe_decision(connection, snapshot))
        if earliest and earliest > snapshot.last_close and not request.again:
            notes = ask_for_ruling(unruled_actions(connection, snapshot))
            return Outcome(name, "idle", describe_rest(connection, snapshot, earliest), None, notes)
    try:
        due = due_now(snapshot, None if request.again else earliest)
        with open_broker(service, snapshot.mandate) as broker:
            draft = draft_decision(service, snapshot, due, broker.account)
    except Waiting as reason:
        return Outcome(name, "waiting", f"waiting: {reason}")
    if request.dry_run:
        return Outcome(name, "previewed", describe_draft(draft), None, draft.notes, draft)
    with service.database.write(service.actor) as transaction:
        decision = record_decision(transaction, snapshot, draft)
    snapshot = _settle(service, snapshot, decided_in=transaction)
    with service.database.read() as connection:
        message = describe_decision(connection, snapshot)
    return Outcome(name, "decided", message, decision.id, draft.notes)
