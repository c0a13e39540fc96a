from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from minvar.errors import SettingsError
from minvar.trading.orders import OrderStatus, StatusReport
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.rulings import Rulings
from minvar.workflows.statements import Statement, import_positions
from tests.desk import Desk, make_prices
from tests.support import shared_data
from tests.workflows.scenes import (
    FILED,
    HALVES,
    announce,
    in_days,
    start_with_one_sell_and_two_held_buys,
)


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock)


@pytest.fixture
def on_each_database(service, clock):
    return Desk(service, clock)


def split_tomorrow(desk):
    """AAA splits 2 for 1, and the vendor's next download has all its prices halved."""
    desk.prices["AAA"] /= 2
    desk.next_day()


def test_a_split_and_a_dividend_are_booked_once(on_each_database):
    desk = on_each_database
    desk.create(HALVES | {"every": "10"})
    desk.run()
    before = desk.account()
    announce(desk, in_days(desk, 1), dividend="0.1")
    desk.run()
    assert desk.account() == before
    split_tomorrow(desk)
    assert abs(desk.holdings().equity - 100_000) < 3000
    for _ in range(2):
        desk.run()
        desk.next_day()
    assert desk.account().positions["AAA"] == 2 * before.positions["AAA"]
    assert desk.account().cash == before.cash + before.positions["AAA"] / 5


def test_a_split_hidden_in_adjusted_prices_means_waiting_and_no_false_trade(desk):
    desk.create(HALVES)
    desk.run()
    split_tomorrow(desk)
    ex_date = desk.day
    desk.next_day(9)
    outcome = desk.run()
    assert outcome.result == "waiting" and "minvar data action AAA" in outcome.message
    announce(desk, ex_date)
    desk.run()
    assert sum(order.quantity * order.price for order in desk.orders()) < 5000


def test_a_simulation_at_adjusted_prices_does_not_split_twice(desk):
    desk.next_day(20)
    days = desk.prices.index
    desk.create(HALVES)
    announce(desk, days[38])
    desk.run(as_of=days[35])
    desk.run(as_of=days[45])
    assert {entry.kind for entry in desk.ledger()} == {"deposit", "fill"}


def test_an_open_order_is_planned_again_only_once_its_cancellation_is_confirmed(on_each_database):
    desk = on_each_database
    desk.create(FILED)
    desk.run()
    old = desk.orders()[0]
    desk.report(desk.fill(old, 100))
    split_tomorrow(desk)
    announce(desk, desk.day)
    desk.run()
    assert [order.status for order in desk.orders()] == ["cancelling", "working"]
    desk.report(StatusReport(old.client_order_id, OrderStatus.CANCELLED))
    new = desk.orders()[-1]
    assert (new.quantity, new.price, new.status) == (
        2 * (old.quantity - 100),
        old.price / 2,
        "working",
    )
    desk.fill_all()
    assert (desk.account().positions["AAA"], desk.statuses()) == (2 * old.quantity, ["settled"])


def test_orders_for_tomorrow_allow_for_a_split_announced_for_it(desk, tmp_path):
    desk.create(FILED)
    announce(desk, in_days(desk, 1))
    desk.run()
    old, _, new = desk.orders()
    assert (old.status, new.quantity) == ("cancelled", 2 * old.quantity)
    (sent,) = tmp_path.glob("outbox/*orders.csv")
    assert old.client_order_id not in sent.read_text() and new.client_order_id in sent.read_text()


def test_a_late_fill_takes_part_in_a_split_that_is_already_booked(desk):
    desk.create(FILED)
    desk.run()
    order = desk.orders()[0]
    desk.next_day(3)
    desk.run()
    split_tomorrow(desk)
    announce(desk, desk.day)
    desk.run()
    desk.report(desk.fill(order))
    assert desk.account().positions["AAA"] == 2 * order.quantity


def test_positions_imported_after_a_split_wait_for_prices_after_it(desk):
    desk.create(HALVES)
    announce(desk, in_days(desk, 1))
    desk.clock.advance(hours=16)
    statement = Statement("broker", {"AAA": Decimal(200)})
    with pytest.raises(SettingsError, match="splits today"):
        import_positions(desk.service, "core", statement)
    import_positions(desk.service, "core", statement, in_days(desk, 1))
    assert "AAA split" in desk.run().message
    split_tomorrow(desk)
    desk.run()
    assert desk.weights()["AAA"].held_shares == 200


