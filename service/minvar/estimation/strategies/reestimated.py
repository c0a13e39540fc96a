"""The two `-reestimated` strategies: r̂₀ from all returns so far, then the whole recursion again.

The state keeps only the row at which each rebalance fell. The sample weights w_S,j follow from
the history, and the cache saves fitting them again.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from minvar.estimation.expanding import ExpandingSample
from minvar.estimation.gmv import fit_sample
from minvar.estimation.recursion import Shrinkage, beta_from_psi
from minvar.estimation.spec import StrategySpec
from minvar.estimation.strategies import chain
from minvar.estimation.targets import reserved_rows, target_of
from minvar.estimation.types import Cache, History, State, Step, Vector

_Span = tuple[int, int]


def step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    previous, first, rows = chain.continued(state), reserved_rows(spec), len(history)
    stops = [*chain.unpack_stops(previous.carried["stops"] if previous else []), rows]
    spans = (
        [(first, stop) for stop in stops] if chain.overlaps(spec) else [*pairwise([first, *stops])]
    )
    kept = _earlier_weights(spans[:-1], symbols, history, cache)

    whole = ExpandingSample.kept_in(cache, symbols, first).fit(history, rows)
    start = spans[-1][0]
    fit = whole if start == first else fit_sample(history[start:rows], symbols)
    cache["sample_weights"][start, rows] = fit.weights

    target = target_of(spec, symbols, history, cache)
    ratios = [len(symbols) / (stop - begin) for begin, stop in spans]
    now = Shrinkage(target.loss(whole))
    psis: list[float] = []
    for ratio in ratios:
        now = chain.advance(spec, now, ratio, psis, ratios)
        psis.append(now.psi)

    weights = beta_from_psi(psis) @ np.array([target.weights, *kept, fit.weights])
    carried = {"loss": now.loss, "stops": chain.pack_stops(stops)}
    diagnostics = chain.diagnose(now, fit.rows, state, psis)
    return Step(State(rows, weights, carried), diagnostics, fit.covariance)


def _earlier_weights(
    spans: Sequence[_Span], symbols: Sequence[str], history: History, cache: Cache
) -> list[Vector]:
    known: dict[_Span, Vector] = cache.setdefault("sample_weights", {})
    samples: dict[int, ExpandingSample] = {}
    for start, stop in [span for span in spans if span not in known]:
        if start not in samples:
            samples = {start: ExpandingSample(symbols, start)}
        known[start, stop] = samples[start].fit(history, stop).weights
    return [known[span] for span in spans]
