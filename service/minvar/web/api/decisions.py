"""Rebalances: running a portfolio, reading what it decided, and approving or ending that."""

from datetime import date, datetime
from typing import Annotated, Self

from fastapi import APIRouter, Query, Response
from pydantic import Field, StrictBool

from minvar.decision import snapshot
from minvar.formats import to_json
from minvar.store.decisions import decision_summaries, weights_of
from minvar.store.orders import orders_of
from minvar.store.portfolios import get_portfolio
from minvar.store.reviews import review_summaries
from minvar.store.value_traded import value_traded, with_value_traded
from minvar.trading.limits import Check
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.states import Status
from minvar.web.api.writes import NO_DRY_RUN, NO_QUERY, Writing, keyed
from minvar.web.backend import Visiting
from minvar.web.links import Name
from minvar.web.schemas import (
    NO_FIELDS,
    NO_REMARK,
    Before,
    Body,
    Day,
    Exact,
    Id,
    Limit,
    NoFields,
    Reason,
    Remark,
    Reply,
    Trial,
)
from minvar.workflows import approval
from minvar.workflows.access import find_decision, take_snapshot
from minvar.workflows.explain import Explanation, Section, explain
from minvar.workflows.run import Outcome, Request, Result, run_portfolio
from minvar.workflows.service import Service
from minvar.workflows.unconfirmed import unconfirmed_orders

_DECISION = "/portfolios/{name}/decisions/{decision_id}"

router = APIRouter(tags=["decisions"])


class Run(Body):
    again: StrictBool = Field(
        False, description="Rebalance out of turn: now, or as soon as possible. Needs a key."
    )
    as_of: Day | None = Field(
        None, description="Act as on the evening of this date. Never for a real account."
    )


class Rejection(Body):
    reason: Reason


class Cancellation(Remark):
    decision_id: Id | None = Field(None, description="End this one and no other. Else needs a key.")


_WHAT_IS_DUE, _WHICHEVER = Run(), Cancellation()


class Decision(Reply):
    id: int
    day: date
    attempt: int
    status: Status
    reason: str
    created_at: datetime
    simulated: bool
    version: str
    batch_id: int
    previous_id: int | None
    window_start: date
    window_rows: int
    psi: float | None
    relative_loss: float | None
    k: float | None
    beta0: float | None
    volatility_before: float | None
    volatility_after: float
    turnover: float
    """The sum of absolute changes in target weights."""
    equity: Exact | None
    cash: Exact
    value_traded: float | None
    """Of equity: the fills that stand, and what is still on order. Null without prices."""
    volatility_scale: float | None
    """By which both forecasts were scaled. Like the band, null under method revision 1."""
    volatility_low: float | None
    volatility_high: float | None
    """The band around `volatility_after`, within which four months in five should fall."""


class DecisionPage(Reply):
    decisions: list[Decision]
    """Newest first."""
    next_before: int | None
    """Pass as `before` for the next page. Null on the last."""


class QuietDay(Reply):
    id: int
    day: date
    created_at: datetime
    version: str
    batch_id: int
    previous_id: int
    """The decision in force."""
    gain: float
    """The share of the least variance that a trade would have saved, net of its penalty."""
    threshold: float
    volatility: float
    """The forecast for the weights held."""
    equity: Exact | None


class QuietDayPage(Reply):
    quiet_days: list[QuietDay]
    """Newest first."""
    next_before: int | None
    """Pass as `before` for the next page. Null on the last."""


class ExplainedDecision(Reply):
    decision: Decision
    explanation: Explanation
    sections: list[Section]
    """The explanation in plain words."""


class Weight(Reply):
    symbol: str
    previous_weight: float
    target_weight: float
    delta: float
    model_weight: float | None
    held_weight: float | None
    held_shares: Exact
    price: Exact | None
    risk_share: float | None
    """Its part of the forecast variance of the target weights. Null under method revision 1."""


class Order(Reply):
    client_order_id: str
    day: date
    symbol: str
    side: Side
    quantity: Exact
    price: Exact
    limit_price: Exact | None
    status: OrderStatus
    """Planned orders are not released: trade only those that are queued or working."""
    filled: Exact
    reason: str
    follows: str | None
    replaces: str | None
    broker_order_id: str | None


class DraftOrder(Reply):
    """It has no id, as it is never to be traded."""

    symbol: str
    side: Side
    quantity: Exact
    price: Exact
    limit_price: Exact | None


class Preview(Reply):
    day: date
    weights: list[Weight]
    orders: list[DraftOrder]
    checks: list[Check]


class RunOutcome(Reply):
    portfolio: str
    result: Result
    """A run that `failed` is on record and has the status 200. The daemon tries again."""
    message: str
    decision_id: int | None
    notes: list[str]
    preview: Preview | None = None
    """What a dry run would decide."""

    @classmethod
    def of(cls, outcome: Outcome) -> Self:
        reply = cls.model_validate(outcome)
        if draft := outcome.draft:
            reply.preview = Preview(
                day=draft.inputs.day,
                weights=[Weight.model_validate(row) for row in draft.proposal.rows],
                orders=[DraftOrder.model_validate(order) for order in draft.proposal.orders],
                checks=draft.checks,
            )
        return reply


class Confirmed(Reply):
    orders: int
    """How many count as cancelled by this word."""


