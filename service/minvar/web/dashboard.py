"""The dashboard's pages and forms."""

from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Annotated, Literal, get_args
from urllib.parse import parse_qsl

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse
from sqlalchemy import Connection

from minvar.decision.snapshot import Decision, Freeze, Portfolio, Snapshot
from minvar.errors import SettingsError
from minvar.marketdata.schedule import Schedule
from minvar.store.decisions import decision_summaries, get_decision, weights_of
from minvar.store.events import Event, newest_event_id, read_events
from minvar.store.ledger import action_entries
from minvar.store.orders import count_orders
from minvar.store.portfolios import portfolio_names
from minvar.store.reviews import review_summaries
from minvar.store.value_traded import value_traded, with_value_traded
from minvar.trading.account import EntryKind
from minvar.trading.states import EXECUTING, Status
from minvar.web.backend import RawBody, Visiting, backend_of
from minvar.web.charts import LOOKS, charts_of
from minvar.web.guard import SESSION_LENGTH, cookie_name, holder_of, open_session
from minvar.web.links import SIGN_IN, SIGN_OUT, Name, decision_link, page_link, portfolio_link
from minvar.web.rendering import render
from minvar.web.schemas import LONGEST_REASON, Before
from minvar.workflows import approval
from minvar.workflows.access import find_decision, take_snapshot
from minvar.workflows.concerns import DOUBTS, Kind
from minvar.workflows.explain import explain, weight_changes
from minvar.workflows.holdings import Holdings, holdings_of
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.service import Service
from minvar.workflows.status import Level, PortfolioStatus, status_of
from minvar.workflows.track_record import MOST_ROWS, RISK_DAYS, performance_of

router = APIRouter()

_NEWS = (
    *(f"rebalance_{status}" for status in Status if status is not Status.SUBMITTED),
    *(f"portfolio_{change}" for change in ("created", "updated", "paused", "resumed")),
    *("portfolio_rebalance_requested", "cash_deposited", "cash_withdrawn", "positions_imported"),
    *("charges_booked", "activities_booked", "data_ingested", "data_reverted"),
    *("symbol_renamed", "merger_recorded", "spin_off_recorded", "symbol_delisted"),
    *("run_failed", "run_recovered", "delivery_failed", "fills_flagged"),
    *("concern_raised", "concern_cleared", "broker_gap_found", "broker_gap_closed"),
)
_EVENTS_SEARCHED = (200, 5_000)
"""The second is for when quiet days, which are no news, fill the first."""
_NEWS_SHOWN = 5
_HOLDING_NOTHING_UP = {"ok", "frozen", "ruling", *get_args(Kind)} - set(DOUBTS)
_FIRST_HISTORY_PAGE = 12
_HISTORY_PAGE = 100


@dataclass(frozen=True)
class _Standing:
    """One portfolio at a glance."""

    snapshot: Snapshot
    status: PortfolioStatus
    holdings: Holdings
    orders: int
    """Of the latest decision."""
    value_traded: float | None
    """Of the rebalance in flight, if there is one."""

    @property
    def portfolio(self) -> Portfolio:
        return self.snapshot.portfolio

    @property
    def proposal(self) -> Decision | None:
        latest = self.snapshot.latest
        return latest if latest and latest.status is Status.PROPOSED else None

    @property
    def auto(self) -> bool:
        """Whether it looks at each close, and trades only when that pays."""
        return Schedule.parse(self.portfolio.mandate.every).is_auto

    @property
    def needs_a_person(self) -> bool:
        return self.status.level > Level.OK or self.proposal is not None

    @property
    def on_schedule(self) -> bool:
        """Some states need a person, but hold up no rebalance."""
        return self.status.state in _HOLDING_NOTHING_UP and not self.portfolio.closed

    @property
    def goes_on(self) -> bool:
        rests = self.status.state in ("paused", "closed")
        return self.on_schedule or not (self.needs_a_person or rests)

    @property
    def tone(self) -> str | None:
        """Of its notice, where the state alone would make light of it."""
        if self.status.level is Level.CRITICAL:
            return "bad"
        return "warn" if self.needs_a_person or self.snapshot.lost_protections else None

    @property
    def frozen(self) -> Mapping[str, Freeze]:
        """What the last rebalance could not trade, unless all is well since."""
        adopted = self.snapshot.adopted
        return adopted.frozen if adopted and self.status.state != "ok" else {}


