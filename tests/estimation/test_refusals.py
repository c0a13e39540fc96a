import numpy as np
import pytest

from minvar.errors import EstimationError, SettingsError
from minvar.estimation.shrinkage_target import check_shrinkage_target
from minvar.estimation.spec import STRATEGIES, StrategySpec
from minvar.estimation.strategies import check_schedule, check_spec, specs_for, step
from tests.estimation.samples import factor_returns, symbols_of

ESTIMATING = [name for name in STRATEGIES[:8] if name != "target"]


def first_step(name, returns):
    return step(StrategySpec(name, len(returns)), symbols_of(returns), None, returns)


@pytest.mark.parametrize("name", [name for name in ESTIMATING if name != "nonlinear"])
def test_too_few_returns_are_refused_with_the_counts_and_a_way_out(name):
    with pytest.raises(EstimationError, match=r"8 returns for 8 assets.*--window.*nonlinear"):
        first_step(name, factor_returns(8, 8))


@pytest.mark.parametrize(("name", "rows"), [*((name, 40) for name in ESTIMATING), ("nonlinear", 6)])
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda returns: 0.0, "S005 are constant"),
        (lambda returns: 0.001, "S005 are constant"),
        (lambda returns: returns[:, 2], "S002 and S005 are identical"),
        (lambda returns: np.nan, "S005 have missing"),
    ],
)
def test_a_degenerate_asset_is_named(name, rows, column, message):
    returns = factor_returns(rows, 8)
    returns[:, 5] = column(returns)
    with pytest.raises(EstimationError, match=message):
        first_step(name, returns)


def test_a_fund_of_other_assets_is_named_with_them():
    returns = factor_returns(40, 8)
    returns[:, 6] = 0.3 * returns[:, 1] + 0.7 * returns[:, 4]
    with pytest.raises(EstimationError, match="S006 are a combination of those of S001, S004 "):
        first_step("sample", returns)


def test_repeated_days_in_a_short_sample_are_noted_and_give_moderate_weights():
    returns = factor_returns(10, 30)
    returns[[3, 4]] = 0
    made = first_step("nonlinear", returns)
    assert "8 degrees of freedom, not 9" in made.diagnostics.notes[0]
    assert np.abs(made.weights).sum() < 3


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (StrategySpec("overlaping"), "Unknown strategy"),
        (StrategySpec(window=1), "--window 1"),
        (StrategySpec(window=2.5), "whole number"),
        (StrategySpec(formula="printed"), "Unknown --formula"),
        (StrategySpec(formula="published"), "refused for live"),
        (StrategySpec(target="sample:many"), "not a target"),
        (StrategySpec(target="sample:0"), "takes 0 returns"),
        (StrategySpec(target={"A": float("nan")}), "A is not a finite"),
        (StrategySpec(target={"A": 60, "B": 40}), "sum to 100"),
        (StrategySpec("sample", target="sample:30"), "no effect on sample"),
        (StrategySpec(trading_cost_bps=5), "no effect on overlapping"),
        (StrategySpec("adaptive", trading_cost_bps=float("nan")), "0 or more"),
    ],
)
def test_wrong_settings_are_refused(spec, message):
    with pytest.raises(SettingsError, match=message):
        check_spec(spec, live=True)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"A": 1.0}, "no weight for B"),
        ({"A": 0.5, "B": 0.2, "C": 0.3}, "gives weight to C"),
        ("sample:2", "at least sample:3"),
    ],
)
def test_a_target_must_fit_the_symbols(target, message):
    with pytest.raises(SettingsError, match=message):
        check_shrinkage_target(StrategySpec(target=target), ["A", "B"])


def test_side_by_side_each_strategy_takes_only_its_own_options():
    options = StrategySpec(formula="published")
    assert [s.formula for s in specs_for(["sample", "overlapping"], options)] == [
        "corrected",
        "published",
    ]
    with pytest.raises(SettingsError, match="no effect on sample, target"):
        specs_for(["sample", "target"], options)


@pytest.mark.parametrize(
    "name", ["non-overlapping", "non-overlapping-reestimated", "sample", "single-period"]
)
def test_samples_that_can_never_exceed_the_assets_are_refused_in_advance(name):
    check_schedule(StrategySpec(name, 23), assets=22, longest_gap=23)
    with pytest.raises(SettingsError, match="for 23 assets, where it needs 24"):
        check_schedule(StrategySpec(name, 23), assets=23, longest_gap=23)
