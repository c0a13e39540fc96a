"""A FIX session under a real daemon, which never polls: only the session can wake it."""

from contextlib import closing

from sqlalchemy import select

from minvar.brokers.fix.broker import FixBroker
from minvar.store.tables import fills
from minvar.workflows.doctor import examine
from tests.brokers.samples import config
from tests.reliability.books import faults_of
from tests.reliability.processes import wait_until


def test_the_session_stays_up_books_fills_as_they_come_and_gives_way(sqlite_url, make_site):
    site = make_site(sqlite_url)
    server = site.fix
    for name in ("fix1", "fix2"):
        site.create(name, "fix", {"constraints.long_only": True})
    site.feed()
    daemon = site.start()
    site.wait_until(lambda: site.statuses() == {"submitted": 2})
    server.fill(next(iter(server.orders)))
    site.wait_until(lambda: site.rows(select(fills)))
    assert server.count("A") == 1

    server.drop()
    site.settle(2)
    assert server.count("A") == 2

    assert all(finding.ok for finding in examine(site.settings, site.clock))
    site.next_day()
    site.settle(2)
    daemon.process.terminate()
    daemon.process.join()
    assert server.received[-1][35] == "5" and daemon.process.exitcode == 0
    assert faults_of(site) == []


def test_a_listener_keeps_the_heartbeat_and_logs_on_afresh_at_the_reset(sqlite_url, make_site):
    site = make_site(sqlite_url)
    server, options = site.fix, {"heartbeat": "1", "reset": "03:00 UTC"}
    settings = config(site.folder, server.credentials, site.clock, **server.options | options)
    with closing(FixBroker(settings)) as broker:
        broker.listen(lambda: None)
        wait_until(lambda: server.count("0") or server.count("1") > 1)
        site.move_to(site.row + 1)
        wait_until(lambda: server.count("A") > 1 and server.session.isLoggedOn())
    kinds = [(fields[35], fields[34]) for fields in server.received]
    assert kinds.count(("A", "1")) == 2 and kinds[-1][0] == "5"
