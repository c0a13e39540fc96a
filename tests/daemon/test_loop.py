import gc
import threading
import time
import weakref
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest
from sqlalchemy import make_url

from minvar.daemon import loop, portfolio_runs
from minvar.daemon.loop import Daemon, _AfterClose, _Alarms
from minvar.daemon.workers import Workers
from minvar.marketdata.calendar import get_calendar
from minvar.workflows.approval import approve
from minvar.workflows.health import readiness
from minvar.workflows.metrics import render_metrics
from minvar.workflows.portfolios import create_portfolio, pause_portfolio
from tests.brokers.webhook_server import WebhookReceiver
from tests.daemon.driving import eventually, logged
from tests.desk import REAL_LIMITS

WEBHOOK = {"strategy.window": 20, "broker": "webhook", "approval": "auto", **REAL_LIMITS}


@pytest.fixture
def runs(monkeypatch):
    """The result of each run that the daemon has made."""
    results = []

    def counted(service, name, request, run=portfolio_runs.run_portfolio):
        outcome = run(service, name, request)
        results.append(outcome.result)
        return outcome

    monkeypatch.setattr(portfolio_runs, "run_portfolio", counted)
    return results


@pytest.mark.parametrize(
    ("now", "alarm"),
    [
        ("2024-06-28 20:10", "2024-06-28 20:30"),  # closed, and within the delay
        ("2024-06-28 20:30", "2024-07-01 20:30"),  # a weekend
        ("2024-07-02 21:00", "2024-07-03 17:30"),  # an early close
        ("2024-07-03 18:00", "2024-07-05 20:30"),  # a holiday
        ("2024-11-01 21:00", "2024-11-04 21:30"),  # the clocks go back
    ],
)
def test_alarms_follow_the_exchange(now, alarm):
    trigger = _AfterClose(get_calendar(), timedelta(minutes=30))
    fired = trigger.get_next_fire_time(None, datetime.fromisoformat(f"{now}Z"))
    assert fired == datetime.fromisoformat(f"{alarm}Z")


def test_the_scheduler_rings_on_a_portfolios_calendar_and_after_the_clock_is_set_back(
    open_service, sqlite_url, clock
):
    rings, service = [], open_service(sqlite_url)
    alarms = _Alarms(service, lambda: rings.append(1))
    alarms.start()
    for count, day in enumerate((29, 22), start=1):
        clock.now = datetime(2024, 6, day, 0, 29, 59, 950_000, UTC)
        alarms.set(["24/7"])
        eventually(lambda count=count: len(rings) >= count)
    alarms.stop()


def test_an_alarm_starts_a_pass(make_desk, start, runs):
    desk = make_desk(poll_seconds=3600)
    desk.create({"approval": "manual"})
    desk.run()
    # With orders in the outbox, it runs at each pass.
    approve(desk.service, "core")
    pause_portfolio(desk.service, "core")
    desk.clock.now = get_calendar().close(desk.day) + timedelta(minutes=30, seconds=-0.2)
    start(desk.service)
    eventually(lambda: len(runs) >= 2)


def test_a_poll_frees_garbage_that_had_lived_for_long(make_desk, start):
    """As yesterday's view of the market has."""
    cycle = threading.Event()
    cycle.itself, watched = cycle, weakref.ref(cycle)
    desk = make_desk()
    gc.collect()
    del cycle
    start(desk.service)
    eventually(lambda: watched() is None)


def test_it_wakes_on_other_processes_changes_and_not_on_its_own(
    make_desk, database_url, start, runs
):
    desk = make_desk(database_url, poll_seconds=10**7)
    start(desk.service)
    desk.create({"approval": "manual", "every": "1"})
    eventually(lambda: desk.statuses() == ["proposed"])
    approve(desk.service, "core")
    eventually(lambda: desk.statuses() == ["settled"])
    desk.next_day()
    eventually(lambda: desk.statuses() == ["settled", "proposed"])
    time.sleep(0.8)
    assert len(runs) - runs.count("busy") <= 4
    assert desk.events("rebalance_proposed")[-1].actor == "minvar serve"


def test_a_portfolio_that_was_busy_is_taken_up_when_its_lock_is_free(make_desk, start, runs):
    desk = make_desk(poll_seconds=3600)
    desk.create()
    with desk.service.database.lock("portfolio core"):
        start(desk.service)
        eventually(lambda: runs)
    eventually(lambda: desk.statuses() == ["settled"])


def test_a_start_waits_for_the_files_that_are_in_the_inbox(make_desk, start):
    desk = make_desk(inbox_quiet_seconds=0.4)
    desk.create()
    desk.service.settings.inbox.mkdir()
    more = desk.prices.iloc[: desk.row + 1, :1].iloc[::-1].set_axis(desk.prices.index[:31])
    more.set_axis(["EEE"], axis=1).to_csv(desk.service.settings.inbox / "more.csv")
    start(desk.service)
    eventually(desk.statuses)
    assert "EEE" in desk.targets()


