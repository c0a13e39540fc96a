"""The event log, by the page or as server-sent events."""

from collections.abc import AsyncIterator
from typing import Annotated, Literal

from fastapi import APIRouter, Header, HTTPException, Query, Request
from fastapi.responses import StreamingResponse
from pydantic import Field, TypeAdapter
from starlette.types import Receive, Scope, Send

from minvar.errors import ConflictError
from minvar.store.events import Event, newest_event_id, read_events
from minvar.store.portfolios import get_portfolio
from minvar.web.backend import Visiting
from minvar.web.feed import Feed
from minvar.web.schemas import LARGEST_ID, After, Limit, Reply

MOST_STREAMS = 200
"""Each holds a socket, and the daemon must not run out of file descriptors."""

_EVENT = TypeAdapter(Event)
_STREAM = "text/event-stream"
_HEARTBEAT = b": heartbeat\n\n"
_DATA = {
    "contentMediaType": "application/json",
    "contentSchema": {"$ref": "#/components/schemas/Event"},
}
_MESSAGE = {"type": "object", "properties": {"id": {"type": "string"}, "data": _DATA}}
_Cursor = Annotated[int, Field(ge=0, le=LARGEST_ID)]

router = APIRouter(prefix="/events", tags=["events"])


class EventPage(Reply):
    events: list[Event]
    next_after: int
    """Pass as `after`, now or later, for the events that follow."""


@router.get("")
def events(
    visit: Visiting, after: After = 0, limit: Limit = 100, portfolio: str | None = None
) -> EventPage:
    """Oldest first. Ids commit in order, so following the cursor skips and repeats nothing."""
    with visit.service.database.read() as connection:
        portfolio_id = None if portfolio is None else get_portfolio(connection, portfolio).id
        page = read_events(connection, after=after, limit=limit, portfolio_id=portfolio_id)
    return EventPage(events=page, next_after=page[-1].id if page else after)


@router.get(
    "/stream",
    response_class=StreamingResponse,
    responses={200: {"content": {_STREAM: {"schema": _MESSAGE}}}},
)
def stream_events(
    visit: Visiting,
    request: Request,
    after: Annotated[_Cursor | Literal["now"], Query()] = 0,
    portfolio: str | None = None,
    resumed: Annotated[
        _Cursor | None, Header(alias="Last-Event-ID", description="Outranks `after`.")
    ] = None,
) -> StreamingResponse:
    """Server-sent events. Each has the event's `id`, and as `data` its JSON, as on a page."""
    with visit.service.database.read() as connection:
        portfolio_id = None if portfolio is None else get_portfolio(connection, portfolio).id
        newest = newest_event_id(connection)
    start = resumed if resumed is not None else newest if after == "now" else after
    if start > newest:
        raise ConflictError(
            f"The log ends at event {newest}, before {start}. Is this another database, or one "
            "restored from a backup? Read the present state, and follow from an earlier id."
        )
    feed: Feed = request.app.state.feed
    # An id without data lets a client resume from "now", although it has had no event yet.
    opening = b"id: %d\n\n" % start if resumed is None and after == "now" else _HEARTBEAT
    return _Stream(feed, _messages(request, opening, feed.follow(start, portfolio_id)))


class _Stream(StreamingResponse):
    def __init__(self, feed: Feed, messages: AsyncIterator[bytes]) -> None:
        # The header keeps nginx from holding events back.
        super().__init__(messages, headers={"X-Accel-Buffering": "no"}, media_type=_STREAM)
        self._feed = feed

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if self._feed.streams >= MOST_STREAMS:
            advice = f"{MOST_STREAMS} streams are open. Close one, or read /v1/events by the page."
            raise HTTPException(503, advice, {"Retry-After": "5"})
        self._feed.streams += 1
        try:
            await super().__call__(scope, receive, send)
        finally:
            self._feed.streams -= 1


async def _messages(
    request: Request, opening: bytes, pages: AsyncIterator[list[Event]]
) -> AsyncIterator[bytes]:
    yield opening
    clock, ends = request.app.state.backend.service.clock, request.state.caller.ends
    async for page in pages:
        if ends and clock() >= ends:
            return
        messages = (b"id: %d\ndata: %s\n\n" % (e.id, _EVENT.dump_json(e)) for e in page)
        yield b"".join(messages) or _HEARTBEAT
