import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from minvar.errors import EstimationError
from minvar.estimation.dynamic_shrinkage import beta_from_psi
from minvar.estimation.spec import STRATEGIES, StrategySpec
from minvar.estimation.strategies import step
from minvar.estimation.types import Cache
from tests.estimation.samples import (
    EXPECTED,
    case_id,
    case_returns,
    case_spec,
    factor_returns,
    plain_gmv,
    symbols_of,
)

PAPER = STRATEGIES[:8]
RECURSIVE = STRATEGIES[:4]
RETURNS = factor_returns(400, 8)
SYMBOLS = symbols_of(RETURNS)


def walk(spec, stops, returns=RETURNS, cache=None):
    steps = []
    for stop in stops:
        state = steps[-1].state if steps else None
        steps.append(step(spec, symbols_of(returns), state, returns[:stop], cache))
    return steps


class CountedHistory:
    def __init__(self, returns):
        self.returns, self.rows_read = returns, 0

    def __len__(self):
        return len(self.returns)

    def __getitem__(self, rows):
        self.rows_read += len(self.returns[rows])
        return self.returns[rows]


@pytest.mark.parametrize("case", EXPECTED, ids=case_id)
def test_each_case_gives_the_expected_weights_and_state(case):
    frame = case_returns()
    stops = [frame.index.get_loc(expected["date"]) + 1 for expected in case["rebalances"]]
    psis = []
    steps = walk(case_spec(case), stops, frame.to_numpy(), Cache())
    for made, expected in zip(steps, case["rebalances"], strict=True):
        psis = made.diagnostics.psi_path or [*psis, made.diagnostics.psi]
        found = vars(made.diagnostics) | {"weights": made.weights}
        for name in expected.keys() - {"date"}:
            value = beta_from_psi(psis) if name == "beta" else found[name]
            assert_allclose(value, expected[name], rtol=0, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", PAPER)
def test_a_state_read_back_from_json_goes_on_without_the_cache(name):
    spec, stops = StrategySpec(name, 40), [40, 60, 80, 95, 130]
    warm = walk(spec, stops, cache=Cache())
    state = replace(warm[-2].state, carried=json.loads(json.dumps(warm[-2].state.carried)))
    cold = step(spec, SYMBOLS, state, RETURNS[:130])
    assert_allclose(cold.weights, warm[-1].weights, rtol=0, atol=1e-12)
    assert_allclose(cold.covariance(), warm[-1].covariance(), rtol=1e-10)


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.parametrize("abandoned", [[100], [99], [80, 81, 82], [140]])
def test_steps_that_were_never_adopted_leave_no_trace_in_the_cache(name, abandoned):
    spec, cache = StrategySpec(name, 40), Cache()
    state = walk(spec, [40, 60], cache=cache)[-1].state
    for stop in abandoned:
        step(spec, SYMBOLS, state, RETURNS[:stop], cache)
    for stop in (100, 150):
        made = step(spec, SYMBOLS, state, RETURNS[:stop], cache)
        state = made.state
    assert_allclose(made.weights, walk(spec, [40, 60, 100, 150])[-1].weights, rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["overlapping", "overlapping-reestimated"])
def test_daily_updates_agree_with_fresh_fits_through_a_crash_and_past_refactorisation(name):
    returns = RETURNS.copy()
    returns[200] *= 500
    spec, stops = StrategySpec(name, 10), range(10, 260)
    updated = walk(spec, stops, returns, Cache())
    for before, made in list(pairwise(updated))[::10]:
        fresh = step(spec, SYMBOLS, before.state, returns[: made.state.rows])
        assert_allclose(made.weights, fresh.weights, rtol=0, atol=1e-10)
    assert_allclose(updated[-1].covariance(), np.cov(returns[:259].T), rtol=1e-11)
    assert len(json.dumps(updated[-1].state.carried)) < 100


@pytest.mark.parametrize("name", ["overlapping", "overlapping-reestimated"])
def test_a_warm_daily_step_reads_only_the_new_row(name):
    spec, cache = StrategySpec(name, 40), Cache()
    state = walk(spec, [40, 398, 399], cache=cache)[-1].state
    history = CountedHistory(RETURNS)
    step(spec, SYMBOLS, state, history, cache).covariance()
    assert history.rows_read == 1


@pytest.mark.parametrize("name", [name for name in PAPER if name != "nonlinear"])
def test_the_covariance_is_that_of_the_sample_reported(name):
    made = walk(StrategySpec(name, 40), [40, 70])[-1]
    sample = RETURNS[70 - made.diagnostics.sample_rows : 70]
    assert_allclose(made.covariance(), np.cov(sample.T), rtol=1e-11)


@pytest.mark.parametrize("name", ["target", "nonlinear"])
def test_the_covariance_is_positive_definite_with_more_assets_than_returns(name):
    made = walk(StrategySpec(name, 6), [6])[0]
    assert np.linalg.eigvalsh(made.covariance())[0] > 1e-6


@pytest.mark.parametrize("name", RECURSIVE)
def test_a_loss_of_zero_holds_the_target_and_then_starts_again(name):
    best = plain_gmv(np.cov(RETURNS[:12].T))
    spec = StrategySpec(name, 12, target=dict(zip(SYMBOLS, best, strict=True)))
    first, second = walk(spec, [12, 200])
    assert (first.diagnostics.psi, first.diagnostics.relative_loss) == (0, 0)
    assert_allclose(first.weights, best)
    assert second.diagnostics.restarted
    assert "counts as the first again" in second.diagnostics.notes[0]
    assert second.diagnostics.psi > 0.5
    assert_allclose(second.weights, walk(spec, [200])[0].weights)


def test_a_large_mean_costs_no_precision():
    spec, stops = StrategySpec("overlapping", 40), [40, 41, 42, 90]
    shifted = walk(spec, stops, RETURNS + 1000, Cache())[-1]
    assert_allclose(shifted.weights, walk(spec, stops)[-1].weights, atol=1e-9)


def test_a_state_from_a_longer_history_is_refused():
    spec = StrategySpec("overlapping", 40)
    with pytest.raises(EstimationError, match="state comes from 90 returns"):
        step(spec, SYMBOLS, walk(spec, [90])[0].state, RETURNS[:60])
