"""The geometry of the dashboard's charts, in percent of the plot.

A drawn picture would shrink its labels on a phone, ignore dark mode, and need inline styles,
which the content security policy forbids. Here lines stretch and text keeps its size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count, starmap
from math import ceil, floor, log10
from typing import Literal

import numpy as np

from minvar.estimation.types import Vector
from minvar.marketdata.calendar import Days

Unit = Literal["amount", "percent", "ratio"]
Shape = Literal["line", "dashes", "area", "bars", "dots", "rings"]
Tick = tuple[float, str]

_MOST_TICKS = 5
_MOST_DOTS = 30
_DATE_STEPS = (
    *(("D", step, "{0.day} {0:%b}") for step in (1, 2, 4, 7, 14)),
    *(("M", step, "{0:%b %Y}") for step in (1, 2, 3, 6)),
    *(("Y", step, "{0:%Y}") for step in (1, 2, 5, 10, 100)),
)
_MARKS = {"bars": "M{0} 100V{1}", "dots": "M{0} {1}h0"}
_MAGNITUDES = ((1e9, "bn"), (1e6, "m"), (1e3, "k"))


@dataclass(frozen=True)
class Series:
    """A value for each day of a chart, and how to draw them."""

    name: str
    values: Vector
    """NaN leaves a gap."""
    shape: Shape = "line"
    ink: Literal["first", "second", "quiet"] = "first"
    band: tuple[Vector, Vector] | None = None
    """A low and a high value for each day, between which a line is shaded."""
    has_reading: bool = True
    """Whether the legend gives its latest value."""


@dataclass(frozen=True)
class Trace:
    """A series as SVG paths in a box of 100 by 100."""

    series: Series
    path: str
    shade: str
    dots: list[tuple[float, float]]
    latest: float
    points: int


@dataclass(frozen=True)
class Chart:
    """What the `plot` macro of parts.html draws. A tick is a position and its label."""

    traces: list[Trace]
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    unit: Unit


def draw(
    days: Days, series: Sequence[Series], unit: Unit, span: Days | None = None
) -> Chart | None:
    """None while there is no course to show. Only amounts have an axis that may leave out zero.

    The axis of time covers `span`, by default the `days`.
    """
    span = days if span is None else span
    known = [each for each in series if np.isfinite(each.values).any()]
    if not known or span[0] == span[-1]:
        return None
    values = np.concatenate([part for each in known for part in (each.values, *(each.band or ()))])
    values = values[np.isfinite(values)]
    levels = _levels(values.min() if unit == "amount" else min(0, values.min()), values.max())
    x = _across(days, span)
    traces = [_trace(each, x, levels) for each in known]
    y_ticks = list(zip(_down(levels, levels).tolist(), _labels(levels, unit), strict=True))
    return Chart(traces, _date_ticks(span), y_ticks, unit)


def _across(days: Days, span: Days) -> Vector:
    across: Vector = np.round(1 + 98 * ((days - span[0]) / (span[-1] - span[0])), 2)
    return across


def _down(values: Vector, levels: Vector) -> Vector:
    depth: Vector = np.round(100 * (levels[-1] - values) / (levels[-1] - levels[0]), 1)
    return depth


def _trace(series: Series, x: Vector, levels: Vector) -> Trace:
    y = _down(series.values, levels)
    known = np.isfinite(y)
    points = list(zip(x[known].tolist(), y[known].tolist(), strict=True))
    latest = float(series.values[known][-1])
    if series.shape == "rings":
        return Trace(series, "", "", points, latest, len(points))
    if mark := _MARKS.get(series.shape):
        return Trace(series, "".join(starmap(mark.format, points)), "", [], latest, len(points))
    moves = np.where(np.concatenate([[False], known[:-1]]), "L", "M")[known]
    path = "".join(f"{move}{a} {d}" for move, (a, d) in zip(moves, points, strict=True))
    shade = ""
    if series.shape == "area" and path.count("M") == 1:
        shade = f"{path}V100H{points[0][0]}Z"
    elif series.band:
        shade = _band(x, *(_down(side, levels) for side in series.band))
    dots = points if len(points) <= _MOST_DOTS else points[-1:]
    return Trace(series, path, shade, dots, latest, len(points))


def _band(x: Vector, low: Vector, high: Vector) -> str:
    """An outline for each run of days that have both sides."""
    known = np.flatnonzero(np.isfinite(low + high))
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if known.size else []
    outlines = (
        [*(f"{x[i]} {low[i]}" for i in run), *(f"{x[i]} {high[i]}" for i in run[::-1])]
        for run in runs
    )
    return "".join(f"M{'L'.join(outline)}Z" for outline in outlines)


def _levels(low: float, high: float) -> Vector:
    """Round numbers that enclose the values."""
    if high - low <= 1e-6 * abs(high):
        margin = abs(high) / 100 or 1
        low, high = low - margin if low else 0, high + margin
    # So that a rounding error, as in a ψ of 1.0000000002, adds no level.
    slack = (high - low) * 1e-6
    low, high = low + slack, high - slack
    start = floor(log10((high - low) / _MOST_TICKS))
    steps = (digit * 10.0**power for power in count(start) for digit in (1, 2, 5))
    step = next(step for step in steps if ceil(high / step) - floor(low / step) <= _MOST_TICKS)
    return np.arange(floor(low / step), ceil(high / step) + 1, dtype=float) * step


def _labels(levels: Vector, unit: Unit) -> list[str]:
    scale, suffix = (0.01, "%") if unit == "percent" else (1.0, "")
    step = levels[1] - levels[0]
    if unit == "amount":
        fitting = (m for m in _MAGNITUDES if np.abs(levels).max() >= m[0] and step >= m[0] / 200)
        scale, suffix = next(fitting, (scale, suffix))
    digits = max(0, -floor(log10(step / scale) + 1e-6))
    labels = (f"{level / scale:z,.{digits}f}{suffix}".replace("-", "−") for level in levels)
    return [
        text if level or unit != "amount" else "0"
        for level, text in zip(levels, labels, strict=True)
    ]


def _date_ticks(days: Days) -> list[Tick]:
    for unit, step, layout in _DATE_STEPS:
        first, last = days[[0, -1]].astype(f"datetime64[{unit}]")
        periods = np.arange(first, last + 1)
        ticks = periods[periods.astype(int) % step == 0].astype("datetime64[D]")
        ticks = ticks[ticks >= days[0]]
        if len(ticks) <= _MOST_TICKS:
            labels = [layout.format(tick) for tick in ticks.tolist()]
            if unit == "M" and len(ticks) > 3:
                # With their years they would overlap in a small chart.
                labels = [text[4:] if text.startswith("Jan") else text[:3] for text in labels]
            return list(zip(_across(ticks, days).tolist(), labels, strict=True))
    return []
