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

_EXACT = 0.001  # In billionths.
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
    cells, links = merged.cells, _Links(scope, stored, merged.cells)
    now = links.now
    joined = ~np.isnan(now.plain) & unbroken(now.previous, open_rows) & ~merged.vouched
    chosen = joined & (links.lacking | now.either(links.corrected) | links.missing_an_action())
    # A return that holds more than its closes show cannot simply be computed again.
    unsure = ~links.lacking & ~links.followed
    returns = np.where(unsure, now.carry_over(stored, links.before), links.returns)
    returns = np.where(np.isnan(returns), links.returns, returns)
    if chosen.any():
        errors = price_errors(cells["close"])
        errors = (1 + returns) * (errors + at_rows(errors, now.previous, np.nan))
        cells["simple_return"][chosen] = returns[chosen]
        cells["rounding"][chosen] = in_billionths(errors[chosen])
    quality = np.where(links.one_scale & ~unsure, Quality.GOOD, Quality.NO_OVERLAP).astype(np.uint8)
    np.copyto(cells["quality"], quality, where=chosen & ~is_one_of(cells, *_KEEPS_QUALITY))
    cells["quality"][links.halt_broken & ~joined & ~merged.vouched] = Quality.NO_OVERLAP
    unused = links.repriced & ~links.corrected & cells["traded"] & ~chosen
    scope.report(
        "close only",
        unused & (links.repriced.sum(axis=0) == 1) & ~merged.vouched,
        "Stored the traded close of {}, but not a new return: the stored closes around it are "
        "adjusted. If this is a correction, ingest a file that includes the days around it.",
    )


class _Links:
    """How each close stands to the one before it, in the store and after the change."""

    def __init__(self, scope: Scope, stored: Cells, cells: Cells) -> None:
        self.scope, self.stored = scope, stored
        self.now, self.before = now, before = Moves.of(scope, cells), Moves.of(scope, stored)
        traded, same_pair = now.both(cells["traded"]), now.previous == before.previous
        self.returns = now.returns(scope.actions, traded)
        self.repriced = unequal(cells["close"], stored["close"]) & ~np.isnan(stored["close"])
        self.corrected = self.repriced & stored["traded"] & cells["traded"]

        # A stored return that follows from the stored closes shows that they share a scale.
        implied = before.returns(scope.old_actions, before.both(stored["traded"]))
        self.unexplained = np.abs(implied - stored["simple_return"]) * BILLION
        self.followed = same_pair & (self.unexplained <= stored["rounding"] + 1)
        self.followed &= ~is_one_of(stored, Quality.NO_OVERLAP)
        self.one_scale = traded | (self.followed & ~now.either(self.repriced & ~self.corrected))
        self.one_scale &= ~(traded & now.hiding_splits(scope.actions))

        # The stored return spans a halt, in which a value has now turned up.
        self.halt_broken = ~same_pair & at_rows(is_one_of(stored, Quality.BRIDGED), now.previous)
        self.halt_broken &= is_observed(stored)
        self.lacking = is_one_of(cells, Quality.NO_OVERLAP) | np.isnan(cells["simple_return"])
        self.lacking |= is_one_of(cells, Quality.AFTER_SUSPECT) & now.either(self.repriced)
        self.lacking |= self.halt_broken

    def missing_an_action(self) -> Mask:
        """Returns made from closes alone, across an action that only now applies to them."""
        acted = np.zeros_like(self.followed)
        for cell, _ in self.now.crossing(self.scope.actions):
            acted[cell] = True
        # A vendor's adjusted return may hold a dividend too small to show beside the rounding.
        least = np.where(self.unexplained < _EXACT, _EXACT, self.stored["rounding"])
        matters = np.abs(self.returns - self.stored["simple_return"]) * BILLION > least
        missing: Mask = acted & self.followed & self.one_scale & matters
        return missing
