"""What an operator does to a portfolio: run it, pause it, cancel its orders and move cash."""

from fastapi import APIRouter, Response

from minvar.web.backend import Visiting
from minvar.web.links import Name, portfolio_link
from minvar.web.pages.forms import Reason, redirect
from minvar.workflows.portfolios import pause_portfolio

router = APIRouter()


@router.post("/portfolios/{name}/pause")
def pause(visit: Visiting, name: Name, reason: Reason) -> Response:
    pause_portfolio(visit.service, name, reason=reason)
    return redirect(portfolio_link(name))


@router.post("/portfolios/{name}/resume")
def resume(visit: Visiting, name: Name, reason: Reason) -> Response:
    visit.resume(name, reason)
    return redirect(portfolio_link(name))
