"""The GMV fit of a sample that grows, at O(p²) for each new row.

The scatter at an anchor row has the Cholesky factor L. A later row adds uu' to the scatter
(Welford), and by Sherman and Morrison the inverse stays L⁻ᵀ(I − Q'Q)L⁻¹, with one more row in Q.
Rounding cannot pile up, as the anchor is factorised afresh from the moments every so often.
"""

from collections.abc import Sequence
from math import sqrt

import numpy as np
from scipy.linalg import blas, lapack

from minvar.estimation.degeneracy import checked_factor, require_more_rows_than_assets
from minvar.estimation.gmv import SampleFit
from minvar.estimation.moments import Moments
from minvar.estimation.types import Cache, History, Matrix, Vector

_MOST_UPDATES = 128
# A row this far outside the anchor's spread would cost the update three digits.
_MOST_LEVERAGE = 1e3
# A factorisation costs about as much as one update for every so many assets.
_ASSETS_PER_UPDATE = 30


class _UpdatedFactor:
    def __init__(self, anchor: Moments, symbols: Sequence[str]) -> None:
        self.rows = anchor.rows
        self._anchor, self._mean = anchor, anchor.mean
        # Solves with L' packed by columns read memory in order, and are a fifth faster.
        self._packed = lapack.dtrttp(checked_factor(anchor, symbols).T, uplo="U")[0]
        self._absorbed = np.empty((_MOST_UPDATES, len(symbols)))
        self._corrections = np.empty((_MOST_UPDATES, len(symbols)))
        self._ones = self._solution = self._whiten(np.ones(len(symbols)))

    def absorb(self, row: Vector) -> bool:
        """Take in one row, unless a fresh factorisation is due."""
        count = self.rows - self._anchor.rows
        shift = row - self._mean
        whitened = self._whiten(shift)
        if count == _MOST_UPDATES or not whitened.dot(whitened) < _MOST_LEVERAGE:
            return False
        earlier = self._corrections[:count]
        solved = whitened - earlier.dot(whitened).dot(earlier)
        correction = solved / sqrt((self.rows + 1) / self.rows + whitened.dot(solved))
        self._solution = self._solution - correction * correction.dot(self._ones)
        self._absorbed[count], self._corrections[count] = row, correction
        self.rows += 1
        self._mean = self._mean + shift / self.rows
        return True

    def moments_with(self, new: Matrix) -> Moments:
        return self._anchor.extended(np.vstack([self._since_anchor(), new]))

    def fit(self) -> SampleFit:
        direction = blas.dtpsv(len(self._mean), self._packed, self._solution)
        return SampleFit(self.rows, direction, self._covariance, self._scatter_along)

    def _whiten(self, vector: Vector) -> Vector:
        """L⁻¹ times the vector."""
        return blas.dtpsv(len(vector), self._packed, vector, trans=1)

    def _since_anchor(self) -> Matrix:
        return self._absorbed[: self.rows - self._anchor.rows]

    def _covariance(self) -> Matrix:
        return self._anchor.extended(self._since_anchor()).covariance()

    def _scatter_along(self, weights: Vector) -> float:
        earned = self._since_anchor() @ weights[:, None]
        return float(self._anchor.of_portfolio(weights).extended(earned).scatter.item())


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
        return _UpdatedFactor(known.moments_with(new[taken:]), self._symbols)
