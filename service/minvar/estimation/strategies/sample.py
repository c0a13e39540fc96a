"""`sample`: the GMV weights of the last `window` returns."""

from collections.abc import Sequence

from minvar.estimation.gmv import fit_sample
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, State, Step


def step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    rows = len(history)
    fit = fit_sample(history[rows - spec.window : rows], symbols)
    return Step(State(rows, fit.weights), Diagnostics(fit.rows), fit.covariance)
