import numpy as np
import pandas as pd
import pytest

import minvar
from minvar.errors import EstimationError
from minvar.estimation.adaptive import turnover_penalty
from minvar.estimation.risk_forecast import _MEMORY, _clustered, _cross_validated, _Kernel
from minvar.estimation.spec import StrategySpec
from minvar.estimation.strategies import step
from minvar.estimation.types import Cache
from minvar.research.simulation import SCENARIOS, draw
from tests.estimation.samples import factor_returns, plain_gmv, symbols_of
from tests.support import shared_data

ADAPTIVE = StrategySpec("adaptive", window=2)


def once(returns, state=None, spec=ADAPTIVE, cache=None):
    return step(spec, symbols_of(returns), state, returns, cache)


def walk(returns, stops, spec=ADAPTIVE):
    steps = []
    for stop in stops:
        steps.append(once(returns[:stop], steps[-1].state if steps else None, spec))
    return steps


def turnover(steps):
    return np.abs(np.diff([made.weights for made in steps], axis=0)).sum()


def loss(weights, truth):
    best = plain_gmv(truth)
    return weights @ truth @ weights / (best @ truth @ best) - 1


class CountedHistory:
    def __init__(self, returns):
        self.returns, self.read = returns, 0

    def __len__(self):
        return len(self.returns)

    def __getitem__(self, rows):
        self.read += len(self.returns[rows])
        return self.returns[rows]


def test_it_has_less_risk_and_trades_less_than_nonlinear_on_real_prices():
    prices = pd.read_csv(shared_data("sp500-200.csv.gz"), index_col=0, parse_dates=True)
    returns = prices.pct_change().iloc[1:]
    result = minvar.backtest(returns, ["adaptive", "nonlinear"], every=21, start="2013-02-26")
    ratios = result.measures["adaptive"] / result.measures["nonlinear"]
    assert ratios["drifting_annual_volatility"] < 0.97
    assert ratios["drift_turnover"] < 0.3


def test_no_cache_changes_a_result():
    returns, cache = factor_returns(_MEMORY + 100, 6), Cache()
    state = once(returns[:300], cache=cache).state
    for stop in (990, 990, 1010, 1100, 1050, 301):
        warm, cold = once(returns[:stop], state, cache=cache), once(returns[:stop], state)
        np.testing.assert_array_equal(warm.weights, cold.weights)
        np.testing.assert_array_equal(warm.covariance(), cold.covariance())


def test_a_long_history_is_not_read_and_a_warm_cache_reads_only_new_days():
    returns, cache = factor_returns(5001, 3), Cache()
    first, second = CountedHistory(returns[:-1]), CountedHistory(returns)
    state = step(ADAPTIVE, "ABC", None, first, cache).state
    step(ADAPTIVE, "ABC", state, second, cache)
    assert (first.read, second.read) == (_MEMORY, 1)


@pytest.mark.parametrize(("rows", "assets"), [(400, 30), (40, 90)])
def test_rounding_order_and_units_of_the_returns_change_nothing(rows, assets):
    returns, random = factor_returns(rows, assets), np.random.default_rng(1)
    order = random.permutation(assets)
    disguised = 7 * (returns * random.normal(1, 1e-15, returns.shape))[:, order]
    plain, other = (walk(one, [rows - 20, rows - 10, rows])[-1] for one in (returns, disguised))
    np.testing.assert_allclose(other.weights, plain.weights[order], rtol=0, atol=1e-10)
    np.testing.assert_allclose(other.covariance(), 49 * plain.covariance()[np.ix_(order, order)])


def test_it_makes_exactly_the_trades_whose_gain_reaches_the_penalty():
    before, after = walk(factor_returns(400, 60), [250, 400])
    covariance, trades = after.covariance(), after.weights - before.weights
    best = plain_gmv(covariance)
    slopes = 2 * covariance @ after.weights / (best @ covariance @ best)
    gains = (slopes.max() + slopes.min()) / 2 - slopes
    assert 0 < np.count_nonzero(trades) < 60
    expected = turnover_penalty(150, None) * np.sign(trades)
    np.testing.assert_allclose(gains[trades != 0], expected[trades != 0], atol=1e-9)


def test_dearer_trading_means_less_of_it_and_free_trading_the_least_variance():
    returns, stops = factor_returns(300, 20), range(50, 301, 25)
    free, cheap, usual, unset, dear = (
        walk(returns, stops, StrategySpec("adaptive", 2, trading_cost_bps=cost))
        for cost in (0, 1, 10, None, 100)
    )
    assert turnover(free) > turnover(cheap) > turnover(usual) == turnover(unset) > turnover(dear)
    np.testing.assert_allclose(free[-1].weights, plain_gmv(free[-1].covariance()))


def test_daily_steps_trade_little_more_than_monthly_ones():
    returns = factor_returns(400, 15)
    daily, monthly = (turnover(walk(returns, range(100, 401, every))) for every in (1, 20))
    assert monthly / 2 < daily < 2 * monthly


