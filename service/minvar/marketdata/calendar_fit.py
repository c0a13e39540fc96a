"""Whether a table's days fit the calendar."""

import numpy as np

from minvar.errors import DataError
from minvar.formats import counted, listed
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.cells import Mask
from minvar.marketdata.table import MarketTable

OTHER_CALENDAR = "Name its calendar with --calendar: an exchange's ISO code, weekdays or 24/7."
_WEEKLY = 4
_FEW_DAYS = 3


def check_days(table: MarketTable, calendar: Calendar, *, extends_history: bool) -> None:
    """Refuse a table that is not daily, or that plainly follows another calendar."""
    days = table.days[table.filled_rows]
    if len(days) < 2:
        return
    sessions = calendar.sessions(days[0].item(), days[-1].item())
    spacing = np.median(np.diff(np.searchsorted(sessions, days)))
    # Scattered prices can mend a stored series. Scattered returns may each span a month.
    if spacing >= _WEEKLY and (table.returns is not None or not extends_history):
        raise DataError(
            f"{table.source} is not daily: its rows are about {spacing:.0f} trading days apart. "
            "minvar works on daily data, so use the daily edition of this file. To correct "
            "scattered days, give each its own file."
        )
    odd = table.days[~np.isin(table.days, sessions) & _moving_rows(table)]
    missing = np.setdiff1d(sessions, days)
    foreign = min(len(odd), len(missing)) > max(_FEW_DAYS, len(sessions) / 100)
    if foreign or len(odd) > max(_FEW_DAYS, len(days) / 10):
        raise DataError(
            f"{table.source} does not follow the {calendar.name} calendar: it has moves on "
            f"{counted(len(odd), 'closed day')} ({listed(odd.tolist())}). {OTHER_CALENDAR}"
        )


def _moving_rows(table: MarketTable) -> Mask:
    """Rows that do more than carry the last prices over a holiday."""
    values = table.quoted[0]
    moves = values if table.returns is not None else np.diff(values, axis=0, prepend=np.nan)
    return np.asarray((np.abs(moves) > 0).any(axis=1))
