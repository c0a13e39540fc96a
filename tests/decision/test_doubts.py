"""A doubt about one symbol holds up that symbol, and not the portfolio."""

import re
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from minvar.workflows.approval import approve
from minvar.workflows.explain import explain
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.replay import replay
from minvar.workflows.rulings import Rulings
from tests.cli.invoking import minvar
from tests.desk import Desk, make_prices

EQUAL = {"strategy.name": "target", "constraints.long_only": True}


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock, make_prices(symbols=tuple("ABCDE")))


def ordered(desk):
    return {order.symbol for order in desk.orders()}


def invested(desk):
    """With cash to spend, so that every symbol that can trade has an order."""
    desk.create(EQUAL | {"sizing.fractional": True})
    desk.run()
    return desk


def test_a_doubt_in_the_past_is_set_aside_and_on_record(service, clock):
    prices = make_prices()
    prices.iloc[3:14, 0] = prices.iloc[2, 0]
    prices.iloc[20, 1] = np.nan
    desk = Desk(service, clock, prices, row=45)
    desk.create()
    assert "Set aside 7 doubtful or missing returns: AAA (stale, 6 days" in desk.run().notes[0]
    told = desk.read(lambda connection: explain(service, connection, desk.decision()))
    assert [(one.symbol, one.cause, one.days) for one in told.window.set_aside] == [
        ("AAA", "stale", 6),
        ("BBB", "halt", 1),
    ]
    assert (told.window.returns, told.window.first_day) == (45 - 12, prices.index[1])
    Rulings(service).accept("AAA")
    desk.next_day(5)
    assert "Set aside 1 doubtful" in desk.run().notes[0]
    assert desk.decision().details["continued"] and replay(service).ok


def test_values_outside_what_a_strategy_reads_do_not_count(desk, clock):
    desk.prices.iloc[32:43, 0] = desk.prices.iloc[31, 0]
    desk.next_day(40)
    desk.create({"strategy.name": "sample"})
    assert not [note for note in desk.run().notes if "aside" in note or "skips" in note]


@pytest.mark.parametrize("factor", [np.nan, 0, 0.5, 100])
def test_an_untrusted_price_on_the_day_freezes_one_holding_at_its_last_value(desk, factor):
    before = invested(desk).account()
    desk.prices.iloc[desk.row + 5, 0] *= factor
    desk.next_day(5)
    assert desk.run().result == "decided"
    trusted = [desk.prices.iloc[desk.row - 1, 0], *desk.prices.iloc[desk.row, 1:]]
    value = before.value(
        {s: Decimal(str(price)) for s, price in zip("ABCDE", trusted, strict=True)}
    )
    assert (desk.decision().equity, ordered(desk)) == (value, set("BCDE"))
    assert desk.weights()["A"].target_weight == desk.weights()["A"].held_weight
    assert (desk.status().state, desk.status().level) == ("frozen", 1)
    desk.next_day(2)
    assert desk.status().state == "ok"
    assert replay(desk.service).ok


def test_a_holding_stays_frozen_across_rebalances_until_its_split_is_recorded(desk):
    invested(desk)
    ex_date = desk.prices.index[desk.row + 2]
    desk.prices.loc[ex_date:, "A"] /= 2
    for _ in range(3):
        desk.next_day(5)
        desk.run()
        assert ordered(desk) == set("BCDE")
        assert desk.weights()["A"].price == Decimal(str(desk.prices.A.shift()[ex_date]))
    assert f"A on {ex_date} is quarantined" in desk.status().message
    Rulings(desk.service).record_action("A", ex_date, Fraction(2))
    assert desk.status().state == "ok"
    desk.next_day(5)
    desk.run()
    assert ordered(desk) == set("ABCDE") and desk.weights()["A"].held_weight < 0.25


@pytest.mark.parametrize(
    ("factor", "days", "bought"), [(2, 3, False), (2, 9, True), (100, 40, False)]
)
def test_a_first_purchase_distrusts_a_new_level_until_it_has_lasted(desk, factor, days, bought):
    desk.prices.iloc[desk.row + 1 :, 0] /= factor
    desk.next_day(days)
    desk.create(EQUAL)
    desk.run()
    assert ("A" in ordered(desk)) == bought and ordered(desk) >= set("BCDE")


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("prices", [None, "traded"])
def test_no_order_is_sized_on_a_history_that_comes_again_in_another_unit(desk, held, prices):
    invested(desk) if held else desk.create(EQUAL)
    desk.prices["A"] /= 100
    desk.next_day(5, feed=False)
    desk.feed(desk.prices[: desk.row + 1], prices=prices)
    desk.run()
    assert ordered(desk) == set("BCDE")


