"""The difference between the stored cells and the settled ones, as a batch."""

import numpy as np

from minvar.formats import listed
from minvar.marketdata.cells import Cells, Mask, Quality, Rows, has_row, is_quarantined, is_usable
from minvar.marketdata.cleaning.checks import report_unrecorded_splits
from minvar.marketdata.cleaning.findings import Counts, Finding, Revision, Update, number_or_none
from minvar.marketdata.cleaning.grids import changed, is_one_of, unequal
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.wording import CAUSES, way_out
from minvar.trading.actions import CorporateAction

_REVISIONS_LISTED = 1000


def summarise(scope: Scope, cells: Cells, held: Rows | None = None) -> Update:
    stored = scope.stored
    written = changed(stored, cells)
    revised = unequal(cells["simple_return"], stored["simple_return"])
    revised &= ~np.isnan(stored["simple_return"])
    revised |= stored["traded"] & unequal(cells["close"], stored["close"])
    revised &= has_row(stored["quality"])
    bridged = written & is_one_of(cells, Quality.BRIDGED)
    scope.report("halt", bridged, "Bridged a halt with zero returns: {}.")
    for kind, cause in CAUSES.items():
        chosen = written & is_one_of(cells, kind)
        advice = way_out(kind, int(chosen.sum()))
        scope.report(kind.label, chosen, f"Quarantined: {{}}: {cause}. {advice}")
    report_unrecorded_splits(scope, cells, written)
    _report_revised_actions(scope)
    counts = Counts(
        new=int((written & ~has_row(stored["quality"])).sum()),
        revised=int(revised.sum()),
        bridged=int(bridged.sum()),
        quarantined=int((written & is_quarantined(cells["quality"])).sum()),
        released=int((is_quarantined(stored["quality"]) & is_usable(cells["quality"])).sum()),
        held_on_closed_days=len(held or ()),
        actions=len(scope.new_actions),
    )
    rows = Rows.of(cells, written, scope.symbols, scope.sessions)
    return Update(
        rows.followed_by(held) if held else rows,
        tuple(scope.new_actions),
        counts,
        _revisions(scope, cells, revised),
        tuple(scope.findings),
    )


def describe_action(action: CorporateAction) -> str:
    parts = []
    if action.ratio != 1:
        parts.append(f"split {action.ratio.numerator}:{action.ratio.denominator}")
    if action.dividend:
        parts.append(f"dividend {action.dividend:f}")
    if action.payout is not None:
        parts.append(f"delisted at {action.payout:f}")
    return " and ".join(parts) or "nothing"


def _report_revised_actions(scope: Scope) -> None:
    log = scope.panel.action_log
    changes = [
        f"{a.symbol} {a.day} from {describe_action(log.on(a.symbol, a.day))} "
        f"to {describe_action(a)}"
        for a in scope.new_actions
        if log.versions(a.symbol, a.day)
    ]
    if changes:
        scope.findings.append(Finding("revised action", f"Revised {listed(changes)}."))


def _revisions(scope: Scope, cells: Cells, revised: Mask) -> tuple[Revision, ...]:
    return tuple(
        Revision(
            scope.symbols[column],
            scope.sessions[row].item(),
            *(
                number_or_none(grid[name][row, column])
                for name in ("simple_return", "close")
                for grid in (scope.stored, cells)
            ),
        )
        for row, column in np.argwhere(revised)[:_REVISIONS_LISTED]
    )
