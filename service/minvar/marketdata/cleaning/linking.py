"""Returns that no single table gives: from one stored close to the next, and over halts."""

import numpy as np

from minvar.marketdata.cells import Cells, Mask, Quality, blank_cells
from minvar.marketdata.cleaning.closes import Moves, unbroken
from minvar.marketdata.cleaning.grids import (
    at_rows,
    is_observed,
    is_one_of,
    previous_rows,
    unequal,
)
from minvar.marketdata.cleaning.merge import Merged
from minvar.marketdata.cleaning.precision import BILLION, in_billionths, price_errors
from minvar.marketdata.cleaning.scope import Scope

_UNLINKED = (Quality.CLOSE_ONLY, Quality.NO_OVERLAP)
_KEEPS_QUALITY = (Quality.CONFLICT, Quality.IMPOSSIBLE, Quality.REPLACED)


def bridge_halts(cells: Cells, open_rows: Mask) -> None:
    """Zero returns inside short gaps between two prices. The next day carries the whole move."""
    priced, observed = ~np.isnan(cells["close"]), is_observed(cells)
    previous = previous_rows(observed)
    resumed = priced & at_rows(priced, previous) & unbroken(previous, open_rows)
    bridge = blank_cells(1)
    bridge["simple_return"], bridge["quality"] = 0, Quality.BRIDGED
    for row, column in np.argwhere(resumed[1:] & ~observed[:-1]):
        cells[previous[row + 1, column] + 1 : row + 1, column] = bridge


def link_closes(scope: Scope, stored: Cells, merged: Merged, open_rows: Mask) -> None:
    """Compute each return that is missing, or whose closes or actions have changed.

    Where the two closes may be on different scales, the result is only a candidate.
    """
    cells = merged.cells
    now, before = Moves.of(scope, cells), Moves.of(scope, stored)
    joined = ~np.isnan(now.plain) & unbroken(now.previous, open_rows) & ~merged.vouched
    traded = now.both(cells["traded"])
    returns = now.returns(scope.actions, traded)

    repriced = unequal(cells["close"], stored["close"]) & ~np.isnan(stored["close"])
    corrected = repriced & stored["traded"] & cells["traded"]
    split_up = (now.previous != before.previous) & at_rows(_bridged(stored), now.previous)
    followed = _followed_closes(scope, stored, before) & (now.previous == before.previous)
    one_scale = traded | (followed & ~now.either(repriced & ~corrected))
    one_scale &= ~(traded & now.hiding_splits(scope.actions))

    lacking = is_one_of(cells, *_UNLINKED) | np.isnan(cells["simple_return"]) | split_up
    lacking |= is_one_of(cells, Quality.AFTER_SUSPECT) & now.either(repriced)
    acted = np.zeros_like(joined)
    for cell, _ in scope.locate(scope.new_actions, joined):
        acted[cell] = True
    outdated = now.either(corrected) | (acted & followed & one_scale)
    # A return that holds more than its closes show cannot simply be computed again.
    unsure = outdated & ~lacking & ~followed
    rescaled = (1 + stored["simple_return"]) * now.plain / before.plain - 1
    returns = np.where(unsure & ~np.isnan(rescaled), rescaled, returns)
    noise = np.abs(returns - cells["simple_return"]) * BILLION <= cells["rounding"]

    chosen = joined & (lacking | (outdated & (now.either(corrected) | ~noise)))
    _put(cells, chosen, returns, now)
    quality = np.where(one_scale & ~unsure, Quality.GOOD, Quality.NO_OVERLAP).astype(np.uint8)
    np.copyto(cells["quality"], quality, where=chosen & ~is_one_of(cells, *_KEEPS_QUALITY))
    cells["quality"][split_up & is_observed(stored) & ~joined & ~merged.vouched] = (
        Quality.NO_OVERLAP
    )
    scope.report(
        "close only",
        repriced & ~corrected & cells["traded"] & ~chosen & _alone(repriced),
        "Stored the traded close of {}, but not a new return: the stored closes around it are "
        "adjusted. If this is a correction, ingest a file that includes the days around it.",
    )


def _put(cells: Cells, chosen: Mask, returns: np.ndarray, moves: Moves) -> None:
    if chosen.any():
        errors = price_errors(cells["close"])
        errors = (1 + returns) * (errors + at_rows(errors, moves.previous, np.nan))
        cells["simple_return"][chosen] = returns[chosen]
        cells["rounding"][chosen] = in_billionths(errors[chosen])


def _bridged(cells: Cells) -> Mask:
    return is_one_of(cells, Quality.BRIDGED)


def _alone(chosen: Mask) -> Mask:
    alone: Mask = chosen & (chosen.sum(axis=0) == 1)
    return alone


def _followed_closes(scope: Scope, stored: Cells, moves: Moves) -> Mask:
    """The stored return is what the stored closes and actions give, so they share a scale."""
    implied = moves.returns(scope.old_actions, moves.both(stored["traded"]))
    near: Mask = np.abs(implied - stored["simple_return"]) * BILLION <= stored["rounding"] + 1
    return near & ~is_one_of(stored, Quality.NO_OVERLAP)
