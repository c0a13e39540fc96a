"""Dynamic shrinkage: each rebalance moves part of the way to a new sample's GMV weights w_S.

From the shrinkage target, w₀ = b, and its relative loss r₀:

    ψ_i = (r_{i−1} + 1 − K_i) / (r_{i−1} + 1 + 1/(1 − c_i) − 2 K_i)
    w_i = ψ_i w_S,i + (1 − ψ_i) w_{i−1}
    r_i = ψ_i² c_i/(1 − c_i) + (1 − ψ_i)² r_{i−1} + 2 ψ_i (1 − ψ_i)(K_i − 1)

Weights have shape (p,). r is their variance over the least possible, minus 1. K is the covariance
of the weights held with the new sample's, over the least variance. A non-overlapping sample is the
returns since the last rebalance, and K = 1. An overlapping one is all returns so far, and
K = β₀ + (1 − β₀)/(1 − c), where β₀ is the share of b in the weights held.

Source: Bodnar, Parolya and Thorsén, "Dynamic Shrinkage Estimation of the High-Dimensional
Minimum-Variance Portfolio", arXiv:2106.02131. docs/method.md gives the departures from it.
"""

from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from minvar.estimation.gmv import ExpandingSample, fit_sample
from minvar.estimation.shrinkage_target import reserved_rows, shrinkage_target_of
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, State, Step, Vector

_HELD = "The target's estimated relative loss is 0, so the target is held."
_AGAIN = "The relative loss was 0, so this rebalance counts as the first again."

_Span = tuple[int, int]
"""The rows of a sample, as a slice's start and stop."""


class _Shrinkage(NamedTuple):
    """Where the recursion stands. `_Shrinkage(r0)` is its start, at the shrinkage target."""

    loss: float
    beta0: float = 1.0
    """The shrinkage target's share in the weights."""
    psi: float = 0.0
    k: float = 1.0

    def advanced(self, ratio: float, excess: float = 0.0) -> "_Shrinkage":
        """After a sample with c = `ratio`. `excess` is K − 1, which keeps its digits when tiny."""
        sample_loss = ratio / (1 - ratio)
        psi = (self.loss - excess) / (self.loss + sample_loss - 2 * excess)
        kept = 1 - psi
        loss = psi * psi * sample_loss + kept * kept * self.loss + 2 * psi * kept * excess
        return _Shrinkage(loss, kept * self.beta0, psi, 1 + excess)


def recursive_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    """`non-overlapping` and `overlapping`, the paper's strategies 1 and 2: one more step.

    r₀ comes from the first sample. The state carries r and β₀, so a step's cost does not grow.
    """
    previous, first, rows = _continued(state), reserved_rows(spec), len(history)
    if overlaps(spec):
        fit = ExpandingSample.kept_in(cache, symbols, first).fit(history, rows)
    else:
        fit = fit_sample(history[previous.rows if previous else first : rows], symbols)

    if previous is None:
        target = shrinkage_target_of(spec, symbols, history, cache)
        held, last, psis, ratios = target.weights, _Shrinkage(target.loss(fit)), [], []
    else:
        held, kept = previous.weights, previous.carried
        last = _Shrinkage(kept["loss"], kept["beta0"])
        psis, ratios = kept.get("psis", []), kept.get("ratios", [])

    now = _advance(spec, last, fit.ratio, psis, ratios)
    carried: dict[str, Any] = {"loss": now.loss, "beta0": now.beta0}
    if spec.formula == "published":
        carried |= {"psis": [*psis, now.psi], "ratios": [*ratios, fit.ratio]}
    weights = now.psi * fit.weights + (1 - now.psi) * held
    return Step(State(rows, weights, carried), _diagnose(now, fit.rows, state), fit.covariance)


def reestimated_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    """The `-reestimated` pair, the paper's strategies 3 and 4: the whole recursion again from b.

    r₀ comes from all returns so far, and w_i = β₀ b + Σ_j β_j w_S,j. The state carries the stops:
    how many returns each rebalance saw. The w_S,j follow from those, and are cached.
    """
    previous, first, rows = _continued(state), reserved_rows(spec), len(history)
    stops = [*unpack_stops(previous.carried["stops"] if previous else []), rows]
    spans = [(first, stop) for stop in stops] if overlaps(spec) else [*pairwise([first, *stops])]
    kept = _earlier_weights(spans[:-1], symbols, history, cache)

    whole = ExpandingSample.kept_in(cache, symbols, first).fit(history, rows)
    start = spans[-1][0]
    fit = whole if start == first else fit_sample(history[start:rows], symbols)
    cache["sample_weights"][start, rows] = fit.weights

    target = shrinkage_target_of(spec, symbols, history, cache)
    ratios = [len(symbols) / (stop - begin) for begin, stop in spans]
    now = _Shrinkage(target.loss(whole))
    psis: list[float] = []
    for ratio in ratios:
        now = _advance(spec, now, ratio, psis, ratios)
        psis.append(now.psi)

    weights = beta_from_psi(psis) @ np.array([target.weights, *kept, fit.weights])
    carried = {"loss": now.loss, "stops": pack_stops(stops)}
    diagnostics = _diagnose(now, fit.rows, state, psis)
    return Step(State(rows, weights, carried), diagnostics, fit.covariance)


