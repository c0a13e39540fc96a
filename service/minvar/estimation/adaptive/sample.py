"""The days behind a forecast, with those that say nothing about risk marked as such."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from minvar.errors import EstimationError
from minvar.estimation.types import Cache, History, Matrix, Vector
from minvar.formats import name_some

MEMORY = 1000
"""Days read, however long the history is."""
SLOW_HALF_LIFE = 500
FAST_HALF_LIFE = 42
HALT_DAYS = 5
"""A price that stands still for this many days on which others move is not a real price."""
UNKNOWN_DAY_WEIGHT = 0.05
"""A halted day counts as this share of a day on which the asset was a typical one."""
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Sample:
    returns: Matrix
    """Shape (n, p), oldest first, without the days on which nothing moved."""
    halted: NDArray[np.bool_]
    """Shape (n, p): the days that say nothing about an asset. Their returns are 0."""
    standing: NDArray[np.bool_]
    """Shape (p,): the assets whose price has not been seen to move for the last HALT_DAYS."""
    incomplete: NDArray[np.bool_]
    """Shape (p,): the assets with a return that is not known, as before a listing."""

    @classmethod
    def of(cls, returns: Matrix, symbols: Sequence[str]) -> "Sample":
        """NaN is a return that is not known."""
        if (broken := np.asarray(np.isinf(returns).any(axis=0))).any():
            raise EstimationError(
                f"The returns of {name_some(list(compress(symbols, broken)))} have "
                "infinite values. Correct them, or leave the asset out with --symbols."
            )
        unknown = np.isnan(returns)
        still = unknown | (np.abs(returns) < _ROUNDING)
        open_days = ~still.all(axis=1)
        if not open_days.any():
            raise EstimationError(
                f"No price moved in the last {len(returns)} days, so there is no risk to "
                "estimate. Check the prices."
            )
        if not open_days.all():
            returns, still, unknown = returns[open_days], still[open_days], unknown[open_days]
        runs, incomplete = _long_runs(still), np.asarray(unknown.any(axis=0))
        if incomplete.any():
            returns = np.where(unknown, 0, returns)
        return cls(returns, runs | unknown, runs[-1], incomplete)

    @cached_property
    def slow(self) -> Vector:
        return self.day_weights(SLOW_HALF_LIFE)

    @cached_property
    def fast(self) -> Vector:
        return self.day_weights(FAST_HALF_LIFE)

    @cached_property
    def present(self) -> Vector:
        """For levels of risk, which move fast and then return to their mean."""
        return (self.slow + self.fast) / 2

    def day_weights(self, half_life: float) -> Vector:
        weights = 0.5 ** (np.arange(len(self.returns))[::-1] / half_life)
        return np.asarray(weights / weights.sum())

    def over_days(self, weights: Vector, total: Vector, typical: Vector | float) -> Vector:
        """Each asset's mean over the days that it traded, from its weighted total over them."""
        unknown = weights @ self._halted
        prior = UNKNOWN_DAY_WEIGHT * unknown
        return np.asarray((total + prior * typical) / (weights.sum() - unknown + prior))

    def share_seen(self, weights: Vector) -> Vector:
        """The part of the days' weights that falls on an incomplete asset's known days; else 1."""
        seen = 1 - (1 - UNKNOWN_DAY_WEIGHT) * (weights @ self._halted) / weights.sum()
        return np.where(self.incomplete, seen, 1)

    def over_assets(self, values: Matrix) -> Vector:
        """Each day's mean over the assets that traded. `values` is 0 for the others."""
        return np.asarray(values.sum(axis=1) / self._trading)

    @cached_property
    def _halted(self) -> Matrix:
        return self.halted.astype(float)

    @cached_property
    def _trading(self) -> Vector:
        return np.asarray(self.halted.shape[1] - self._halted.sum(axis=1))


def recent_returns(history: History, cache: Cache) -> Matrix:
    """The last MEMORY rows, reading from `history` only those that the cache lacks."""
    stop = len(history)
    start = max(0, stop - MEMORY)
    seen, rows = cache.get("adaptive rows", (-1, None))
    if start < seen <= stop:
        rows = np.concatenate([rows[start - seen :], history[seen:stop]])
    else:
        rows = np.array(history[start:stop], dtype=float)
    cache["adaptive rows"] = stop, rows
    return np.ascontiguousarray(rows)


def _long_runs(still: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The days in runs of HALT_DAYS or more, and all days of an asset that never moves."""
    halted = np.zeros_like(still)
    if len(still) >= HALT_DAYS:
        spans = [slice(day, len(still) - HALT_DAYS + 1 + day) for day in range(HALT_DAYS)]
        starts_a_run = np.logical_and.reduce([still[span] for span in spans])
        for span in spans:
            halted[span] |= starts_a_run
    halted[:, still.all(axis=0)] = True
    return halted
