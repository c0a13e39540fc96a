"""A concern about the account reaches status, the metrics and the notices."""

import json
from decimal import Decimal
from functools import partial

import pytest

from minvar.errors import ConflictError
from minvar.trading.instruments import Instrument
from minvar.workflows.approval import approve, cancel_rebalance, reject
from minvar.workflows.ingest import ingest
from minvar.workflows.notices import digest, record_overdue
from minvar.workflows.portfolios import close_portfolio, pause_portfolio, update_portfolio
from minvar.workflows.service import Service
from minvar.workflows.statements import Statement, import_positions, transfer
from tests.cli.invoking import minvar
from tests.desk import Desk, describing, make_prices
from tests.workflows.scenes import FILED, HALVES
from tests.workflows.test_metrics import figures
from tests.workflows.venue import Venue

YEARLY = {"every": "yearly"}


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock)


def start(desk, settings=HALVES):
    desk.create(YEARLY | settings)
    desk.run()


def withdraw(desk):
    transfer(desk.service, "core", Decimal(5_000), withdraw=True)


def standing(desk):
    status = desk.status()
    return status.state, status.level, [concern.kind for concern in status.concerns]


def test_a_concern_is_told_once_when_it_is_raised_and_once_when_it_is_cleared(desk):
    def told():
        record_overdue(desk.service)
        return [event.kind for event in desk.events("concern_raised", "concern_cleared")]

    start(desk, FILED)
    desk.fill_all()
    assert told() == []
    transfer(desk.service, "core", Decimal(8_000))
    assert told() == told() == ["concern_raised"]
    assert "`minvar run core --again`" in desk.read(digest, 0)
    found = figures(desk.service)
    assert found["minvar_portfolio_concern", "core", "uninvested"] == 1
    assert found["minvar_cash_weight", "core"] == pytest.approx(8 / 108, abs=0.002)
    desk.run(again=True)
    assert told() == ["concern_raised"]
    desk.fill_all()
    assert told() == told() == ["concern_raised", "concern_cleared"]
    assert standing(desk) == ("ok", 0, [])


def test_programs_get_the_concerns_and_the_exit_code(desk, monkeypatch):
    monkeypatch.setattr(Service, "open", partial(Service.open, clock=desk.clock))
    start(desk)
    withdraw(desk)
    (row,) = json.loads(minvar("status --json", 1).stdout)
    assert row["concerns"][0]["kind"] == "overdrawn"
    assert ",overdrawn," in minvar("status --csv", 1).stdout


def test_a_pause_hides_no_concern(desk):
    start(desk)
    withdraw(desk)
    pause_portfolio(desk.service, "core")
    assert standing(desk) == ("paused", 1, ["overdrawn"])
    assert "`minvar portfolio resume core`, then `minvar run core --again`" in desk.status().message


def test_a_first_rebalance_that_is_rejected_leaves_the_cash_idle(desk):
    desk.create(YEARLY | {"approval": "manual"})
    assert standing(desk) == ("due", 0, [])
    desk.run()
    reject(desk.service, "core", "not yet")
    assert standing(desk)[:2] == ("uninvested", 1)


@pytest.mark.parametrize("revision", [1, 2])
@pytest.mark.parametrize("way_out", [{"sizing.lot": 1}, {"sizing.cash_buffer": 1}])
def test_an_account_too_small_for_any_order_is_not_ok(desk, revision, way_out):
    start(desk, HALVES | {"sizing.lot": 5_000, "method_revision": revision})
    assert standing(desk) == ("uninvested", 1, ["uninvested"])
    assert "a smaller --lot" in desk.status().message
    update_portfolio(desk.service, "core", way_out)
    if "`minvar run core --again`" in desk.status().message:
        desk.run(again=True)
    assert standing(desk) == ("ok", 0, [])


def test_a_statement_that_shows_the_plan_ends_an_incomplete_rebalance(desk):
    start(desk, FILED)
    desk.next_day(3)
    desk.run()
    shares = {order.symbol: order.quantity for order in desk.orders()}
    import_positions(desk.service, "core", Statement("broker", shares, Decimal(20)))
    assert standing(desk) == ("ok", 0, [])
    import_positions(desk.service, "core", Statement("b", shares | {"X": Decimal(1)}, Decimal(20)))
    assert standing(desk)[2] == ["unvalued"]