def test_the_poll_retries_a_delivery_whose_failure_is_logged_once(make_desk, start, clock, logs):
    with WebhookReceiver(clock=clock) as broker:
        desk = make_desk(credentials={"webhook": broker.credentials}, poll_seconds=0.01)
        desk.create(WEBHOOK)
        broker.fail_before = [500] * 3
        start(desk.service)
        eventually(lambda: logged(logs, "working again"))
    assert set(broker.accepted.values()) == {1}
    assert [entry["part"] for entry in logged(logs, "failing")] == ["portfolio core"]


def test_a_hanging_broker_holds_up_no_other_portfolio(make_desk, start, clock, monkeypatch):
    answer = threading.Event()
    with WebhookReceiver(clock=clock) as broker:
        broker.on_accept = lambda _: answer.wait(60)
        desk = make_desk(credentials={"webhook": broker.credentials})
        create_portfolio(desk.service, "slow", Decimal(100_000), WEBHOOK)
        daemon = start(desk.service)
        eventually(lambda: broker.requests)
        desk.create()
        eventually(lambda: desk.statuses() == ["settled"])
        assert daemon.problems() == []
        monkeypatch.setattr(loop, "_STUCK_SECONDS", 0)
        assert "A portfolio's run has been stuck" in str(daemon.problems())
        daemon.stop()
        answer.set()
        assert daemon.finish(time.monotonic() + 60) == []
    assert len(desk.events("message_delivered")) == 2


def test_failing_jobs_leave_threads_for_the_rest_and_no_job_runs_twice_at_once():
    hang, done = threading.Event(), []
    hang.set()

    def work(name):
        if name != "good":
            hang.wait(60)
        done.append(name)
        return name == "good"

    workers = Workers(work, 4)
    workers.request("abcde")
    workers.wait()
    hang.clear()
    workers.request("abcde")
    workers.request(["a", "good"])
    eventually(lambda: "good" in done)
    assert workers.ages().keys() - {"good"} == {"a", "b"}
    hang.set()
    workers.wait()
    assert (done.count("a"), done.count("e")) == (3, 2)


def test_an_outage_is_logged_once_and_made_up_for(make_desk, postgres, start, logs, monkeypatch):
    monkeypatch.setattr(loop, "_RETRY_SECONDS", 0.05)
    url = postgres.new_database()
    desk, name = make_desk(url, poll_seconds=10**7), make_url(url).database
    desk.create({"every": "1"})
    desk.next_day()
    desk.clock.advance(days=-1)
    start(desk.service)
    eventually(lambda: logged(logs, "decided"))
    postgres.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
    postgres.execute(
        f"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '{name}'"
    )
    eventually(lambda: logged(logs, "failing"))
    desk.clock.advance(days=1)
    assert "cannot be reached" in readiness(desk.service)[0]
    assert render_metrics(desk.service).endswith(b"minvar_database_up 0.0\n")
    time.sleep(0.3)
    postgres.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
    eventually(lambda: desk.statuses() == ["settled"] * 2)
    assert [entry["part"] for entry in logged(logs, "failing")] == ["database"]
    assert len(eventually(lambda: logged(logs, "working again"))) == 1


def test_idle_ticks_run_write_and_log_nothing(make_desk, logs, runs):
    desk = make_desk()
    desk.create()
    daemon = Daemon(desk.service)
    daemon.tick()
    daemon.tick()
    before = len(desk.events()), len(logs), len(runs)
    for _ in range(3):
        desk.clock.advance(minutes=1)
        daemon.tick()
    assert desk.statuses() == ["settled"]
    assert (len(desk.events()), len(logs), len(runs)) == before


def test_a_close_ends_a_rest_even_if_nothing_was_stored(make_desk):
    desk = make_desk()
    desk.create({"every": "1"})
    desk.next_day()
    desk.clock.advance(days=-1)
    daemon = Daemon(desk.service)
    for hours in (0, 0, 22, 1):
        assert len(desk.statuses()) <= 1
        desk.clock.advance(hours=hours)
        daemon.tick()
    assert desk.statuses() == ["settled"] * 2


def test_a_portfolio_whose_orders_wait_in_the_outbox_never_rests(make_desk, runs):
    desk = make_desk()
    desk.create({"broker": "file", "approval": "manual"})
    desk.run()
    approve(desk.service, "core")
    pause_portfolio(desk.service, "core")
    daemon = Daemon(desk.service)
    for _ in range(3):
        daemon.tick()
    assert runs == ["paused"] * 3
