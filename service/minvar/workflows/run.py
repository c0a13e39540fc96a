"""`minvar run`: read from the database what is due, and do it. The daemon does nothing else."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import date, datetime
from shlex import quote
from typing import Literal

import structlog
from sqlalchemy import Connection

from minvar.brokers.base import Broker
from minvar.brokers.registry import broker_class
from minvar.decision.decide import Waiting
from minvar.decision.draft import Draft
from minvar.decision.due import Due, next_rebalance
from minvar.decision.snapshot import Snapshot
from minvar.decision.trigger import describe_quiet_day
from minvar.errors import MinvarError, StoreError
from minvar.formats import printable
from minvar.marketdata.wording import ask_for_ruling
from minvar.store.outbox import pending_messages
from minvar.store.portfolios import get_portfolio, portfolio_names, set_portfolio
from minvar.store.transaction import Transaction
from minvar.trading.states import EXECUTING, Status
from minvar.workflows import lifecycle
from minvar.workflows.access import (
    lock_by_name,
    portfolio_lock,
    refreshed,
    snapshot_for_run,
    take_snapshot,
)
from minvar.workflows.approval import why_outdated
from minvar.workflows.broker_books import broker_gap, compare_with_broker, comparison_failed
from minvar.workflows.corporate_actions import actions_to_book, book_actions, unruled_actions
from minvar.workflows.delivery import OrderDispatcher, has_unfinished_orders
from minvar.workflows.fix_session import following_session, has_session
from minvar.workflows.rebalance import (
    describe_closed,
    draft_decision,
    due_now,
    is_wound_up,
    record_decision,
    record_review,
    request_rebalance,
)
from minvar.workflows.service import Service, open_broker
from minvar.workflows.statements import redate_import
from minvar.workflows.status import describe_decision, describe_draft, describe_pause, describe_rest

Result = Literal["decided", "previewed", "idle", "waiting", "paused", "busy", "failed"]

_REQUEST_KEPT = "The request is kept: it will rebalance as soon as it can."
_log = structlog.get_logger()


@dataclass(frozen=True)
class Request:
    """The options of a run."""

    as_of: date | None = None
    again: bool = False
    """Rebalance out of turn: now, or else as soon as that is possible."""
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
    rests_until: datetime | None = None
    """Before then another run would do nothing, unless an event calls for it."""


def run_all(service: Service, request: Request = Request()) -> Iterator[Outcome]:
    """One portfolio's failure is its own outcome, and holds up no other."""
    with service.database.read() as connection:
        names = portfolio_names(connection)
    for name in names:
        try:
            skipped = len(names) > 1 and _passed_over(service, name, request)
            yield skipped or run_portfolio(service, name, request)
        except MinvarError as error:
            yield Outcome(name, "failed", str(error))


def _passed_over(service: Service, name: str, request: Request) -> Outcome | None:
    """Orders at old prices leave only for a portfolio that is named, or is a simulation."""
    if request.as_of is None or request.dry_run:
        return None
    with service.database.read() as connection:
        portfolio = get_portfolio(connection, name)
    broker = portfolio.mandate.broker
    if broker == "paper" or portfolio.as_of or broker_class(broker).reaches_real_account:
        return None
    return Outcome(
        name,
        "idle",
        f"passed over, as its {broker} broker would get orders at old prices. If that is meant, "
        f"name it: `minvar run {quote(name)} --as-of {request.as_of}`.",
    )


def run_portfolio(service: Service, name: str, request: Request = Request()) -> Outcome:
    """Raises if the request itself is wrong or the database is away; other faults are recorded."""
    lock = portfolio_lock if request.wait else lock_by_name
    with lock(service, name, wait=request.wait) as held:
        if not held:
            return Outcome(name, "busy", "another process is working on it.")
        with service.database.read() as connection:
            snapshot = snapshot_for_run(service, connection, name, request.as_of)
            is_unfinished = has_unfinished_orders(connection, snapshot)
        if request.dry_run:
            return _decide(service, _asking(snapshot) if request.again else snapshot, request)
        return _recording_failure(
            service, snapshot, lambda: _run(service, snapshot, request, is_unfinished=is_unfinished)
        )