def test_a_holding_whose_unit_has_changed_is_not_left_for_the_next_rebalance_to_find(desk):
    def quote_in(unit):
        ingest(desk.service, describing(*(Instrument(s, currency=unit) for s in ("AAA", "BBB"))))

    quote_in("GBP")
    start(desk)
    quote_in("GBX")
    assert standing(desk) == ("unvalued", 1, ["unvalued"])


def test_a_gap_to_the_broker_raises_the_level(desk, monkeypatch):
    venue = Venue(100_000).plug_in(monkeypatch)
    start(desk, HALVES | {"broker": "open"})
    for ticket in venue.live:
        venue.fill(ticket, ticket.left, ticket.order.price, desk.day)
    venue.shares["AAA"] += 1
    desk.run()
    assert standing(desk) == ("mismatched", 1, ["mismatched"])


def test_a_trade_that_could_not_be_booked_stands_until_the_next_statement(desk):
    start(desk)
    with desk.service.database.write("tester") as transaction:
        payload = {"reason": "The account's shares changed.", "unbooked": 1}
        transaction.record("fills_flagged", payload, portfolio_id=1)
    assert standing(desk) == ("mismatched", 1, ["mismatched"])
    account = desk.account()
    import_positions(desk.service, "core", Statement("broker", account.positions, account.cash))
    assert standing(desk) == ("ok", 0, [])


def test_a_request_is_not_overdue_before_the_close_that_it_waits_for(desk):
    start(desk)
    desk.clock.advance(hours=18)
    desk.run(again=True)
    assert standing(desk)[:2] == ("waiting", 0)
    desk.next_day()
    desk.clock.advance(hours=12)
    assert standing(desk)[:2] == ("overdue", 2)


def test_a_closed_portfolio_rests_with_its_cash(desk):
    start(desk)
    close_portfolio(desk.service, "core")
    desk.run()
    desk.next_day(3)
    assert (*standing(desk), desk.status().next_rebalance) == ("closed", 0, [], None)


def test_the_way_to_take_all_out_is_to_close(desk):
    start(desk)
    with pytest.raises(ConflictError, match="`minvar portfolio close core`"):
        transfer(desk.service, "core", Decimal(100_000), withdraw=True)
    close_portfolio(desk.service, "core")
    desk.run()
    with pytest.raises(ConflictError, match=r"worth 100,000\.00\. Withdraw no more"):
        transfer(desk.service, "core", Decimal(100_001), withdraw=True)
    assert transfer(desk.service, "core", Decimal(100_000), withdraw=True) == 0
    assert standing(desk) == ("closed", 0, [])


def test_a_closed_portfolio_is_not_ok_while_it_holds_shares(desk):
    start(desk)
    update_portfolio(desk.service, "core", {"approval": "manual"})
    close_portfolio(desk.service, "core")
    desk.run()
    reject(desk.service, "core", "not today")
    assert standing(desk) == ("off-target", 1, ["off-target"])


def test_a_quiet_day_says_how_near_a_trade_was(desk):
    start(desk, {"strategy.name": "adaptive", "every": "auto"})
    while desk.next_day() or desk.run().result == "decided":
        pass
    status = desk.status()
    assert status.state == "ok" and status.gain < status.threshold
    assert f"no trade on {desk.day}" in status.message


def test_a_year_of_drift_is_ok_and_so_is_a_portfolio_without_prices(
    open_service, sqlite_url, clock
):
    prices = make_prices(250)
    desk = Desk(open_service(sqlite_url), clock, prices)
    start(desk, {"strategy.name": "sample"})
    desk.next_day(215)
    assert desk.holdings().distance > 0.15 and standing(desk) == ("ok", 0, [])
    returns = prices[: desk.row + 1].pct_change()[1:].add_prefix("R")
    desk.feed(returns, kind="returns", units="fraction")
    desk.name = "weights"
    start(desk, {"symbols": list(returns)})
    assert desk.decision().equity is None and standing(desk) == ("ok", 0, [])
    desk.name = "undelivered"
    start(desk, {"symbols": list(returns), "broker": "file", "approval": "manual"})
    approve(desk.service, desk.name)
    cancel_rebalance(desk.service, desk.name, "stop")
    assert standing(desk) == ("incomplete", 1, [])
