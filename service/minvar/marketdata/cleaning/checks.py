"""Which returns are suspect."""

import numpy as np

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
from minvar.marketdata.cleaning.jumps import find_jumps, log_returns
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.cleaning.stale import find_stale
from minvar.marketdata.ratios import LEAST_VISIBLE

_VERDICTS = (Quality.JUMP, Quality.STALE, Quality.AFTER_SUSPECT)


def judge(scope: Scope, cells: Cells, adjusted: Mask | None = None) -> None:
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
    flat = (returns == 0) & is_one_of(cells, Quality.GOOD, *_VERDICTS)
    quality[fresh & find_stale(scope, cells, flat)] = Quality.STALE
    quality[find_jumps(scope, cells, fresh, adjusted)] = Quality.JUMP
    quality[fresh & follows] = Quality.AFTER_SUSPECT


def report_unrecorded_splits(scope: Scope, cells: Cells, written: Mask) -> None:
    """A sound return across traded closes that jump: positions would miss that split."""
    if not (cells["traded"].sum(axis=0) > 1).any():
        return
    moves = Moves.of(scope, cells)
    traded = moves.both(cells["traded"])
    implied = log_returns(moves.returns(scope.actions, traded))
    apart = np.abs(implied - log_returns(cells["simple_return"]))
    scope.report(
        "unrecorded split",
        written & traded & is_one_of(cells, Quality.GOOD) & (apart > np.log(LEAST_VISIBLE)),
        "The traded closes of {} jump while the return does not, and no split is on record. "
        "Positions follow only a recorded one: `minvar data action SYMBOL DATE --split NEW:OLD`.",
    )
