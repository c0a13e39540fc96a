import subprocess
import sys
from importlib import import_module

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import minvar
from minvar import MinvarError, StrategySpec
from tests.estimation.samples import case_returns

RETURNS = case_returns()
OPTIONS = {"window": 40, "every": 25}
SPEC = StrategySpec("overlapping", 40)


def test_importing_the_package_loads_no_numerical_library():
    code = "import sys, minvar; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert all(getattr(minvar, name) for name in minvar.__all__)


@pytest.mark.parametrize(
    ("module", "package", "extra"),
    [("cluster", "distributed", "dask"), ("skfolio", "skfolio.optimization", "skfolio")],
)
def test_a_missing_extra_comes_with_its_install_command(monkeypatch, module, package, extra):
    # joblib looks for Dask once, and must not do so while it is hidden.
    import_module(f"minvar.research.{module}")
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"minvar.research.{module}", raising=False)
    with pytest.raises(MinvarError, match=rf"pip install '\.\[{extra}\]'"):
        import_module(f"minvar.research.{module}")


def test_results_keep_the_callers_order_of_columns():
    shuffled = RETURNS.sample(frac=1, axis="columns", random_state=1)
    expected = minvar.backtest(RETURNS, **OPTIONS).weights[shuffled.columns]
    assert_frame_equal(minvar.backtest(shuffled, **OPTIONS).weights, expected)


@pytest.mark.parametrize(
    "returns",
    [
        RETURNS.to_numpy(),
        RETURNS.tz_localize("Asia/Tokyo"),
        RETURNS.to_period("D"),
        RETURNS.set_axis(RETURNS.index.strftime("%Y-%m-%d")),
        RETURNS.set_axis(pd.date_range("2020-01-01", periods=150, freq="h")),
        RETURNS.set_axis([f"row {number}" for number in range(150)]),
        RETURNS.astype("Float64"),
    ],
)
def test_any_index_will_do_for_a_number_of_rows(returns):
    weights = minvar.backtest(returns, **OPTIONS).weights
    assert_allclose(weights, minvar.backtest(RETURNS, **OPTIONS).weights, atol=1e-12)
    assert weights.index[0] == pd.DataFrame(returns).index[39]


def test_steps_one_by_one_give_the_backtest_whatever_the_order_of_columns():
    expected = minvar.backtest(RETURNS, **OPTIONS).weights
    first = minvar.step(RETURNS.iloc[:40], SPEC)
    second = minvar.step(RETURNS.iloc[:65, ::-1], previous=first)
    assert second.weights.name == expected.index[1]
    assert_allclose(second.weights[expected.columns], expected.iloc[1], atol=1e-12)


@pytest.mark.parametrize(
    ("returns", "strategy", "message"),
    [
        (RETURNS.iloc[40:100], None, "not only the new ones"),
        (RETURNS.iloc[:65].rename(columns={"AAA": "ZZZ"}), None, "AAA, ZZZ"),
        (RETURNS.iloc[:65], "sample", "other settings"),
    ],
)
def test_a_step_that_does_not_continue_the_previous_is_refused(returns, strategy, message):
    with pytest.raises(MinvarError, match=message):
        minvar.step(returns, strategy, previous=minvar.step(RETURNS.iloc[:40], SPEC))


@pytest.mark.parametrize(
    ("returns", "message"),
    [
        (RETURNS.shift(), "AAA on 2019-01-02 is missing"),
        (RETURNS[::-1], "Dates must ascend"),
        (RETURNS.rename(columns={"AAA": "BBB"}), "more than one column for BBB"),
        (RETURNS.reset_index(), "not numbers: date"),
        (100 * (1 + RETURNS).cumprod(), "look like prices"),
        (100 * RETURNS, "below −100%"),
        (np.zeros(5), "shape"),
        (RETURNS.iloc[:0], "empty"),
        (RETURNS.iloc[:30], "history has 30 returns"),
        (RETURNS.to_numpy(), "needs one row for each date"),
    ],
)
def test_bad_returns_are_refused(returns, message):
    with pytest.raises(MinvarError, match=message):
        minvar.backtest(returns, window=40)
