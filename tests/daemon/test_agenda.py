"""A daemon runs only what its agenda calls for, and that must leave nothing undone."""

import random
from contextlib import suppress
from decimal import Decimal
from queue import SimpleQueue

import pytest

from minvar.daemon import loop
from minvar.daemon.loop import Daemon
from minvar.errors import MinvarError
from minvar.store import agenda
from minvar.store.events import newest_event_id
from minvar.store.listener import Listener
from minvar.workflows import recent_statuses as board
from minvar.workflows.access import changing
from minvar.workflows.approval import approve
from minvar.workflows.fills import import_fills
from minvar.workflows.portfolios import close_portfolio, pause_portfolio, update_portfolio
from minvar.workflows.rebalance import request_rebalance
from minvar.workflows.run import Request, run_portfolio
from minvar.workflows.statements import transfer
from minvar.workflows.status import all_statuses
from tests.brokers.alpaca_server import AlpacaServer
from tests.daemon.driving import eventually
from tests.desk import REAL_LIMITS
from tests.workflows.scenes import announce, in_days

KINDS = {
    "paper": {"every": "2"},
    "auto": {"every": "auto", "strategy.name": "adaptive"},
    "manual": {"approval": "manual", "every": "1"},
    "file": {"broker": "file", "approval": "auto", "every": "3"},
}


@pytest.fixture
def postgres_url(postgres):
    with postgres.empty_database() as url:
        yield url


def create(desk, *names):
    for desk.name in names:
        desk.create(KINDS.get(desk.name))


def things_that_happen(desk):
    service = desk.service

    def ask():
        with changing(service, desk.name) as (transaction, snapshot):
            request_rebalance(transaction, snapshot)

    def fill():
        desk.name = "file"
        import_fills(
            service, "file", [desk.fill(o) for o in desk.orders() if o.status == "working"]
        )

    def correct():
        desk.prices.iloc[desk.row, 0] += 0.01
        desk.feed(desk.prices.iloc[desk.row - 1 : desk.row + 1])

    return [
        *[desk.next_day] * 2,
        *[lambda: desk.next_day(feed=False)] * 2,
        lambda: desk.next_day(0),
        lambda: desk.clock.advance(hours=13),
        lambda: announce(desk, in_days(desk, 0), split="", dividend="0.2"),
        lambda: approve(service, "manual"),
        lambda: transfer(service, desk.name, Decimal(20_000)),
        lambda: update_portfolio(service, desk.name, {"every": "1"}),
        lambda: pause_portfolio(service, desk.name, not desk.portfolio().paused),
        lambda: close_portfolio(service, desk.name),
        ask,
        fill,
        correct,
    ]


@pytest.mark.parametrize("seed", [1, 2])
def test_after_a_tick_no_run_has_anything_to_do_and_no_status_is_old(make_desk, seed):
    desk, chance = make_desk(), random.Random(seed)
    desk.next_day(35)
    create(desk, *KINDS)
    daemon, happenings = Daemon(desk.service), things_that_happen(desk)
    daemon.tick()
    for happen in chance.sample(happenings, len(happenings)):
        desk.name = chance.choice(list(KINDS))
        with suppress(MinvarError):
            happen()
        daemon.tick()
        head = desk.read(newest_event_id)
        for name in KINDS:
            assert run_portfolio(desk.service, name, Request(wait=False)).result != "failed"
        assert desk.read(newest_event_id) == head
        assert board.recent_statuses(desk.service) == (all_statuses(desk.service), 0)
    assert len(desk.events("rebalance_proposed")) > 2 * len(KINDS)


def test_waiting_for_data_approval_or_fills_costs_a_poll_nothing(make_desk, monkeypatch):
    desk = make_desk()
    create(desk, *KINDS)
    daemon = Daemon(desk.service)
    daemon.tick()
    desk.next_day(feed=False)
    daemon.tick()
    before = board.recent_statuses(desk.service)
    desk.clock.advance(minutes=1)
    monkeypatch.delattr(board, "status_of")
    assert not desk.read(agenda.any_to_wake, "poll", desk.clock())
    assert board.recent_statuses(desk.service) == before


