"""Rebalances out of turn, updates that take a protection away, and closing."""

from decimal import Decimal

import pytest

from minvar.errors import SettingsError
from minvar.workflows.approval import approve, confirm_cancellations, reject
from minvar.workflows.portfolios import (
    close_portfolio,
    create_portfolio,
    pause_portfolio,
    reopen_portfolio,
    update_portfolio,
)
from minvar.workflows.replay import replay
from minvar.workflows.run import Request, run_all
from minvar.workflows.statements import transfer
from minvar.workflows.verify import verify
from tests.workflows.scenes import TradedDesk

YEARLY = {"every": "yearly", "constraints.long_only": True}
EQUAL = YEARLY | {"strategy.name": "target"}


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return TradedDesk(open_service(sqlite_url), clock)


def update(desk, changes, **options):
    return update_portfolio(desk.service, "core", changes, **options)


def withdraw(desk, amount):
    transfer(desk.service, "core", Decimal(amount), withdraw=True)


@pytest.mark.parametrize("strategy", ["overlapping", "non-overlapping-reestimated", "adaptive"])
@pytest.mark.parametrize("revision", [1, 2])
def test_a_withdrawal_is_covered_at_once_and_the_recursion_is_not_disturbed(
    desk, strategy, revision
):
    settings = YEARLY | {"strategy.name": strategy, "method_revision": revision, "every": "10"}
    desk.create(settings)
    create_portfolio(desk.service, "twin", Decimal(100_000), {"strategy.window": 20} | settings)
    list(run_all(desk.service))
    withdraw(desk, 30_000)
    assert desk.run(again=True).result == "decided"
    assert desk.account().cash >= 0
    desk.next_day(10)
    list(run_all(desk.service))
    ours = desk.weights()
    desk.name = "twin"
    for symbol, row in desk.weights().items() if desk.portfolio().mandate.has_recursion else ():
        assert ours[symbol].model_weight == pytest.approx(row.model_weight, abs=1e-12)
    assert replay(desk.service).ok


def test_a_sample_that_is_still_too_short_does_not_hold_up_a_request(desk):
    desk.create(YEARLY | {"strategy.name": "non-overlapping", "every": "10"})
    desk.run()
    first = desk.weights()
    desk.next_day(2)
    withdraw(desk, 30_000)
    assert "model weights are kept" in desk.run(again=True).notes[0]
    assert desk.weights()["AAA"].model_weight == first["AAA"].model_weight
    desk.next_day(10)
    desk.run()
    assert desk.decision().window_rows == 12
    assert replay(desk.service).ok


def test_a_repeat_on_the_same_day_waits_for_the_next_close(desk):
    desk.create(EQUAL)
    desk.run()
    assert [desk.run(again=True).result for _ in range(2)] == ["waiting", "waiting"]
    assert desk.statuses() == ["settled"]
    desk.next_day()
    assert [desk.run().result for _ in range(2)] == ["decided", "idle"]


def test_a_request_outlasts_a_pause_and_an_expiry_but_not_a_rejection(desk):
    desk.create(EQUAL | {"approval": "manual"})
    desk.run()
    approve(desk.service, "core")
    desk.run()
    pause_portfolio(desk.service, "core")
    assert "request is kept" in desk.run(again=True).notes[0]
    pause_portfolio(desk.service, "core", False)
    for _ in range(2):
        desk.next_day()
        desk.run()
    assert desk.statuses() == ["settled", "expired", "proposed"]
    reject(desk.service, "core", "not now")
    desk.next_day()
    assert desk.run().result == "idle"


def test_a_portfolio_that_holds_shares_waits_for_prices(desk):
    desk.create(EQUAL | {"every": "1"})
    desk.run()
    desk.next_day(feed=False)
    returns = desk.prices.pct_change().iloc[[desk.row]]
    super(TradedDesk, desk).feed(returns, kind="returns", units="fraction")
    assert "Ingest prices" in desk.run().message
    desk.next_day(0)
    assert desk.run().result == "decided"
    assert desk.decision().equity


def test_as_of_passes_over_a_file_portfolio_that_is_not_named(desk, tmp_path):
    desk.create(EQUAL | {"broker": "file"})
    create_portfolio(desk.service, "sim", Decimal(1000), EQUAL | {"strategy.window": 20})
    day = desk.prices.index[25]
    assert [one.result for one in run_all(desk.service, Request(day))] == ["idle", "decided"]
    assert not (tmp_path / "outbox").exists()
    assert desk.run(as_of=day).result == "decided"


