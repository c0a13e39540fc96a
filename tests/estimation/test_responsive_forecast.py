from functools import partial

import numpy as np
import pytest

from minvar.estimation import adaptive, risk_forecast
from minvar.estimation.adaptive import Forecast
from minvar.estimation.memo import Memo
from minvar.estimation.nonlinear_shrinkage import shrink_covariance
from minvar.estimation.risk_forecast import Sample, forecast
from minvar.estimation.types import Cache
from minvar.research.simulation import SCENARIOS, draw
from tests.estimation.samples import factor_returns, plain_gmv, symbols_of


def covariance_of(returns):
    return Forecast.of(symbols_of(returns), returns, Cache()).covariance


def first_revision(returns):
    return forecast(Sample.of(returns, symbols_of(returns)))


def weights_of(returns):
    return plain_gmv(covariance_of(returns))


@pytest.mark.parametrize(
    ("rows", "assets"), [(2, 1), (2, 2), (3, 40), (300, 1), (300, 2), (60, 200)]
)
def test_any_shape_gives_a_definite_forecast_and_moderate_weights(rows, assets):
    covariance = covariance_of(factor_returns(rows, assets))
    np.testing.assert_array_equal(covariance, covariance.T)
    assert np.linalg.eigvalsh(covariance)[0] > 0
    assert np.abs(plain_gmv(covariance)).sum() < 4


@pytest.mark.parametrize(("rows", "assets"), [(400, 30), (40, 90)])
def test_rounding_order_and_units_of_the_returns_change_nothing(rows, assets):
    returns, random = factor_returns(rows, assets), np.random.default_rng(1)
    order = random.permutation(assets)
    disguised = 7 * (returns * random.normal(1, 1e-15, returns.shape))[:, order]
    expected = 49 * covariance_of(returns)[np.ix_(order, order)]
    np.testing.assert_allclose(covariance_of(disguised), expected)


def test_it_is_in_daily_units():
    returns = factor_returns(1000, 20)
    covariance, sample = covariance_of(returns), np.cov(returns.T)
    np.testing.assert_allclose(np.diag(covariance), np.diag(sample), rtol=0.3)
    assert covariance.mean() == pytest.approx(sample.mean(), rel=0.2)


def test_it_sees_a_new_common_risk_sooner_than_the_first_revision():
    returns, random = factor_returns(1000, 40), np.random.default_rng(1)
    loadings = np.resize([1, -1], 40)
    returns[-15:] += np.outer(random.normal(0, 0.02, 15), loadings)
    ours, first = (loadings @ one(returns) @ loadings for one in (covariance_of, first_revision))
    assert ours > 1.2 * first


def test_a_stock_that_falls_with_the_market_is_riskier_than_one_that_rises_with_it():
    returns = factor_returns(1000, 20)
    market = returns.mean(axis=1)
    returns[:, 0] += np.minimum(market, 0)
    falling, rising = (covariance_of(sign * returns)[0].mean() for sign in (1, -1))
    assert falling > 1.1 * rising


def test_a_jump_counts_as_risk_although_it_is_clipped():
    calm = factor_returns(1000, 20)
    jumped = calm.copy()
    jumped[500, 0] = 0.5
    ours, first = (one(jumped)[0, 0] - one(calm)[0, 0] for one in (covariance_of, first_revision))
    assert ours > 2 * first > 0


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_it_beats_nonlinear_in_markets_that_never_change(scenario):
    returns, truth = draw(scenario, 125, 1000, np.random.default_rng(0))
    ours, theirs = weights_of(returns), plain_gmv(shrink_covariance(np.cov(returns[-250:].T), 249))
    assert ours @ truth @ ours < theirs @ truth @ theirs


@pytest.mark.parametrize("sign", [1, -1])
def test_a_twin_or_a_perfect_hedge_gets_half(sign):
    np.testing.assert_allclose(weights_of(factor_returns(300, 1) * [1, sign]), 0.5, atol=1e-6)


def test_a_money_market_fund_gets_nearly_everything():
    returns = factor_returns(500, 10)
    returns[:, 3] = np.random.default_rng(1).normal(1e-4, 2e-5, 500)
    assert weights_of(returns)[3] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("value", [0, np.nan])
@pytest.mark.parametrize("gap", [slice(500, 590), slice(100, 598), slice(0, 599), slice(540, 600)])
def test_a_halt_or_a_gap_does_not_make_a_stock_look_safe(gap, value):
    returns = factor_returns(600, 20)
    whole = weights_of(returns)[10]
    returns[gap, 10] = value
    assert abs(weights_of(returns)[10] - whole) < 0.05


@pytest.mark.parametrize("assets", [1, 20])
def test_the_level_of_risk_follows_one_stormy_week(assets):
    returns = factor_returns(1000, assets)
    calm = covariance_of(returns).trace()
    returns[-5:] = 4 * returns.std(axis=0) * np.random.default_rng(1).choice([-1, 1], (5, assets))
    assert 3 * calm < covariance_of(returns).trace() < 16 * calm


def in_a_new_process(returns):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(adaptive, "_FORECASTS", Memo(0))
        patch.setattr(risk_forecast, "_CORRELATIONS", Memo(0))
        return covariance_of(returns)


def test_nothing_that_was_kept_changes_a_forecast():
    returns, cache = factor_returns(1060, 6), Cache()
    returns[:400, 0] = returns[1020:1030, 1] = np.nan
    for stop in (249, 250, 252, 253, 1000, 1008, 1009, 1028, 1029, 1060, 1010, 301):
        warm = Forecast.of(symbols_of(returns), returns[:stop], cache).covariance
        np.testing.assert_array_equal(warm, in_a_new_process(returns[:stop]))


@pytest.mark.parametrize("row", [100, -1])
def test_portfolios_share_a_forecast_until_a_return_is_corrected(row):
    returns = factor_returns(300, 6)
    returns[5, 0] = np.nan
    first = covariance_of(returns)
    assert covariance_of(returns.copy()) is first
    returns[row, 2] += 0.01
    assert not np.array_equal(covariance_of(returns), first)
    np.testing.assert_array_equal(covariance_of(returns), in_a_new_process(returns))


def test_the_same_last_days_of_a_longer_history_get_their_own_forecast():
    returns = factor_returns(1030, 6)
    for history in (returns, returns[5:]):
        np.testing.assert_array_equal(covariance_of(history), in_a_new_process(history))


def test_the_universe_that_was_used_longest_ago_makes_room():
    returns, made = np.zeros((10, 2)), []
    memo = Memo(most_bytes=2 * (returns.nbytes + 32))
    for universe in "ABACAB":
        memo.get(universe, returns, partial(made.append, universe))
    assert made == list("ABCB")
