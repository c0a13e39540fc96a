from dataclasses import replace
from datetime import date
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from minvar.errors import DataError, SettingsError
from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.cells import is_quarantined
from minvar.marketdata.ratios import exact_ratio, parse_ratio
from minvar.marketdata.table import Conflict, MarketTable
from tests.marketdata.tables import (
    DAYS,
    Market,
    closes,
    day,
    prices,
    problems,
    real_table,
    table,
)

OTHER = [20 + n / 10 for n in range(12)]
WEEKEND = ["2024-03-07", "2024-03-08", "2024-03-09", "2024-03-11"]


@pytest.mark.parametrize("ratio", [2, 3, 4, 7, 20, 1 / 2, 1 / 10])
@pytest.mark.parametrize("move", [0.94, 1, 1.06])
def test_an_unadjusted_split_is_quarantined(ratio, move):
    market = Market(prices(A=[100, 100 * move / ratio], B=[10, 10.1], C=[20, 19.9]))
    assert market.qualities() == ["jump"]
    assert "--split" in problems(market.panel, ["A", "B"], DAYS[1:2])
    assert market.panel.quotes(["A"], day(1))["A"].day == day(0)


@pytest.mark.parametrize(("price", "others"), [(60, 10), (40, 10), (165, 10), (50, 9.2)])
def test_a_crash_gets_through(price, others):
    market = Market(prices(A=[100, price], B=[10, others], C=[10, others]))
    assert market.qualities() == ["good"]


def test_stored_symbols_tell_a_lone_file_that_the_market_crashed():
    market = Market(prices(B=[10, 9.2], C=[10, 9.1]), prices(A=[100, 50]))
    assert market.qualities() == ["good"]


@pytest.mark.parametrize("field", ["closes", "prices"])
def test_real_traded_closes_are_quarantined_at_their_splits_and_nowhere_else(field):
    real = real_table("sp500-30-actions.csv.gz")
    market = Market(MarketTable("bare.csv", "", real.days, real.symbols, **{field: real.closes}))
    held = is_quarantined(market.panel.cells(real.symbols, real.days, "quality"))
    splits = np.abs(np.log(real.splits)) > 0.5
    assert splits.sum() == 12
    assert (held == splits).all()
    market.add(replace(real, prices=None, closes=None))
    assert not is_quarantined(market.panel.cells(real.symbols, real.days, "quality")).any()
    if field == "closes":
        found = market.panel.returns(real.symbols, real.days[1:])
        np.testing.assert_allclose(found, real.prices[1:] / real.prices[:-1] - 1, atol=3e-6)


def test_impossible_values_are_quarantined_and_never_replace_sound_ones():
    assert Market(table(returns={"A": [0.01, -1, -1.5]})).qualities() == ["impossible"] * 2
    market = Market(prices(A=[100, 0, 102, 103]))
    assert market.qualities() == ["impossible", "good", "good"]
    market.add(prices(A=[100, 101, 102, 103]))
    assert market.qualities() == ["good"] * 3
    assert market.add(prices(A=[100, -5, 102, 103])).is_empty()
    assert "Kept the stored" in market.findings()["kept"]


def test_a_day_given_twice_holds_back_both_returns_until_a_clean_file_comes():
    conflict = Conflict("A", day(1), (111, 101), "line 3")
    market = Market(table(prices={"A": [100, 101, 102]}, conflicts=(conflict,)))
    assert market.qualities() == ["conflict", "after suspect"]
    market.add(prices(A=[100, 101, 102]))
    assert market.qualities() == ["good", "good"]


def test_disputed_or_impossible_actions_refuse_the_file():
    conflict = Conflict("A", day(0), (2, 3), "line 3", "splits")
    with pytest.raises(DataError, match="different splits for A on 2024-03-04"):
        Market(table(splits={"A": [3]}, conflicts=(conflict,)))
    with pytest.raises(DataError, match="dividend of -1"):
        Market(table(dividends={"A": [-1]}))


def test_a_series_is_stale_from_its_sixth_unchanged_day():
    market = Market(prices(A=[10] * 8 + [10.1], B=OTHER[:9]))
    assert market.qualities() == ["good"] * 5 + ["stale"] * 2 + ["good"]


def test_yesterdays_file_sent_under_todays_date_is_stale():
    yesterday = {name: [10 + n] for n, name in enumerate("ABCDEFGHIJ")}
    assert Market(prices(**yesterday), prices(1, **yesterday)).qualities() == ["stale"]


STEPS = st.sampled_from([1, 1, 1, 1.01, 0.93, 0.5, 3, 0.0])


@given(st.lists(st.tuples(STEPS, STEPS, STEPS), min_size=2, max_size=10))
def test_verdicts_are_the_same_day_by_day_as_at_once(steps):
    values = 100 * np.cumprod(np.where(np.array(steps) == 0, 1, steps), axis=0)
    values[np.array(steps) == 0] = 0
    whole = closes(**dict(zip("ABC", values.T.tolist(), strict=True)))
    daily = Market(*(whole.between(d, d) for d in whole.days.tolist()))
    at_once = Market(whole)
    for symbol in "ABC":
        assert daily.qualities(symbol) == at_once.qualities(symbol)
        assert daily.returns(symbol) == approx(at_once.returns(symbol))


