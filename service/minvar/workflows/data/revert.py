"""Undoing a batch of market data, as a new batch."""

from collections.abc import Mapping
from itertools import takewhile
from typing import Any

import numpy as np

from minvar.errors import ConflictError, NotFoundError
from minvar.formats import listed
from minvar.marketdata.cleaning import Reversal, plan_revert
from minvar.store.market import all_rows
from minvar.store.market_batches import (
    Origin,
    add_batch,
    list_batches,
    read_reverts,
    revert_fingerprint,
    undone_by,
)
from minvar.store.marks import clear_marks
from minvar.workflows.data.ingest_report import IngestReport
from minvar.workflows.service import Service

Batches = Mapping[int, Mapping[str, Any]]


def revert(service: Service, batch_id: int, reason: str = "") -> list[IngestReport]:
    """Undo a batch, and any others of the same file. Makes one batch for each calendar."""
    reason, reports = reason.strip() or "no reason given", []
    with service.database.write(service.actor) as transaction:
        connection = transaction.connection
        batches = {batch["id"]: batch for batch in list_batches(connection)}
        reverts = read_reverts(connection)
        before = undone_by(reverts)
        _check(batches, before, batch_id)
        group = _of_one_file(batches, batch_id)
        after = undone_by({**reverts, max(batches) + 1: group})
        reversal = Reversal(
            *all_rows(connection),
            toggled=frozenset(before.keys() ^ after.keys()),
            in_force=frozenset(batches.keys() - after.keys() - reverts.keys()),
        )
        panel = service.market.current(connection)
        calendars = _calendars(batches, reversal)
        by_calendar: dict[str, list[str]] = {}
        for symbol in reversal.symbols(panel.action_log):
            name = calendars.get(symbol) or panel.calendars.get(
                symbol, batches[batch_id]["calendar"]
            )
            by_calendar.setdefault(name, []).append(symbol)
        title = f"revert of batch {listed(group)}"
        for name, symbols in (by_calendar or {batches[batch_id]["calendar"]: []}).items():
            update = plan_revert(panel, service.calendar(name), symbols, reversal)
            origin = Origin(title, name, fingerprint=revert_fingerprint(group), reason=reason)
            stored = add_batch(transaction, origin, update.rows, update.actions)
            reports.append(IngestReport(title, name).with_update(update, stored))
            payload = reports[-1].event() | {"reverted": group, "reason": reason}
            transaction.record("data_reverted", payload)
        # A file that added nothing before may add something now.
        clear_marks(transaction, "seen:")
    return reports


def _check(batches: Batches, undone: Mapping[int, int], batch_id: int) -> None:
    if batch_id not in batches:
        raise NotFoundError(f"There is no batch {batch_id}. See `minvar data batches`.")
    if batch_id in undone:
        raise ConflictError(
            f"Batch {batch_id} was reverted already, by batch {undone[batch_id]}. To bring it "
            f"back, run `minvar data revert {undone[batch_id]}`."
        )


def _of_one_file(batches: Batches, batch_id: int) -> list[int]:
    """The run of batches with this one's fingerprint. Later on, `--again` may repeat it."""
    fingerprint, ids = batches[batch_id]["fingerprint"], list(batches)
    group = [batch_id]
    for side in (ids[: ids.index(batch_id)][::-1], ids[ids.index(batch_id) + 1 :]):
        group += takewhile(
            lambda other: fingerprint and batches[other]["fingerprint"] == fingerprint, side
        )
    return sorted(group)


def _calendars(batches: Batches, reversal: Reversal) -> dict[str, str]:
    """Each symbol's calendar, by the newest file that remains."""
    files = [batch_id for batch_id in reversal.in_force if batches[batch_id]["reason"] is None]
    newest = np.zeros(len(reversal.rows.symbols), np.int64)
    np.maximum.at(
        newest, reversal.rows.columns, reversal.batch_ids * np.isin(reversal.batch_ids, files)
    )
    pairs = zip(reversal.rows.symbols, newest.tolist(), strict=True)
    return {symbol: batches[batch_id]["calendar"] for symbol, batch_id in pairs if batch_id}
