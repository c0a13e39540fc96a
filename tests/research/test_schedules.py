"""Named days, `--every auto`, sector limits and the two trading costs, in backtests."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import minvar as api
from minvar.errors import MinvarError
from tests.cli.invoking import minvar
from tests.desk import make_prices
from tests.estimation.samples import case_returns

RETURNS = case_returns()


def backtest(options):
    make_prices(70).to_csv("p.csv")
    printed = minvar(f"backtest p.csv --window 20 {options} --weights-out w.csv").stdout
    return printed, pd.read_csv("w.csv", index_col="date")


@pytest.mark.parametrize("account", ["", "--cash 100000"])
@pytest.mark.parametrize(
    ("every", "words", "days"),
    [
        ("month-start", "on each month's first trading day", ["02-01", "03-01", "04-01"]),
        ("monday", "every Monday", ["02-05", "02-12", "02-20"]),
    ],
)
def test_a_named_day_is_that_day_or_the_next_with_trading(account, every, words, days):
    printed, weights = backtest(f"--every {every} {account}")
    assert f"rebalanced {words} from 2024-01-31" in printed
    assert weights.index[1:4].tolist() == [f"2024-{day}" for day in days]


@pytest.mark.parametrize("options", ["", "--strategy adaptive", "--strategy adaptive --cash 1e6"])
def test_a_sector_keeps_to_its_limit(options):
    Path("i.csv").write_text("symbol,sector\nAAA,Utilities\nBBB,Utilities\nCCC,Energy\n")
    weights = backtest(f"i.csv --group-limit utilities=:0.4 {options}")[1]
    assert (weights.AAA + weights.BBB).max() == pytest.approx(0.4)


def test_auto_has_a_row_only_for_the_days_that_trade():
    result = api.backtest(RETURNS[:100], "adaptive", window=40, every="auto", delay=1)
    traded, measures = len(result.weights), result.measures["adaptive"]
    assert 1 < traded < 50
    assert measures["annual_days_traded"] == pytest.approx((traded - 1) * 252 / 60)
    assert "rebalanced whenever it pays" in repr(result)


def test_the_assumed_cost_changes_the_weights_and_the_charged_cost_the_net_figures():
    def run(options):
        printed, weights = backtest(f"--strategy adaptive --every 10 --json {options}")
        return json.loads(printed)["costs"]["trading_bps"], weights.to_numpy().tolist()

    usual, reluctant = run("")[1], run("--assumed-cost-bps 90")
    assert reluctant[0] == 5 and reluctant[1] != usual
    assert run("--trading-cost-bps 90") == (90, reluctant[1])
    assert run("--trading-cost-bps 90 --assumed-cost-bps 10") == (90, usual)


def test_a_step_decides_from_the_weights_held_if_it_is_given_them():
    spec = api.StrategySpec("adaptive", 40)
    first = api.step(RETURNS[:40], spec, held={})
    held = first.weights * (1 + RETURNS[40:65]).prod()
    steps = {
        1: api.step(RETURNS[:65], previous=api.step(RETURNS[:40], spec)),
        2: api.step(RETURNS[:65], previous=first, held=held[::-1] / held.sum()),
    }
    for revision, made in steps.items():
        expected = api.backtest(RETURNS[:70], spec, every=25, method_revision=revision).weights
        assert_allclose(made.weights, expected.iloc[1], atol=1e-9)


@pytest.mark.parametrize(
    ("strategy", "held", "message"),
    [
        ("sample", {"AAA": 1}, "Only adaptive"),
        ("adaptive", {"ZZZ": 1}, "names ZZZ"),
        ("adaptive", {"AAA": 60, "BBB": 40}, "sums to 100"),
        ("adaptive", {"AAA": float("nan")}, "sums to nan"),
    ],
)
def test_holdings_that_cannot_be_meant_are_refused(strategy, held, message):
    with pytest.raises(MinvarError, match=message):
        api.step(RETURNS, api.StrategySpec(strategy, 40), held=held)
