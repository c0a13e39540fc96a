"""What an operator does to a portfolio: run it, pause it, cancel its orders and move cash.

The forms have pages of their own, which never refresh, so that nothing typed is lost.
"""

from decimal import Decimal
from typing import Any

from fastapi import APIRouter, Request, Response

from minvar.errors import MinvarError, SettingsError, StoreError
from minvar.formats import counted
from minvar.store.events import read_events
from minvar.store.orders import open_orders
from minvar.trading.orders import OrderStatus
from minvar.web.backend import Visit, Visiting
from minvar.web.links import Name, portfolio_link
from minvar.web.pages.forms import Form, Reason, Receipt, act_once, number_in, redirect
from minvar.web.pages.standing import standing_of
from minvar.web.rendering import render
from minvar.web.schemas import LARGEST_ID, LONGEST_REASON
from minvar.workflows import approval
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.previews import basis_of, unless_moved
from minvar.workflows.run import Request as Run
from minvar.workflows.run import run_portfolio
from minvar.workflows.statements import transfer
from minvar.workflows.unconfirmed import unconfirmed_orders

router = APIRouter(prefix="/portfolios/{name}")

_TRANSFERS_SHOWN = 8
_SIGNS = {"cash_deposited": 1, "cash_withdrawn": -1}


@router.post("/pause")
def pause(request: Request, visit: Visiting, name: Name, form: Form, reason: Reason) -> Response:
    return _set_paused(request, visit, name, form, reason, paused=True)


@router.post("/resume")
def resume(request: Request, visit: Visiting, name: Name, form: Form, reason: Reason) -> Response:
    response = _set_paused(request, visit, name, form, reason, paused=False)
    visit.deliver(name)
    return response


@router.get("/run")
def run_page(request: Request, visit: Visiting, name: Name, again: str = "") -> Response:
    return _page(request, visit, name, "run.html", form={"again": again}, outcome=None)


@router.post("/run")
def run(request: Request, visit: Visiting, name: Name, form: Form) -> Response:
    again = bool(form.get("again"))
    if form.get("dry_run"):
        outcome = run_portfolio(visit.service, name, Run(again=again, dry_run=True))
        return _page(request, visit, name, "run.html", form=form, outcome=outcome)

    def work(keyed: Visit) -> Receipt:
        outcome = run_portfolio(keyed.service, name, Run(again=again))
        visit.wake_daemon()
        lines = [outcome.message, *outcome.notes]
        if outcome.result == "failed":
            return Receipt(lines, "bad")
        return Receipt(lines, "good" if outcome.result == "decided" else "busy")

    return act_once(request, visit, form, work, portfolio_link(name))


@router.get("/cancel")
def cancel_page(request: Request, visit: Visiting, name: Name) -> Response:
    return _cancel_page(request, visit, name)


@router.post("/cancel")
def cancel(request: Request, visit: Visiting, name: Name, form: Form, reason: Reason) -> Response:
    def end_rebalance(keyed: Visit) -> Receipt:
        meant = number_in(form, "decision")
        if meant is None or not 0 < meant <= LARGEST_ID:
            raise SettingsError("The form names no decision. Send it again from this page.")
        ended = approval.cancel_rebalance(keyed.service, name, reason, int(meant))
        return Receipt([f"The rebalance of {ended.day} is ended, and its orders are recalled."])

    def give_word(keyed: Visit) -> Receipt:
        # The word is given for the orders that the page listed, and for no others.
        service = unless_moved(keyed.service, form.get("basis", ""), name)
        confirmed = approval.confirm_cancellations(service, name)
        return Receipt([f"Confirmed the cancellation of {counted(confirmed, 'order')}."])

    work = give_word if form.get("confirm") else end_rebalance
    try:
        response = act_once(request, visit, form, work, portfolio_link(name))
    except MinvarError as error:
        return _cancel_page(request, visit, name, error)
    visit.deliver(name)
    return response


@router.get("/transfer")
def transfer_page(request: Request, visit: Visiting, name: Name) -> Response:
    return _transfer_page(request, visit, name, {})


@router.post("/transfer")
def move_cash(request: Request, visit: Visiting, name: Name, form: Form) -> Response:
    def work(keyed: Visit) -> Receipt:
        amount, kind = number_in(form, "amount"), form.get("kind")
        if amount is None or kind not in ("deposit", "withdrawal"):
            raise SettingsError("Give an amount, and say whether it is paid in or taken out.")
        if len(reference := form.get("reference", "")) > LONGEST_REASON:
            raise SettingsError(f"Keep the reference within {LONGEST_REASON:,} characters.")
        withdraw = kind == "withdrawal"
        cash = transfer(keyed.service, name, amount, withdraw=withdraw, reference=reference)
        visit.wake_daemon()
        told = f"The {kind} of {amount:,.2f} is on record. {name} has {cash:,.2f} in cash."
        if cash < 0:
            return Receipt([told, "Cash is below zero until the next rebalance."], "warn")
        return Receipt([told])

    try:
        return act_once(request, visit, form, work, portfolio_link(name))
    except StoreError:
        # It may have been committed all the same, so it must not come back with a new key.
        raise
    except MinvarError as error:
        return _transfer_page(request, visit, name, form, error)


def _set_paused(
    request: Request, visit: Visit, name: str, form: Form, reason: str, *, paused: bool
) -> Response:
    def work(keyed: Visit) -> Receipt:
        pause_portfolio(keyed.service, name, paused, reason)
        return Receipt(
            ["Paused. Orders that the broker has stay with it." if paused else "Resumed."]
        )

    if "key" in form:
        return act_once(request, visit, form, work, portfolio_link(name))
    # The first release's form had no key.
    work(visit)
    return redirect(portfolio_link(name))


def _page(request: Request, visit: Visit, name: str, template: str, **values: Any) -> Response:
    with visit.service.database.read() as connection:
        standing = standing_of(visit.service, connection, name)
    return render(request, template, standing=standing, **values)


def _cancel_page(
    request: Request, visit: Visit, name: str, error: MinvarError | None = None
) -> Response:
    with visit.service.database.read() as connection:
        standing = standing_of(visit.service, connection, name)
        orders, basis = open_orders(connection, standing.portfolio.id), basis_of(connection, name)
        unconfirmed = unconfirmed_orders(connection, standing.snapshot)
    recalled = [order for order in orders if order.status is OrderStatus.CANCELLING]
    under_way = standing.under_way
    return render(
        request,
        "cancel.html",
        error=error,
        standing=standing,
        working=[order for order in orders if under_way and order.decision_id == under_way.id],
        unconfirmed=list({order.id: order for order in (*unconfirmed, *recalled)}.values()),
        basis=basis,
    )


def _transfer_page(
    request: Request, visit: Visit, name: str, form: Form, error: MinvarError | None = None
) -> Response:
    with visit.service.database.read() as connection:
        standing = standing_of(visit.service, connection, name)
        earlier = read_events(connection, portfolio_id=standing.portfolio.id, kinds=[*_SIGNS])
    latest = [
        (event, _SIGNS[event.kind] * Decimal(event.payload["amount"]))
        for event in earlier[::-1][:_TRANSFERS_SHOWN]
    ]
    return render(
        request, "transfer.html", error=error, standing=standing, form=form, latest=latest
    )
