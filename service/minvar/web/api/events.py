"""The event log as a feed."""

from typing import Annotated

from fastapi import APIRouter, Query

from minvar.store.events import read_events
from minvar.store.portfolios import get_portfolio
from minvar.web.api.fields import LARGEST_ID, Limit
from minvar.web.api.replies import EventPage
from minvar.web.backend import Visiting

router = APIRouter(tags=["events"])


@router.get("/events")
def events(
    visit: Visiting,
    after: Annotated[int, Query(ge=0, le=LARGEST_ID)] = 0,
    limit: Limit = 100,
    portfolio: str | None = None,
) -> EventPage:
    """Oldest first. Ids commit in order, so following the cursor skips and repeats nothing."""
    with visit.service.database.read() as connection:
        portfolio_id = None if portfolio is None else get_portfolio(connection, portfolio).id
        page = read_events(connection, after=after, limit=limit, portfolio_id=portfolio_id)
    return EventPage(events=page, next_after=page[-1].id if page else after)
