"""What is stored, as rows for people to read."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np

from minvar.marketdata.cells import Quality, has_row, is_quarantined, is_usable
from minvar.marketdata.cleaning import number_or_none
from minvar.marketdata.listings import MarketView
from minvar.marketdata.panel import Panel

_DAY = timedelta(days=1)
_READ_AT_ONCE = 100


def coverage(panel: Panel) -> list[dict[str, Any]]:
    """One row per symbol. `missing` counts days within its history on which others have rows."""
    days = panel.stored_days()
    quality = panel.cells(panel.symbols, days, "quality")
    opened = has_row(quality).any(axis=1)
    quotes, delisted = panel.quotes(panel.symbols, date.max), panel.delistings(date.max)
    rows = []
    for symbol, its in zip(panel.symbols, quality[opened].T, strict=True):
        present = np.flatnonzero(has_row(its))
        span = days[opened][present[[0, -1]]].tolist() if len(present) else [None, None]
        inside = its[present[0] + 1 : present[-1] + 1] if len(present) else its[:0]
        quote = quotes.get(symbol)
        rows.append(
            {
                "symbol": symbol,
                "first_day": span[0],
                "last_day": span[1],
                "returns": int(is_usable(its).sum()),
                "missing": int((inside < Quality.GOOD.value).sum()),
                "bridged": int((its == Quality.BRIDGED.value).sum()),
                "quarantined": int(is_quarantined(its).sum()),
                "last_close": quote and quote.price,
                "traded": quote and quote.traded,
                "delisted": delisted[symbol].day if symbol in delisted else None,
            }
        )
    return rows


def quarantine(panel: MarketView, *, closed_days: bool = False) -> list[dict[str, Any]]:
    """Each value in quarantine and each held action, by day; or the values from `closed_days`."""
    days = panel.stored_days()
    quality = panel.cells(panel.symbols, days, "quality")
    chosen = quality == Quality.CLOSED_DAY.value if closed_days else is_quarantined(quality)
    rows = []
    columns = np.flatnonzero(chosen.any(axis=0))
    # One symbol takes as long to read as many, and all at once could take a gigabyte.
    groups = np.split(columns, range(_READ_AT_ONCE, len(columns), _READ_AT_ONCE))
    series = (s for g in groups for s in panel.cells([panel.symbols[c] for c in g], days).T)
    for column, cells in zip(columns, series, strict=True):
        priced = np.flatnonzero(has_row(cells["quality"]) & ~np.isnan(cells["close"]))
        for row in np.flatnonzero(chosen[:, column]):
            earlier = cells["close"][priced[priced < row][-1:]].tolist()
            rows.append(
                {
                    "symbol": panel.symbols[column],
                    "day": days[row].item(),
                    "cause": Quality(quality[row, column]).label,
                    "return": number_or_none(cells["simple_return"][row]),
                    "close": number_or_none(cells["close"][row]),
                    "previous_close": earlier[0] if earlier else None,
                }
            )
    for held in () if closed_days else panel.held():
        symbol, day = held.action.symbol, held.action.day
        close, previous = (panel.quotes([symbol], on).get(symbol) for on in (day, day - _DAY))
        rows.append(
            {
                "symbol": symbol,
                "day": day,
                "cause": held.cause.value,
                "return": None,
                "close": float(close.price) if close and close.day == day else None,
                "previous_close": float(previous.price) if previous else None,
            }
        )
    return sorted(rows, key=lambda row: (row["day"], row["symbol"]))


def return_rows(panel: Panel, symbols: Sequence[str]) -> Iterator[list[Any]]:
    """The day and each symbol's return, NaN unless usable, for days on which any was given."""
    days = panel.stored_days()
    quality = panel.cells(symbols, days, "quality")
    days = days[(quality >= Quality.GOOD.value).any(axis=1)]
    for day, values in zip(days.tolist(), panel.returns(symbols, days), strict=True):
        yield [day, *values.tolist()]
