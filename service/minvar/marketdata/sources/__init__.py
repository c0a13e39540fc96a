"""Places that the daemon polls for market data. Each module has `fetch(job)` and `OPTIONS`."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from datetime import date

import numpy as np

from minvar.clock import Clock
from minvar.errors import DataError, SettingsError
from minvar.marketdata.sources import alpaca, sql, web, yahoo
from minvar.marketdata.sources.polling import COMMON_OPTIONS, Job, without_secrets
from minvar.marketdata.table import MarketTable
from minvar.settings import SourceSettings

__all__ = ["fetch"]

_TYPES = {"http": web, "sql": sql, "yahoo": yahoo, "alpaca": alpaca}


def fetch(
    name: str,
    source: SourceSettings,
    *,
    since: date | None,
    credentials: Mapping[str, str],
    clock: Clock,
) -> MarketTable:
    """The source's data from `since` on; without that, from its `start` or its first day."""
    first = max(filter(None, (since, source.start)), default=None)
    job = Job(name, source, first, clock(), credentials)
    try:
        table = _fetch(job)
    except (DataError, SettingsError) as error:
        raise DataError(without_secrets(str(error), job)) from None
    return replace(table, digest=_digest(table))


def _fetch(job: Job) -> MarketTable:
    module = _TYPES[job.settings.type]
    known = (*COMMON_OPTIONS, *module.OPTIONS)
    if unknown := sorted(job.settings.options.keys() - known):
        raise SettingsError(
            f"Source {job.name} has unknown options: {', '.join(unknown)}. "
            f"Known: {', '.join(known)}."
        )
    table: MarketTable = job.within_total_time(module.fetch).between(job.since, None)
    if all(np.isnan(matrix).all() for matrix in table.matrices.values()):
        span = f" from {job.since} on" if job.since else ""
        raise DataError(f"{job.label} has no values{span}. Check that it is being kept up to date.")
    return table


def _digest(table: MarketTable) -> str:
    """Of the values, so that neither row order nor a time stamp in the reply changes it."""
    disputes = [(item.symbol, item.day, item.field, item.values) for item in table.conflicts]
    digest = hashlib.sha256(repr((table.symbols, list(table.matrices), disputes)).encode())
    digest.update(table.days.astype("<i8").tobytes())
    for matrix in table.matrices.values():
        digest.update(np.where(np.isnan(matrix), np.nan, matrix).astype("<f8").tobytes())
    return digest.hexdigest()
