"""Invented prices of symbols that trade on different days."""

from datetime import date

import numpy as np
import pandas as pd

from minvar.marketdata.calendar import get_calendar
from tests.marketdata.tables import table


def days_of(name, first="2021-06-01", last="2024-06-21"):
    return get_calendar(name).sessions(date.fromisoformat(first), date.fromisoformat(last))


def traded_on(days_by_symbol, *, carried=False):
    """Random closes on each symbol's days. With `carried`, the last stands in on the others'."""
    random = np.random.default_rng(3)
    series = {
        symbol: pd.Series(100 * np.cumprod(1 + random.normal(0, 0.01, len(days))), days)
        for symbol, days in days_by_symbol.items()
    }
    frame = pd.DataFrame(series).sort_index()
    frame = frame.ffill() if carried else frame
    return table(days=frame.index.to_numpy(), closes=frame.to_dict("list"))
