"""What the charts of a portfolio's page show. `plots` lays them out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sqlalchemy import Connection

from minvar.estimation.types import Vector
from minvar.marketdata.calendar import Days
from minvar.store.decisions import get_decision
from minvar.store.value_traded import with_value_traded
from minvar.trading.states import ADOPTED
from minvar.web.plots import Chart, Series, draw
from minvar.workflows.track_record import Performance

LOOKS = 126
"""How many closes the chart of the gain covers."""

_Rows = Sequence[Mapping[str, Any]]


def charts_of(
    connection: Connection, past: Performance, decisions: _Rows, quiet_days: _Rows
) -> dict[str, Chart | None]:
    """`decisions` are all the portfolio's summaries, and `quiet_days` its newest LOOKS."""
    adopted = [row for row in decisions if row["status"] in ADOPTED]
    steps = [row for row in adopted if row["psi"] is not None]
    realised = Series("Realised", past.rolling_volatility)
    forecast = Series("Forecast", past.forecasts, ink="second", band=past.band)
    return {
        "value": draw(past.days, [Series("Value", past.values, "area")], "amount"),
        "risk": draw(past.days, [realised, forecast], "percent"),
        # The first rebalance buys the whole portfolio, and would dwarf the others.
        "trading": _trading(connection, adopted[1:], past),
        "gain": _gain(connection, decisions, quiet_days),
        "psi": draw(_days(steps), [Series("ψ", _column(steps, "psi"))], "ratio"),
        "loss": draw(_days(steps), [Series("r̂", _column(steps, "relative_loss"))], "ratio"),
    }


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
        Series("Threshold", _column(rows, "threshold"), ink="quiet"),
        Series("Traded", _column(rows, "traded"), "dots", "second", has_reading=False),
    ]
    return draw(_days(rows), series, "percent")


def _days(rows: _Rows) -> Days:
    return np.array([row["day"] for row in rows], "datetime64[D]")


def _column(rows: _Rows, name: str) -> Vector:
    """NaN stands for None."""
    return np.array([row[name] for row in rows], float)
