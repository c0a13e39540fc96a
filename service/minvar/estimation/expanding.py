"""The GMV fit of a sample that grows, at O(p²) for each new row.

The scatter at an anchor row has the Cholesky factor L. A later row adds uu' to the scatter
(Welford), and by Sherman and Morrison the inverse stays L⁻ᵀ(I − Q'Q)L⁻¹, with one more row in Q.
Rounding cannot pile up, as the anchor is factorised afresh from the moments every so often.
"""

from collections.abc import Sequence
from math import sqrt

import numpy as np
from scipy.linalg import blas

from minvar.estimation.degeneracy import checked_factor, require_more_rows_than_assets
from minvar.estimation.gmv import SampleFit
from minvar.estimation.moments import Moments, add_outer_products
from minvar.estimation.types import Cache, History, Matrix, Vector

_MOST_UPDATES = 96
# A row this far outside the anchor's spread would cost the update three digits.
_MOST_LEVERAGE = 1e3
# A factorisation costs about as much as one update for every so many assets.
_ASSETS_PER_UPDATE = 30


class _UpdatedFactor:
    def __init__(self, anchor: Moments, symbols: Sequence[str]) -> None:
        self._anchor = anchor
        self._factor = checked_factor(anchor, symbols)
        self._mean = anchor.mean
        self._updates = 0
        self._deviations = np.empty((_MOST_UPDATES, len(symbols)))
        self._corrections = np.empty((_MOST_UPDATES, len(symbols)))
        self._ones = blas.dtrsv(self._factor, np.ones(len(symbols)), lower=1)
        self._solution = self._ones

    @property
    def rows(self) -> int:
        return self._anchor.rows + self._updates

    def absorb(self, row: Vector) -> bool:
        """Take in one row, unless a fresh factorisation is due."""
        count, rows = self._updates, self.rows
        shift = row - self._mean
        deviation = shift * sqrt(rows / (rows + 1))
        whitened = blas.dtrsv(self._factor, deviation, lower=1)
        if count == _MOST_UPDATES or not whitened @ whitened < _MOST_LEVERAGE:
            return False
        earlier = self._corrections[:count]
        solved = whitened - (earlier @ whitened) @ earlier
        correction = solved / sqrt(1 + whitened @ solved)
        self._solution = self._solution - correction * (correction @ self._ones)
        self._mean = self._mean + shift / (rows + 1)
        self._deviations[count], self._corrections[count] = deviation, correction
        self._updates += 1
        return True

    def moments(self) -> Moments:
        if not self._updates:
            return self._anchor
        scatter = add_outer_products(self._anchor.scatter, self._deviations[: self._updates])
        return Moments(self.rows, self._mean, scatter)

    def fit(self) -> SampleFit:
        direction = blas.dtrsv(self._factor, self._solution, lower=1, trans=1)
        return SampleFit(self.rows, direction, self._covariance, self._scatter_along)

    def _covariance(self) -> Matrix:
        return self.moments().covariance()

    def _scatter_along(self, weights: Vector) -> float:
        added = self._deviations[: self._updates] @ weights
        return self._anchor.scatter_along(weights) + float(added @ added)


class ExpandingSample:
    """All rows of a history from `first` on. Reads each row once, while the history only grows."""

    def __init__(self, symbols: Sequence[str], first: int) -> None:
        self._symbols, self._first = symbols, first
        self._known: _UpdatedFactor | None = None

    @classmethod
    def kept_in(cls, cache: Cache, symbols: Sequence[str], first: int) -> "ExpandingSample":
        if "expanding" not in cache:
            cache["expanding"] = cls(symbols, first)
        sample: ExpandingSample = cache["expanding"]
        return sample

    def fit(self, history: History, stop: int) -> SampleFit:
        """The fit of rows `first` to `stop`. Use its covariance before the next call."""
        known, rows = self._known, stop - self._first
        if known is None or known.rows > rows:
            require_more_rows_than_assets(rows, len(self._symbols))
            known = _UpdatedFactor(Moments.of(history[self._first : stop]), self._symbols)
        elif known.rows < rows:
            known = self._extended(known, history[self._first + known.rows : stop])
        self._known = known
        return known.fit()

    def _extended(self, known: _UpdatedFactor, new: Matrix) -> _UpdatedFactor:
        taken = 0
        if len(new) <= 1 + len(self._symbols) // _ASSETS_PER_UPDATE:
            while taken < len(new) and known.absorb(new[taken]):
                taken += 1
        if taken == len(new):
            return known
        return _UpdatedFactor(known.moments().extended(new[taken:]), self._symbols)
