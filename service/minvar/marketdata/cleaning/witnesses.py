"""A crash that was held for want of other symbols, once those arrive."""

from dataclasses import replace

import numpy as np

from minvar.marketdata.cells import Quality, Rows
from minvar.marketdata.cleaning.checks import judge
from minvar.marketdata.cleaning.findings import Update
from minvar.marketdata.cleaning.grids import is_one_of
from minvar.marketdata.cleaning.scope import Scope


def release_witnessed(scope: Scope, update: Update) -> Update:
    """Judge the jumps of symbols outside the scope again, in the light of the update."""
    panel = scope.panel
    others = [symbol for symbol in panel.symbols if symbol not in scope.columns]
    held = panel.cells(others, scope.sessions[scope.first_row :], "quality") == Quality.JUMP.value
    if not held.any() or not len(update.rows):
        return update
    symbols = tuple(others[column] for column in np.flatnonzero(held.any(axis=0)))
    later = panel.with_rows(update.rows, np.full(len(update.rows), panel.batch_id + 1))
    theirs = Scope(later, symbols, scope.sessions, scope.first_row)
    cells = theirs.stored.copy()
    judge(theirs, cells)
    freed = is_one_of(theirs.stored, Quality.JUMP) & is_one_of(cells, Quality.GOOD)
    if not freed.any():
        return update
    theirs.report("released", freed, "Released {}: the market moved sharply the same way.")
    return replace(
        update,
        rows=update.rows.followed_by(Rows.of(cells, freed, symbols, scope.sessions)),
        counts=replace(update.counts, released=update.counts.released + int(freed.sum())),
        findings=(*update.findings, *theirs.findings),
    )
