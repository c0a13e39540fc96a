"""The routes of the API, under /v1. Their names and docstrings go into the OpenAPI document."""

from dataclasses import replace
from typing import Annotated

from fastapi import APIRouter, Depends, Query, Response
from fastapi.security import HTTPBearer

from minvar.decision.snapshot import Decision
from minvar.formats import to_csv, to_json
from minvar.marketdata.readers import read_market_bytes, read_options
from minvar.marketdata.table import MarketTable, ReadOptions
from minvar.store.decisions import decision_summaries, weights_of
from minvar.store.events import read_events
from minvar.store.orders import orders_of
from minvar.store.portfolios import all_portfolios, get_portfolio
from minvar.store.reviews import review_summaries
from minvar.store.value_traded import value_traded, with_value_traded
from minvar.trading.orders import OrderStatus, StatusReport
from minvar.web import schemas
from minvar.web.backend import RawBody, Visit, Visiting
from minvar.web.links import Name
from minvar.web.schemas import LARGEST_ID, NO_REMARK, Before, FileHandling, Handling, Limit, Remark
from minvar.workflows import approval
from minvar.workflows.access import find_decision
from minvar.workflows.explain import explain
from minvar.workflows.fills import import_fills
from minvar.workflows.holdings import holdings_of
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.status import Level, all_statuses

_DECISION = "/portfolios/{name}/decisions/{decision_id}"
_EXACTLY = ReadOptions(decimal="point", encoding="utf-8")
_ANY_FILE = {"application/octet-stream": {"schema": {"type": "string", "format": "binary"}}}
_REFUSALS = {
    400: "The body cannot be parsed.",
    401: "No valid token.",
    403: "The token is read-only, or the host or origin is not this server's.",
    404: "No such portfolio or decision.",
    409: "The present state does not allow it.",
    413: "The body is too large.",
    422: "The request is malformed, or its data cannot be trusted.",
    503: "The database is away or busy. Try again.",
}

router = APIRouter(
    prefix="/v1",
    # This only documents the scheme. The guard has checked the token by now.
    dependencies=[Depends(HTTPBearer(auto_error=False))],
    responses={
        status: {"model": schemas.Fault, "description": why} for status, why in _REFUSALS.items()
    },
    generate_unique_id_function=lambda route: route.name,
)


@router.get("/status", tags=["portfolios"])
def status(visit: Visiting) -> schemas.ServiceStatus:
    """Is all well, what waits for a person, and what happens next."""
    statuses, problems = all_statuses(visit.service), visit.problems()
    worst = Level.CRITICAL if problems else max((s.level for s in statuses), default=Level.OK)
    return schemas.ServiceStatus(level=worst, problems=problems, portfolios=statuses)


@router.get("/portfolios", tags=["portfolios"])
def portfolios(visit: Visiting) -> list[schemas.Portfolio]:
    with visit.service.database.read() as connection:
        return [schemas.Portfolio.model_validate(each) for each in all_portfolios(connection)]


@router.get("/portfolios/{name}", tags=["portfolios"])
def portfolio(visit: Visiting, name: Name) -> schemas.Portfolio:
    with visit.service.database.read() as connection:
        return schemas.Portfolio.model_validate(get_portfolio(connection, name))


@router.get("/portfolios/{name}/positions", tags=["portfolios"])
def positions(visit: Visiting, name: Name) -> schemas.Positions:
    """Shares and cash at the newest prices, against the target."""
    with visit.service.database.read() as connection:
        return schemas.Positions.model_validate(holdings_of(visit.service, connection, name))


@router.post("/portfolios/{name}/pause", tags=["portfolios"])
def pause(visit: Visiting, name: Name, remark: Remark = NO_REMARK) -> schemas.Portfolio:
    """Decide and send nothing until resumed. Orders that the broker has stay with it."""
    pause_portfolio(visit.service, name, reason=remark.reason)
    return portfolio(visit, name)


@router.post("/portfolios/{name}/resume", tags=["portfolios"])
def resume(visit: Visiting, name: Name, remark: Remark = NO_REMARK) -> schemas.Portfolio:
    visit.resume(name, remark.reason)
    return portfolio(visit, name)


@router.get("/portfolios/{name}/decisions", tags=["decisions"])
def decisions(
    visit: Visiting, name: Name, before: Before = None, limit: Limit = 100
) -> schemas.DecisionPage:
    with visit.service.database.read() as connection:
        portfolio_id = get_portfolio(connection, name).id
        rows = decision_summaries(connection, portfolio_id, before=before, limit=limit + 1)[::-1]
        shown = with_value_traded(connection, rows[:limit])
    page = [schemas.Decision.model_validate(row) for row in shown]
    return schemas.DecisionPage(decisions=page, next_before=page[-1].id if rows[limit:] else None)


@router.get("/portfolios/{name}/quiet-days", tags=["decisions"])
def quiet_days(
    visit: Visiting, name: Name, before: Before = None, limit: Limit = 100
) -> schemas.QuietDayPage:
    """The closes at which a portfolio with the schedule `auto` found no reason to trade."""
    with visit.service.database.read() as connection:
        portfolio_id = get_portfolio(connection, name).id
        rows = review_summaries(connection, portfolio_id, before=before, limit=limit + 1)[::-1]
    page = [schemas.QuietDay.model_validate(row) for row in rows[:limit]]
    return schemas.QuietDayPage(quiet_days=page, next_before=page[-1].id if rows[limit:] else None)


