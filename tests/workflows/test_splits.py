from decimal import Decimal

import pandas as pd
import pytest

from minvar.trading.orders import OrderStatus, StatusReport
from minvar.workflows.accounts import Statement, import_positions
from tests.desk import Desk
from tests.support import shared_data

HALVES = {"strategy.name": "target", "symbols": ["AAA", "BBB"], "every": "10"}


def announce(desk, day, split="2", dividend=""):
    desk.feed(f"date,symbol,split,dividend\n{day},AAA,{split},{dividend}\n")


def split_tomorrow(desk):
    """AAA splits 2 for 1, and the vendor's next download has all its prices halved."""
    desk.prices["AAA"] /= 2
    desk.next_day()


def test_a_split_and_a_dividend_are_booked_once(desk):
    desk.create(HALVES)
    desk.run()
    before = desk.account()
    announce(desk, desk.prices.index[desk.row + 1], dividend="0.1")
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


def test_an_open_order_is_planned_again_only_once_its_cancellation_is_confirmed(desk):
    desk.create(HALVES | {"broker": "file"})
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
    desk.create(HALVES | {"broker": "file"})
    announce(desk, desk.prices.index[desk.row + 1])
    desk.run()
    old, _, new = desk.orders()
    assert (old.status, new.quantity) == ("cancelled", 2 * old.quantity)
    (sent,) = tmp_path.glob("outbox/*orders.csv")
    assert old.client_order_id not in sent.read_text() and new.client_order_id in sent.read_text()


def test_a_late_fill_takes_part_in_a_split_that_is_already_booked(desk):
    desk.create(HALVES | {"broker": "file"})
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
    announce(desk, desk.prices.index[desk.row + 1])
    desk.clock.advance(hours=16)
    import_positions(desk.service, "core", Statement("broker", {"AAA": Decimal(200)}))
    assert "AAA split" in desk.run().message
    split_tomorrow(desk)
    desk.run()
    assert desk.weights()["AAA"].held_shares == 200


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
    table = table[table.symbol.isin(adjusted.columns)]
    splits = table[(table.split_coefficient - 1).abs() > 0.2]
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
        assert max(order.quantity * order.price for order in desk.orders()) < before.equity / 200
    assert sum(entry.kind == "split" for entry in desk.ledger()) >= len(splits)
