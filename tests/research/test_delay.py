"""Backtests whose shares are fixed at one close and change hands at a later one."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import minvar
from minvar import Costs
from minvar.errors import SettingsError
from tests.estimation.samples import case_returns


def halves(rows, **options):
    returns = pd.DataFrame([[0.01, -0.01], [-0.01, 0.02], *rows], columns=["A", "B"])
    return minvar.backtest(returns, "target", window=2, **options)


def test_shares_are_fixed_at_the_decision_and_the_old_ones_earn_until_the_fill():
    rows = [[0.2, 0.0], [0.0, 0.2], [0.1, 0.0], [0.0, -0.5]]
    result = halves(rows, every=2, delay=1, costs=Costs(100, 0))
    # Bought for 0.6 and 0.5, which leaves −0.1 in cash. At 0.6 and 0.6, each is to be 0.55.
    # By the fill A has gained a tenth: 0.055 of it and 0.05 of B are sold.
    assert_allclose(result.wealth["target"], [1, 1.1, 1.16, 1.16 - 0.275])
    assert result.measures.loc["drift_turnover", "target"] == pytest.approx(0.105 / 1.16)
    assert_allclose(result.returns["target"], [0, 0.1, 0.05, -0.25])
    assert_allclose(result.net_returns["target"][:2], [0, 1.1 * (1 - 0.011) - 1])


def test_nothing_is_decided_while_orders_are_open_or_too_late_to_earn():
    assert halves([[0.01, 0.0]] * 10, every=1, delay=3).weights.index.tolist() == [1, 4, 7]


@pytest.mark.parametrize(
    ("delay", "message"), [(-1, "0 or more"), (1.5, "number of closes"), (3, "nothing would fill")]
)
def test_a_delay_that_cannot_work_is_refused(delay, message):
    with pytest.raises(SettingsError, match=message):
        halves([[0.01, 0.0]] * 2, every=1, delay=delay)


def test_the_first_method_revision_can_be_asked_for():
    first, newest = (
        minvar.backtest(case_returns(), "adaptive", window=40, every=25, method_revision=revision)
        for revision in (1, None)
    )
    assert (first.weights - newest.weights).abs().max().max() > 1e-3
    with pytest.raises(SettingsError, match="method_revision"):
        minvar.backtest(case_returns(), window=40, method_revision=3)
