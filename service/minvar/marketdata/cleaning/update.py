"""The content of one batch, and what cleaning has to tell the user about it."""

from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np

from minvar.formats import listed
from minvar.marketdata.cells import Cells, Mask, Quality, Rows, has_row, is_quarantined, is_usable
from minvar.marketdata.cleaning.checks import report_unrecorded_splits
from minvar.marketdata.cleaning.window import AffectedWindow, Finding, changed, is_one_of, unequal
from minvar.marketdata.wording import CAUSES, way_out
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument

_REVISIONS_LISTED = 1000


@dataclass(frozen=True)
class Revision:
    """A stored value that a batch changes."""

    symbol: str
    day: date
    old_return: float | None
    new_return: float | None
    old_close: float | None
    new_close: float | None

    def __str__(self) -> str:
        changes = [
            f"{name} {_shown(old, spec)} → {_shown(new, spec)}"
            for name, old, new, spec in (
                ("return", self.old_return, self.new_return, "+.4%"),
                ("close", self.old_close, self.new_close, ".10g"),
            )
            if old != new
        ]
        return f"{self.symbol} {self.day}: {', '.join(changes)}"


@dataclass(frozen=True)
class Counts:
    """Of cells, unless named otherwise."""

    new: int = 0
    revised: int = 0
    bridged: int = 0
    quarantined: int = 0
    released: int = 0
    held_on_closed_days: int = 0
    actions: int = 0
    removed: int = 0
    instruments: int = 0


@dataclass(frozen=True)
class Update:
    """The content of one batch."""

    rows: Rows
    actions: tuple[CorporateAction, ...] = ()
    counts: Counts = field(default_factory=Counts)
    revisions: tuple[Revision, ...] = ()
    """The first thousand."""
    findings: tuple[Finding, ...] = ()
    instruments: tuple[tuple[date, Instrument], ...] = ()
    """The facts that are news, as in `Panel.instrument_log`."""

    def is_empty(self) -> bool:
        return not len(self.rows) and not self.actions and not self.instruments

    def noting(self, *findings: Finding) -> "Update":
        """With these findings after its own."""
        return replace(self, findings=(*self.findings, *findings))


def number_or_none(value: float) -> float | None:
    """None for NaN, as JSON has none."""
    return None if value != value else float(value)


def _shown(value: float | None, spec: str) -> str:
    return "none" if value is None else format(value, spec)


def summarise(window: AffectedWindow, cells: Cells, held: Rows | None = None) -> Update:
    """The batch that turns the stored cells into these. `held` are its rows on closed days."""
    stored = window.stored
    written = changed(stored, cells)
    revised = unequal(cells["simple_return"], stored["simple_return"])
    revised &= ~np.isnan(stored["simple_return"])
    revised |= stored["traded"] & unequal(cells["close"], stored["close"])
    removed = written & is_one_of(cells, Quality.ABSENT)
    revised &= has_row(stored["quality"]) & ~removed
    bridged = written & is_one_of(cells, Quality.BRIDGED)
    window.report("halt", bridged, "Bridged a halt with zero returns: {}.")
    for kind, cause in CAUSES.items():
        chosen = written & is_one_of(cells, kind)
        advice = way_out(kind, int(chosen.sum()))
        window.report(kind.label, chosen, f"Quarantined: {{}}: {cause}. {advice}")
    report_unrecorded_splits(window, cells, written)
    _report_revised_actions(window)
    counts = Counts(
        new=int((written & ~has_row(stored["quality"])).sum()),
        revised=int(revised.sum()),
        bridged=int(bridged.sum()),
        quarantined=int((written & is_quarantined(cells["quality"])).sum()),
        released=int((is_quarantined(stored["quality"]) & is_usable(cells["quality"])).sum()),
        held_on_closed_days=int(is_one_of(held.cells, Quality.CLOSED_DAY).sum()) if held else 0,
        actions=len(window.new_actions),
        removed=int(removed.sum()),
    )
    rows = Rows.of(cells, written, window.symbols, window.sessions)
    return Update(
        rows.followed_by(held) if held else rows,
        tuple(window.new_actions),
        counts,
        _revisions(window, cells, revised),
        tuple(window.findings),
    )


def describe_action(action: CorporateAction) -> str:
    """As in "split 2:1 and dividend 0.5"."""
    parts = []
    if action.ratio != 1:
        parts.append(f"split {action.ratio.numerator}:{action.ratio.denominator}")
    if action.dividend:
        parts.append(f"dividend {action.dividend:f}")
    for symbol, shares in action.received:
        how = "spin-off of" if action.payout is None else "merger into"
        parts.append(f"{how} {symbol} {shares.numerator}:{shares.denominator}")
    if action.payout is not None and (action.payout or not action.received):
        parts.append(f"{'cash' if action.received else 'delisted at'} {action.payout:f}")
    if action.renamed_to:
        parts.append(f"renamed to {action.renamed_to}")
    return " and ".join(parts) or "nothing"


def _report_revised_actions(window: AffectedWindow) -> None:
    log = window.panel.action_log
    changes = [
        f"{a.symbol} {a.day} from {describe_action(log.on(a.symbol, a.day))} "
        f"to {describe_action(a)}"
        for a in window.new_actions
        if log.versions(a.symbol, a.day)
    ]
    if changes:
        window.findings.append(Finding("revised action", f"Revised {listed(changes)}."))


def _revisions(window: AffectedWindow, cells: Cells, revised: Mask) -> tuple[Revision, ...]:
    return tuple(
        Revision(
            window.symbols[column],
            window.sessions[row].item(),
            *(
                number_or_none(grid[name][row, column])
                for name in ("simple_return", "close")
                for grid in (window.stored, cells)
            ),
        )
        for row, column in np.argwhere(revised)[:_REVISIONS_LISTED]
    )
