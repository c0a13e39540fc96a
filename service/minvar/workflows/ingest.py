"""Storing what a file or a polled source adds to the market data."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, field, replace
from datetime import date, datetime
from hashlib import sha256
from typing import Any, Self

import numpy as np
from sqlalchemy import Connection

from minvar.errors import MinvarError, NotFoundError
from minvar.formats import counted, listed, to_json
from minvar.marketdata.calendar import Calendar, joint_name
from minvar.marketdata.cells import Quality
from minvar.marketdata.cleaning import Counts, Finding, Revision, Update, with_withdrawals
from minvar.marketdata.facts import stated_calendars
from minvar.marketdata.held_actions import noting_held
from minvar.marketdata.loading import Part, plan_parts, split_by_calendar
from minvar.marketdata.panel import Panel
from minvar.marketdata.table import MarketTable
from minvar.progress import Progress
from minvar.store.events import get_mark, set_mark
from minvar.store.market_data import Origin, add_batch, has_fingerprint, list_batches
from minvar.workflows.service import Service

_REVISIONS_SHOWN = 10
_LARGE_BATCH = 100_000
_CONTENT = {
    "prices": "adjusted or unlabelled prices",
    "closes": "traded closes",
    "announced": "announced actions",
}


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
            (*table.matrices, *(name for name in table.dated_actions if name != "withdrawn")),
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
        if not self.rows and not self.counts.actions and not self.counts.instruments:
            return (
                f"changed no value, as batch {self.batch_id}." if self.batch_id else "nothing new."
            )
        counts = asdict(self.counts)
        actions, instruments = counts.pop("actions"), counts.pop("instruments")
        if counts["new"] == self.rows:
            del counts["new"]
        parts = [f"{n:,} {name.replace('_', ' ')}" for name, n in counts.items() if n]
        stored = []
        if self.rows:
            stored.append(counted(self.rows, "value") + (f" ({', '.join(parts)})" if parts else ""))
        if actions:
            stored.append(counted(actions, "corporate action"))
        if instruments:
            stored.append(f"facts about {counted(instruments, 'instrument')}")
        if self.dry_run:
            return f"would store {' and '.join(stored)}. Nothing was stored."
        return f"stored {' and '.join(stored)} as batch {self.batch_id}."


@dataclass(frozen=True)
class SourceOutcome:
    """One poll of a source: its report, or why it failed."""

    name: str
    report: IngestReport | None = None
    error: str | None = None


def ingest(
    service: Service,
    table: MarketTable,
    *,
    calendar: str | None = None,
    dry_run: bool = False,
    again: bool = False,
    progress: Progress | None = None,
) -> IngestReport:
    """Store all that is new, in one batch for each calendar, or nothing.

    Without `calendar`, a symbol goes by the one it is stored by, and a new one by its dates.
    A table seen before is skipped unless `again`, so that an old file never undoes a correction.
    """
    settings, now = service.settings, service.clock()

    def split(panel: Panel) -> list[Part]:
        facts = [*(given for _, given in panel.instrument_log), *table.instruments]
        known = {**panel.calendars, **stated_calendars(facts)}
        return split_by_calendar(table, known, calendar, settings.calendar, settings.closures)

    with service.database.read() as connection:
        # Earlier versions took every table without a named calendar by the setting.
        usual = service.calendar(calendar)
        if not again and _was_seen(connection, _fingerprint(table, [usual], now)):
            return replace(IngestReport.of(table, usual.name, dry_run=dry_run), seen_before=True)
        # Also spares other writers the wait for a cold cache and for a search of calendars.
        panel = service.market.current(connection)
        parts = split(panel)
        fingerprint = _fingerprint(table, [part.calendar for part in parts], now)
        if not again and _was_seen(connection, fingerprint):
            return replace(_report(table, parts, dry_run=dry_run), seen_before=True)
        if not again and table.instruments and len(table.days):
            # Its values may have been ingested without the facts, and corrected since.
            values = replace(table, instruments=())
            calendars = [usual], [part.calendar for part in parts]
            if any(_was_seen(connection, _fingerprint(values, one, now)) for one in calendars):
                parts = [replace(part, facts_only=True) for part in parts]
    if dry_run:
        updates = noting_held(panel, plan_parts(panel, parts, now=now, again=again))
        return _report(table, parts, dry_run=True).with_update(_together(updates))
    large = len(table.days) * len(table.symbols) >= _LARGE_BATCH
    with service.database.write(service.actor, large_batch=large) as transaction:
        earlier, panel = panel, service.market.current(transaction.connection)
        if panel.calendars != earlier.calendars:
            parts = split(panel)
            fingerprint = _fingerprint(table, [part.calendar for part in parts], now)
        report = _report(table, parts)
        if not again and _was_seen(transaction.connection, fingerprint):
            return replace(report, seen_before=True)
        updates = noting_held(panel, plan_parts(panel, parts, now=now, again=again))
        stored = dict[int, str]()
        for part, update in zip(parts, updates, strict=True):
            if not update.is_empty():
                origin = Origin(table.source, part.calendar.name, table.digest, fingerprint)
                batch_id = add_batch(
                    transaction, origin, update.rows, update.actions, progress, update.instruments
                )
                event = _report(part.table, [part]).with_update(update, batch_id).event()
                transaction.record("data_ingested", event | {"digest": table.digest})
                stored[batch_id] = part.calendar.name
        if not stored:
            set_mark(transaction, f"seen:{fingerprint}", True)
    report = report.with_update(_together(updates), max(stored, default=None))
    if len(stored) > 1:
        batches = ", ".join(f"{batch} ({name})" for batch, name in stored.items())
        finding = Finding("calendar", f"Each calendar has its own batch: {batches}.")
        report = replace(report, findings=(finding, *report.findings))
    return report


def poll_sources(service: Service, names: Sequence[str] = ()) -> list[SourceOutcome]:
    """Fetch and ingest the named sources, or all. One that fails does not stop the rest.

    The mark `source:NAME` then holds `at`, `error`, `last_success`, the `symbols` that came
    and those that were `asked` for.
    """
    configured = service.settings.sources
    if unknown := [name for name in names if name not in configured]:
        raise NotFoundError(
            f"No source is named {unknown[0]!r}. Configured: {', '.join(configured) or 'none'}."
        )
    return [_poll(service, name) for name in names or configured]


def _report(table: MarketTable, parts: Sequence[Part], *, dry_run: bool = False) -> IngestReport:
    name = joint_name(part.calendar.name for part in parts)
    # A part has its rows on the exchange's days, which the table may not.
    days = np.unique(np.concatenate([part.table.days for part in parts]))
    return IngestReport.of(replace(table, days=days), name, dry_run=dry_run)


def _together(updates: Sequence[Update]) -> Update:
    """Several batches as one, for the report."""
    whole, *others = updates
    for update in others:
        whole = Update(
            whole.rows.followed_by(update.rows),
            whole.actions + update.actions,
            Counts(*map(sum, zip(astuple(whole.counts), astuple(update.counts), strict=True))),
            whole.revisions + update.revisions,
            tuple(dict.fromkeys(whole.findings + update.findings)),
            whole.instruments + update.instruments,
        )
    return whole


def _was_seen(connection: Connection, fingerprint: str) -> bool:
    return has_fingerprint(connection, fingerprint) or bool(
        get_mark(connection, f"seen:{fingerprint}")
    )


def _fingerprint(table: MarketTable, calendars: Sequence[Calendar], now: datetime) -> str:
    """Covers the bytes, all that options made of them, and how many rows could be taken."""
    settings: list[object] = [table.digest]
    for calendar in calendars:
        upcoming = calendar.after(calendar.last_closed(now))
        taken = int((table.days < np.datetime64(upcoming)).sum())
        closures = np.array(calendar.closures, "datetime64[D]")
        if len(table.days):
            closures = closures[(closures >= table.days[0] - 7) & (closures <= table.days[-1])]
        settings += [calendar.name, closures.tolist(), table.symbols, taken]
    if table.declared_adjusted:
        settings.append("adjusted")
    if table.instruments:
        settings.append([(given.symbol, given.facts) for given in table.instruments])
    if table.dated_actions:
        settings.append(repr(table.dated_actions))
    digest = sha256(to_json(settings).encode() + table.days.tobytes())
    for name, part in table.matrices.items():
        # Earlier versions did not read this column, and what they ingested must count as seen.
        if name != "capital_gains":
            digest.update(name.encode() + part.tobytes())
    return digest.hexdigest()


def _poll(service: Service, name: str) -> SourceOutcome:
    with service.database.read() as connection:
        mark: dict[str, Any] = get_mark(connection, f"source:{name}") or {}
        panel = service.market.current(connection)
        batches = list_batches(connection)
    mark = {"last_success": None, "symbols": [], "asked": []} | mark | {"at": service.clock()}
    try:
        table, asked = _fetch_news(service, name, panel, mark)
        polls = {b["id"]: b["created_at"].date() for b in batches if b["source"] == table.source}
        table = with_withdrawals(table, panel.action_log, polls)
        outcome = SourceOutcome(name, ingest(service, table))
        mark |= {"last_success": mark["at"], "symbols": table.symbols, "asked": sorted(asked)}
    except MinvarError as error:
        outcome = SourceOutcome(name, error=str(error))
    except Exception as error:  # noqa: BLE001
        # A driver's own text may hold a secret, so only its type is kept.
        outcome = SourceOutcome(name, error=f"Source {name} failed with {type(error).__name__}.")
    with service.database.write(service.actor) as transaction:
        set_mark(transaction, f"source:{name}", mark | {"error": outcome.error})
    return outcome


def _fetch_news(
    service: Service, name: str, panel: Panel, mark: Mapping[str, Any]
) -> tuple[MarketTable, frozenset[str]]:
    """The source's table, and the symbols that it was asked for.

    It is asked again if the reply names a successor, or has a symbol that needs earlier days.
    """
    from minvar.marketdata.sources import Watchlist, fetch  # Files need no HTTP client.

    source = service.settings.sources[name]
    credentials = service.settings.credentials_for(source.type)
    watchlist = Watchlist(panel, source.symbols, mark["symbols"], service.clock().date())
    since = watchlist.resume_day(mark["asked"])
    while True:
        table = fetch(
            name,
            source.model_copy(update={"symbols": sorted(watchlist.symbols)}),
            since=since,
            credentials=credentials,
            clock=service.clock,
            optional=watchlist.optional,
            known_units=watchlist.known_units,
        )
        asked, watchlist = watchlist.symbols, watchlist.knowing(table)
        needed = since and watchlist.first_day_needed(table, since)
        if watchlist.symbols <= asked and needed == since:
            return table, asked
        since = needed if watchlist.symbols <= asked else None
