"""Renames, mergers and spin-offs in a live portfolio."""

import shutil
from decimal import Decimal as D
from fractions import Fraction

import numpy as np
import pytest

from minvar.errors import ConflictError, SettingsError
from minvar.marketdata.ratios import parse_exchange_ratio
from minvar.workflows.access import take_snapshot
from minvar.workflows.explain import explain
from minvar.workflows.replay import replay
from minvar.workflows.rulings import Rulings, revert
from tests.desk import Desk, make_prices
from tests.workflows.scenes import FILED, HALVES, TradedDesk, announce, in_days

ONE = Fraction(1)


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return TradedDesk(open_service(sqlite_url), clock)


@pytest.mark.parametrize("strategy", ["overlapping", "overlapping-reestimated", "adaptive"])
def test_a_rename_changes_neither_weights_nor_orders(open_service, sqlite_url, clock, strategy):
    results = []
    for new in ("BBB", "ZZZ"):
        desk = TradedDesk(open_service(shutil.copy(sqlite_url, f"{new}.db")), clock, row=70)
        desk.create({"strategy.name": strategy, "constraints.bounds": {"BBB": (0.3, 0.5)}})
        desk.run()
        if new != "BBB":
            desk.rule.rename("BBB", new, desk.stop("BBB", new))
        for _ in range(2):
            desk.next_day(5)
            desk.run()
        assert not desk.decision().details["replay_days"]
        assert replay(desk.service).ok
        held = desk.account().positions
        names = ["AAA", new, "CCC", "DDD"]
        results.append([(desk.targets()[name], held[name]) for name in names])
    assert np.array(results[1], float) == pytest.approx(np.array(results[0], float), abs=1e-6)


def test_plain_prices_that_begin_under_the_new_ticker_continue_the_old(
    open_service, sqlite_url, clock
):
    service = open_service(sqlite_url)
    desk = Desk(service, clock)
    desk.create({"doubts": "wait"})
    desk.run()
    day = TradedDesk.stop(desk, "AAA", "NEW")
    Rulings(service).rename("AAA", "NEW", day)
    desk.next_day(5)
    desk.run()
    assert desk.statuses() == ["settled", "settled"] and "NEW" in desk.targets()


def test_a_dividend_that_stands_for_a_spin_off_is_named(desk):
    day = desk.spin("AAA", "KID")
    desk.next_day()
    announce(desk, day, "", "20")
    report = desk.rule.spin_off("AAA", "KID", day, Fraction(1, 4))
    assert "is taken for the spin-off itself" in report.findings[-1].message


def test_a_rename_takes_back_the_cash_of_a_mistaken_delisting(desk):
    desk.create(HALVES | {"every": "20"})
    desk.run()
    before, day = desk.account(), desk.stop("AAA", "NEW")
    desk.next_day(2)
    assert "minvar data rename AAA NEW" in desk.rule.delist("AAA", day).findings[-1].message
    desk.run()
    desk.rule.rename("AAA", "NEW", in_days(desk, -1))
    desk.run()
    assert desk.account().cash == before.cash
    assert desk.account().positions == {
        "NEW": before.positions["AAA"],
        "BBB": before.positions["BBB"],
    }


def test_a_reverted_rename_gives_the_old_ticker_back(desk):
    desk.create(HALVES | {"every": "20"})
    desk.run()
    before = desk.account()
    desk.next_day()
    batch = desk.rule.rename("AAA", "NEW", desk.day).batch_id
    desk.run()
    assert "NEW" in desk.account().positions
    revert(desk.service, batch)
    desk.run()
    assert desk.account() == before


def test_a_rename_to_the_ticker_of_another_stock_is_refused(desk):
    with pytest.raises(ConflictError, match="BBB has other returns than AAA"):
        desk.rule.rename("AAA", "BBB", desk.day)
    with pytest.raises(SettingsError, match="named twice"):
        desk.rule.rename("AAA", "AAA", desk.day)
    desk.rule.rename("BBB", "OTHER", desk.day)
    assert desk.rule.rename("AAA", "BBB", desk.day).batch_id