def test_paper_orders_at_yesterdays_close_are_split_once(desk):
    desk.create(HALVES | {"data_lag": 1})
    announce(desk, in_days(desk, 1))
    desk.next_day(feed=False)
    desk.run()
    split_tomorrow(desk)
    desk.run()
    assert abs(desk.holdings().equity - 100_000) < 5000


def test_a_split_does_not_revive_an_order_that_somebody_cancelled(desk):
    desk.create(FILED)
    desk.run()
    desk.report(StatusReport(desk.orders()[0].client_order_id, OrderStatus.CANCELLED, "compliance"))
    announce(desk, in_days(desk, 1))
    desk.run()
    assert [order.status for order in desk.orders()] == ["cancelled", "working"]


def test_an_order_planned_again_keeps_to_lots(desk):
    desk.create(FILED | {"sizing.lot": 100})
    announce(desk, in_days(desk, 1), "1.5")
    desk.run()
    assert [order.quantity for order in desk.orders()] == [500, 500, 700]


def test_an_order_planned_by_a_mistyped_split_is_never_sent(desk):
    start_with_one_sell_and_two_held_buys(desk)
    announce(desk, in_days(desk, 1), "20")
    desk.run()
    Rulings(desk.service).record_action("AAA", in_days(desk, 1), Fraction(2))
    desk.report(desk.fill(desk.orders()[0]))
    assert [order.status for order in desk.orders()] == ["filled"] + ["cancelled"] * 3


def test_a_held_buy_is_dropped_when_its_symbol_is_delisted(desk):
    start_with_one_sell_and_two_held_buys(desk)
    desk.run()
    Rulings(desk.service).delist("AAA", in_days(desk, 1), Decimal(100))
    desk.report(desk.fill(desk.orders()[0]))
    assert [order.status for order in desk.orders()] == ["filled", "cancelled", "working"]


def test_a_recorded_split_that_the_prices_do_not_show_means_waiting_until_it_is_withdrawn(desk):
    desk.create(HALVES)
    desk.run()
    held, mistaken = desk.account().positions["AAA"], in_days(desk, 2)
    announce(desk, mistaken)
    desk.next_day(5)
    assert f"split 2:1 of AAA on {mistaken} is held" in desk.run().message
    Rulings(desk.service).record_action("AAA", mistaken)
    desk.run()
    assert desk.weights()["AAA"].held_shares == held


@pytest.mark.parametrize(("traded", "adjusted", "then"), [(99.6, 83, 82.65), (65, 78, 77.5)])
def test_a_small_split_in_adjusted_prices_means_waiting(
    open_service, sqlite_url, clock, traded, adjusted, then
):
    service = open_service(sqlite_url)
    prices = make_prices()
    prices["AAA"] = (prices["AAA"] * traded / prices["AAA"].iloc[30]).round(2)
    desk = Desk(service, clock, prices)
    desk.create(HALVES | {"every": "daily"})
    desk.run()
    desk.next_day(feed=False)
    desk.feed(prices.iloc[30:32].assign(AAA=[adjusted, then]))
    assert "do not explain" in desk.run().message


def test_a_split_hidden_after_an_import_means_waiting(desk):
    desk.create(HALVES)
    desk.run()
    account = desk.account()
    desk.next_day(2, feed=False)
    import_positions(desk.service, "core", Statement("broker", account.positions, account.cash))
    desk.prices["AAA"] /= 2
    desk.next_day(3)
    assert "do not explain" in desk.run().message


@pytest.mark.parametrize("recorded", [True, False])
def test_a_holding_that_left_the_universe_is_not_sold_across_a_doubtful_split(desk, recorded):
    desk.create(HALVES | {"symbols": ["AAA", "BBB", "CCC"], "doubts": "wait"})
    desk.run()
    update_portfolio(desk.service, "core", {}, remove=["CCC"])
    desk.prices.loc[in_days(desk, 2) :, "CCC"] /= float("nan") if recorded else 4
    if recorded:
        announce(desk, in_days(desk, 2), "4", symbol="CCC")
    desk.next_day(5)
    outcome = desk.run()
    assert outcome.result == "waiting" and "CCC" in outcome.message
    update_portfolio(desk.service, "core", {"doubts": "set-aside"})
    assert "Kept, and left out of equity: CCC." in desk.run().notes
    assert "CCC" not in [order.symbol for order in desk.orders()]


