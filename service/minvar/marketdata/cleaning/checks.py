"""Which returns are suspect. No verdict looks at a later row."""

import numpy as np

from minvar.estimation.types import Matrix
from minvar.marketdata.cells import LONGEST_HALT, Cells, Mask, Quality, is_usable
from minvar.marketdata.cleaning.closes import Moves
from minvar.marketdata.cleaning.grids import (
    at_rows,
    is_observed,
    is_one_of,
    previous_rows,
    row_numbers,
    unequal,
)
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.ratios import LEAST_VISIBLE

# All in logarithms: how far the day's own move may take a split from its ratio, and the median
# move of the other symbols from which a halving or doubling is believed.
_DAYS_MOVE = 0.1
_TURMOIL = 0.04
_FEWEST_WITNESSES = 2
_FEWEST_FROZEN = 10
_VERDICTS = (Quality.JUMP, Quality.STALE, Quality.AFTER_SUSPECT)


def judge(scope: Scope, cells: Cells) -> None:
    """Check new and changed returns, and reconsider those in quarantine."""
    returns, stored = cells["simple_return"], scope.stored
    fresh = unequal(returns, stored["simple_return"]) | ~is_usable(stored["quality"])
    fresh &= is_one_of(cells, Quality.GOOD, Quality.CLOSE_ONLY, *_VERDICTS)
    fresh[: scope.first_row] = False
    faulty = is_one_of(cells, Quality.CONFLICT, Quality.IMPOSSIBLE) & ~np.isnan(cells["close"])
    follows = np.zeros_like(faulty)
    if faulty.any():
        previous = previous_rows(is_observed(cells))
        follows = at_rows(faulty, previous) & (row_numbers(cells) - previous <= LONGEST_HALT + 1)
    quality = cells["quality"]
    quality[fresh] = Quality.GOOD
    quality[fresh & np.isnan(returns)] = Quality.CLOSE_ONLY
    quality[fresh & _stale(scope, cells)] = Quality.STALE
    quality[_jumps(scope, cells, fresh)] = Quality.JUMP
    quality[fresh & follows] = Quality.AFTER_SUSPECT


def report_unrecorded_splits(scope: Scope, cells: Cells, written: Mask) -> None:
    """A sound return across traded closes that jump: positions would miss that split."""
    if not (cells["traded"].sum(axis=0) > 1).any():
        return
    moves = Moves.of(scope, cells)
    traded = moves.both(cells["traded"])
    apart = np.abs(_logs(moves.returns(scope.actions, traded)) - _logs(cells["simple_return"]))
    scope.report(
        "unrecorded split",
        written & traded & is_one_of(cells, Quality.GOOD) & (apart > np.log(LEAST_VISIBLE)),
        "The traded closes of {} jump while the return does not, and no split is on record. "
        "Positions follow only a recorded one: `minvar data action SYMBOL DATE --split NEW:OLD`.",
    )


def _logs(returns: Matrix) -> Matrix:
    return np.log1p(np.where(returns > -1, returns, np.nan))


def _jumps(scope: Scope, cells: Cells, fresh: Mask) -> Mask:
    """Moves near a factor of 2 or 3, or of nearly 4 and more, either way."""
    moves = _logs(cells["simple_return"])
    size = np.abs(moves)
    twofold = fresh & (np.abs(size - np.log(2)) <= _DAYS_MOVE)
    greater = (np.abs(size - np.log(3)) <= _DAYS_MOVE) | (size >= np.log(4) - _DAYS_MOVE)
    rows = np.flatnonzero(twofold.any(axis=1)).tolist()
    for row, market in zip(rows, _logs(scope.market(cells, rows)), strict=True):
        others = market[np.abs(market) < np.log(2) - _DAYS_MOVE]
        if len(others) >= _FEWEST_WITNESSES:
            twofold[row] &= np.sign(moves[row]) * np.median(others) < _TURMOIL
    jumps: Mask = twofold | (fresh & greater)
    return jumps


def _stale(scope: Scope, cells: Cells) -> Mask:
    """Unchanged for longer than a halt, or on a day when no symbol at all changed."""
    flat = (cells["simple_return"] == 0) & is_one_of(cells, Quality.GOOD, *_VERDICTS)
    stale: Mask = flat & (row_numbers(flat) - previous_rows(~flat) > LONGEST_HALT)
    moved = np.abs(cells["simple_return"]) > 0
    rows = np.flatnonzero(flat.any(axis=1) & ~moved.any(axis=1)).tolist()
    for row, market in zip(rows, scope.market(cells, rows), strict=True):
        if (market == 0).sum() >= _FEWEST_FROZEN and not (np.abs(market) > 0).any():
            stale[row] = flat[row]
    return stale