def test_statuses_for_which_there_is_no_time_are_counted(make_desk):
    desk = make_desk()
    create(desk, "a")
    old = board.recent_statuses(desk.service).statuses
    desk.run()
    create(desk, "b")
    assert board.recent_statuses(desk.service, patience=0) == (old, 2)


def test_a_broker_that_can_be_asked_is_asked_at_each_poll(make_desk, clock):
    with AlpacaServer(100_000, clock) as alpaca:
        desk = make_desk(credentials={"alpaca": alpaca.credentials})
        alpaca.prices.update(desk.prices.iloc[desk.row].to_dict())
        alpaca.fill_share = 0
        options = {"broker": "alpaca", "approval": "auto", "broker_options": alpaca.options}
        desk.create(REAL_LIMITS | options)
        daemon, asked = Daemon(desk.service), []
        for _ in range(3):
            daemon.tick()
            asked.append(len(alpaca.requests))
    assert desk.statuses() == ["submitted"] and asked[0] < asked[1] < asked[2]


def test_news_during_a_run_outlasts_its_release(make_desk, database_url):
    desk = make_desk(database_url)
    create(desk, "a")
    rest = agenda.Rest(desk.clock(), desk.service.calendar().next_close(desk.clock()))

    def do(step, *arguments):
        with desk.service.database.coordinating() as connection:
            return step(connection, *arguments)

    def toggle():
        pause_portfolio(desk.service, "a", not desk.portfolio().paused)

    for is_woken_first in (True, False):
        for news in (toggle, desk.next_day):
            do(agenda.wake, "start", rest.since)
            (claim,) = do(agenda.claim, 1)
            news()
            steps = [(agenda.wake, "news", rest.since), (agenda.release, claim, rest)]
            for step in steps if is_woken_first else reversed(steps):
                do(*step)
            assert desk.read(agenda.any_due)


def test_replicas_claim_different_portfolios_without_waiting(make_desk, postgres_url):
    desk = make_desk(postgres_url, lock_timeout_seconds=1)
    create(desk, "a", "b", "c")
    coordinating = desk.service.database.coordinating
    with coordinating() as connection:
        agenda.wake(connection, "start", desk.clock())
    with coordinating() as first, coordinating() as second:
        claims = [agenda.claim(first, 2), agenda.claim(second, 2)]
    assert [[claim.name for claim in some] for some in claims] == [["a", "b"], ["c"]]


def test_the_claim_of_a_replica_that_died_is_taken_over(make_desk):
    desk = make_desk()
    create(desk, "manual")
    daemon = Daemon(desk.service)
    daemon.tick()
    approve(desk.service, "manual")
    with desk.service.database.coordinating() as connection:
        agenda.wake(connection, "news", desk.clock())
        assert agenda.claim(connection, 1)
    daemon.tick()
    assert desk.statuses() == ["settled"]


def test_a_commit_wakes_a_daemon_that_would_not_look(make_desk, postgres_url, start, monkeypatch):
    monkeypatch.setattr(loop, "_LOOK_SECONDS", 3600)
    desk = make_desk(postgres_url, poll_seconds=10**7)
    create(desk, "manual")
    start(desk.service)
    eventually(lambda: desk.statuses() == ["proposed"])
    approve(desk.service, "manual")
    eventually(lambda: desk.statuses() == ["settled"])


def test_a_listener_comes_back_after_its_session_is_ended(
    make_desk, postgres, postgres_url, monkeypatch, logs
):
    monkeypatch.setattr("minvar.store.listener._RETRY_SECONDS", 0.01)
    desk, heard = make_desk(postgres_url), SimpleQueue()
    create(desk, "a")
    with Listener(desk.service.database, lambda: heard.put(True)):
        assert heard.get(timeout=60)
        postgres.execute(
            "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE query LIKE 'LISTEN %'"
        )
        assert heard.get(timeout=60)
        transfer(desk.service, "a", Decimal(1))
        assert heard.get(timeout=60)
    assert "polling until LISTEN works again" in str(logs)