def test_as_of_does_not_split_imported_positions_again(desk):
    desk.create(HALVES)
    eve = desk.day
    announce(desk, in_days(desk, 1))
    desk.next_day(feed=False)
    import_positions(desk.service, "core", Statement("broker", {"AAA": Decimal(1000)}), desk.day)
    assert "from after the split" in desk.run(as_of=eve).message
    assert desk.account().positions == {"AAA": 1000}


def test_a_ruling_clears_the_doubt_about_its_own_day_only(desk):
    desk.create(HALVES)
    desk.run()
    desk.next_day()
    Rulings(desk.service).record_action("AAA", desk.day)
    split_tomorrow(desk)
    jump = desk.day
    desk.next_day(3)
    assert f"`minvar data action AAA {jump}`" in desk.run().message
    Rulings(desk.service).record_action("AAA", jump)
    assert desk.run().result == "decided"


def test_paper_fills_at_the_close_before_an_import_take_part_in_that_days_split(desk):
    desk.create(HALVES)
    desk.clock.advance(hours=16)
    import_positions(desk.service, "core", Statement("broker", {"BBB": Decimal(10)}))
    desk.run()
    bought = desk.account().positions["AAA"]
    split_tomorrow(desk)
    announce(desk, desk.day)
    desk.run()
    assert desk.account().positions["AAA"] == 2 * bought


class LongTableDesk(Desk):
    def __init__(self, service, clock, prices, table):
        self.table = table
        super().__init__(service, clock, prices)

    def feed(self, days):
        super().feed(self.table[self.table.date.isin(days.index.map(str))].to_csv(index=False))


def test_real_splits_fed_day_by_day_move_neither_equity_nor_orders(open_service, sqlite_url, clock):
    table = pd.read_csv(shared_data("sp500-30-actions.csv.gz"), dtype={"date": str})
    adjusted = table.pivot(index="date", columns="symbol", values="adjusted_close").dropna(axis=1)
    adjusted.index = pd.to_datetime(adjusted.index).date
    splits = table[table.symbol.isin(adjusted) & ((table.split_coefficient - 1).abs() > 0.2)]
    adjusted = adjusted[sorted(set(splits.symbol))]
    table = table[table.symbol.isin(adjusted.columns)]
    rows = sorted({adjusted.index.get_loc(pd.Timestamp(day).date()) for day in splits.date})
    assert len(rows) >= 8
    desk = LongTableDesk(open_service(sqlite_url), clock, adjusted, table)
    desk.create({"strategy.name": "target", "every": "daily"}, cash=10_000_000)
    returns = adjusted.pct_change()
    for row in rows:
        desk.next_day(row - 1 - desk.row)
        desk.run()
        before = desk.holdings()
        desk.next_day()
        assert desk.run().result == "decided"
        gain = sum(float(held.value) * returns[held.symbol].iloc[row] for held in before.positions)
        assert float(desk.decision().equity - before.equity) == pytest.approx(gain, abs=50)
        largest = max(order.quantity * order.price for order in desk.orders())
        assert largest < before.equity / len(before.positions) / 7
    assert sum(entry.kind == "split" for entry in desk.ledger()) >= len(splits)


def test_dividends_on_unlabelled_closes_name_the_option_that_counts_them(desk):
    paid = desk.prices.index[20]
    report = desk.feed(f"date,symbol,dividend\n{paid},AAA,1\n")
    assert "--prices traded" in report.findings[0].message
    desk.feed(desk.prices[: desk.day], prices="traded")
    closes = desk.prices["AAA"].iloc[19:21]
    days = np.array([paid], "datetime64[D]")
    stored = desk.read(desk.service.market.current).returns(["AAA"], days)
    assert stored.item() == pytest.approx((closes.iloc[1] + 1) / closes.iloc[0] - 1)
