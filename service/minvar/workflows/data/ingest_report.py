"""What an ingest understood, found and stored."""

from dataclasses import asdict, dataclass, field, replace
from datetime import date
from typing import Any, Self

from minvar.formats import counted, listed
from minvar.marketdata.cells import Quality
from minvar.marketdata.cleaning import Counts, Finding, Revision, Update
from minvar.marketdata.table import MarketTable

_REVISIONS_SHOWN = 10
_CONTENT = {"prices": "adjusted or unlabelled prices", "closes": "traded closes"}


@dataclass(frozen=True)
class IngestReport:
    """The outcome of a file, a download or a ruling."""

    source: str
    calendar: str
    symbols: tuple[str, ...] = ()
    first_day: date | None = None
    last_day: date | None = None
    days: int = 0
    content: tuple[str, ...] = ()
    understood: tuple[str, ...] = ()
    dry_run: bool = False
    seen_before: bool = False
    """The same bytes were ingested with the same options, so nothing was compared."""
    batch_id: int | None = None
    """None when nothing was stored."""
    rows: int = 0
    counts: Counts = field(default_factory=Counts)
    revisions: tuple[Revision, ...] = ()
    findings: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, table: MarketTable, calendar: str, *, dry_run: bool) -> Self:
        days = table.days.tolist()
        return cls(
            table.source,
            calendar,
            table.symbols,
            min(days, default=None),
            max(days, default=None),
            len(days),
            tuple(table.matrices),
            table.understood,
            dry_run,
        )

    def with_update(self, update: Update, batch_id: int | None = None) -> Self:
        return replace(
            self,
            batch_id=batch_id,
            rows=len(update.rows),
            counts=update.counts,
            revisions=update.revisions,
            findings=update.findings,
        )

    def event(self) -> dict[str, Any]:
        """The payload of the batch's event."""
        return {
            "batch_id": self.batch_id,
            "source": self.source,
            "first_day": self.first_day,
            "last_day": self.last_day,
            **asdict(self.counts),
            "findings": [finding.message for finding in self.findings],
        }

    def lines(self) -> list[str]:
        lines = [f"{self.source}: {self._outcome()}"]
        if self.days and (self.dry_run or self.batch_id):
            content = ", ".join(_CONTENT.get(name, name) for name in self.content)
            lines.append(
                f"  Read {content} of {counted(len(self.symbols), 'symbol')} "
                f"({listed(self.symbols)}) on {counted(self.days, 'day')}, "
                f"{self.first_day} to {self.last_day}, calendar {self.calendar}."
            )
        if self.dry_run:
            lines += [f"  Understood: {phrase}" for phrase in self.understood]
        lines += [f"  Revised {revision}" for revision in self.revisions[:_REVISIONS_SHOWN]]
        if self.counts.revised > _REVISIONS_SHOWN:
            lines.append(f"  ... and {self.counts.revised - _REVISIONS_SHOWN:,} more revisions.")
        lines += [f"  {finding.message}" for finding in self.findings]
        other_unit = any(finding.kind == Quality.OTHER_UNIT.label for finding in self.findings)
        if self.days and self.batch_id and (other_unit or self.counts.revised > _REVISIONS_SHOWN):
            lines.append(f"  If this was the wrong file, run `minvar data revert {self.batch_id}`.")
        return lines

    def _outcome(self) -> str:
        if self.seen_before:
            return "ingested before, so nothing new. Use --again to compare it with the store."
        if not self.rows and not self.counts.actions:
            return (
                f"changed no value, as batch {self.batch_id}." if self.batch_id else "nothing new."
            )
        counts = asdict(self.counts)
        actions = counts.pop("actions")
        if counts["new"] == self.rows:
            del counts["new"]
        parts = [f"{n:,} {name.replace('_', ' ')}" for name, n in counts.items() if n]
        stored = []
        if self.rows:
            stored.append(counted(self.rows, "value") + (f" ({', '.join(parts)})" if parts else ""))
        if actions:
            stored.append(counted(actions, "corporate action"))
        if self.dry_run:
            return f"would store {' and '.join(stored)}. Nothing was stored."
        return f"stored {' and '.join(stored)} as batch {self.batch_id}."
