"""The front page: is all well, who waits for a person, and what happens next."""

from collections.abc import Hashable
from datetime import date
from typing import Literal

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from minvar.store.events import Event, newest_event_id, read_events
from minvar.store.portfolios import names_by_id
from minvar.trading.states import Status
from minvar.web.backend import Visiting
from minvar.web.pages.standing import Standing, needs_a_person, standing_of
from minvar.web.rendering import render
from minvar.workflows.recent_statuses import recent_statuses
from minvar.workflows.status import Level, PortfolioStatus

router = APIRouter()

_NEWS = (
    *(f"rebalance_{status}" for status in Status if status is not Status.SUBMITTED),
    *(f"portfolio_{change}" for change in ("created", "updated", "paused", "resumed")),
    *("portfolio_rebalance_requested", "cash_deposited", "cash_withdrawn", "positions_imported"),
    *("charges_booked", "activities_booked", "data_ingested", "data_reverted"),
    *("data_accepted", "data_replaced", "action_recorded"),
    *("symbol_renamed", "merger_recorded", "spin_off_recorded", "symbol_delisted"),
    *("run_failed", "run_recovered", "delivery_failed", "fills_flagged"),
    *("concern_raised", "concern_cleared", "broker_gap_found", "broker_gap_closed"),
)
_EVENTS_SEARCHED = (200, 5_000)
"""The second is for when quiet days, which are no news, fill the first."""
_NEWS_SHOWN, _PORTFOLIOS_SHOWN = 5, 20


@router.get("/")
def overview(
    request: Request, visit: Visiting, show: Literal["portfolios"] | None = None
) -> Response:
    service = visit.service
    statuses = sorted(recent_statuses(service).statuses, key=_urgency)
    shown = sorted(statuses if show else statuses[:_PORTFOLIOS_SHOWN], key=lambda s: s.portfolio)
    with service.database.read() as connection:
        standings = [standing_of(service, connection, each.portfolio, each) for each in shown]
        names = names_by_id(connection)
        data_through = service.market.current(connection).last_day
        news = _news(connection)
    waiting = [each for each in standings if each.needs_a_person]
    ahead = [each for each in standings if each.goes_on]
    problems = visit.problems()
    return render(
        request,
        "overview.html",
        standings=standings,
        waiting=sorted(waiting, key=lambda each: -each.status.level),
        ahead=sorted(ahead, key=_when_next),
        problems=problems,
        faults=len(problems) + sum(each.level is Level.CRITICAL for each in statuses),
        portfolios=len(statuses),
        waiting_in_all=sum(map(needs_a_person, statuses)),
        proposals=sum(each.decision_status is Status.PROPOSED for each in statuses),
        data_through=data_through,
        next_close=service.calendar().next_close(service.clock()),
        has_daemon=visit.wake is not None,
        news=news,
        names=names,
    )


def _urgency(status: PortfolioStatus) -> tuple[int, bool, date]:
    rests = status.state in ("paused", "closed")
    next_day = date.max if rests else status.next_rebalance or date.min
    return -status.level, not needs_a_person(status), next_day


def _when_next(standing: Standing) -> date:
    day = standing.status.next_rebalance
    return day if day and standing.on_schedule else date.min


def _news(connection: Connection) -> list[Event]:
    """The latest about each decision, and other events of note, newest first."""
    newest = newest_event_id(connection)
    for depth in _EVENTS_SEARCHED:
        events = read_events(connection, after=newest - depth, kinds=_NEWS)
        latest = {_subject(event): event for event in events}
        if len(latest) >= _NEWS_SHOWN:
            break
    return sorted(latest.values(), key=lambda event: -event.id)[:_NEWS_SHOWN]


def _subject(event: Event) -> Hashable:
    return event.decision_id or (event.kind, event.portfolio_id, event.payload.get("concern"))
