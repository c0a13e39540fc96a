"""The front page: is all well, what waits for me, and what happens next."""

from dataclasses import dataclass
from datetime import date

from fastapi import APIRouter, Request, Response
from sqlalchemy import Connection

from minvar.store.decisions import Decision
from minvar.store.events import Event, newest_event_id, read_events
from minvar.store.orders import count_orders
from minvar.store.portfolios import Portfolio, portfolio_names
from minvar.trading.states import Status
from minvar.web.backend import Visiting
from minvar.web.pages.rendering import render
from minvar.workflows.account.holdings import Holdings, holdings_of
from minvar.workflows.service import Service
from minvar.workflows.snapshot import Snapshot, take_snapshot
from minvar.workflows.status import Level, PortfolioStatus, status_of

router = APIRouter()

_NEWS = (
    *(f"rebalance_{status}" for status in Status if status is not Status.SUBMITTED),
    *(f"portfolio_{change}" for change in ("created", "updated", "paused", "resumed")),
    *("cash_deposited", "cash_withdrawn", "positions_imported", "data_ingested", "data_reverted"),
    *("run_failed", "run_recovered", "delivery_failed", "fills_flagged"),
)
_EVENTS_SEARCHED = 200
_NEWS_SHOWN = 5


@dataclass(frozen=True)
class Standing:
    """One portfolio at a glance."""

    snapshot: Snapshot
    status: PortfolioStatus
    holdings: Holdings
    orders: int
    """Of the latest decision."""

    @property
    def portfolio(self) -> Portfolio:
        return self.snapshot.portfolio

    @property
    def proposal(self) -> Decision | None:
        latest = self.snapshot.latest
        return latest if latest and latest.status is Status.PROPOSED else None

    @property
    def needs_a_person(self) -> bool:
        return self.status.level > Level.OK or self.proposal is not None


def standing_of(service: Service, connection: Connection, name: str) -> Standing:
    snapshot = take_snapshot(service, connection, name)
    orders = count_orders(connection, snapshot.latest.id).total() if snapshot.latest else 0
    status, holdings = status_of(service, connection, name), holdings_of(service, connection, name)
    return Standing(snapshot, status, holdings, orders)


@router.get("/")
def overview(request: Request, visit: Visiting) -> Response:
    service = visit.service
    with service.database.read() as connection:
        standings = [standing_of(service, connection, name) for name in portfolio_names(connection)]
        data_through = service.market.current(connection).last_day
        news = _news(connection)
    waiting = [each for each in standings if each.needs_a_person]
    ahead = [each for each in standings if not each.needs_a_person and not each.portfolio.paused]
    problems = visit.problems()
    return render(
        request,
        "overview.html",
        standings=standings,
        waiting=sorted(waiting, key=lambda each: -each.status.level),
        ahead=sorted(ahead, key=_when_next),
        problems=problems,
        faults=len(problems) + sum(each.status.level is Level.CRITICAL for each in standings),
        data_through=data_through,
        next_close=service.calendar().next_close(service.clock()),
        has_daemon=visit.wake is not None,
        news=news,
        names={each.portfolio.id: each.portfolio.name for each in standings},
    )


def _when_next(standing: Standing) -> date:
    status = standing.status
    return status.next_rebalance if status.state == "ok" and status.next_rebalance else date.min


def _news(connection: Connection) -> list[Event]:
    """The latest about each decision, and other events of note, newest first."""
    after = newest_event_id(connection) - _EVENTS_SEARCHED
    events = read_events(connection, after=after, kinds=_NEWS)
    latest = {event.decision_id or (event.kind, event.portfolio_id): event for event in events}
    return sorted(latest.values(), key=lambda event: -event.id)[:_NEWS_SHOWN]