@pytest.mark.parametrize("daily", [False, True])
def test_a_short_halt_is_bridged_and_marked(daily):
    whole = prices(A=[100, *[None] * 5, 110], B=OTHER[:7])
    market = Market(*([whole.between(d, d) for d in whole.days.tolist()] if daily else [whole]))
    assert market.returns() == approx([0] * 5 + [0.1])
    assert market.panel.bridged(["A", "B"], DAYS[:7]) == {"A": 5}
    assert market.panel.quotes(["A"], day(3))["A"].day == day(0)


@pytest.mark.parametrize(
    ("a", "b", "findings"),
    [
        ([100, *[None] * 6, 110], OTHER[:8], ["gap", "resumed"]),
        ([100, None, 110], [20, None, 21], ["missing day", "resumed"]),
        ([None, None, 100, None], OTHER[:4], []),
    ],
)
def test_nothing_else_is_filled(a, b, findings):
    market = Market(prices(A=a, B=b))
    assert set(market.returns()[:-1]) == {None}
    assert list(market.findings()) == findings


def test_a_price_that_arrives_for_a_bridged_day_splits_the_move():
    market = Market(closes(A=[100, None, 110], B=OTHER[:3]), prices(1, A=[104]))
    assert market.returns() == approx([0.04, 110 / 104 - 1])
    assert market.add(prices(A=[100, None, 110], B=OTHER[:3])).is_empty()


def test_a_return_that_arrives_for_a_bridged_day_is_not_counted_twice():
    market = Market(prices(A=[100, None, 110], B=OTHER[:3]), table(1, returns={"A": [0.04]}))
    assert market.qualities() == ["good", "no overlap"]


def test_a_split_during_a_halt_counts_when_trading_resumes():
    parts = {"closes": {"A": [100, None, 51], "B": OTHER[:3]}, "splits": {"A": [1, 2, 1]}}
    assert Market(table(**parts)).returns() == approx([0, 0.02])


def test_prices_run_from_session_to_session_past_a_closed_day():
    market = Market(table(days=WEEKEND, prices={"A": [100, 101, 150, 102]}))
    assert market.returns()[-1] == approx(1 / 101)
    assert market.last.counts.held_on_closed_days == 1
    assert "2024-03-09" in market.findings()["closed day"]
    assert market.add(table(days=WEEKEND, prices={"A": [50, 50.5, 75, 51]})).is_empty()


@pytest.mark.parametrize("pieces", [[(0, 4)], [(0, 3), (3, 4)], [(3, 4), (0, 3)]])
def test_a_closed_days_return_is_carried_into_the_next_session(pieces):
    values = [0.01, 0.01, 0.1, 0.02]
    files = [table(days=WEEKEND[a:b], returns={"A": values[a:b]}) for a, b in pieces]
    market = Market(*files)
    assert market.returns()[-1] == approx(1.1 * 1.02 - 1)
    assert all(market.add(file).is_empty() for file in files)


def test_another_calendar_is_named_and_never_mixed_in():
    days = np.arange("2024-03-01", "2024-03-25", dtype="datetime64[D]")
    crypto = table(days=days, closes={"A": list(range(100, 124))})
    with pytest.raises(DataError, match="--calendar"):
        Market(crypto)
    market = Market(crypto, calendar=get_calendar("24/7"))
    assert "would skip" in problems(market.panel, ["A"], DAYS[:10])
    market.calendar = get_calendar("XNYS", ())
    with pytest.raises(DataError, match="--calendar"):
        market.add(table(days=["2024-03-25"], prices={"A": [125]}))


def test_a_closure_added_later_takes_effect_with_again():
    history = closes(A=[100, 101, 102, 103])
    market = Market(history)
    market.calendar = get_calendar("XNYS", (day(2),))
    market.add(history, again=True)
    assert market.qualities() == ["good", "closed day", "good"]
    assert market.returns()[-1] == approx(103 / 101 - 1)


@pytest.mark.parametrize("kind", ["returns", "prices"])
def test_a_monthly_file_is_refused(kind):
    days = [date(2024, 1, 31), date(2024, 2, 29), date(2024, 3, 31)]
    with pytest.raises(DataError, match="not daily"):
        Market(table(days=days, **{kind: {"A": [0.01, 0.02, 0.03]}}))


@pytest.mark.parametrize(
    ("factor", "ratio"),
    [
        *[(7.000007, "7"), (1 / 0.1428572, "7"), (0.333333, "1/3"), (0.333, "1/3")],
        *[(0.0667, "1/15"), (1.5, "3/2"), (0.6667, "2/3"), (0.001, "1/1000"), (1.05, "21/20")],
        *[(1.054, "1.054"), (1.998, "1.998"), (1.0012, "1.0012"), (1.281, "1.281")],
    ],
)
def test_factors_become_exact_ratios(factor, ratio):
    assert exact_ratio(factor) == Fraction(ratio)


def test_typed_ratios_are_exact_or_refused():
    assert [parse_ratio(text) for text in ("7:1", "1:10", "1054:1000", "1.5")] == [
        *(Fraction(7), Fraction(1, 10), Fraction(527, 500), Fraction(3, 2))
    ]
    for text in ("", "0:1", "1:0", "-2:-1", "nan", "1e30", "two"):
        with pytest.raises(SettingsError, match="NEW:OLD"):
            parse_ratio(text)