def single_period_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    """`single-period`, the paper's strategy 7: w = ψ w_S + (1 − ψ) b on the last `window` returns.

    ψ = r₀ / (r₀ + c/(1 − c)), with r₀ from the same returns.
    """
    rows = len(history)
    fit = fit_sample(history[rows - spec.window : rows], symbols)
    target = shrinkage_target_of(spec, symbols, history, cache)
    now = _Shrinkage(target.loss(fit)).advanced(fit.ratio)
    weights = now.psi * fit.weights + (1 - now.psi) * target.weights
    return Step(State(rows, weights), _diagnose(now, fit.rows, None), fit.covariance)


def overlaps(spec: StrategySpec) -> bool:
    """Whether each sample is all returns so far, and not only those since the last rebalance."""
    return spec.name.startswith("overlapping")


def pack_stops(stops: Sequence[int]) -> list[list[int]]:
    """Ascending row counts as [gap, repeats] pairs: an even schedule packs into two."""
    gaps = (later - earlier for earlier, later in pairwise([0, *stops]))
    return [[gap, len(list(run))] for gap, run in groupby(gaps)]


def unpack_stops(packed: Sequence[Sequence[int]]) -> list[int]:
    """The row counts that `pack_stops` was given."""
    return list(accumulate(gap for gap, repeats in packed for _ in range(repeats)))


def beta_from_psi(psis: Sequence[float]) -> Vector:
    """The shares in w_i of the shrinkage target and of each sample's weights, shape (i + 1,)."""
    entered = np.array([1.0, *psis])
    surviving = np.append(np.cumprod(1 - entered[:0:-1])[::-1], 1.0)
    beta: Vector = entered * surviving
    return beta


def corrected_d(ratio: float) -> float:
    """The limit of w_S,j' Σ w_S,i over the least variance, when sample i contains sample j."""
    return 1 / (1 - ratio)


def published_d(earlier: Vector, ratio: float) -> Vector:
    """D as the paper prints it, for each earlier c_j. It is wrong: see docs/method.md."""
    growth = earlier / ratio
    root = np.sqrt((1 - growth) ** 2 + 4 * (1 - ratio) * growth)
    printed: Vector = 1 - 2 * (1 - earlier) / (1 - earlier + (1 - ratio) * growth + root)
    return printed


def _continued(state: State | None) -> State | None:
    """The state to go on from. From a loss of 0 the recursion would hold b for ever."""
    return None if state is None or state.carried["loss"] == 0 else state


def _advance(
    spec: StrategySpec,
    last: _Shrinkage,
    ratio: float,
    psis: Sequence[float],
    ratios: Sequence[float],
) -> _Shrinkage:
    """One step. Only the published formula reads the earlier `psis` and `ratios`."""
    if not overlaps(spec):
        return last.advanced(ratio)
    if spec.formula == "published":
        return last.advanced(ratio, _published_excess(psis, ratios[: len(psis)], ratio))
    excess = _corrected_excess(last.beta0, ratio)
    if last.loss <= excess:
        # The sample has not grown, as its new days were set aside, so it has nothing to add.
        return last._replace(psi=0.0, k=1 + excess)
    return last.advanced(ratio, excess)


def _corrected_excess(beta0: float, ratio: float) -> float:
    """K − 1, where K = β₀ + (1 − β₀) D."""
    return (1 - beta0) * ratio * corrected_d(ratio)


def _published_excess(psis: Sequence[float], earlier: Sequence[float], ratio: float) -> float:
    """K − 1, where K = β₀ + Σ_j β_j D_j with the printed D."""
    beta = beta_from_psi(psis)
    return float(beta[0] + beta[1:] @ published_d(np.array(earlier), ratio)) - 1


def _diagnose(
    now: _Shrinkage, sample_rows: int, state: State | None, path: Sequence[float] = ()
) -> Diagnostics:
    """`state` is the one that the step was given."""
    restarted = _continued(state) is None
    notes = [_AGAIN] if restarted and state is not None else []
    if now.loss == 0:
        notes.append(_HELD)
    return Diagnostics(
        sample_rows, now.psi, now.loss, now.k, now.beta0, tuple(path), restarted, tuple(notes)
    )


def _earlier_weights(
    spans: Sequence[_Span], symbols: Sequence[str], history: History, cache: Cache
) -> list[Vector]:
    """w_S of each span of rows, fitted only if the cache lacks it."""
    known: dict[_Span, Vector] = cache.setdefault("sample_weights", {})
    samples: dict[int, ExpandingSample] = {}
    for start, stop in [span for span in spans if span not in known]:
        if start not in samples:
            samples = {start: ExpandingSample(symbols, start)}
        known[start, stop] = samples[start].fit(history, stop).weights
    return [known[span] for span in spans]