@router.post("/portfolios/{name}/run", **keyed(RunOutcome))
def run(
    write: Writing, name: Name, how: Annotated[Trial, Query()], asked: Run = _WHAT_IS_DUE
) -> Response:
    """Do what is due, as `minvar run` does, and answer when that is done."""
    if asked.again and not how.dry_run:
        write.require_key("rebalance twice")
    request = Request(asked.as_of, asked.again, how.dry_run)
    try:
        return write.once(
            lambda service: RunOutcome.of(run_portfolio(service, name, request)),
            dry_run=how.dry_run,
        )
    finally:
        # It follows the orders, and takes up a run that was cut short.
        write.visit.wake_daemon()


@router.get("/portfolios/{name}/decisions")
def decisions(
    visit: Visiting, name: Name, before: Before = None, limit: Limit = 100
) -> DecisionPage:
    with visit.service.database.read() as connection:
        portfolio_id = get_portfolio(connection, name).id
        rows = decision_summaries(connection, portfolio_id, before=before, limit=limit + 1)[::-1]
        shown = with_value_traded(connection, rows[:limit])
    page = [Decision.model_validate(row) for row in shown]
    return DecisionPage(decisions=page, next_before=page[-1].id if rows[limit:] else None)


@router.get("/portfolios/{name}/quiet-days")
def quiet_days(
    visit: Visiting, name: Name, before: Before = None, limit: Limit = 100
) -> QuietDayPage:
    """The closes at which a portfolio with the schedule `auto` found no reason to trade."""
    with visit.service.database.read() as connection:
        portfolio_id = get_portfolio(connection, name).id
        rows = review_summaries(connection, portfolio_id, before=before, limit=limit + 1)[::-1]
    page = [QuietDay.model_validate(row) for row in rows[:limit]]
    return QuietDayPage(quiet_days=page, next_before=page[-1].id if rows[limit:] else None)


@router.get(_DECISION, response_model=ExplainedDecision)
def decision(visit: Visiting, name: Name, decision_id: int) -> Response:
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        told = explain(visit.service, connection, found)
    summary = _summary(found, told.value_traded).model_dump(mode="json")
    # Written as `minvar explain --json` writes it: pydantic would give some decimals an exponent.
    document = to_json({"decision": summary, "explanation": told, "sections": told.sections()})
    return Response(document, media_type="application/json")


@router.get(f"{_DECISION}/weights")
def weights(visit: Visiting, name: Name, decision_id: int) -> list[Weight]:
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        return [Weight.model_validate(row) for row in weights_of(connection, found.id)]


@router.get(f"{_DECISION}/orders")
def orders(visit: Visiting, name: Name, decision_id: int) -> list[Order]:
    """In the order of sending."""
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        return [Order.model_validate(order) for order in orders_of(connection, found.id)]


@router.post(f"{_DECISION}/approve", dependencies=[NO_DRY_RUN])
def approve(visit: Visiting, name: Name, decision_id: int, remark: Remark = NO_REMARK) -> Decision:
    """Approve this decision and no other. Its orders leave after the response."""
    return _after_verdict(visit.service, visit.approve(name, decision_id, remark.reason))


@router.post(f"{_DECISION}/reject", dependencies=[NO_DRY_RUN])
def reject(visit: Visiting, name: Name, decision_id: int, rejection: Rejection) -> Decision:
    rejected = approval.reject(visit.service, name, rejection.reason, decision_id)
    return _after_verdict(visit.service, rejected)


@router.post("/portfolios/{name}/cancel", **keyed(Decision, NO_QUERY))
def cancel(write: Writing, name: Name, asked: Cancellation = _WHICHEVER) -> Response:
    """End the rebalance under way. The broker is asked to cancel its orders after the response."""
    if asked.decision_id is None:
        write.require_key("end a later rebalance", " Or give the decision_id.")

    def work(service: Service) -> Decision:
        ended = approval.cancel_rebalance(service, name, asked.reason, asked.decision_id)
        return _after_verdict(service, ended)

    response = write.once(work)
    write.visit.deliver(name)
    return response


@router.get("/portfolios/{name}/unconfirmed-orders")
def orders_of_unknown_fate(visit: Visiting, name: Name) -> list[Order]:
    """Of rebalances that have ended. The broker has not said whether they can still fill."""
    with visit.service.database.read() as connection:
        found = unconfirmed_orders(connection, take_snapshot(visit.service, connection, name))
    return [Order.model_validate(order) for order in found]


@router.post("/portfolios/{name}/cancel/confirm", **keyed(Confirmed, NO_QUERY))
def confirm_cancellations(write: Writing, name: Name, _: NoFields = NO_FIELDS) -> Response:
    """Give your word that the orders cancelled or given up have no further fills. Needs a key."""
    write.require_key("vouch for later orders")
    response = write.once(
        lambda service: Confirmed(orders=approval.confirm_cancellations(service, name))
    )
    write.visit.deliver(name)
    return response


def _summary(found: snapshot.Decision, traded: float | None) -> Decision:
    return Decision.model_validate(found.summary() | {"value_traded": traded})


def _after_verdict(service: Service, found: snapshot.Decision) -> Decision:
    with service.database.read() as connection:
        return _summary(found, value_traded(connection, found.id))