def test_tonights_order_goes_out_under_tomorrows_ticker(desk, tmp_path):
    desk.create(FILED)
    desk.rule.rename("AAA", "NEW", desk.stop("AAA", "NEW"))
    desk.run()
    old, _, new = desk.orders()
    assert (old.status, new.symbol, new.quantity) == ("cancelled", "NEW", old.quantity)
    (sent,) = tmp_path.glob("outbox/*orders.csv")
    assert "NEW" in sent.read_text() and "AAA" not in sent.read_text()
    desk.next_day()
    desk.fill_all()
    assert (desk.account().positions["NEW"], desk.statuses()) == (old.quantity, ["settled"])


def test_an_order_at_the_broker_stays_and_fills_under_the_new_ticker(desk):
    desk.create(FILED)
    desk.run()
    order = desk.orders()[0]
    desk.rule.rename("AAA", "NEW", desk.stop("AAA", "NEW"))
    desk.next_day()
    desk.run()
    assert [one.status for one in desk.orders()] == ["working", "working"]
    assert {p.symbol: p.working for p in desk.holdings().positions}["NEW"] == order.quantity
    desk.report(desk.fill(order, symbol="NEW", trade_date=desk.day))
    assert desk.account().positions == {"NEW": order.quantity}


def test_an_open_order_for_a_merged_stock_is_recalled(desk):
    desk.create(FILED)
    desk.run()
    desk.rule.merger("AAA", "CCC", desk.stop("AAA"), ONE)
    desk.run()
    assert [order.status for order in desk.orders()] == ["cancelling", "working"]


@pytest.mark.parametrize(("band", "status"), [(None, "working"), ("0.01", "cancelling")])
def test_a_spin_off_outdates_a_limit_but_no_share_count(desk, band, status):
    desk.create(FILED | {"sizing.price_band": band})
    desk.run()
    desk.rule.spin_off("AAA", "KID", desk.spin("AAA", "KID"), Fraction(1, 4))
    desk.run()
    assert desk.orders()[0].status == status


@pytest.mark.parametrize("shares", [101, -101])
def test_a_merger_brings_the_acquirers_shares_and_only_its_own_cash(desk, shares):
    desk.create({"strategy.name": "target", "broker": "file"})
    desk.hold(AAA=shares)
    desk.rule.merger("AAA", "BBB", desk.stop("AAA"), Fraction(1, 2), D(50))
    desk.next_day()
    desk.run()
    sign, close = shares // abs(shares), D(str(desk.prices.BBB[desk.day]))
    assert desk.account().positions == {"BBB": 50 * sign}
    assert desk.account().cash == 100_000 + shares * 50 + (sign * close / 2).quantize(D("0.01"))
    assert "AAA" not in {order.symbol for order in desk.orders()}
    assert replay(desk.service).ok


