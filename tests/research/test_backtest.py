import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import minvar
from minvar import Constraints, Costs
from minvar.errors import EstimationError, SettingsError
from tests.estimation.samples import case_returns
from tests.support import shared_data

RETURNS = case_returns()
REFERENCE = {
    "non-overlapping": "0.01062 2.865 0.0302 -2.519",
    "overlapping": "0.00897 2.652 0.0273 -2.231",
    "non-overlapping-reestimated": "0.01043 2.571 0.0267 -2.168",
    "overlapping-reestimated": "0.00896 2.600 0.0272 -2.224",
    "sample": "0.01505 18.877 0.0672 -6.219",
    "target": "0.01111 0.000 0.0050 0.000",
    "single-period": "0.01099 8.351 0.0312 -2.620",
    "nonlinear": "0.00897 4.155 0.0178 -1.276",
}


def days(index):
    return list(index.strftime("%Y-%m-%d"))


def held(weights, rows, every, costs):
    """Two assets held at fixed target weights, after two days of history."""
    returns = pd.DataFrame([[0.01, -0.01], [-0.01, 0.02], *rows], columns=["A", "B"])
    target = dict(zip("AB", weights, strict=True))
    return minvar.backtest(returns, "target", target=target, window=2, every=every, costs=costs)


def test_real_prices_give_the_reference_table_to_its_digits():
    prices = pd.read_csv(shared_data("sp500-200.csv.gz"), index_col=0, parse_dates=True)
    result = minvar.backtest(prices.pct_change().iloc[1:], list(REFERENCE), every=250)
    row = "{daily_volatility:.5f} {turnover:.3f} {mean_abs_weight:.4f} {sum_of_shorts:.3f}"
    assert {name: row.format(**found) for name, found in result.measures.items()} == REFERENCE
    rebalances = days(result.weights.loc["sample"].index)
    assert (rebalances[0], len(rebalances)) == ("2012-02-27", 10)


@pytest.mark.parametrize("name", minvar.STRATEGIES)
@settings(max_examples=8)
@given(cut=st.integers(40, 149), every=st.integers(13, 40), long_only=st.booleans())
def test_later_rows_change_nothing_in_a_rebalance(name, cut, every, long_only):
    changed = RETURNS.copy()
    changed.iloc[cut:] = np.random.default_rng(cut).normal(0, 0.05, changed.iloc[cut:].shape)
    options = {"every": every, "window": 40, "constraints": Constraints(long_only=long_only)}
    last = RETURNS.index[cut - 1]
    before, after, cut_off = (
        minvar.backtest(returns, name, **options).weights.loc[:last]
        for returns in (RETURNS, changed, changed.iloc[: cut + 1])
    )
    assert len(before)
    assert_array_equal(before, after)
    assert_array_equal(before, cut_off)


def test_months_end_by_the_calendar_and_not_with_the_data():
    result = minvar.backtest(RETURNS, window=45)
    ends = ["2019-03-29", "2019-04-30", "2019-05-31", "2019-06-28", "2019-07-31"]
    assert days(result.weights.index) == ["2019-03-07", *ends]
    assert days(minvar.backtest(RETURNS[:"2019-07-30"], window=45).weights.index)[-1] == ends[-2]


def test_the_last_row_is_no_rebalance_unless_it_is_the_only_one():
    assert days(minvar.backtest(RETURNS, window=149, every=1).weights.index) == ["2019-08-05"]
    assert days(minvar.backtest(RETURNS, window=150, every=1).weights.index) == ["2019-08-06"]


def test_a_start_on_a_holiday_is_the_next_trading_day():
    result = minvar.backtest(RETURNS, window=40, every=100, start="2019-07-04")
    assert days(result.weights.index) == ["2019-07-05"]
    assert np.isnan(result.measures.loc["turnover", "overlapping"])


@pytest.mark.parametrize(
    ("start", "message"), [("2019-01-10", "Start on 2019-02-28"), ("2020-01-01", "after the last")]
)
def test_a_start_outside_the_data_is_refused(start, message):
    with pytest.raises(SettingsError, match=message):
        minvar.backtest(RETURNS, window=40, start=start)


def test_a_period_too_short_for_a_sample_postpones_the_rebalance_and_says_so():
    result = minvar.backtest(RETURNS, "non-overlapping", window=40, start="2019-03-25")
    assert days(result.weights.index)[:3] == ["2019-03-25", "2019-04-11", "2019-05-01"]
    assert "waited 10 days" in result.notes[0]


def test_a_failure_names_the_strategy_and_the_day():
    halted = RETURNS.copy()
    halted.iloc[60:, 2] = 0.0
    with pytest.raises(EstimationError, match=r"sample on 2019-06-17: .*CCC are constant"):
        minvar.backtest(halted, "sample", window=40, every=25)


def test_constraints_change_what_is_traded_but_not_the_recursion():
    limits = Constraints(long_only=True, max_weight=0.2, max_turnover=0.1)
    free = minvar.backtest(RETURNS, window=40, every=25)
    bound = minvar.backtest(RETURNS, window=40, every=25, constraints=limits)
    assert_array_equal(bound.diagnostics.psi, free.diagnostics.psi)
    assert -1e-9 <= bound.weights.min().min() < bound.weights.max().max() <= 0.2 + 1e-9
    assert bound.weights.diff().abs().sum(axis=1).max() == pytest.approx(0.1)
    assert "constraints changed the weights at 5 of 5" in bound.notes[0]


def test_constant_and_drifting_measures_match_a_sum_worked_by_hand():
    result = held([1.5, -0.5], [[0.1, 0.0], [0.0, 0.2], [-0.1, 0.0]], 2, Costs(0, 0))
    measures = result.measures["target"]
    # The holdings go from (1.5, −0.5) to (1.65, −0.5) and (1.65, −0.6), and are then reset.
    assert_allclose(result.returns["target"], [0.15, -0.1, -0.15])
    assert_allclose(result.wealth["target"], [1.15, 1.05, 1.05 * 0.85])
    assert measures["turnover"] == 0
    assert measures["drift_turnover"] == pytest.approx(2 * (1.65 / 1.05 - 1.5))
    assert measures["worst_day"] == pytest.approx(-0.15)
    assert measures["max_drawdown"] == pytest.approx(1.05 * 0.85 / 1.15 - 1)
    assert measures["annual_volatility"] == pytest.approx(
        np.std([0.15, -0.1, -0.15], ddof=1) * 252**0.5
    )
    shape = ["largest_weight", "smallest_weight", "sum_of_shorts", "share_of_shorts"]
    assert measures[shape].tolist() == [1.5, -0.5, -0.5, 0.5]


def test_costs_are_charged_on_trades_and_on_the_shorts_held():
    result = held([1.5, -0.5], [[0.0, 0.2], [0.0, 0.0]], 10, Costs(10, 252))
    first = 0.9 * (1 - 2 * 10e-4 - 0.5e-4) - 1
    assert_allclose(result.net_returns["target"], [first, -1e-4 * 0.6 / 0.9])


def test_lost_wealth_stays_lost():
    result = held([3, -2], [[0.0, 0.6], [0.0, -0.9], [0.5, 0.0]], 2, Costs())
    assert result.wealth["target"].tolist() == [0, 0, 0]
    assert result.measures.loc[["net_wealth", "max_drawdown"], "target"].tolist() == [0, -1]
    assert "lost all its wealth on 2" in result.notes[0]
