"""Strategies on a history with unknown returns, which are NaN.

`adaptive` weighs each asset's days itself. The paper's strategies assume samples of whole days
drawn alike, so they read only the days on which every asset's return is known, and n counts those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from minvar.estimation.dynamic_shrinkage import overlaps, pack_stops, unpack_stops
from minvar.estimation.gmv import ShortSampleError
from minvar.estimation.shrinkage_target import reserved_rows
from minvar.estimation.spec import StrategySpec
from minvar.estimation.strategies import step
from minvar.estimation.types import Cache, History, Matrix, State, Step
from minvar.formats import counted

_FLAT_DAYS = 5
"""A flat run is found to be stale only after this many days, which were no more real."""


@dataclass(frozen=True)
class _WholeDays:
    """A history of only those `rows` on which every return is known."""

    history: History
    rows: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: slice, /) -> Matrix:
        rows = self.rows[chosen]
        if not len(rows):
            return self.history[:0]
        return np.asarray(self.history[rows[0] : rows[-1] + 1][rows - rows[0]])

    def before(self, stop: int) -> int:
        """How many of them are among the first `stop` rows of the full history."""
        return int(np.searchsorted(self.rows, stop))


def step_over_gaps(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    """`strategies.step`, with the same result on a history without NaN.

    The state counts all rows, so a return that is settled later moves no earlier rebalance.
    """
    if spec.name == "adaptive":
        return step(spec, symbols, state, history, cache)
    whole = _WholeDays(history, _whole_rows(history, cache))
    if len(whole) == len(history):
        return step(spec, symbols, state, history, cache)
    available = len(whole) - reserved_rows(spec)
    if available < 2:
        raise ShortSampleError(
            f"Only {counted(len(whole), 'day')} of {len(history):,} have a known return for every "
            "asset. Use --strategy adaptive, which takes each asset's own days."
        )
    stops = _usable_stops(spec, len(symbols), state, whole)
    before = state and _renumbered(state, whole.before(state.rows), list(map(whole.before, stops)))
    made = step(replace(spec, window=min(spec.window, available)), symbols, before, whole, cache)
    sampled = made.diagnostics.sample_rows
    skipped = len(history) - int(whole.rows[-sampled]) - sampled
    # A step that began again from the shrinkage target keeps only its own stop.
    stops = [] if made.diagnostics.restarted else stops
    return Step(
        _renumbered(made.state, len(history), [*stops, len(history)]),
        replace(made.diagnostics, skipped_days=skipped),
        made.covariance,
    )


def unknown_returns(returns: Matrix) -> NDArray[np.bool_]:
    """The NaN of an (n, p) array, and the unchanged prices that run into them."""
    unknown = np.isnan(returns)
    if unknown.any():
        flat = returns[:-1] == 0
        for _ in range(_FLAT_DAYS):
            unknown[:-1] |= flat & unknown[1:]
    return unknown


def _whole_rows(history: History, cache: Cache) -> NDArray[np.intp]:
    """Reads only the rows that are new, and the few before them that a flat run can reach."""
    seen, known = cache.get("whole days", (0, np.empty(0, np.intp)))
    start = max(0, min(seen, len(history)) - _FLAT_DAYS)
    found = start + np.flatnonzero(~unknown_returns(history[start:]).any(axis=1))
    rows: NDArray[np.intp] = np.concatenate([known[known < start], found])
    if not np.array_equal(rows[: len(known)], known):
        cache.clear()
    cache["whole days"] = len(history), rows
    return rows


def _usable_stops(
    spec: StrategySpec, assets: int, state: State | None, whole: _WholeDays
) -> list[int]:
    """The rebalances that a `-reestimated` strategy goes over again, less any now too short."""
    stops = unpack_stops(state.carried.get("stops", [])) if state else []
    counts = [reserved_rows(spec), *map(whole.before, stops)]
    sizes = [end - (counts[0] if overlaps(spec) else start) for start, end in pairwise(counts)]
    return [stop for stop, size in zip(stops, sizes, strict=True) if size > assets]


def _renumbered(state: State, rows: int, stops: Sequence[int]) -> State:
    if "stops" not in state.carried:
        return replace(state, rows=rows)
    return replace(state, rows=rows, carried={**state.carried, "stops": pack_stops(stops)})