@pytest.mark.parametrize("listed", [{}, {"split": "1.25"}, {"split": "", "dividend": "20"}])
@pytest.mark.parametrize("vendor_first", [True, False])
def test_a_spin_off_is_no_loss_and_counts_once(desk, listed, vendor_first):
    desk.create(HALVES | {"every": "20"})
    desk.run()
    before, day = desk.account(), desk.spin("AAA", "KID")
    desk.next_day()
    news = [lambda: desk.rule.spin_off("AAA", "KID", day, Fraction(1, 4))]
    news += [lambda: announce(desk, day, **listed)] if listed else []
    for tell in news[::-1] if vendor_first else news:
        tell()
        desk.run()
    after = desk.account()
    assert after.positions == {**before.positions, "KID": before.positions["AAA"] // 4}
    assert 0 <= after.cash - before.cash < 100
    desk.next_day(19)
    desk.run()
    assert not desk.decision().frozen and "KID" not in desk.account().positions
    whole = make_prices().AAA.pct_change()[day]
    seen = desk.read(lambda c: take_snapshot(desk.service, c, "core")).panel
    assert seen.returns(["AAA"], np.array([day], "datetime64[D]"))[0, 0] == pytest.approx(
        whole, abs=2e-4
    )
    assert replay(desk.service).ok


def test_a_child_without_prices_is_kept_until_they_come(desk):
    desk.create(HALVES)
    desk.run()
    day = desk.spin("AAA", "KID")
    del desk.prices["KID"]
    report = desk.rule.spin_off("AAA", "KID", day, Fraction(1, 4))
    assert "No prices are stored for KID" in report.findings[-1].message
    desk.next_day(5)
    desk.run()
    assert list(desk.decision().frozen) == ["KID"]
    assert "KID" not in {order.symbol for order in desk.orders()}


def test_a_reused_ticker_is_a_new_instrument(desk):
    desk.create({"strategy.name": "target", "universe": "listed", "every": "30"})
    desk.run()
    shares, day = desk.account().positions["AAA"], in_days(desk, 1)
    desk.prices.iloc[desk.row + 1 : desk.row + 8, 0] = np.nan
    desk.prices.iloc[desk.row + 8 :, 0] /= 10
    desk.rule.delist("AAA", day, D(100))
    desk.next_day(30)
    desk.run()
    (payout,) = (entry for entry in desk.ledger() if entry.kind == "delisting")
    assert payout.cash == 100 * shares
    assert desk.targets()["AAA"] == 0.25 and desk.account().positions["AAA"] > 5 * shares
    assert not desk.decision().frozen and replay(desk.service).ok


def test_shares_that_a_statement_still_shows_after_a_delisting_are_not_sold(desk):
    desk.create(FILED)
    desk.rule.delist("AAA", desk.stop("AAA"), D(120))
    desk.next_day(2)
    desk.hold(AAA=100)
    desk.run()
    assert [order.symbol for order in desk.orders()] == ["BBB"]
    assert desk.account().cash == 112_000


def test_a_ruling_under_the_new_ticker_reaches_the_rows_of_the_old(desk):
    past, day = in_days(desk, -3), desk.stop("AAA", "NEW")
    desk.next_day(2)
    desk.rule.rename("AAA", "NEW", day)
    (revision,) = desk.rule.replace_return("NEW", past, 0.01).revisions
    assert (revision.symbol, revision.day) == ("AAA", past)


def test_explain_tells_what_the_actions_did(desk):
    desk.create(HALVES)
    desk.run()
    shares, day = desk.account().positions["AAA"], desk.stop("AAA", "NEW")
    desk.rule.rename("AAA", "NEW", day)
    desk.next_day(5)
    desk.run()
    told = desk.read(lambda connection: explain(desk.service, connection, desk.decision()))
    (lines,) = (part.lines for part in told.sections() if part.title == "Corporate actions")
    assert lines[-1] == f"{day}, rename (AAA became NEW): +{shares} NEW."


def test_a_short_whose_prices_stop_is_still_owed(open_service, sqlite_url, clock):
    desk = TradedDesk(open_service(sqlite_url), clock, make_prices(symbols=tuple("ABCDEFG")))
    desk.create({"strategy.name": "target", "universe": "listed"})
    desk.hold(G=-200)
    desk.stop("G")
    desk.next_day(10)
    equity = desk.holdings().equity
    desk.run()
    assert desk.decision().equity == equity < 90_000
    assert replay(desk.service).ok


def test_holdings_show_the_last_trusted_price_after_a_suspected_split(desk):
    desk.create(HALVES)
    desk.run()
    trusted = desk.prices.AAA[desk.day]
    desk.prices.iloc[desk.row + 1 :, 0] /= 4
    desk.next_day(3)
    assert float(desk.holdings().positions[0].price) == trusted
    desk.rule.record_action("AAA", in_days(desk, -2), Fraction(4))
    assert float(desk.holdings().positions[0].price) == pytest.approx(desk.prices.AAA[desk.day])


def test_the_terms_of_an_exchange_are_taken_to_the_digit():
    assert parse_exchange_ratio("0.33334") == Fraction(33334, 100000)
    assert parse_exchange_ratio("1.5:7") == Fraction(3, 14)
    for text in ("0:1", "1:0", "-1", "1e999999", ""):
        with pytest.raises(SettingsError, match="--ratio"):
            parse_exchange_ratio(text)
