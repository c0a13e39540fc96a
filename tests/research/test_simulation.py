import socket

import numpy as np
import pytest

from minvar.errors import SettingsError
from minvar.estimation.spec import StrategySpec
from minvar.research.simulation import SCENARIOS, Study, draw, simulate

SMALL = Study(
    [StrategySpec("overlapping", 20), StrategySpec("sample", 20)], ["t", "var"], [5, 9], 6, 3
)
# Scenario t, 125 assets, rebalance 10, 300 runs: the mean loss and the recursion's forecast of it.
REFERENCE = [
    (StrategySpec("non-overlapping"), 0.098, 0.095),
    (StrategySpec("overlapping"), 0.055, 0.053),
    (StrategySpec("overlapping", formula="published"), 0.075, -0.283),
    (StrategySpec("non-overlapping-reestimated"), 0.098, 0.095),
    (StrategySpec("overlapping-reestimated"), 0.055, 0.053),
    (StrategySpec("sample"), 1.03, None),
    (StrategySpec("target"), 2.02, None),
    (StrategySpec("single-period"), 0.686, 0.671),
    (StrategySpec("nonlinear"), 0.562, None),
]


def test_losses_agree_with_the_reference_within_sampling_error():
    scores = simulate(Study([spec for spec, _, _ in REFERENCE], runs=60), workers=1)
    for score, (_, loss, forecast) in zip(scores, REFERENCE, strict=True):
        assert abs(score.loss - loss) < 3.5 * score.standard_error < 0.1 * loss
        assert score.forecast == (forecast and pytest.approx(forecast, rel=0.05))


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_each_scenario_has_the_covariance_that_it_claims(scenario):
    returns, true = draw(scenario, 5, 30_000, np.random.default_rng(4))
    scale = np.sqrt(np.outer(true.diagonal(), true.diagonal()))
    assert np.abs((np.cov(returns.T) - true) / scale).max() < 0.05


def test_garch_volatility_clusters():
    returns, _ = draw("garch", 10, 10_000, np.random.default_rng(4))
    squares = (returns - returns.mean(axis=0)) ** 2
    assert np.mean([np.corrcoef(one[1:], one[:-1])[0, 1] for one in squares.T]) > 0.03


def test_scores_depend_on_the_seed_but_not_on_the_workers():
    seen = []
    alone = simulate(SMALL, workers=1, progress=lambda *state: seen.append(state))
    assert simulate(SMALL, workers=2) == alone
    assert simulate(Study(**vars(SMALL) | {"seed": 1}), workers=1) != alone
    assert seen[-1] == (24, 24)


def local_cluster(workers):
    from distributed import LocalCluster

    places = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, processes=False, protocol="tcp", **places
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_a_dask_cluster_does_the_work_and_gives_the_same_scores(workers):
    with local_cluster(workers) as cluster:
        scores = simulate(SMALL, dask=cluster.scheduler_address)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 0
    assert scores == simulate(SMALL, workers=1)


def test_a_cluster_without_workers_is_refused(monkeypatch):
    monkeypatch.setattr("minvar.research.cluster._PATIENCE_SECONDS", 1)
    with local_cluster(0) as cluster, pytest.raises(SettingsError, match="has no workers"):
        simulate(SMALL, dask=cluster.scheduler_address)


def test_a_scheduler_that_does_not_answer_is_named(monkeypatch):
    monkeypatch.setattr("minvar.research.cluster._PATIENCE_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(SettingsError, match=f"No Dask scheduler answers at {address}"):
            simulate(SMALL, dask=address)