def send_orders(service: Service, name: str) -> Outcome:
    """The part of a run that talks to the broker, for use after an approval or a fill."""

    def work() -> Outcome:
        settled = _settle(service, snapshot, is_unfinished=is_unfinished)
        with service.database.read() as connection:
            return Outcome(name, "idle", describe_decision(connection, settled))

    with portfolio_lock(service, name):
        with service.database.read() as connection:
            snapshot = take_snapshot(service, connection, name)
            is_unfinished = has_unfinished_orders(connection, snapshot)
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
        with _writing(service, snapshot) as transaction:
            set_portfolio(transaction, portfolio.id, failure=failure)
            if not (failure and portfolio.failure):
                kind = "run_failed" if failure else "run_recovered"
                transaction.record(kind, {"reason": failure or ""}, portfolio_id=portfolio.id)
    return outcome


def _run(service: Service, snapshot: Snapshot, request: Request, *, is_unfinished: bool) -> Outcome:
    snapshot = _move_to_its_day(service, snapshot)
    if request.again and not (snapshot.requested or snapshot.mandate.closed):
        with _writing(service, snapshot) as transaction:
            request_rebalance(transaction, snapshot)
            snapshot = refreshed(transaction.connection, snapshot)
    snapshot = _settle(service, snapshot, is_unfinished=is_unfinished)
    resting = _is_wound_up(service, snapshot)
    # A person's run always looks. The daemon, which does not wait, looks once a close.
    notes = [] if resting else compare_with_broker(service, snapshot, fresh=request.wait)
    if broker_class(snapshot.mandate.broker).can_poll:
        with service.database.read() as connection:
            snapshot = refreshed(connection, snapshot)
    if snapshot.latest and snapshot.latest.status is Status.PROPOSED:
        with _writing(service, snapshot) as transaction:
            if outdated := why_outdated(transaction.connection, snapshot, snapshot.latest):
                lifecycle.expire(transaction, snapshot.latest, outdated)
                snapshot = refreshed(transaction.connection, snapshot)
    outcome = _decide(service, snapshot, request)
    if notes and outcome.decision_id:
        with service.database.read() as connection:
            gap = broker_gap(connection, snapshot)
        if gap in notes:
            # It may be what blocked the rebalance, so it is no mere note.
            notes = [note for note in notes if note != gap]
            outcome = replace(outcome, message=f"{outcome.message} {gap}")
    return replace(outcome, notes=[*notes, *outcome.notes])


def _writing(service: Service, snapshot: Snapshot) -> AbstractContextManager[Transaction]:
    return service.database.write(service.actor, snapshot.portfolio.id)


def _is_wound_up(service: Service, snapshot: Snapshot) -> bool:
    if not snapshot.mandate.closed:
        return False
    with service.database.read() as connection:
        return is_wound_up(connection, snapshot)


def _asking(snapshot: Snapshot) -> Snapshot:
    portfolio = replace(snapshot.portfolio, requested_after=snapshot.answered_id)
    return replace(snapshot, portfolio=portfolio)


def _move_to_its_day(service: Service, snapshot: Snapshot) -> Snapshot:
    portfolio = snapshot.portfolio
    as_of = snapshot.today if snapshot.simulated else None
    if as_of == portfolio.as_of:
        return snapshot
    with _writing(service, snapshot) as transaction:
        set_portfolio(transaction, portfolio.id, as_of=as_of)
        if as_of:
            redate_import(transaction, snapshot)
        return refreshed(transaction.connection, snapshot)


def _settle(service: Service, snapshot: Snapshot, *, is_unfinished: bool) -> Snapshot:
    """Deal with the broker, and then book the splits and dividends on what has filled."""
    if is_unfinished or has_session(snapshot.mandate):
        _deal_with_broker(service, snapshot, is_unfinished=is_unfinished)
        with service.database.read() as connection:
            snapshot = refreshed(connection, snapshot)
    return _book_actions(service, snapshot)


def _deal_with_broker(
    service: Service,
    snapshot: Snapshot,
    *,
    is_unfinished: bool,
    decided_in: Transaction | None = None,
) -> None:
    with (
        open_broker(service, snapshot.mandate) as broker,
        following_session(service, snapshot, broker),
    ):
        if is_unfinished:
            OrderDispatcher(service, snapshot, broker).work(decided_in)


def _book_actions(service: Service, snapshot: Snapshot) -> Snapshot:
    if not snapshot.panel.action_log.days:
        return snapshot
    with service.database.read() as connection:
        if not actions_to_book(connection, snapshot):
            return snapshot
    with _writing(service, snapshot) as transaction:
        book_actions(transaction, snapshot)
        return refreshed(transaction.connection, snapshot)


