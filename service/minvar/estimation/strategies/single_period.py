"""`single-period`: one step of the recursion from b, on the last `window` returns."""

from collections.abc import Sequence

from minvar.estimation.gmv import fit_sample
from minvar.estimation.recursion import Shrinkage
from minvar.estimation.spec import StrategySpec
from minvar.estimation.strategies.chain import diagnose
from minvar.estimation.targets import target_of
from minvar.estimation.types import Cache, History, State, Step


def step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    rows = len(history)
    fit = fit_sample(history[rows - spec.window : rows], symbols)
    target = target_of(spec, symbols, history, cache)
    now = Shrinkage(target.loss(fit)).advanced(fit.ratio)
    weights = now.psi * fit.weights + (1 - now.psi) * target.weights
    return Step(State(rows, weights), diagnose(now, fit.rows, None), fit.covariance)