@router.get(_DECISION, tags=["decisions"], response_model=schemas.ExplainedDecision)
def decision(visit: Visiting, name: Name, decision_id: int) -> Response:
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        told = explain(visit.service, connection, found)
    summary = _summary(found, told.value_traded).model_dump(mode="json")
    # Written as `minvar explain --json` writes it: pydantic would give some decimals an exponent.
    document = to_json({"decision": summary, "explanation": told, "sections": told.sections()})
    return Response(document, media_type="application/json")


@router.get(f"{_DECISION}/weights", tags=["decisions"])
def weights(visit: Visiting, name: Name, decision_id: int) -> list[schemas.Weight]:
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        return [schemas.Weight.model_validate(row) for row in weights_of(connection, found.id)]


@router.get(f"{_DECISION}/orders", tags=["decisions"])
def orders(visit: Visiting, name: Name, decision_id: int) -> list[schemas.Order]:
    """In the order of sending."""
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        return [schemas.Order.model_validate(order) for order in orders_of(connection, found.id)]


@router.post(f"{_DECISION}/approve", tags=["decisions"])
def approve(
    visit: Visiting, name: Name, decision_id: int, remark: Remark = NO_REMARK
) -> schemas.Decision:
    """Approve this decision and no other. Its orders leave after the response."""
    return _after_verdict(visit, visit.approve(name, decision_id, remark.reason))


@router.post(f"{_DECISION}/reject", tags=["decisions"])
def reject(
    visit: Visiting, name: Name, decision_id: int, rejection: schemas.Rejection
) -> schemas.Decision:
    rejected = approval.reject(visit.service, name, rejection.reason, decision_id)
    return _after_verdict(visit, rejected)


@router.post("/portfolios/{name}/fills", tags=["fills"])
def post_fills(visit: Visiting, name: Name, reports: schemas.Reports) -> schemas.Recorded:
    """Record all of the reports or none. Those already on record change nothing."""
    fills = [fill.as_line(f"fills.{index}") for index, fill in enumerate(reports.fills)]
    endings = [
        StatusReport(ending.client_order_id, OrderStatus(ending.status), ending.reason)
        for ending in reports.endings
    ]
    recorded = import_fills(visit.service, name, [*fills, *endings])
    visit.deliver(name)
    return schemas.Recorded.model_validate(recorded)


@router.post("/data/returns", tags=["market data"])
def post_returns(
    visit: Visiting, body: schemas.Returns, how: Annotated[Handling, Query()]
) -> schemas.Ingested:
    options = replace(_EXACTLY, kind="returns", units="fraction")
    return _store(visit, _read(body.rows, "return", options), how)


@router.post("/data/prices", tags=["market data"])
def post_prices(
    visit: Visiting, body: schemas.Prices, how: Annotated[Handling, Query()]
) -> schemas.Ingested:
    options = replace(_EXACTLY, kind="prices", prices=body.prices)
    return _store(visit, _read(body.rows, "price", options), how)


@router.post(
    "/data/file",
    tags=["market data"],
    openapi_extra={"requestBody": {"required": True, "content": _ANY_FILE}},
)
def post_file(
    visit: Visiting, content: RawBody, how: Annotated[FileHandling, Query()]
) -> schemas.Ingested:
    """The body is any file that `minvar ingest` reads."""
    options = read_options(how.model_dump(exclude={"filename", *Handling.model_fields}))
    return _store(visit, read_market_bytes(content, how.filename, options), how)


@router.get("/events", tags=["events"])
def events(
    visit: Visiting,
    after: Annotated[int, Query(ge=0, le=LARGEST_ID)] = 0,
    limit: Limit = 100,
    portfolio: str | None = None,
) -> schemas.EventPage:
    """Oldest first. Ids commit in order, so following the cursor skips and repeats nothing."""
    with visit.service.database.read() as connection:
        portfolio_id = None if portfolio is None else get_portfolio(connection, portfolio).id
        page = read_events(connection, after=after, limit=limit, portfolio_id=portfolio_id)
    return schemas.EventPage(events=page, next_after=page[-1].id if page else after)


def _summary(found: Decision, traded: float | None) -> schemas.Decision:
    return schemas.Decision.model_validate(found.summary() | {"value_traded": traded})


def _after_verdict(visit: Visit, found: Decision) -> schemas.Decision:
    with visit.service.database.read() as connection:
        return _summary(found, value_traded(connection, found.id))


def _read(rows: list[schemas.Observation], column: str, options: ReadOptions) -> MarketTable:
    text = to_csv(("date", "symbol", column), ((r.date, r.symbol, r.value) for r in rows))
    return read_market_bytes(text.encode(), f"posted {options.kind}", options)


def _store(visit: Visit, table: MarketTable, how: Handling) -> schemas.Ingested:
    service = visit.service
    report = ingest(service, table, calendar=how.calendar, dry_run=how.dry_run, again=how.again)
    if visit.wake and not how.dry_run:
        visit.wake()
    return schemas.Ingested.model_validate(report)
