"""The database or the outbox fails under running daemons."""

import resource
import sqlite3
from contextlib import closing
from threading import Event

import pytest
from sqlalchemy import make_url, text

from tests.postgres import running_postgres
from tests.reliability.books import faults_of


@pytest.fixture
def own_postgres():
    with running_postgres() as postgres:
        yield postgres


class Delay:
    """Holds up the first order on its way to Alpaca, or the reply on its way back."""

    def __init__(self, alpaca, *, before_arrival):
        self.reached, self.over = Event(), Event()
        self._receive, self._before_arrival = alpaca.receive, before_arrival
        alpaca.receive = self._delayed

    def _delayed(self, request):
        if request.method != "POST" or self.reached.is_set():
            return self._receive(request)
        reply = None if self._before_arrival else self._receive(request)
        self.reached.set()
        self.over.wait()
        return reply or self._receive(request)


def take_over(site, delay, cut_off):
    """A daemon loses its lock in mid-request, and goes on only once another has done its work."""
    site.create("alpaca", "alpaca")
    site.feed()
    first = site.start()
    site.wait_until(delay.reached.is_set)
    second = site.start()
    site.wait_until(lambda: second.logged("serving"))
    cut_off(second)
    site.settle(1)
    delay.over.set()
    site.wait_until(lambda: not first.gauges.delivery)
    return first, second


def test_postgresql_restarts_while_orders_are_being_sent(own_postgres, make_site):
    def restart(witness):
        own_postgres.server.stop()
        site.wait_until(lambda: witness.logged("failing"))
        own_postgres.server.start()

    site = make_site(own_postgres.new_database())
    first, second = take_over(site, Delay(site.alpaca, before_arrival=False), restart)
    assert faults_of(site) == []
    site.wait_until(lambda: second.logged("working again"))
    second.kill()
    site.next_day()
    site.settle(1)
    assert faults_of(site) == []
    assert "Traceback" not in first.log.read_text() + second.log.read_text()


def test_of_a_lost_lock_only_the_request_under_way_is_left_to_the_broker(postgres, make_site):
    def end_sessions(_):
        postgres.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_database d ON d.oid = database "
            f"WHERE locktype = 'advisory' AND datname = '{make_url(url).database}'"
        )

    site = make_site(url := postgres.new_database())
    site.alpaca.unique_ids = True
    take_over(site, Delay(site.alpaca, before_arrival=True), end_sessions)
    assert faults_of(site) == []
    posts = [request for request in site.alpaca.requests if request.method == "POST"]
    assert len(posts) == len(site.alpaca.orders) + 1


def test_every_session_asks_postgresql_to_probe_for_a_vanished_client(postgres, open_service):
    asked = text("SELECT name FROM pg_settings WHERE name LIKE 'tcp_keep%' AND source = 'session'")
    database = open_service(postgres.new_database()).database
    with database.read() as first, database.read() as second:
        assert len(first.scalars(asked).all()) == len(second.scalars(asked).all()) == 3


def test_a_full_disk_under_the_outbox_and_the_log_delays_orders(postgres, make_site):
    site = make_site(postgres.new_database(), poll_seconds=0.3)
    site.create("file", "file")
    daemon = site.start()
    site.wait_until(lambda: daemon.logged("waiting"))
    # Less than an orders' file, so that one is cut off in the middle.
    daemon.limit_files(100)
    site.feed()
    assert "Cannot write to the outbox" in site.wait_until(site.failures)["file"]
    assert not list(site.settings.outbox.glob("[!.]*"))
    daemon.limit_files(resource.RLIM_INFINITY)
    site.settle(1)
    site.wait_until(lambda: not site.failures())
    assert (faults_of(site), set(site.consumer.files.values())) == ([], {1})


def test_a_read_only_outbox_delays_its_own_portfolio_only(sqlite_url, make_site):
    site = make_site(sqlite_url, poll_seconds=0.3)
    site.create("file", "file")
    site.create("paper")
    site.settings.outbox.mkdir(0o555)
    site.feed()
    site.start(unprivileged=True)
    assert "Permission denied" in site.wait_until(site.failures)["file"]
    site.settle(1)
    assert site.statuses() == {"approved": 1, "settled": 1}
    site.settings.outbox.chmod(0o755)
    site.settle(2)
    assert faults_of(site) == []


def test_sqlite_is_locked_between_an_order_and_its_record(sqlite_url, make_site):
    site = make_site(sqlite_url, lock_timeout_seconds=0.2, poll_seconds=0.3)
    site.create("alpaca", "alpaca")
    delay = Delay(site.alpaca, before_arrival=False)
    site.feed()
    daemon = site.start()
    site.wait_until(delay.reached.is_set)
    with closing(sqlite3.connect(sqlite_url, timeout=60)) as intruder:
        intruder.execute("BEGIN IMMEDIATE")
        delay.over.set()
        assert "locked" in site.wait_until(lambda: daemon.logged("failing"))[0]["reason"]
        assert site.alpaca.accepted.total() == 1
    site.settle(1)
    assert faults_of(site) == []
