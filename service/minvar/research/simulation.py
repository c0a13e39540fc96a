"""The paper's simulation study: generated markets, and each strategy's true relative loss."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import product
from math import sqrt
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator

from minvar.errors import SettingsError
from minvar.estimation.dynamic_shrinkage import overlaps
from minvar.estimation.gmv import gmv_weights
from minvar.estimation.spec import MEMORYLESS, StrategySpec
from minvar.estimation.strategies import check_schedule, check_spec, least_history, step
from minvar.estimation.threads import one_blas_thread
from minvar.estimation.types import Cache, Matrix, Step
from minvar.progress import Progress

# Rows discarded so that GARCH and VAR forget how they began: 0.9²⁰⁰ is below 1e-9.
_BURN_IN = 200
_MOST_CELLS = 200_000_000


@dataclass(frozen=True)
class Study:
    """Every strategy on the same `runs` draws of each scenario and number of assets."""

    specs: Sequence[StrategySpec]
    """With one window, which is also the number of returns between rebalances."""
    scenarios: Sequence[str] = ("t",)
    assets: Sequence[int] = (125,)
    runs: int = 300
    rebalances: int = 10
    seed: int = 0

    @property
    def stops(self) -> range:
        """How many returns each rebalance sees."""
        first, window = max(map(least_history, self.specs)), self.specs[0].window
        return range(first, first + self.rebalances * window, window)


@dataclass(frozen=True)
class Score:
    """One strategy's result at the last rebalance, for one scenario and ratio p/n."""

    scenario: str
    assets: int
    ratio: float
    strategy: str
    loss: float
    """The mean over runs of the true variance over the least possible, minus 1."""
    standard_error: float
    forecast: float | None
    """The mean of the strategy's own estimate r of that loss, if it has one."""


class Draw(NamedTuple):
    returns: Matrix
    covariance: Matrix
    """True and unconditional."""


def simulate(
    study: Study, workers: int = -1, dask: str | None = None, progress: Progress | None = None
) -> list[Score]:
    """Run on `workers` local processes (−1: all cores), or on the Dask scheduler at `dask`.

    Each run has its own random stream, so the scores depend on neither.
    """
    _check(study)
    cells = list(product(study.scenarios, study.assets))
    tasks = (delayed(_run)(study, *cell, run) for cell in cells for run in range(study.runs))
    results = []
    with _backend(dask):
        for result in Parallel(n_jobs=workers, return_as="generator")(tasks):
            results.append(result)
            if progress:
                progress(len(results), len(cells) * study.runs)
    by_cell = np.reshape(results, (len(cells), study.runs, len(study.specs), 2))
    return [
        _score(*cell, spec, runs[:, index])
        for cell, runs in zip(cells, by_cell, strict=True)
        for index, spec in enumerate(study.specs)
    ]


def draw(scenario: str, assets: int, rows: int, random: Generator) -> Draw:
    """A market of one of the SCENARIOS: returns, shape (rows, assets), and their covariance.

    Means are U(−0.2, 0.2). Σ has Haar eigenvectors and eigenvalues 0.2, 1 and 4 (1:2:2).
    """
    means = random.uniform(-0.2, 0.2, assets)
    small, middle = round(0.2 * assets), round(0.4 * assets)
    eigenvalues = np.repeat([0.2, 1.0, 4.0], [small, middle, assets - small - middle])
    eigenvectors = np.linalg.qr(random.standard_normal((assets, assets))).Q
    root = (eigenvectors * np.sqrt(eigenvalues)) @ eigenvectors.T
    deviations, covariance = SCENARIOS[scenario](root, rows, random)
    return Draw(means + deviations, covariance)


def _check(study: Study) -> None:
    if unknown := [name for name in study.scenarios if name not in SCENARIOS]:
        raise SettingsError(f"Unknown scenario {unknown[0]!r}. Choose from {', '.join(SCENARIOS)}.")
    least = {"runs": 2, "rebalances": 1, "seed": 0}
    for name, bound in least.items():
        if getattr(study, name) < bound:
            raise SettingsError(f"--{name} {getattr(study, name)} must be at least {bound}.")
    if min(study.assets, default=0) < 2:
        raise SettingsError("A study needs at least 2 assets: raise --assets or --ratio.")
    most = max(study.assets)
    way_out = f"Use --window {most + 1} or more, fewer --assets, a --ratio below 1"
    for spec in study.specs:
        check_spec(spec, live=False)
        check_schedule(spec, most, spec.window, way_out)
        if overlaps(spec) and study.stops[0] - least_history(spec) + spec.window <= most:
            raise SettingsError(
                f"{spec.name} starts from {spec.window} returns, for {most} assets, where it needs "
                f"{most + 1}. {way_out}, or --strategy nonlinear."
            )
    if most * max(study.stops[-1], *study.assets) > _MOST_CELLS:
        raise SettingsError(
            f"One run of {most} assets and {study.stops[-1]} days would need several "
            "gigabytes. Use fewer --assets or --rebalances, or a shorter --window."
        )


