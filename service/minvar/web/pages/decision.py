"""A decision's page, and its approval or rejection."""

from collections import Counter
from typing import Literal

from fastapi import APIRouter, Request, Response

from minvar.store.decisions import weights_of
from minvar.trading.states import EXECUTING, Status
from minvar.web.backend import Visiting
from minvar.web.links import Name, decision_link
from minvar.web.pages.forms import Reason, redirect
from minvar.web.rendering import render
from minvar.workflows import approval
from minvar.workflows.access import find_decision, take_snapshot
from minvar.workflows.explain import explain, weight_changes
from minvar.workflows.status import status_of

router = APIRouter()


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
def approve(visit: Visiting, name: Name, decision_id: int, reason: Reason) -> Response:
    visit.approve(name, decision_id, reason)
    return redirect(decision_link(name, decision_id))


@router.post("/portfolios/{name}/decisions/{decision_id}/reject")
def reject(visit: Visiting, name: Name, decision_id: int, reason: Reason) -> Response:
    approval.reject(visit.service, name, reason, decision_id)
    return redirect(decision_link(name, decision_id))
