"""From tables to a panel, each symbol by its own calendar."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from minvar.marketdata.action_log import ActionVersion
from minvar.marketdata.calendar import Calendar, get_calendar
from minvar.marketdata.cleaning import Update, plan_table
from minvar.marketdata.panel import Panel
from minvar.marketdata.table import MarketTable

_NOTED = ("halt", "closed day")


@dataclass(frozen=True)
class Loaded:
    panel: Panel
    calendar: Calendar
    """Open on every day on which any of the symbols trades."""
    notes: tuple[str, ...]


def load_files(
    tables: Sequence[MarketTable],
    calendar: str | None = None,
    default: str = "XNYS",
    closures: tuple[date, ...] = (),
) -> Loaded:
    """What the store would hold, had the tables been ingested in this order."""
    market, panel, notes = get_calendar(calendar or default, closures), Panel(), list[str]()
    for table in tables:
        update = plan_table(panel, table, market)
        panel = with_update(panel, update).with_calendars(dict.fromkeys(table.symbols, market.name))
        notes += [finding.message for finding in update.findings if finding.kind in _NOTED]
    return Loaded(panel, market, tuple(notes))


def with_update(panel: Panel, update: Update) -> Panel:
    """As if the update had been stored as the next batch."""
    batch = panel.batch_id + 1
    panel = panel.with_rows(update.rows, np.full(len(update.rows), batch))
    return panel.with_actions(batch, [ActionVersion(batch, action) for action in update.actions])
