"""`non-overlapping` and `overlapping`: w_i = ψ_i w_S,i + (1 − ψ_i) w_{i−1}, from w_0 = b.

The sample is the returns since the last rebalance in the first, and all returns in the second.
"""

from collections.abc import Sequence
from typing import Any

from minvar.estimation.expanding import ExpandingSample
from minvar.estimation.gmv import fit_sample
from minvar.estimation.recursion import Shrinkage
from minvar.estimation.spec import StrategySpec
from minvar.estimation.strategies import chain
from minvar.estimation.targets import reserved_rows, target_of
from minvar.estimation.types import Cache, History, State, Step


def step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    previous, first, rows = chain.continued(state), reserved_rows(spec), len(history)
    if chain.overlaps(spec):
        fit = ExpandingSample.kept_in(cache, symbols, first).fit(history, rows)
    else:
        fit = fit_sample(history[previous.rows if previous else first : rows], symbols)

    if previous is None:
        target = target_of(spec, symbols, history, cache)
        held, last, psis, ratios = target.weights, Shrinkage(target.loss(fit)), [], []
    else:
        held, kept = previous.weights, previous.carried
        last = Shrinkage(kept["loss"], kept["beta0"])
        psis, ratios = kept.get("psis", []), kept.get("ratios", [])

    now = chain.advance(spec, last, fit.ratio, psis, ratios)
    carried: dict[str, Any] = {"loss": now.loss, "beta0": now.beta0}
    if spec.formula == "published":
        carried |= {"psis": [*psis, now.psi], "ratios": [*ratios, fit.ratio]}
    weights = now.psi * fit.weights + (1 - now.psi) * held
    return Step(State(rows, weights, carried), chain.diagnose(now, fit.rows, state), fit.covariance)
