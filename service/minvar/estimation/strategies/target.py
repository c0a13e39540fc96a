"""`target`: the target weights b at every rebalance."""

from collections.abc import Sequence

from minvar.estimation.moments import Moments
from minvar.estimation.nonlinear import shrink_covariance
from minvar.estimation.spec import StrategySpec
from minvar.estimation.targets import target_of
from minvar.estimation.types import Cache, Diagnostics, History, Matrix, State, Step


def step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    rows = len(history)

    def covariance() -> Matrix:
        """S of the last window, shrunk where it would be singular: constraints need a norm."""
        sample = Moments.of(history[rows - spec.window : rows]).covariance()
        return sample if spec.window > len(symbols) else shrink_covariance(sample, spec.window - 1)

    weights = target_of(spec, symbols, history, cache).weights.copy()
    return Step(State(rows, weights), Diagnostics(spec.window), covariance)
