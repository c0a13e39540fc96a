from datetime import UTC, datetime

import pytest

from minvar.daemon.loop import Daemon
from minvar.marketdata.readers import read_market_bytes
from minvar.workflows.ingest import ingest
from minvar.workflows.metrics import render_metrics
from tests.daemon.driving import Receiver, eventually, logged


@pytest.fixture
def vendor():
    with Receiver() as server:
        yield server


@pytest.fixture
def desk(make_desk, vendor):
    source = {"type": "http", "url": f"{vendor.url}/p.csv?key=hunter2", "retries": 0}
    desk = make_desk(sources={"vendor": source}, poll_seconds=60)
    desk.create({"every": "1"})
    publish(vendor, desk)
    return desk


def publish(vendor, desk):
    vendor.body = desk.prices.iloc[: desk.row + 1].to_csv().encode()


def test_replicas_fetch_once_after_each_close_and_its_delay(desk, vendor):
    replicas = [Daemon(desk.service), Daemon(desk.service)]

    def fetches_after(**span):
        desk.clock.advance(**span)
        for daemon in replicas:
            daemon.tick()
        return len(vendor.requests)

    assert (fetches_after(), fetches_after(hours=5)) == (1, 1)
    desk.next_day(feed=False)
    publish(vendor, desk)
    assert (fetches_after(minutes=-31), fetches_after(minutes=1)) == (1, 2)
    assert desk.statuses() == ["settled"] * 2
    assert fetches_after(days=-3) == 3


def test_a_source_is_fetched_after_the_close_of_its_symbols_exchange(desk, vendor):
    vendor.body = b"date,LLL\n2024-02-13,10\n2024-02-14,11\n"
    ingest(desk.service, read_market_bytes(vendor.body, "london.csv"), calendar="XLON")
    daemon = Daemon(desk.service)
    daemon.tick()
    desk.clock.now = datetime(2024, 2, 15, 16, 59, tzinfo=UTC)
    daemon.tick()
    assert len(vendor.requests) == 1
    desk.clock.advance(minutes=1)
    daemon.tick()
    assert len(vendor.requests) == 2


def test_a_late_source_is_asked_ever_less_often_until_it_has_the_day(desk, vendor):
    daemon = Daemon(desk.service)
    desk.next_day(feed=False)
    for _ in range(12):
        daemon.tick()
        desk.clock.advance(minutes=5)
    assert 3 <= len(vendor.requests) <= 6
    assert desk.statuses() == []
    publish(vendor, desk)
    desk.clock.advance(hours=1)
    daemon.tick()
    assert desk.statuses() == ["settled"]


def test_a_failing_source_is_logged_once_without_its_key_and_stops_nothing(desk, vendor, logs):
    daemon, vendor.status = Daemon(desk.service), 500
    for _ in range(3):
        daemon.tick()
        desk.clock.advance(hours=1)
    assert (len(vendor.requests), desk.statuses()) == (3, ["settled"])
    assert b'minvar_source_up{source="vendor"} 0.0' in render_metrics(desk.service)
    vendor.status = 200
    daemon.tick()
    assert len(logged(logs, "failing")) == len(logged(logs, "working again")) == 1
    assert "hunter2" not in str(logs)


def test_the_running_daemon_fetches_and_decides_when_the_clock_jumps_ahead(desk, vendor, start):
    start(desk.service)
    eventually(desk.statuses)
    vendor.body = desk.prices.iloc[: desk.row + 21].to_csv().encode()
    desk.next_day(20, feed=False)
    eventually(lambda: desk.statuses() == ["settled"] * 2)
    assert desk.decision().day == desk.day
