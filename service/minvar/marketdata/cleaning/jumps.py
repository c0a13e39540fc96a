"""Moves that may be a split or a slip of units, as opposed to a crash."""

import numpy as np

from minvar.estimation.types import Matrix
from minvar.marketdata.cells import Cells, Mask
from minvar.marketdata.cleaning.closes import Moves
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.ratios import LEAST_VISIBLE, is_visible

Bands = tuple[tuple[float, float], ...]

# Suspect factors, up or down. The likelier a series is to show splits, the more room is left for
# the day's own move: a tenth between traded closes, otherwise 6.5%. Tesla's 5:1 showed as 4.44.
_TRADED: Bands = ((1.81, 2.21), (2.71, np.inf))
_UNLABELLED: Bands = ((1.87, 2.13), (2.81, 3.2), (3.75, np.inf))
_ADJUSTED: Bands = ((1.87, 2.13), (2.81, 3.2), (3.75, 4.26), (4.69, np.inf))
_TWOFOLD = _TRADED[:1]
# The median move of the other symbols, in logarithms, from which a halving or doubling is believed.
_TURMOIL = 0.04
_FEWEST_WITNESSES = 2


def log_returns(returns: Matrix) -> Matrix:
    return np.log1p(np.where(returns > -1, returns, np.nan))


def find_jumps(scope: Scope, cells: Cells, fresh: Mask, adjusted: Mask | None) -> Mask:
    """`adjusted` marks the returns whose source is known to allow for splits."""
    moves = log_returns(cells["simple_return"])
    large: Mask = fresh & (np.abs(moves) >= np.log(LEAST_VISIBLE))
    if not large.any():
        return large
    closes, factors = Moves.of(scope, cells), np.exp(np.abs(moves[large]))
    suspect = np.where(
        closes.both(cells["traded"])[large],
        _within(factors, _TRADED),
        _within(factors, _UNLABELLED),
    )
    if adjusted is not None:
        suspect = np.where(adjusted[large], _within(factors, _ADJUSTED), suspect)
    jumps, twofold = np.zeros_like(large), np.zeros_like(large)
    jumps[large], twofold[large] = suspect, suspect & _within(factors, _TWOFOLD)
    rows = np.flatnonzero(twofold.any(axis=1)).tolist()
    for row, market in zip(rows, log_returns(scope.market(cells, rows)), strict=True):
        others = market[np.abs(market) < np.log(_TWOFOLD[0][0])]
        if len(others) >= _FEWEST_WITNESSES:
            jumps[row] &= ~(twofold[row] & (np.sign(moves[row]) * np.median(others) >= _TURMOIL))
    # What is left over from a recorded split suggests that its ratio is wrong.
    for cell, _ in closes.crossing([a for a in scope.actions if is_visible(float(a.ratio))]):
        jumps[cell] = large[cell]
    return jumps


def _within(factors: Matrix, bands: Bands) -> Mask:
    found: Mask = np.any([(low <= factors) & (factors <= high) for low, high in bands], axis=0)
    return found
