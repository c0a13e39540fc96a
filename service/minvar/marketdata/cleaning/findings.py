"""What cleaning has to tell the user."""

from dataclasses import dataclass, field
from datetime import date

from minvar.marketdata.cells import Rows
from minvar.trading.actions import CorporateAction


@dataclass(frozen=True)
class Finding:
    kind: str
    message: str


@dataclass(frozen=True)
class Revision:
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


@dataclass(frozen=True)
class Update:
    """The content of one batch."""

    rows: Rows
    actions: tuple[CorporateAction, ...] = ()
    counts: Counts = field(default_factory=Counts)
    revisions: tuple[Revision, ...] = ()
    """The first thousand."""
    findings: tuple[Finding, ...] = ()

    def is_empty(self) -> bool:
        return not len(self.rows) and not self.actions


def number_or_none(value: float) -> float | None:
    return None if value != value else float(value)


def _shown(value: float | None, spec: str) -> str:
    return "none" if value is None else format(value, spec)
