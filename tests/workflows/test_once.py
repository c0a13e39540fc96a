from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from threading import Barrier

import pytest

from minvar.errors import ConflictError, SettingsError, StoreError
from minvar.store.transaction import Transaction
from minvar.workflows.once import Done, once
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.run import Request, run_portfolio
from minvar.workflows.statements import transfer
from tests.desk import Desk


class Crash(BaseException):
    pass


@pytest.fixture
def lite(open_service, sqlite_url, clock):
    desk = Desk(open_service(sqlite_url), clock)
    desk.create(cash=1_000)
    return desk


def deposit(service):
    return str(transfer(service, "core", Decimal(5)))


def run_again(service):
    return run_portfolio(service, "core", Request(again=True)).result


def test_a_repeat_gets_the_first_answer_and_another_request_is_refused(lite):
    assert once(lite.service, "k", b"5", deposit) == Done("1005", repeat=False)
    assert once(lite.service, "k", b"5", deposit) == Done("1005", repeat=True)
    with pytest.raises(SettingsError, match="another request"):
        once(lite.service, "k", b"6", deposit)
    assert lite.account().cash == 1_005


def test_the_key_commits_with_the_change_or_not_at_all(lite, monkeypatch):
    def crash(*_):
        raise Crash

    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(Transaction, "check_recorded", crash)
        once(lite.service, "k", b"", deposit)
    assert lite.account().cash == 1_000
    with pytest.raises(Crash):
        once(lite.service, "k", b"", lambda service: crash(deposit(service)))
    assert once(lite.service, "k", b"", deposit) == Done(None, repeat=True)
    assert lite.account().cash == 1_005


def test_a_change_that_stands_is_no_failure_although_its_answer_cannot_be_kept(lite, monkeypatch):
    def away(*_):
        raise StoreError("The database is away.")

    monkeypatch.setattr("minvar.workflows.once.set_mark", away)
    assert once(lite.service, "k", b"", deposit) == Done("1005", repeat=False)
    assert once(lite.service, "k", b"", deposit) == Done(None, repeat=True)


def test_a_refusal_leaves_the_key_free_and_a_request_without_effect_takes_it(lite):
    lite.run()
    with pytest.raises(ConflictError):
        once(lite.service, "k", b"", lambda s: transfer(s, "core", Decimal(10**6), withdraw=True))
    for repeat in (False, True):
        done = once(lite.service, "k", b"", lambda service: pause_portfolio(service, "core", False))
        assert done.repeat == repeat
        pause_portfolio(lite.service, "core")
    assert lite.portfolio().paused


def test_replicas_that_get_a_request_at_the_same_time_carry_it_out_once(desk, open_service):
    desk.create(cash=1_000)
    desk.run()
    replicas = [desk.service, open_service(desk.service.settings.database_url.get_secret_value())]
    past_the_first_look = Barrier(2, timeout=30)

    def race(key, work):
        def together(service):
            past_the_first_look.wait()
            return work(service)

        with ThreadPoolExecutor(2) as pool:
            return sorted(pool.map(lambda s: once(s, key, b"", together).repeat, replicas))

    assert race("deposit", deposit) == race("run", run_again) == [False, True]
    assert len(desk.events("cash_deposited")) == len(desk.statuses()) == 2
    assert len(desk.events("portfolio_rebalance_requested", "run_failed")) == 1
