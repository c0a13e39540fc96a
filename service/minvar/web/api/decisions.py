"""Decisions: reading them, approving and rejecting."""

from fastapi import APIRouter, Response

from minvar.formats import to_json
from minvar.store.decisions import decision_summaries
from minvar.store.orders import orders_of
from minvar.store.portfolios import get_portfolio
from minvar.store.weights import weights_of
from minvar.web.api import replies
from minvar.web.api.fields import NO_REMARK, Before, Body, Limit, Reason, Remark
from minvar.web.backend import Visiting
from minvar.web.links import Name
from minvar.workflows.deciding import approval
from minvar.workflows.explaining.explain import explain
from minvar.workflows.lookup import find_decision

router = APIRouter(prefix="/portfolios/{name}/decisions", tags=["decisions"])


class Rejection(Body):
    reason: Reason


@router.get("")
def decisions(
    visit: Visiting, name: Name, before: Before = None, limit: Limit = 100
) -> replies.DecisionPage:
    with visit.service.database.read() as connection:
        portfolio_id = get_portfolio(connection, name).id
        rows = decision_summaries(connection, portfolio_id, before=before, limit=limit + 1)[::-1]
    page = [replies.Decision.model_validate(row) for row in rows[:limit]]
    return replies.DecisionPage(decisions=page, next_before=page[-1].id if rows[limit:] else None)


@router.get("/{decision_id}", response_model=replies.ExplainedDecision)
def decision(visit: Visiting, name: Name, decision_id: int) -> Response:
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        told = explain(visit.service, connection, found)
    summary = replies.Decision.model_validate(found).model_dump(mode="json")
    # Written as `minvar explain --json` writes it: pydantic would give some decimals an exponent.
    document = to_json({"decision": summary, "explanation": told, "sections": told.sections()})
    return Response(document, media_type="application/json")


@router.get("/{decision_id}/weights")
def weights(visit: Visiting, name: Name, decision_id: int) -> list[replies.Weight]:
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        return [replies.Weight.model_validate(row) for row in weights_of(connection, found.id)]


@router.get("/{decision_id}/orders")
def orders(visit: Visiting, name: Name, decision_id: int) -> list[replies.Order]:
    """In the order of sending."""
    with visit.service.database.read() as connection:
        found = find_decision(connection, name, decision_id=decision_id)
        return [replies.Order.model_validate(order) for order in orders_of(connection, found.id)]


@router.post("/{decision_id}/approve")
def approve(
    visit: Visiting, name: Name, decision_id: int, remark: Remark = NO_REMARK
) -> replies.Decision:
    """Approve this decision and no other. Its orders leave after the response."""
    return replies.Decision.model_validate(visit.approve(name, decision_id, remark.reason))


@router.post("/{decision_id}/reject")
def reject(visit: Visiting, name: Name, decision_id: int, rejection: Rejection) -> replies.Decision:
    rejected = approval.reject(visit.service, name, rejection.reason, decision_id)
    return replies.Decision.model_validate(rejected)
