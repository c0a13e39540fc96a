"""Clocks that are wrong, and daemons that were away."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from threading import Barrier

from sqlalchemy import select

from minvar.marketdata.calendar import Calendar
from minvar.store.tables import decisions
from minvar.workflows.approval import confirm_cancellations
from tests.brokers.alpaca_server import AlpacaServer
from tests.desk import REAL_LIMITS, Desk
from tests.reliability.books import faults_of
from tests.reliability.site import BROKERS

AT_ALPACA = REAL_LIMITS | {"broker": "alpaca", "approval": "auto"}


def days_decided(site):
    return sorted(day for (day,) in site.rows(select(decisions.c.day)))


def test_a_clock_that_jumps_forward_and_back_decides_nothing_twice(sqlite_url, make_site):
    site = make_site(sqlite_url, poll_seconds=0.3)
    site.create("alpaca", "alpaca")
    site.feed()
    daemon = site.start()
    site.settle(1)
    first, true_time = site.day, site.clock()

    def says(event, words):
        return [entry for entry in daemon.logged(event) if words in entry["detail"]]

    site.clock.set(true_time + timedelta(days=400))
    site.wait_until(lambda: says("waiting", "stale"))
    rests = len(says("idle", "Nothing is due"))
    site.clock.set(true_time - timedelta(days=400))
    site.wait_until(lambda: len(says("idle", "Nothing is due")) > rests)
    site.next_day()
    site.settle(1)
    assert (days_decided(site), faults_of(site)) == ([first, site.day], [])
    assert not daemon.logged("failing")


def test_a_clock_that_is_behind_the_data_does_not_trade_on_old_prices(
    open_service, sqlite_url, clock
):
    desk = Desk(open_service(sqlite_url), clock, row=40)
    desk.create()
    desk.next_day(-10, feed=False)
    outcome = desk.run()
    assert (outcome.result, desk.statuses()) == ("waiting", [])
    assert "clock" in outcome.message
    desk.next_day(10, feed=False)
    assert desk.run().result == "decided"


def test_fills_are_found_although_the_clock_is_a_weekend_ahead_of_the_brokers(
    open_service, sqlite_url, clock
):
    with AlpacaServer(100_000, lambda: clock() - timedelta(days=2)) as alpaca:
        service = open_service(sqlite_url, credentials={"alpaca": alpaca.credentials})
        desk = Desk(service, clock, row=32)
        assert desk.day.strftime("%A") == "Friday"
        clock.advance(days=2)
        desk.create(AT_ALPACA | {"broker_options": alpaca.options})
        desk.run()
    assert desk.statuses() == ["settled"]


def test_a_jump_forward_gives_up_open_orders_and_the_books_stay_right(
    open_service, sqlite_url, clock
):
    with AlpacaServer(100_000, clock) as alpaca:
        alpaca.unique_ids, alpaca.fill_share = False, 0.5
        desk = Desk(open_service(sqlite_url, credentials={"alpaca": alpaca.credentials}), clock)
        desk.create(AT_ALPACA | {"broker_options": alpaca.options})
        desk.run()
        clock.advance(days=400)
        desk.run()
        assert not alpaca.open_orders()
        desk.next_day(5)
        alpaca.fill_share = 1
        desk.run()
    assert (desk.statuses(), set(alpaca.accepted.values())) == (["incomplete", "settled"], {1})
    assert desk.account().positions == {s: n for s, n in alpaca.positions.items() if n}


def test_a_calendar_is_widened_seldom_and_by_one_thread(monkeypatch):
    builds, build, together = [], Calendar._build, Barrier(4)
    monkeypatch.setattr(Calendar, "_build", lambda *given: builds.append(1) or build(*given))
    calendar = Calendar("XNYS")

    def ten_years(_):
        together.wait()
        return [calendar.after(date(year, 6, 1)) for year in range(2041, 2051)]

    with ThreadPoolExecutor(4) as pool:
        assert len(set(map(tuple, pool.map(ten_years, range(4))))) == 1
    assert builds == [1]


def test_after_weeks_away_it_decides_once_and_sends_no_old_order(sqlite_url, make_site):
    site = make_site(sqlite_url)
    for broker in BROKERS:
        site.create(broker, broker)
    site.receiver.down = True
    site.feed()
    daemon = site.start()
    site.settle(len(BROKERS) - 1)
    site.wait_until(site.failures)
    daemon.kill()
    first, site.receiver.down = site.day, False
    for _ in range(25):
        site.next_day()
    site.start()
    site.settle(len(BROKERS) - 1)
    # Nobody can be asked whether the webhook's orders arrived.
    site.wait_until(lambda: confirm_cancellations(site.service, "webhook"))
    site.settle(len(BROKERS))
    assert days_decided(site) == [first] * len(BROKERS) + [site.day] * len(BROKERS)
    assert {m["data"]["day"] for m in site.receiver.messages.values()} == {str(site.day)}
    unsent = f"order mv-{first:%Y%m%d}"
    faults = faults_of(site)
    assert len(faults) == len(site.prices.columns)
    assert all(fault.startswith(unsent) and fault.endswith(" 0 times") for fault in faults)
