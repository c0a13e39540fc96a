"""The scalar recursion of dynamic shrinkage (Bodnar, Parolya and Thorsén, arXiv:2106.02131).

    ψ_i = (r_{i−1} + 1 − K_i) / (r_{i−1} + 1 + 1/(1 − c_i) − 2 K_i)
    r_i = ψ_i² c_i/(1 − c_i) + (1 − ψ_i)² r_{i−1} + 2 ψ_i (1 − ψ_i)(K_i − 1)

r is the relative loss of the weights held, c = p/n, and K is the covariance of the weights held
with the new sample's, over the least variance. It is 1 when the samples do not overlap.

The sample is the returns since the last rebalance in the first, and all returns in the second.

The state keeps only the row at which each rebalance fell. The sample weights w_S,j follow from
the history, and the cache saves fitting them again.
"""

from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from minvar.estimation.gmv import ExpandingSample, fit_sample
from minvar.estimation.shrinkage_target import reserved_rows, target_of
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, State, Step, Vector


class Shrinkage(NamedTuple):
    """Where the recursion stands. `Shrinkage(r0)` is its start, at the target."""

    loss: float
    beta0: float = 1.0
    """The target's share in the weights."""
    psi: float = 0.0
    k: float = 1.0

    def advanced(self, ratio: float, excess: float = 0.0) -> "Shrinkage":
        """After a sample with c = `ratio`. `excess` is K − 1, which keeps its digits when tiny."""
        sample_loss = ratio / (1 - ratio)
        psi = (self.loss - excess) / (self.loss + sample_loss - 2 * excess)
        kept = 1 - psi
        loss = psi * psi * sample_loss + kept * kept * self.loss + 2 * psi * kept * excess
        return Shrinkage(loss, kept * self.beta0, psi, 1 + excess)


def beta_from_psi(psis: Sequence[float]) -> Vector:
    """The shares in w_i of the target and of each sample's weights, shape (i + 1,)."""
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


def corrected_excess(beta0: float, ratio: float) -> float:
    """K − 1, where K = β₀ + (1 − β₀) D."""
    return (1 - beta0) * ratio * corrected_d(ratio)


def published_excess(psis: Sequence[float], earlier: Sequence[float], ratio: float) -> float:
    beta = beta_from_psi(psis)
    return float(beta[0] + beta[1:] @ published_d(np.array(earlier), ratio)) - 1


_HELD = "The target's estimated relative loss is 0, so the target is held."
_AGAIN = "The relative loss was 0, so this rebalance counts as the first again."


def overlaps(spec: StrategySpec) -> bool:
    return spec.name.startswith("overlapping")


def continued(state: State | None) -> State | None:
    """The state to go on from. From a loss of 0 the recursion would hold the target for ever."""
    return None if state is None or state.carried["loss"] == 0 else state


def advance(
    spec: StrategySpec,
    last: Shrinkage,
    ratio: float,
    psis: Sequence[float],
    ratios: Sequence[float],
) -> Shrinkage:
    """One step. Only the published formula reads the earlier `psis` and `ratios`."""
    if not overlaps(spec):
        return last.advanced(ratio)
    if spec.formula == "published":
        return last.advanced(ratio, published_excess(psis, ratios[: len(psis)], ratio))
    excess = corrected_excess(last.beta0, ratio)
    if last.loss <= excess:
        # The sample has not grown, as its new days were set aside, so it has nothing to add.
        return last._replace(psi=0.0, k=1 + excess)
    return last.advanced(ratio, excess)


def diagnose(
    now: Shrinkage, sample_rows: int, state: State | None, path: Sequence[float] = ()
) -> Diagnostics:
    """`state` is the one that the step was given."""
    restarted = continued(state) is None
    notes = [_AGAIN] if restarted and state is not None else []
    if now.loss == 0:
        notes.append(_HELD)
    return Diagnostics(
        sample_rows, now.psi, now.loss, now.k, now.beta0, tuple(path), restarted, tuple(notes)
    )


def pack_stops(stops: Sequence[int]) -> list[list[int]]:
    """Ascending row counts as [gap, repeats] pairs: an even schedule packs into two."""
    gaps = (later - earlier for earlier, later in pairwise([0, *stops]))
    return [[gap, len(list(run))] for gap, run in groupby(gaps)]


def unpack_stops(packed: Sequence[Sequence[int]]) -> list[int]:
    return list(accumulate(gap for gap, repeats in packed for _ in range(repeats)))


def recursive_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    previous, first, rows = continued(state), reserved_rows(spec), len(history)
    if overlaps(spec):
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

    now = advance(spec, last, fit.ratio, psis, ratios)
    carried: dict[str, Any] = {"loss": now.loss, "beta0": now.beta0}
    if spec.formula == "published":
        carried |= {"psis": [*psis, now.psi], "ratios": [*ratios, fit.ratio]}
    weights = now.psi * fit.weights + (1 - now.psi) * held
    return Step(State(rows, weights, carried), diagnose(now, fit.rows, state), fit.covariance)


_Span = tuple[int, int]


def reestimated_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    previous, first, rows = continued(state), reserved_rows(spec), len(history)
    stops = [*unpack_stops(previous.carried["stops"] if previous else []), rows]
    spans = [(first, stop) for stop in stops] if overlaps(spec) else [*pairwise([first, *stops])]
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
        now = advance(spec, now, ratio, psis, ratios)
        psis.append(now.psi)

    weights = beta_from_psi(psis) @ np.array([target.weights, *kept, fit.weights])
    carried = {"loss": now.loss, "stops": pack_stops(stops)}
    diagnostics = diagnose(now, fit.rows, state, psis)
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


def single_period_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    rows = len(history)
    fit = fit_sample(history[rows - spec.window : rows], symbols)
    target = target_of(spec, symbols, history, cache)
    now = Shrinkage(target.loss(fit)).advanced(fit.ratio)
    weights = now.psi * fit.weights + (1 - now.psi) * target.weights
    return Step(State(rows, weights), diagnose(now, fit.rows, None), fit.covariance)
