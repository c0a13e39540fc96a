"""Portfolios write at the same time on PostgreSQL, and the record is as if they had taken turns."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import date
from decimal import Decimal

import pytest
from sqlalchemy import select

from minvar.errors import StoreError
from minvar.store import tables
from minvar.store.events import read_events
from minvar.store.ledger import post
from minvar.store.orders import orders_to_change
from minvar.trading.account import Entry, EntryKind
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.replay import replay
from minvar.workflows.run import run_portfolio
from minvar.workflows.statements import transfer
from minvar.workflows.verify import verify
from tests.desk import Desk
from tests.workflows.scenes import FILED

ODD_TEXTS = ["", "NULL", 'a "b", {c}', "\\", "\\\"'; --", "100% %s", "é€𝄞", "\n\t\x7f"]


@pytest.fixture
def database_url(postgres):
    with postgres.empty_database() as url:
        yield url


def create(desk, *names, settings=None):
    for desk.name in names:
        desk.create({"every": "daily"} | (settings or {}))


def assert_sound(service):
    assert verify(service).problems == []
    assert replay(service).mismatches == []


def deposit(transaction, *references):
    entries = [Entry(EntryKind.DEPOSIT, date(2024, 1, 2), reference=text) for text in references]
    post(transaction, transaction.portfolio_id, entries)
    transaction.record("noted", {"texts": references}, portfolio_id=transaction.portfolio_id)


def test_a_whole_rebalance_can_overtake_each_transaction_of_another(desk):
    others = ["b", "c"]
    create(desk, "a", *others)

    def overtake(_):
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(run_portfolio, desk.service, others.pop()).result().decision_id

    overtaken = replace(desk.service, database=desk.service.database.along_with_events(overtake))
    assert run_portfolio(overtaken, "a").result == "decided"

    assert [event.decision_id for event in desk.events("rebalance_proposed")] == [2, 1, 3]
    assert [event.id for event in desk.events()] == list(range(1, len(desk.events()) + 1))
    assert_sound(desk.service)


@pytest.mark.parametrize(("first", "second"), [(1, 1), (1, None), (None, 1)])
def test_only_different_portfolios_write_at_once(open_service, database_url, first, second):
    database = open_service(database_url, lock_timeout_seconds=0.05).database
    with database.write("me", first), pytest.raises(StoreError, match="lock"):  # noqa: SIM117
        with database.write("you", second):
            pass


def test_a_cursor_skips_no_event_while_rebalances_race_transfers_pauses_and_prices(desk):
    names, service, heard = [f"p{n}" for n in range(4)], desk.service, []
    create(desk, *names)

    def meddle(name):
        pause_portfolio(service, name)
        transfer(service, name, Decimal(1000))
        pause_portfolio(service, name, False)

    def listen():
        heard.extend(desk.read(read_events, after=heard[-1].id if heard else 0))

    with ThreadPoolExecutor(6) as pool:
        work = [pool.submit(run_portfolio, service, name) for name in names * 2]
        work += [pool.submit(desk.next_day), *(pool.submit(meddle, name) for name in names)]
        work += [pool.submit(run_portfolio, service, name) for name in names]
        while not all(job.done() for job in work):
            listen()
    listen()

    assert all(job.exception() is None for job in work) and not desk.events("run_failed")
    assert heard == desk.events()
    for desk.name in names:
        desk.run()
        assert (desk.decision().day, set(desk.statuses())) == (desk.day, {"settled"})
    assert_sound(service)


def test_any_text_is_stored_and_hashed_as_it_is(desk):
    create(desk, "a")
    with desk.service.database.write("".join(ODD_TEXTS), 1) as transaction:
        deposit(transaction, *ODD_TEXTS)
    assert [entry.reference for entry in desk.ledger()[1:]] == ODD_TEXTS
    (event,) = desk.events("noted")
    assert (event.actor, event.payload["texts"]) == ("".join(ODD_TEXTS), ODD_TEXTS)
    assert_sound(desk.service)


def test_a_dry_run_leaves_no_event(desk):
    create(desk, "a")
    with desk.service.database.write("me", 1) as transaction:
        deposit(transaction, "x")
        transaction.connection.rollback()
    assert (desk.events("noted"), len(desk.ledger())) == ([], 1)


def test_ids_rise_although_a_sequence_has_fallen_behind(desk):
    create(desk, "a", "b")
    with desk.service.database.write("me", 1) as transaction:
        transaction.connection.exec_driver_sql("ALTER SEQUENCE ledger_ids RESTART")
        deposit(transaction, "x")
    assert desk.read(lambda c: c.scalars(select(tables.ledger.c.id)).all()) == [1, 2, 3]


def test_orders_are_handed_on_past_other_portfolios_events_but_not_their_own(desk):
    create(desk, "a", "b", settings=FILED)
    decision, write = desk.run().decision_id, desk.service.database.write
    with write("me", 2) as first:
        known = orders_to_change(first, decision)
        deposit(first, "x")
    run_portfolio(desk.service, "a")
    with write("me", 2) as second:
        second.follow(first)
        assert orders_to_change(second, decision)[0] is known[0]
    desk.report(desk.fill(known[0]))
    with write("me", 2) as third:
        third.follow(second)
        assert orders_to_change(third, decision)[0].status == "filled"


def test_a_portfolios_transaction_records_nothing_of_others(open_service, sqlite_url, clock):
    desk = Desk(open_service(sqlite_url), clock)
    create(desk, "a", "b")
    for whose in (None, 2):
        with pytest.raises(RuntimeError), desk.service.database.write("me", 1) as transaction:
            transaction.record("noted", {}, portfolio_id=whose)
    with pytest.raises(RuntimeError), desk.service.database.write("me", 1) as transaction:
        transaction.seal(tables.batches, {"9": ""})
