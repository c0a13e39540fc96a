"""Which of a broker's activities are a portfolio's."""

from datetime import date
from decimal import Decimal

import pytest

from minvar.trading.account import EntryKind
from minvar.trading.activities import Activity, sort_by_balance, sort_by_holding

DAY = date(2024, 3, 1)


def activity(kind, cash=0, symbol=None, shares=0):
    name = f"{kind}:{symbol}:{cash}:{shares}"
    return Activity(name, EntryKind(kind), DAY, Decimal(cash), symbol, Decimal(shares))


@pytest.mark.parametrize(
    ("reported", "surplus", "booked"),
    [
        ({"deposit": 500, "withdrawal": -200, "interest": 3}, 303, [3, 500, -200]),
        ({"deposit": 500}, "499.98", [500]),
        ({"deposit": 500, "withdrawal": -200}, -200, [-200]),
        ({"withdrawal": -500}, -300, [-300]),
        ({"deposit": 500, "interest": 3}, 9503, []),
        ({"withdrawal": -500, "interest": -3}, 8497, []),
        ({"withdrawal": -9500}, -500, [-500]),
    ],
    ids=[
        "all",
        "cents",
        "one by hand",
        "part by hand",
        "part of the cash",
        "the rest pays",
        "runs out",
    ],
)
def test_cash_of_the_whole_account_is_booked_as_far_as_the_balance_bears_it_out(
    reported, surplus, booked
):
    activities = [activity(kind, cash) for kind, cash in reported.items()]
    result = sort_by_balance(activities, [], Decimal(surplus), Decimal(1000), alone=True)
    assert [entry.cash for entry in result.entries] == booked
    assert len(result.done) == len(activities)
    assert bool(result.notes) == (sum(booked) != sum(reported.values()))


@pytest.mark.parametrize(
    ("legs", "others", "at_broker", "booked"),
    [
        ({"AAA": -10, "NEW": 5}, [], ["NEW"], ["AAA", "NEW"]),
        ({"ZZZ": -10, "NEW": 5}, [], ["AAA", "NEW"], []),
        ({"ZZZ": -10, "AAA": 5}, ["ZZZ"], ["AAA"], []),
        ({"KID": 5}, [], ["AAA", "KID"], ["KID"]),
        ({"KID": 5}, [], ["AAA", "KID", "ZZZ"], []),
        ({"KID": 5}, ["ZZZ"], ["AAA", "KID", "ZZZ"], []),
    ],
)
def test_new_shares_are_ours_only_if_they_come_from_our_holding(legs, others, at_broker, booked):
    kind = "merger" if len(legs) > 1 else "spin-off"
    activities = [activity(kind, 0, symbol, shares) for symbol, shares in legs.items()]
    result = sort_by_holding(activities, [], ["AAA"], others, at_broker)
    assert [entry.symbol for entry in result.entries] == booked


def test_a_dividend_is_ours_after_the_shares_are_sold_and_only_once():
    paid = [activity("dividend", 7, "AAA"), activity("dividend", 9, "ZZZ")]
    first = sort_by_holding(paid, [], ["AAA"], [], [])
    assert [entry.cash for entry in first.entries] == [7] and "has not held" in first.notes[0]
    assert not sort_by_holding(paid, first.entries, ["AAA"], [], []).entries
