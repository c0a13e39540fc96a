"""Storing what a file or a source adds to the market data."""

from dataclasses import replace
from datetime import date
from hashlib import sha256

import numpy as np
from sqlalchemy import Connection

from minvar.formats import to_json
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.cleaning import plan_table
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
    """Store all that is new in one batch, or nothing.

    A table seen before is skipped unless `again`, so that an old file never undoes a correction.
    """
    market = service.calendar(calendar)
    last_closed = market.last_closed(service.clock())
    fingerprint = _fingerprint(table, market, last_closed)
    report = IngestReport.of(table, market.name, dry_run=dry_run)
    with service.database.read() as connection:
        if not again and _was_seen(connection, fingerprint):
            return replace(report, seen_before=True)
        # Also spares other writers the wait for a cold cache.
        panel = service.market.current(connection)
    if dry_run:
        return report.with_update(
            plan_table(panel, table, market, last_closed=last_closed, again=again)
        )
    with service.database.write(service.actor) as transaction:
        if not again and _was_seen(transaction.connection, fingerprint):
            return replace(report, seen_before=True)
        panel = service.market.current(transaction.connection)
        update = plan_table(panel, table, market, last_closed=last_closed, again=again)
        if update.is_empty():
            set_mark(transaction, f"seen:{fingerprint}", True)
            return report.with_update(update)
        origin = Origin(table.source, market.name, table.digest, fingerprint)
        batch_id = add_batch(transaction, origin, update.rows, update.actions, progress)
        report = report.with_update(update, batch_id)
        transaction.record("data_ingested", report.event() | {"digest": table.digest})
    return report


def _was_seen(connection: Connection, fingerprint: str) -> bool:
    return has_fingerprint(connection, fingerprint) or bool(
        get_mark(connection, f"seen:{fingerprint}")
    )


def _fingerprint(table: MarketTable, calendar: Calendar, last_closed: date) -> str:
    """Covers the bytes, all that options made of them, and how many rows could be taken."""
    taken = int((table.days < np.datetime64(calendar.after(last_closed))).sum())
    closures = np.array(calendar.closures, "datetime64[D]")
    if len(table.days):
        closures = closures[(closures >= table.days[0] - 7) & (closures <= table.days[-1])]
    settings = [table.digest, calendar.name, closures.tolist(), table.symbols, taken]
    if table.declared_adjusted:
        settings.append("adjusted")
    digest = sha256(to_json(settings).encode() + table.days.tobytes())
    for name, part in table.matrices.items():
        digest.update(name.encode() + part.tobytes())
    return digest.hexdigest()