def test_the_forecast_is_in_daily_units():
    returns = factor_returns(1000, 20)
    forecast, sample = once(returns).covariance(), np.cov(returns.T)
    np.testing.assert_allclose(np.diag(forecast), np.diag(sample), rtol=0.3)
    assert forecast.mean() == pytest.approx(sample.mean(), rel=0.2)


def test_it_leaves_a_stock_that_has_turned_risky():
    returns = factor_returns(700, 20)
    returns[-40:, 0] += np.random.default_rng(1).normal(0, 0.02, 40)
    before, after = walk(returns, [660, 700])
    assert after.weights[0] < before.weights[0] / 2


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_it_beats_nonlinear_in_markets_that_never_change(scenario):
    returns, truth = draw(scenario, 125, 1000, np.random.default_rng(0))
    ours, theirs = (
        walk(returns, range(250, 1001, 250), StrategySpec(name))[-1].weights
        for name in ("adaptive", "nonlinear")
    )
    assert loss(ours, truth) < loss(theirs, truth)


@pytest.mark.parametrize("rows", [60, 100, 101, 120, 300])
def test_cross_validation_finds_the_true_variances_on_both_sides_of_p_equal_to_n(rows):
    truth = np.repeat([0.3, 1.0, 2.0, 12.0], [40, 40, 19, 1])
    weights = 0.99 ** np.arange(rows)
    weighted = np.random.default_rng(rows).normal(size=(rows, 100)) * np.sqrt(truth)
    weighted *= np.sqrt(weights / weights.sum())[:, None]
    eigenvalues, vectors = np.linalg.eigh(weighted.T @ weighted)
    estimate = _cross_validated(weighted @ vectors, _Kernel(eigenvalues))
    errors = np.log(estimate / (truth @ vectors**2))
    assert np.abs(errors).mean() < 0.2
    assert abs(errors[-1]) < 0.5


def test_clustering_averages_between_groups():
    sample = np.array(
        [[1, 0.8, 0.1, -0.2], [0.8, 1, 0.3, 0], [0.1, 0.3, 1, -0.1], [-0.2, 0, -0.1, 1]]
    )
    expected = [[1, 0.8, 0.2, 0], [0.8, 1, 0.2, 0], [0.2, 0.2, 1, 0], [0, 0, 0, 1]]
    np.testing.assert_allclose(_clustered(sample), expected)


@pytest.mark.parametrize(
    ("rows", "assets"), [(2, 1), (2, 2), (3, 40), (300, 1), (300, 2), (60, 200)]
)
def test_any_shape_gives_moderate_weights(rows, assets):
    made = walk(factor_returns(rows + 1, assets), [rows, rows + 1])[-1]
    assert made.weights.sum() == pytest.approx(1)
    assert np.abs(made.weights).sum() < 4
    assert np.linalg.eigvalsh(made.covariance())[0] > 0


@pytest.mark.parametrize("sign", [1, -1])
def test_a_twin_or_a_perfect_hedge_gets_half(sign):
    returns = factor_returns(300, 1) * [1, sign]
    np.testing.assert_allclose(once(returns).weights, 0.5, atol=1e-6)


def test_a_money_market_fund_gets_nearly_everything():
    returns = factor_returns(500, 10)
    returns[:, 3] = np.random.default_rng(1).normal(1e-4, 2e-5, 500)
    assert once(returns).weights[3] == pytest.approx(1, abs=0.01)


def test_days_on_which_nothing_moved_are_left_out():
    returns = factor_returns(300, 10)
    padded = np.insert(returns, [0, 100, 100, 300], 0, axis=0)
    np.testing.assert_array_equal(once(padded).weights, once(returns).weights)


def test_a_halted_stock_keeps_its_weight_and_its_risk():
    returns = factor_returns(1400, 10)
    returns[300:, 5] = 0
    steps = walk(returns, [300, 310, 500, 900, 1400])
    for made in steps[1:]:
        assert made.weights[5] == steps[0].weights[5]
        assert made.covariance()[5, 5] > 0.6 * steps[0].covariance()[5, 5]
        assert "S005" in made.diagnostics.notes[0]
    assert once(returns).weights[5] == 0


@pytest.mark.parametrize("halt", [slice(500, 590), slice(100, 598), slice(0, 599)])
def test_a_halt_that_has_ended_does_not_make_a_stock_look_safe(halt):
    returns = factor_returns(600, 20)
    unhalted = once(returns).weights[10]
    returns[halt, 10] = 0
    made = once(returns)
    assert abs(made.weights[10] - unhalted) < 0.05
    assert made.diagnostics.notes == ()


def test_unusable_returns_are_refused():
    returns = factor_returns(50, 3)
    with pytest.raises(EstimationError, match="No price moved"):
        once(0 * returns)
    returns[7, 1] = np.inf
    with pytest.raises(EstimationError, match="S001 have infinite"):
        once(returns)
