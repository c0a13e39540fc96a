"""What the charts of a portfolio and of an instrument show. `plots` lays them out."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
from sqlalchemy import Connection

from minvar.estimation.types import Vector
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import Cells, Quality
from minvar.marketdata.listings import MarketView
from minvar.store.decisions import get_decision
from minvar.store.value_traded import with_value_traded
from minvar.trading.states import ADOPTED
from minvar.web.plots import Chart, Series, Shape, draw
from minvar.workflows.track_record import Performance

LOOKS = 126
"""How many closes the chart of the gain covers."""

_ABSURD = 1e15
_MOST_RINGS = 12
_YEAR = timedelta(days=365)

_Rows = Sequence[Mapping[str, Any]]


def charts_of(
    connection: Connection, past: Performance, decisions: _Rows, quiet_days: _Rows
) -> dict[str, Chart | None]:
    """`decisions` are all the portfolio's summaries, and `quiet_days` its newest LOOKS."""
    adopted = [row for row in decisions if row["status"] in ADOPTED]
    steps = [row for row in adopted if row["psi"] is not None]
    realised = Series("Realised", past.rolling_volatility)
    forecast = Series("Forecast", past.forecasts, "dashes", ink="second", band=past.band)
    return {
        "value": draw(past.days, [Series("Value", past.values, "area")], "amount"),
        "risk": draw(past.days, [realised, forecast], "percent"),
        # The first rebalance buys the whole portfolio, and would dwarf the others.
        "trading": _trading(connection, adopted[1:], past),
        "gain": _gain(connection, decisions, quiet_days),
        "psi": draw(_days(steps), [Series("ψ", _column(steps, "psi"))], "ratio"),
        "loss": draw(_days(steps), [Series("r̂", _column(steps, "relative_loss"))], "ratio"),
    }


def price_chart(
    panel: MarketView, symbol: str, day: date, doubted: Sequence[date], reach: int = 20
) -> Chart | None:
    """Closes as stored, or returns where there are none, with the `doubted` days marked.

    It has `day`, the doubted days within a year of it, and `reach` more rows on either side.
    """
    near = [day, *(one for one in doubted if abs(one - day) <= _YEAR)]
    days, cells = rows_around(panel, symbol, min(near), max(near), reach)
    priced = np.isfinite(cells["close"]).any()
    values = cells["close" if priced else "simple_return"]
    values = np.where(np.abs(values) < _ABSURD, values, np.nan)
    marked = np.where(np.isin(days, np.array(doubted, "datetime64[D]")), values, np.nan)
    marks: Shape = "rings" if len(doubted) <= _MOST_RINGS else "dots"
    series = [
        Series("Close" if priced else "Return", values, has_reading=False),
        Series("In doubt", marked, marks, "second", has_reading=False),
    ]
    return draw(days, series, "amount" if priced else "percent")


def rows_around(
    panel: MarketView, symbol: str, first: date, last: date, reach: int
) -> tuple[Days, Cells]:
    """The symbol's stored rows from `first` to `last`, and `reach` more on either side."""
    days = panel.stored_days()
    cells = panel.cells([symbol], days)[:, 0]
    stored = cells["quality"] != Quality.ABSENT.value
    days, cells = days[stored], cells[stored]
    start, stop = np.searchsorted(days, np.array([first, last], "datetime64[D]")).tolist()
    near = slice(max(0, start - reach), stop + reach + 1)
    return days[near], cells[near]


def _trading(connection: Connection, decisions: _Rows, past: Performance) -> Chart | None:
    """Over the days of `past`, which bounds the number of fills to be summed."""
    first = past.days[0].item()
    rows = with_value_traded(connection, [row for row in decisions if row["day"] >= first])
    traded = Series("Value traded", _column(rows, "value_traded"), "bars")
    turnover = Series("Turnover", _column(rows, "turnover"), "dots", "second")
    return draw(_days(rows), [traded, turnover], "percent", past.days)


def _gain(connection: Connection, decisions: _Rows, quiet_days: _Rows) -> Chart | None:
    """At each of the last closes that `--every auto` looked at."""
    if not quiet_days:
        return None
    looks = {row["day"]: {**row, "traded": None} for row in quiet_days}
    for row in (row for row in decisions[-LOOKS:] if row["day"] >= quiet_days[0]["day"]):
        if verdict := get_decision(connection, row["id"]).verdict:
            traded = max(0.0, verdict.gain) if row["status"] in ADOPTED else None
            looks[row["day"]] = {**vars(verdict), "day": row["day"], "traded": traded}
    rows = [looks[day] for day in sorted(looks)[-LOOKS:]]
    series = [
        Series("Gain", np.maximum(0, _column(rows, "gain"))),
        Series("Threshold", _column(rows, "threshold"), "dashes", "quiet"),
        Series("Traded", _column(rows, "traded"), "dots", "second", has_reading=False),
    ]
    return draw(_days(rows), series, "percent")


def _days(rows: _Rows) -> Days:
    return np.array([row["day"] for row in rows], "datetime64[D]")


def _column(rows: _Rows, name: str) -> Vector:
    """NaN stands for None."""
    return np.array([row[name] for row in rows], float)
