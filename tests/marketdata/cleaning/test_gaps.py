"""The return after days without a price, and what becomes of it when they arrive."""

import re

import numpy as np
import pytest
from pytest import approx

from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.cleaning import plan_accept, plan_price, plan_return
from minvar.marketdata.cleaning.joining import RULES
from minvar.marketdata.loading import with_update
from tests.marketdata.tables import XNYS, Market, closes, day, prices, table
from tests.support import ROOT


def halted(kind, length, last, filler=None):
    """At 100 and then without a price for so many days, amid days that show the file is daily."""
    return kind(A=[100, *[filler] * length, last, last + 1, last + 2])


def rule(market, update):
    market.panel = with_update(market.panel, update)


@pytest.mark.parametrize("kind", [prices, closes])
@pytest.mark.parametrize("length", [1, 40])
@pytest.mark.parametrize(("filler", "quality"), [(None, "absent"), (0, "impossible")])
def test_the_day_that_prices_resume_has_the_whole_move(kind, length, filler, quality):
    market = Market(halted(kind, length, 110, filler))
    assert market.qualities() == [quality] * length + ["good"] * 3
    assert market.returns()[:-2] == [None] * length + [approx(0.1)]
    assert Market(halted(kind, length, 50, filler)).qualities()[length] == "jump"


def test_a_split_deep_in_a_gap_counts():
    market = Market(table(1, splits={"A": [2]}), halted(closes, 9, 51))
    assert market.returns()[9] == approx(0.02)


def test_stored_traded_closes_are_joined_over_a_halt_but_not_over_a_long_silence():
    assert Market(closes(A=[100]), closes(6, A=[110])).returns()[-1] == approx(0.1)
    assert Market(closes(A=[100]), closes(7, A=[110])).qualities()[-1] == "close only"
    assert Market(closes(A=[100]), prices(3, A=[110, 111])).qualities()[2] == "close only"
    feed = closes(A=[100] + [None] * 40, B=list(range(100, 141)))
    assert Market(feed, closes(41, A=[110], B=[141])).returns()[-1] == approx(0.1)


@pytest.mark.parametrize(
    ("first", "late"),
    [
        (closes, closes(1, A=[104])),
        (closes, closes(A=[100, 104, 102])),
        (closes, closes(1, A=[104, 102])),
        (prices, prices(A=[50, 52, 51])),
        (prices, closes(A=[100, 104, 102])),
        (prices, prices(1, A=[104])),
    ],
)
@pytest.mark.parametrize("filler", [None, 0])
def test_a_day_that_arrives_late_is_never_counted_twice(first, late, filler):
    market = Market(first(A=[100, filler, 102]), late)
    assert market.returns() == approx([0.04, 102 / 104 - 1])
    assert market.add(first(A=[100, filler, 102])).counts.revised == 0


def test_a_late_day_revises_a_return_far_ahead():
    market = Market(halted(closes, 40, 110), closes(1, A=[104]))
    assert (market.returns()[40], market.qualities()[40]) == (approx(110 / 104 - 1), "good")


def test_a_late_return_leaves_the_rest_of_the_move():
    market = Market(prices(A=[100, None, 110]), table(1, returns={"A": [0.04]}))
    assert (market.returns()[1], market.qualities()[1]) == (approx(110 / 104 - 1), "no overlap")
    market = Market(prices(A=[100, None, 110]))
    for value in (0.01, 0.04):
        rule(market, plan_return(market.panel, XNYS, ("A", day(1)), value))
    assert market.returns() == approx([0.04, 110 / 104 - 1])


def test_a_price_for_a_day_deep_in_a_gap_splits_the_move():
    market = Market(halted(prices, 9, 110))
    rule(market, plan_price(market.panel, XNYS, ("A", day(5)), 104))
    assert [r for r in market.returns()[:10] if r is not None] == approx([0.04, 110 / 104 - 1])


def test_a_weekend_that_comes_late_revises_monday():
    days = np.arange("2024-03-08", "2024-03-12", dtype="datetime64[D]")
    weekend = table(days=days[1:3], closes={"A": [105, 110]})
    market = Market(table(days=days[[0, 3]], closes={"A": [100, 110]}), weekend)
    market.calendar = get_calendar("24/7")
    market.add(weekend, again=True)
    assert market.panel.returns(["A"], days[1:])[:, 0] == approx([0.05, 110 / 105 - 1, 0])


def test_a_weekend_of_returns_leaves_monday_when_it_comes_to_count():
    days = np.arange("2024-03-08", "2024-03-12", dtype="datetime64[D]")
    given = table(days=days, returns={"A": [0.01, 0.05, 0.02, 0.03]})
    market = Market(given)
    market.calendar = get_calendar("24/7")
    market.add(given.between(days[1].item(), days[2].item()), again=True)
    assert market.panel.returns(["A"], days)[:, 0] == approx([0.01, 0.05, 0.02, 0.03])


@pytest.mark.parametrize("kind", [prices, closes])
def test_one_ruling_makes_a_run_of_zeros_a_halt(kind):
    given = kind(A=[0, 100, *[0] * 10, 110, 0])
    market = Market(given)
    rule(market, plan_accept(market.panel, ["A"], None))
    assert market.of("quality")[:2] == ["absent", "close only"]
    assert market.qualities()[1:] == ["bridged"] * 10 + ["good", "impossible"]
    assert market.returns()[1:-1] == approx([0] * 10 + [0.1])
    assert market.add(given.between(day(1), None)).is_empty()


def test_a_halt_that_ends_in_a_later_file_gets_its_move_by_the_ruling():
    market = Market(prices(A=[99, 100, *[0] * 10]), prices(12, A=[110, 111]))
    rule(market, plan_accept(market.panel, ["A"], None))
    assert market.returns()[1:] == approx([0] * 10 + [0.1, 1 / 110])


def test_the_manual_lists_the_rules_for_joining_as_the_code_has_them():
    section = (ROOT / "docs" / "data.md").read_text().split("## Joining")[1].split("\n## ")[0]
    rows = re.findall(r"^\| ([A-Z][^|]+) \|[^|]+\|([^|]*)\|([^|]*)\|$", section, re.MULTILINE)
    assert [tuple(part.strip() for part in row) for row in rows] == [
        (r.name, *(source.value if source else "" for source in (r.simple_return, r.close)))
        for r in RULES
    ]
