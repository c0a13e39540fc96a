"""Storing what a file or a source adds to the market data."""

from collections.abc import Sequence
from dataclasses import astuple, replace
from datetime import datetime
from hashlib import sha256

import numpy as np
from sqlalchemy import Connection

from minvar.formats import to_json
from minvar.marketdata.calendar import Calendar, joint_name
from minvar.marketdata.cleaning import Counts, Finding, Update
from minvar.marketdata.loading import Part, plan_parts, split_by_calendar
from minvar.marketdata.panel import Panel
from minvar.marketdata.table import MarketTable
from minvar.store.market_batches import Origin, Progress, add_batch, has_fingerprint
from minvar.store.marks import get_mark, set_mark
from minvar.workflows.data.ingest_report import IngestReport
from minvar.workflows.service import Service

__all__ = ["IngestReport", "ingest"]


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
        return split_by_calendar(
            table, panel.calendars, calendar, settings.calendar, settings.closures
        )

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
    if dry_run:
        updates = plan_parts(panel, parts, now=now, again=again)
        return _report(table, parts, dry_run=True).with_update(_together(updates))
    with service.database.write(service.actor) as transaction:
        earlier, panel = panel, service.market.current(transaction.connection)
        if panel.calendars != earlier.calendars:
            parts = split(panel)
            fingerprint = _fingerprint(table, [part.calendar for part in parts], now)
        report = _report(table, parts)
        if not again and _was_seen(transaction.connection, fingerprint):
            return replace(report, seen_before=True)
        updates, stored = plan_parts(panel, parts, now=now, again=again), dict[int, str]()
        for part, update in zip(parts, updates, strict=True):
            if not update.is_empty():
                origin = Origin(table.source, part.calendar.name, table.digest, fingerprint)
                batch_id = add_batch(transaction, origin, update.rows, update.actions, progress)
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
    digest = sha256(to_json(settings).encode() + table.days.tobytes())
    for name, part in table.matrices.items():
        # Earlier versions did not read this column, and what they ingested must count as seen.
        if name != "capital_gains":
            digest.update(name.encode() + part.tobytes())
    return digest.hexdigest()