def _decide(service: Service, snapshot: Snapshot, request: Request) -> Outcome:
    name, earliest = snapshot.portfolio.name, next_rebalance(snapshot)
    kept = [_REQUEST_KEPT] if request.again and not request.dry_run else []
    is_early = earliest and earliest > snapshot.last_close and not request.again
    if snapshot.portfolio.paused and not request.dry_run:
        outcome = Outcome(name, "paused", describe_pause(snapshot), None, kept)
    elif snapshot.in_flight:
        notes = kept * (snapshot.in_flight.status is not Status.PROPOSED)
        with service.database.read() as connection:
            outcome = Outcome(name, "waiting", describe_decision(connection, snapshot), None, notes)
    elif _is_wound_up(service, snapshot):
        outcome = Outcome(name, "idle", describe_closed(snapshot))
    elif earliest and is_early:
        with service.database.read() as connection:
            notes = ask_for_ruling(unruled_actions(connection, snapshot))
            message = describe_rest(connection, snapshot, earliest)
        outcome = Outcome(name, "idle", message, None, notes)
    else:
        try:
            due = due_now(snapshot, None if request.again else earliest)
        except Waiting as reason:
            outcome = Outcome(name, "waiting", f"waiting: {reason}", None, kept)
        else:
            return _rebalance(service, snapshot, due, request, kept)
    with service.database.read() as connection:
        return _resting(connection, snapshot, outcome)


def _rebalance(
    service: Service, snapshot: Snapshot, due: Due, request: Request, kept: Sequence[str]
) -> Outcome:
    name = snapshot.portfolio.name
    try:
        with open_broker(service, snapshot.mandate) as broker:
            draft = draft_decision(service, snapshot, due, broker)
    except Waiting as reason:
        outcome = Outcome(name, "waiting", f"waiting: {reason}", None, kept)
        with service.database.read() as connection:
            return outcome if _can_be_asked(snapshot) else _resting(connection, snapshot, outcome)
    verdict = draft.proposal.verdict
    if verdict and snapshot.adopted and draft.proposal.is_quiet:
        message = describe_quiet_day(due.day, verdict.gain, verdict.threshold)
        if request.dry_run:
            return Outcome(name, "previewed", message, None, draft.notes)
        with _writing(service, snapshot) as transaction:
            record_review(transaction, snapshot, draft, snapshot.adopted)
        with service.database.read() as connection:
            outcome = Outcome(name, "idle", message, None, draft.notes)
            return _resting(connection, snapshot, outcome)
    if request.dry_run:
        return Outcome(name, "previewed", describe_draft(draft), None, draft.notes, draft)
    with _writing(service, snapshot) as transaction:
        decision = record_decision(transaction, snapshot, draft)
    if decision.status in EXECUTING:
        decided = replace(
            snapshot, latest=decision, adopted=decision, answered=decision, review=None
        )
        _deal_with_broker(service, decided, is_unfinished=True, decided_in=transaction)
    if snapshot.panel.action_log.days:
        with service.database.read() as connection:
            snapshot = refreshed(connection, snapshot)
        _book_actions(service, snapshot)
    with service.database.read() as connection:
        snapshot = refreshed(connection, snapshot)
        message = describe_decision(connection, snapshot)
        outcome = Outcome(name, "decided", message, decision.id, draft.notes)
        following = next_rebalance(snapshot)
        # The next run compares the books with the broker's, or has the next rebalance to make.
        if _can_be_asked(snapshot) or not following or following <= decision.day:
            return outcome
        return _resting(connection, snapshot, outcome)


def _resting(connection: Connection, snapshot: Snapshot, outcome: Outcome) -> Outcome:
    """With a rest until the next close, unless there is a broker to tell or to ask.

    All else that a run depends on is in the database, and changes with an event.
    """
    if broker_class(snapshot.mandate.broker).can_poll:
        is_open = has_unfinished_orders(connection, snapshot)
    else:
        is_open = bool(pending_messages(connection, snapshot.portfolio.id))
    if is_open or comparison_failed(connection, snapshot):
        return outcome
    calendar = snapshot.calendar
    return replace(outcome, rests_until=calendar.close(calendar.after(snapshot.last_close)))


def _can_be_asked(snapshot: Snapshot) -> bool:
    """Whether the broker tells of orders, books or terms, which change without any event."""
    kind = broker_class(snapshot.mandate.broker)
    return kind.can_poll or kind.account is not Broker.account or kind.terms is not Broker.terms
