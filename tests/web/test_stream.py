"""Server-sent events, from a real server."""

import json
import threading
from contextlib import ExitStack, contextmanager

import httpx
import pytest

from minvar.errors import StoreError
from minvar.store.events import newest_event_id, read_events
from minvar.web import feed
from minvar.web.api import events
from tests.daemon.driving import eventually
from tests.web.serving import OPERATOR, client_of, listening, with_tokens

STREAM = "/v1/events/stream"


@pytest.fixture(autouse=True)
def _quickly(monkeypatch):
    monkeypatch.setattr(feed, "LOOK_SECONDS", 0.01)
    monkeypatch.setattr(feed, "_PAGE", 2)


@contextmanager
def served(service, **hooks):
    app = client_of(service, **hooks).app
    with listening(app) as address, httpx.Client(base_url=address, timeout=60) as client:
        client.feed = app.state.feed
        yield client


@contextmanager
def following(client, query="", **headers):
    with client.stream("GET", STREAM + query, headers=headers) as reply:
        assert reply.headers["content-type"].startswith("text/event-stream")
        lines = reply.iter_lines()
        assert [next(lines)[:3] for _ in range(2)] == ["id:" if "now" in query else ": h", ""]
        yield lines


def take(lines, count):
    found = []
    while len(found) < count:
        if (line := next(lines)).startswith("id: "):
            found.append(json.loads(next(lines).removeprefix("data: ")))
            assert line == f"id: {found[-1]['id']}"
    return found


def record(service, portfolio_id=None):
    with service.database.write("writer") as transaction:
        transaction.record("noted", {"text": "a\n\ndata: b"}, portfolio_id=portfolio_id)
    with service.database.read() as connection:
        return newest_event_id(connection)


def test_a_stream_gives_the_past_then_what_other_processes_write(waiting, open_service, sqlite_url):
    writer = open_service(sqlite_url)
    with served(waiting.service) as client:
        past = client.get("/v1/events").json()["events"]
        with following(client) as whole, following(client, "?after=now&portfolio=core") as ours:
            assert take(whole, len(past)) == past
            written = [record(writer), record(writer, 1), record(writer), record(writer, 1)]
            assert [event["id"] for event in take(whole, 4)] == written
            assert [event["id"] for event in take(ours, 2)] == written[1::2]
        with following(client, "?after=1", **{"Last-Event-ID": str(written[1])}) as resumed:
            assert [event["id"] for event in take(resumed, 2)] == written[2:]
        assert client.get(f"{STREAM}?after={written[-1] + 1}").status_code == 409
        assert client.get(f"{STREAM}?portfolio=nobody").status_code == 404


def test_idle_streams_hold_no_thread_and_end_when_the_server_stops(lite, monkeypatch):
    monkeypatch.setattr(events, "MOST_STREAMS", 20)
    stop = threading.Event()
    with served(lite.service, stopping=stop.is_set) as client, ExitStack() as stack:
        with following(client):
            threads = threading.active_count()
        eventually(lambda: client.feed.streams == 0)
        streams = [stack.enter_context(following(client, "?after=now")) for _ in range(20)]
        assert threading.active_count() <= threads + 3
        assert client.get(STREAM).status_code == 503
        stop.set()
        assert [list(lines) for lines in streams] == [[]] * 20


def test_heartbeats_go_on_through_an_outage_and_no_event_is_lost(lite, monkeypatch):
    def away(*_, **__):
        raise StoreError("The database is away.")

    monkeypatch.setattr(feed, "HEARTBEAT_SECONDS", 0.03)
    with served(lite.service) as client, following(client, "?after=now") as lines:
        monkeypatch.setattr(feed, "read_events", away)
        written = record(lite.service)
        monkeypatch.setattr(feed, "newest_event_id", away)
        assert [next(lines) for _ in range(6)] == [": heartbeat", ""] * 3
        monkeypatch.setattr(feed, "read_events", read_events)
        monkeypatch.setattr(feed, "newest_event_id", newest_event_id)
        assert take(lines, 1)[0]["id"] == written


def test_a_stream_does_not_outlive_the_session_that_opened_it(lite, clock):
    with served(with_tokens(lite.service)) as client:
        client.post("/sign-in", data={"token": OPERATOR})
        with following(client, "?after=now") as lines:
            clock.advance(hours=12)
            record(lite.service)
            assert list(lines) == []