def test_an_update_merges_by_key(desk):
    options = {"folder": "desk", "account": "U1"}
    bounds = {"AAA": (0, 0.3), "BBB": (0, 0.4)}
    desk.create(EQUAL | {"broker": "file", "broker_options": options, "constraints.bounds": bounds})
    done = update(
        desk, {"broker_options": {"account": "U2"}, "constraints.bounds": {"CCC": (0, 1)}}
    )
    assert done.new.broker_options == {"folder": "desk", "account": "U2"}
    assert (done.new.constraints.bounds, done.lost) == (bounds | {"CCC": (0, 1)}, [])
    done = update(
        desk, {"broker_options": {"account": ""}, "constraints.bounds": {"AAA": (None, None)}}
    )
    assert (done.new.broker_options, done.lost) == ({"folder": "desk"}, ["--bound AAA"])
    done = update(desk, {"constraints.bounds": {"BBB": (0, 0.5)}}, reset=["constraints.bounds"])
    assert (done.new.constraints.bounds, done.lost) == ({"BBB": (0, 0.5)}, ["--bound CCC"])


@pytest.mark.parametrize(
    ("change", "lost"),
    [
        ({"constraints.do_not_trade": ["BBB"]}, ["--do-not-trade AAA"]),
        ({"limits.turnover": None}, ["--limit-turnover"]),
        ({"constraints.max_weight": None}, ["--max-weight"]),
        ({"constraints.long_only": False}, ["--long-only"]),
    ],
)
def test_a_lost_protection_needs_one_approval_which_no_rejection_gives(desk, change, lost):
    guarded = {"constraints.do_not_trade": ["AAA"], "constraints.max_weight": 0.5}
    desk.create(EQUAL | guarded | {"limits.turnover": 2, "every": "1"})
    assert update(desk, {"limits.turnover": 3}).lost == []
    desk.run()
    assert update(desk, change).lost == lost
    for answer in (reject, approve):
        desk.next_day()
        assert lost[0] in " ".join(desk.run().notes)
        answer(desk.service, "core", "seen")
    desk.run()
    desk.next_day()
    desk.run()
    assert desk.statuses() == ["settled", "rejected", "settled", "settled"]


@pytest.mark.parametrize("setting", ["limits.order_value", "sizing.min_order_value"])
def test_an_absurd_amount_is_refused_when_it_is_given(desk, setting):
    with pytest.raises(SettingsError, match="must be below 10"):
        desk.create({setting: "1e999"})


@pytest.mark.parametrize("settings", [{}, {"strategy.name": "adaptive", "every": "auto"}])
def test_a_closed_portfolio_sells_everything_rests_and_can_be_reopened(service, clock, settings):
    desk = TradedDesk(service, clock)
    desk.create({"sizing.no_trade_band": "0.02", "sizing.min_order_value": 500} | settings)
    desk.run()
    assert min(desk.account().positions.values()) < 0
    close_portfolio(service, "core")
    assert desk.run().result == "decided"
    assert (desk.account().positions, desk.account().cash) == ({}, 100_000)
    withdraw(desk, 100_000)
    desk.next_day(10)
    assert desk.run().message.startswith("closed")
    transfer(service, "core", Decimal(50_000))
    reopen_portfolio(service, "core")
    assert desk.run().result == "decided"
    assert len(desk.account().positions) >= 3
    assert replay(service).ok
    assert verify(service).ok


def test_closing_keeps_what_may_not_be_traded_and_waits_for_open_orders(desk):
    desk.create(EQUAL | {"broker": "file", "constraints.do_not_trade": ["AAA"]}, cash=0)
    desk.hold(AAA=10, BBB=900)
    desk.run()
    close_portfolio(desk.service, "core")
    assert desk.run().result == "waiting"
    confirm_cancellations(desk.service, "core")
    desk.run()
    assert [(o.symbol, o.side, o.quantity) for o in desk.orders()] == [("BBB", "sell", 900)]
    desk.fill_all()
    assert desk.run().message.startswith("closed")
    assert desk.account().positions == {"AAA": 10}
