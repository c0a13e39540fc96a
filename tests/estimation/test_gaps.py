import numpy as np
import pytest
from numpy.testing import assert_allclose

from minvar.estimation.gaps import step_over_gaps
from minvar.estimation.spec import STRATEGIES, StrategySpec
from minvar.estimation.strategies import step
from minvar.estimation.types import Cache

SYMBOLS = list("ABCDEF")
PAPERS = [name for name in STRATEGIES if name != "adaptive"]
RETURNS = np.random.default_rng(3).normal(0, 0.01, (160, 6)) * np.linspace(1, 3, 6)


def walk(stepper, name, returns, stops, cache=None):
    state = None
    for stop in stops:
        fresh = Cache() if cache is None else cache
        made = stepper(StrategySpec(name, window=30), SYMBOLS, state, returns[:stop], fresh)
        state = made.state
    return made


@pytest.mark.parametrize("name", STRATEGIES)
def test_complete_data_gives_the_same_weights(name):
    ours, plain = (walk(one, name, RETURNS, (40, 80, 120)) for one in (step_over_gaps, step))
    assert ours.weights.tolist() == plain.weights.tolist()
    assert ours.diagnostics == plain.diagnostics


@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_strategies_read_whole_days_only(name):
    holed = RETURNS.copy()
    holed[[5, 70, 110, 111], [0, 1, 2, 2]] = np.nan
    ours = walk(step_over_gaps, name, holed, (40, 80, 120))
    plain = walk(step, name, np.delete(RETURNS, [5, 70, 110, 111], axis=0), (39, 78, 116))
    assert_allclose(ours.weights, plain.weights, atol=1e-12)
    assert ours.diagnostics.sample_rows == plain.diagnostics.sample_rows
    assert ours.diagnostics.skipped_days == (4 if name.startswith("overlapping") else 2)
    assert ours.state.rows == 120


@pytest.mark.parametrize("name", ["overlapping", "overlapping-reestimated", "sample", "adaptive"])
def test_a_flat_run_found_to_be_stale_leaves_the_cache_too(name):
    stale = RETURNS.copy()
    stale[50:55, 0], stale[55:60, 0] = 0, np.nan
    warm, cold = (walk(step_over_gaps, name, stale, range(40, 70), c) for c in (Cache(), None))
    assert_allclose(warm.weights, cold.weights, atol=1e-10)
    assert warm.diagnostics.skipped_days == (0 if name == "adaptive" else 10)


def test_an_earlier_sample_that_is_set_aside_later_does_not_stop_the_recursion():
    name = "non-overlapping-reestimated"
    state = walk(step_over_gaps, name, RETURNS, (40, 50, 80)).state
    holed = RETURNS.copy()
    holed[42:48, 0] = np.nan
    made = step_over_gaps(StrategySpec(name, window=30), SYMBOLS, state, holed[:120], Cache())
    assert_allclose(made.weights, walk(step_over_gaps, name, holed, (40, 80, 120)).weights)
