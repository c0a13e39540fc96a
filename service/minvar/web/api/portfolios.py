"""Portfolios: how they stand, what they hold, pausing and resuming."""

from fastapi import APIRouter

from minvar.store.portfolios import all_portfolios, get_portfolio
from minvar.web.api import replies
from minvar.web.api.fields import NO_REMARK, Remark
from minvar.web.backend import Visiting
from minvar.web.links import Name
from minvar.workflows.account.holdings import holdings_of
from minvar.workflows.setup.portfolios import pause_portfolio
from minvar.workflows.status import Level, all_statuses

router = APIRouter(tags=["portfolios"])


@router.get("/status")
def status(visit: Visiting) -> replies.ServiceStatus:
    """Is all well, what waits for a person, and what happens next."""
    statuses, problems = all_statuses(visit.service), visit.problems()
    worst = Level.CRITICAL if problems else max((s.level for s in statuses), default=Level.OK)
    return replies.ServiceStatus(level=worst, problems=problems, portfolios=statuses)


@router.get("/portfolios")
def portfolios(visit: Visiting) -> list[replies.Portfolio]:
    with visit.service.database.read() as connection:
        return [replies.Portfolio.model_validate(each) for each in all_portfolios(connection)]


@router.get("/portfolios/{name}")
def portfolio(visit: Visiting, name: Name) -> replies.Portfolio:
    with visit.service.database.read() as connection:
        return replies.Portfolio.model_validate(get_portfolio(connection, name))


@router.get("/portfolios/{name}/positions")
def positions(visit: Visiting, name: Name) -> replies.Positions:
    """Shares and cash at the newest prices, against the target."""
    with visit.service.database.read() as connection:
        return replies.Positions.model_validate(holdings_of(visit.service, connection, name))


@router.post("/portfolios/{name}/pause")
def pause(visit: Visiting, name: Name, remark: Remark = NO_REMARK) -> replies.Portfolio:
    """Decide and send nothing until resumed. Orders that the broker has stay with it."""
    pause_portfolio(visit.service, name, reason=remark.reason)
    return portfolio(visit, name)


@router.post("/portfolios/{name}/resume")
def resume(visit: Visiting, name: Name, remark: Remark = NO_REMARK) -> replies.Portfolio:
    visit.resume(name, remark.reason)
    return portfolio(visit, name)
