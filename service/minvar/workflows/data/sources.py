"""Polling the configured sources for new market data."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

from minvar.errors import MinvarError, NotFoundError
from minvar.marketdata.panel import Panel
from minvar.marketdata.sources import fetch
from minvar.marketdata.table import MarketTable
from minvar.store.marks import get_mark, set_mark
from minvar.workflows.data.ingest import IngestReport, ingest
from minvar.workflows.service import Service

# Enough to reach back over a halt, and to see corrections of the last few days.
_OVERLAP = timedelta(days=10)


@dataclass(frozen=True)
class SourceOutcome:
    name: str
    report: IngestReport | None = None
    error: str | None = None


def poll_sources(service: Service, names: Sequence[str] = ()) -> list[SourceOutcome]:
    """Fetch and ingest the named sources, or all. One that fails does not stop the rest.

    The mark `source:NAME` then holds `at`, `error`, `last_success` and the source's `symbols`.
    """
    configured = service.settings.sources
    if unknown := [name for name in names if name not in configured]:
        raise NotFoundError(
            f"No source is named {unknown[0]!r}. Configured: {', '.join(configured) or 'none'}."
        )
    return [_poll(service, name) for name in names or configured]


def _poll(service: Service, name: str) -> SourceOutcome:
    with service.database.read() as connection:
        mark: dict[str, Any] = get_mark(connection, f"source:{name}") or {}
        panel = service.market.current(connection)
    mark = {"last_success": None, "symbols": []} | mark | {"at": service.clock()}
    try:
        table = _fetch_news(service, name, panel, mark["symbols"])
        outcome = SourceOutcome(name, ingest(service, table))
        mark |= {"last_success": mark["at"], "symbols": table.symbols}
    except MinvarError as error:
        outcome = SourceOutcome(name, error=str(error))
    except Exception as error:  # noqa: BLE001
        # A driver's own text may hold a secret, so only its type is kept.
        outcome = SourceOutcome(name, error=f"Source {name} failed with {type(error).__name__}.")
    with service.database.write(service.actor) as transaction:
        set_mark(transaction, f"source:{name}", mark | {"error": outcome.error})
    return outcome


def _fetch_news(service: Service, name: str, panel: Panel, seen: Sequence[str]) -> MarketTable:
    source = service.settings.sources[name]
    credentials = service.settings.credentials_for(source.type)
    symbols = {symbol.strip().upper() for symbol in source.symbols} or set(seen)
    since = _resume_day(panel, symbols)
    table = fetch(name, source, since=since, credentials=credentials, clock=service.clock)
    if since and not set(table.symbols) <= {*panel.symbols, *seen}:
        # A symbol that the source has gained needs its whole history.
        table = fetch(name, source, since=None, credentials=credentials, clock=service.clock)
    return table


def _resume_day(panel: Panel, symbols: set[str]) -> date | None:
    """Shortly before the oldest last day of the symbols; None if one has no data yet."""
    listed = symbols - panel.delistings(date.max).keys()
    lasts = [panel.newest_day([symbol], date.max) for symbol in listed]
    known = [day for day in lasts if day]
    return min(known) - _OVERLAP if known and len(known) == len(lasts) else None