def _backend(dask: str | None) -> AbstractContextManager[None]:
    if dask is None:
        return nullcontext()
    from minvar.research.cluster import on_cluster

    return on_cluster(dask)


def _run(study: Study, scenario: str, assets: int, run: int) -> list[tuple[float, float]]:
    """Each strategy's true and forecast loss, on the same returns."""
    random = np.random.default_rng([study.seed, list(SCENARIOS).index(scenario), assets, run])
    losses = []
    with one_blas_thread():
        returns, covariance = draw(scenario, assets, study.stops[-1], random)
        best = gmv_weights(covariance)
        for spec in study.specs:
            last = _last_step(spec, returns, study.stops)
            loss = (last.weights @ covariance @ last.weights) / (best @ covariance @ best) - 1
            forecast = last.diagnostics.relative_loss
            losses.append((float(loss), np.nan if forecast is None else forecast))
    return losses


def _last_step(spec: StrategySpec, returns: Matrix, stops: range) -> Step:
    symbols = [f"A{number:05}" for number in range(returns.shape[1])]
    state, cache = None, Cache()
    for stop in () if spec.name in MEMORYLESS else stops[:-1]:
        state = step(spec, symbols, state, returns[:stop], cache).state
    return step(spec, symbols, state, returns, cache)


def _score(scenario: str, assets: int, spec: StrategySpec, runs: Matrix) -> Score:
    loss, forecast = map(float, runs.mean(axis=0))
    error = float(runs[:, 0].std(ddof=1)) / sqrt(len(runs))
    known = None if np.isnan(forecast) else forecast
    return Score(scenario, assets, assets / spec.window, spec.name, loss, error, known)


def _student(root: Matrix, rows: int, random: Generator) -> Draw:
    """Σ^½ x, where each x is t(5), scaled to a variance of 1."""
    shocks = random.standard_t(5, (rows, len(root))) * np.sqrt(3 / 5)
    return Draw(shocks @ root, root @ root)


def _capm(root: Matrix, rows: int, random: Generator) -> Draw:
    """βz + Σ^½ x, with z and x standard normal."""
    betas = random.uniform(-1, 1, len(root))
    market = np.outer(random.standard_normal(rows), betas)
    return Draw(market + _normal(root, rows, random), root @ root + np.outer(betas, betas))


def _garch(root: Matrix, rows: int, random: Generator) -> Draw:
    """Normal with Σ's correlations, and GARCH(1, 1) variances that revert to Σ's."""
    covariance = root @ root
    variance = covariance.diagonal()
    alpha, beta = random.uniform(0, 0.1, len(root)), random.uniform(0.6, 0.7, len(root))
    floor = variance * (1 - alpha - beta)
    deviations = _normal(root, rows + _BURN_IN, random) / np.sqrt(variance)
    for today in deviations:
        today *= np.sqrt(variance)
        variance = floor + alpha * today**2 + beta * variance
    return Draw(deviations[_BURN_IN:], covariance)


def _autoregressive(root: Matrix, rows: int, random: Generator) -> Draw:
    """Γy_{t−1} + Σ^½ x, Γ diagonal. The paper's intercept moves only the mean, which is unused."""
    gamma = random.uniform(-0.9, 0.9, len(root))
    deviations = _normal(root, rows + _BURN_IN, random)
    for row in range(1, len(deviations)):
        deviations[row] += gamma * deviations[row - 1]
    return Draw(deviations[_BURN_IN:], root @ root / (1 - np.outer(gamma, gamma)))


def _normal(root: Matrix, rows: int, random: Generator) -> Matrix:
    return random.standard_normal((rows, len(root))) @ root


SCENARIOS: dict[str, Callable[[Matrix, int, Generator], Draw]] = {
    "t": _student,
    "capm": _capm,
    "garch": _garch,
    "var": _autoregressive,
}