def test_with_too_much_frozen_it_waits_until_the_advice_is_followed(desk, sqlite_url):
    invested(desk)
    desk.prices.iloc[desk.row + 5, :3] = np.nan
    desk.next_day(5)
    message = desk.run().message
    assert "3 of 5 symbols have no trusted price" in message and desk.status().message == message
    while desk.run().result == "waiting":
        command = re.search(r"`minvar (data replace (\w) .*?) P`", desk.run().message)
        minvar(
            f"--database-url {sqlite_url} {command[1]} {desk.prices[command[2]].ffill()[desk.day]}"
        )
    assert "A" in ordered(desk)


def test_one_large_frozen_holding_makes_equity_unsure(desk):
    desk.create(EQUAL | {"strategy.target": {"A": 0.6, "B": 0.1, "C": 0.1, "D": 0.1, "E": 0.1}})
    desk.run()
    desk.prices.iloc[desk.row + 5, 0] = np.nan
    desk.next_day(5)
    assert "equity is unsure" in desk.run().message


def test_it_waits_if_the_constraints_cannot_hold_around_a_frozen_symbol(desk):
    desk.create(EQUAL | {"constraints.max_weight": 0.22})
    desk.prices.iloc[desk.row + 1, 0] = np.nan
    desk.next_day()
    assert "waiting: while A cannot be traded" in desk.run().message


def test_a_price_that_comes_a_day_late_is_waited_for_within_the_lag(desk):
    desk.create(EQUAL | {"data_lag": 1, "approval": "manual"})
    desk.next_day(feed=False)
    desk.feed(desk.prices.iloc[desk.row : desk.row + 1, 1:])
    desk.run()
    assert desk.decision().day == desk.prices.index[desk.row - 1] and "A" in ordered(desk)
    assert approve(desk.service, "core").status != "expired"


def test_a_feed_of_returns_keeps_the_weight_of_a_symbol_that_lacks_one(
    open_service, sqlite_url, clock
):
    desk = Desk(open_service(sqlite_url), clock, make_prices(symbols=tuple("ABCDE")), feed=False)
    returns = desk.prices.pct_change()[1:]
    returns.iloc[desk.row + 4, 4] = np.nan
    desk.create({"strategy.name": "nonlinear"})
    for wait in (0, 5):
        desk.next_day(wait, feed=False)
        desk.feed(returns[: desk.row], kind="returns")
        desk.run()
    assert [row.symbol for row in desk.weights().values() if not row.delta] == ["E"]


def test_a_stock_that_has_ended_can_be_closed_or_delisted_as_status_advises(desk):
    desk.create(EQUAL | {"universe": "listed"})
    desk.run()
    desk.prices.iloc[desk.row + 1 :, :2] = np.nan
    desk.next_day(10)
    desk.run()
    assert desk.targets() == pytest.approx({"A": 0, "B": 0} | dict.fromkeys("CDE", 1 / 3))
    assert "portfolio update core --remove A" in desk.status().message
    update_portfolio(desk.service, "core", {}, remove=["A"])
    Rulings(desk.service).delist("B", desk.prices.index[desk.row - 9], Decimal(100))
    assert desk.status().state == "ok"
    desk.next_day(5)
    desk.run()
    assert set(desk.account().positions) == set("CDE")


def test_the_first_revision_waits_until_it_is_told_otherwise(desk, sqlite_url):
    desk.create({"method_revision": 1})
    desk.prices.iloc[desk.row + 1, 0] = np.nan
    desk.next_day()
    advice = re.search(r"`minvar (portfolio update NAME --doubts .*?)`", desk.run().message)[1]
    said = minvar(f"--database-url {sqlite_url} portfolio update core --upgrade").stderr
    assert "still waits" in said and desk.run().result == "waiting"
    minvar(f"--database-url {sqlite_url} {advice.replace('NAME', 'core')}")
    assert desk.run().result == "decided" and desk.decision().mandate.method_revision == 2


def test_a_portfolio_takes_the_calendar_of_its_data(desk):
    days = np.arange("2024-01-01", "2024-02-14", dtype="datetime64[D]")
    coins = make_prices(len(days), ("BTC", "ETH")).set_axis(days).rename_axis("date")
    desk.feed(coins)
    assert desk.create({"symbols": ["BTC", "ETH"]}).mandate.calendar == "24/7"
    desk.name = "stocks"
    assert desk.create({"symbols": ["A", "B"]}).mandate.calendar == "XNYS"
    desk.name = "misplaced"
    desk.create({"symbols": ["BTC", "ETH"], "calendar": "XNYS", "doubts": "wait"})
    assert "update NAME --calendar 24/7" in desk.run(as_of=days[-1].item()).message
