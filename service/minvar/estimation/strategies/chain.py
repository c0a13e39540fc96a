"""What the four recursive strategies share: when to start again, K, and their record of it."""

from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise

from minvar.estimation.recursion import Shrinkage, corrected_excess, published_excess
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Diagnostics, State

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