async def _fields(body: RawBody) -> dict[str, str]:
    return dict(parse_qsl(body.decode(errors="replace")))


_Form = Annotated[dict[str, str], Depends(_fields)]


async def _reason(form: _Form) -> str:
    reason = form.get("reason", "")
    if len(reason) > LONGEST_REASON:
        raise SettingsError(f"Keep the reason within {LONGEST_REASON:,} characters.")
    return reason


_FormReason = Annotated[str, Depends(_reason)]


@router.get("/")
def overview(request: Request, visit: Visiting) -> Response:
    service = visit.service
    with service.database.read() as connection:
        standings = [
            _standing_of(service, connection, name) for name in portfolio_names(connection)
        ]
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
        faults=len(problems) + sum(each.status.level is Level.CRITICAL for each in standings),
        data_through=data_through,
        next_close=service.calendar().next_close(service.clock()),
        has_daemon=visit.wake is not None,
        news=news,
        names={each.portfolio.id: each.portfolio.name for each in standings},
    )


@router.get("/portfolios/{name}")
def portfolio(
    request: Request,
    visit: Visiting,
    name: Name,
    show: Literal["holdings", "past", "actions", "quiet"] | None = None,
    before: Before = None,
) -> Response:
    with visit.service.database.read() as connection:
        standing = _standing_of(visit.service, connection, name)
        decisions = decision_summaries(connection, standing.portfolio.id)
        most_rows = None if show == "past" else MOST_ROWS
        performance = performance_of(connection, standing.snapshot, decisions, most_rows)
        adopted = standing.snapshot.adopted
        actions = action_entries(
            connection, standing.portfolio.id, adopted.ledger_id if adopted else 0
        )
        older = [row for row in reversed(decisions) if before is None or row["id"] < before]
        page = older[: _HISTORY_PAGE if before else _FIRST_HISTORY_PAGE]
        history = with_value_traded(connection, page)
        verdicts = {row["id"]: get_decision(connection, row["id"]).verdict for row in page}
        quiet = review_summaries(connection, standing.portfolio.id, limit=LOOKS)
        charts = charts_of(connection, performance, decisions, quiet) if performance else {}
        risk_shares = _risk_shares(connection, standing.snapshot)
    frozen = standing.frozen
    return render(
        request,
        "portfolio.html",
        standing=standing,
        frozen=frozen,
        actions=sorted(actions, key=lambda e: (e.kind is EntryKind.DIVIDEND, -e.day.toordinal())),
        performance=performance,
        risk_days=RISK_DAYS,
        charts=charts,
        quiet_days=quiet[::-1],
        risk_shares=risk_shares,
        positions=sorted(
            standing.holdings.positions,
            key=lambda p: (p.symbol not in frozen, -max(abs(p.target_weight), abs(p.weight or 0))),
        ),
        history=history,
        causes={key: verdict.causes for key, verdict in verdicts.items() if verdict},
        decisions=len(decisions),
        newer=len(decisions) - len(older),
        older=len(older) - len(history),
        show=show,
    )


@router.post("/portfolios/{name}/pause")
def pause(visit: Visiting, name: Name, reason: _FormReason) -> Response:
    pause_portfolio(visit.service, name, reason=reason)
    return _redirect(portfolio_link(name))


@router.post("/portfolios/{name}/resume")
def resume(visit: Visiting, name: Name, reason: _FormReason) -> Response:
    visit.resume(name, reason)
    return _redirect(portfolio_link(name))


