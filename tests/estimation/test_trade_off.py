"""The one problem of `adaptive`, and the scale on its forecast."""

import numpy as np
import pytest
from scipy.optimize import minimize

import minvar
from minvar.estimation.adaptive import Forecast, TradeOff
from minvar.estimation.calibration import Calibration
from minvar.estimation.qp import GroupLimit, Region
from minvar.estimation.types import Cache
from tests.estimation.samples import factor_returns, symbols_of

SIZE = 8
FREE = Region(np.full(SIZE, -np.inf), np.full(SIZE, np.inf))
CAPPED = Region(
    np.zeros(SIZE), np.full(SIZE, 0.3), groups=(GroupLimit(np.arange(SIZE) < 3, 0, 0.4),)
)


def trade_off(held, region, returns=None):
    returns = factor_returns(200, SIZE) if returns is None else returns
    return TradeOff(Forecast.of(symbols_of(returns), returns, Cache()), held, 0.2, region)


def by_slsqp(risk, held, region, penalty):
    """On the amounts bought and sold."""

    def weights(x):
        return held + x[:SIZE] - x[SIZE:]

    def slacks(x):
        w = weights(x)
        sides = np.append(w - region.lower, region.upper - w)
        return [*sides[np.isfinite(sides)], *(g.slack(w) for g in region.groups), 1]

    rules = [{"type": "eq", "fun": lambda x: weights(x).sum() - 1}, {"type": "ineq", "fun": slacks}]
    found = minimize(
        lambda x: weights(x) @ risk @ weights(x) + penalty * x.sum(),
        np.zeros(2 * SIZE),
        bounds=[(0, None)] * 2 * SIZE,
        constraints=rules,
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return weights(found.x)


@pytest.mark.parametrize("region", [FREE, CAPPED])
@pytest.mark.parametrize("invested", [0.8, 1, 1.3])
def test_it_minimises_variance_over_the_least_allowed_plus_the_value_traded(region, invested):
    held = np.random.default_rng(1).dirichlet(np.ones(SIZE)) * invested
    problem = trade_off(held, region)
    risk = problem.forecast.covariance / problem.forecast.covariance.mean()
    safest = by_slsqp(risk, held, region, 0)
    expected = by_slsqp(risk / (safest @ risk @ safest), held, region, 0.2)
    np.testing.assert_allclose(problem.best(), expected, atol=1e-5)


@pytest.mark.parametrize("region", [FREE, CAPPED])
def test_there_is_nothing_more_to_gain_after_the_trade_nor_from_idle_cash(region):
    first = trade_off(np.full(SIZE, 1 / SIZE), region)
    best = first.best()
    assert first.gain(best) > 0.01
    np.testing.assert_allclose(trade_off(best, region).best(), best, atol=1e-9)
    assert trade_off(0.99 * best, region).gain(best) < 1e-9


def test_a_halted_asset_is_left_as_held_unless_a_bound_says_otherwise():
    returns = factor_returns(200, SIZE)
    returns[-6:, -1] = 0
    held = np.append(np.full(SIZE - 1, 0.6 / (SIZE - 1)), 0.4)
    assert trade_off(held, FREE, returns).best()[-1] == 0.4
    assert trade_off(held, CAPPED, returns).best()[-1] == 0.3


def test_the_scale_goes_to_the_true_ratio_however_the_days_are_split():
    returns = np.random.default_rng(0).normal(0, 0.013, 2500)
    whole = parts = Calibration(**vars(Calibration.prior(1, 100)) | {"variance": 0.01**2})
    for part in np.array_split(returns, 77):
        parts = parts.after(part)
    assert parts == whole.after(returns)
    assert parts.scale == pytest.approx(1.3, rel=0.06)
    assert parts.band[0] < 1.2 < 1.4 < parts.band[1]


@pytest.mark.parametrize("region", [FREE, CAPPED])
def test_no_trade_gains_more_than_the_bound_which_is_exact_where_none_pays(region):
    random = np.random.default_rng(2)
    best = trade_off(np.full(SIZE, 1 / SIZE), region).best()
    for size in np.geomspace(1e-3, 1, 40):
        problem = trade_off(
            best * random.normal(1, size, SIZE) + random.normal(0, size / 50), region
        )
        assert problem.most_gain() >= problem.gain(problem.best()) - 1e-12
    box = Region(region.lower, region.upper)
    safest = TradeOff(problem.forecast, best, 0, box).best()
    assert trade_off(safest, box).most_gain() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("limits", "share"),
    [
        ({}, 0.5),
        ({"long_only": True, "max_weight": 0.2}, 0.5),
        ({"max_gross": 1.2, "max_turnover": 0.05}, 1),
    ],
)
def test_the_bound_spares_searches_in_a_backtest_and_changes_no_trade(monkeypatch, limits, share):
    returns = factor_returns(340, 12)
    returns[300:, 0] *= 3
    options = {"every": "auto", "delay": 1, "constraints": minvar.Constraints(**limits)}
    best, searches = TradeOff.best, []
    monkeypatch.setattr(TradeOff, "best", lambda *given: searches.append(1) or best(*given))
    bounded, spared = minvar.backtest(returns, "adaptive", **options).weights, len(searches)
    monkeypatch.setattr(TradeOff, "most_gain", lambda self: np.inf)
    searches.clear()
    assert minvar.backtest(returns, "adaptive", **options).weights.equals(bounded)
    assert 2 < len(bounded) <= spared < share * len(searches)
