"""What the sources of daily bars share: finished days only, and no symbol lost in silence."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np

from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.readers.cells import quoted_list
from minvar.marketdata.sources.job import Job
from minvar.marketdata.table import MarketTable

# Free feeds run this far behind, and a bar from an open market is not a close.
DELAY = timedelta(minutes=16)


def last_finished_day(job: Job, usual: str = "XNYS") -> date:
    """On the source's `calendar` option, or else on the `usual` exchange."""
    return get_calendar(job.settings.options.get("calendar", usual)).last_closed(job.now - DELAY)


def _absent_symbols(job: Job, table: MarketTable) -> list[str]:
    _, columns = np.nonzero(table.matrices["closes"] > 0)
    present = {table.symbols[column] for column in np.unique(columns)}
    return [symbol for symbol in job.symbols if symbol not in present]


def described(job: Job, table: MarketTable, vendor: str, content: str) -> MarketTable:
    notes = [f"{vendor}'s daily bars: {content}"]
    if absent := _absent_symbols(job, table):
        notes.append(f"no prices came for {quoted_list(absent)}")
    return replace(table, source=f"{job.label} ({vendor})", understood=tuple(notes))