@router.get("/portfolios/{name}/decisions/{decision_id}")
def decision(
    request: Request,
    visit: Visiting,
    name: Name,
    decision_id: int,
    show: Literal["orders", "weights"] | None = None,
) -> Response:
    service = visit.service
    with service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        snapshot = take_snapshot(service, connection, name)
        waits, executing = found.status is Status.PROPOSED, found.status in EXECUTING
        outdated = approval.why_outdated(connection, snapshot, found) if waits else None
        progress = status_of(service, connection, name) if executing else None
        told, weights = explain(service, connection, found), weights_of(connection, found.id)
    orders = sorted(told.orders, key=lambda o: (o.remaining == 0, -o.quantity * o.price))
    return render(
        request,
        "decision.html",
        portfolio=snapshot.portfolio,
        decision=found,
        told=told,
        outdated=outdated,
        progress=progress,
        lost=snapshot.lost_protections if waits else (),
        orders=orders,
        tally=Counter(order.status for order in orders),
        bought=sum(o.quantity * o.price for o in orders if o.side.sign > 0 and not o.replaces),
        sold=sum(o.quantity * o.price for o in orders if o.side.sign < 0 and not o.replaces),
        changes=weight_changes(weights, told.estimate.from_holdings),
        show=show,
    )


@router.post("/portfolios/{name}/decisions/{decision_id}/approve")
def approve(visit: Visiting, name: Name, decision_id: int, reason: _FormReason) -> Response:
    visit.approve(name, decision_id, reason)
    return _redirect(decision_link(name, decision_id))


@router.post("/portfolios/{name}/decisions/{decision_id}/reject")
def reject(visit: Visiting, name: Name, decision_id: int, reason: _FormReason) -> Response:
    approval.reject(visit.service, name, reason, decision_id)
    return _redirect(decision_link(name, decision_id))


@router.get(SIGN_IN)
def sign_in_page() -> Response:
    """Every page shows the form to whoever is not signed in."""
    return _redirect("/")


@router.post(SIGN_IN)
def sign_in(request: Request, form: _Form) -> Response:
    service, destination = backend_of(request).service, form.get("destination", "/")
    caller = holder_of(service.settings, form.get("token", "").strip().encode())
    if caller is None or caller.token_name is None:
        return render(request, "sign_in.html", 403, destination=destination)
    response = _redirect(page_link(destination))
    response.set_cookie(
        cookie_name(request),
        open_session(service.settings, caller.token_name, service.clock()),
        max_age=int(SESSION_LENGTH.total_seconds()),
        httponly=True,
        # The origin tells of HTTPS even when a proxy has ended it.
        secure=request.headers.get("origin", request.url.scheme).startswith("https"),
        # Strict would show the form to someone who follows the link in a notification.
        samesite="lax",
    )
    return response


@router.post(SIGN_OUT)
def sign_out(request: Request) -> Response:
    response = _redirect("/")
    response.delete_cookie(cookie_name(request))
    return response


def _standing_of(service: Service, connection: Connection, name: str) -> _Standing:
    snapshot = take_snapshot(service, connection, name)
    latest, flying = snapshot.latest, snapshot.in_flight
    orders = count_orders(connection, latest.id).total() if latest else 0
    traded = value_traded(connection, flying.id) if flying else None
    status, holdings = status_of(service, connection, name), holdings_of(service, connection, name)
    return _Standing(snapshot, status, holdings, orders, traded)


def _when_next(standing: _Standing) -> date:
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


def _risk_shares(connection: Connection, snapshot: Snapshot) -> dict[str, float]:
    """Of the target weights in force, under today's tickers."""
    if (adopted := snapshot.adopted) is None:
        return {}
    return {
        snapshot.panel.follow(row.symbol, adopted.named_on): row.risk_share
        for row in weights_of(connection, adopted.id)
        if row.risk_share is not None
    }


def _redirect(link: str) -> RedirectResponse:
    """After a form, so that reloading the page does not send it again."""
    return RedirectResponse(link, 303)
