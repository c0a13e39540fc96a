"""A backtest as one HTML page that needs no network and runs no script."""

from collections.abc import Callable, Sequence
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from minvar import __version__
from minvar.estimation.spec import Constraints
from minvar.estimation.types import Vector
from minvar.research.backtesting import Backtest, Outcome
from minvar.research.charts import HALF, STRATEGY_COLOURS, WIDE, Line, line_chart, strategy_line
from minvar.research.measures import target_turnover
from minvar.research.performance import drawdown_of, wealth_of
from minvar.research.weight_charts import weights_chart
from minvar.trading.mandate import METHOD_REVISION

_VOLATILITY_DAYS = 63


class _Chart(NamedTuple):
    title: str
    caption: str
    values: Callable[[Outcome], Vector]
    skipped: int = 0
    """How many days or rebalances at the start have no value."""
    daily: bool = False
    percent: bool = False
    log: bool = False
    wide: bool = False


def _rolling_volatility(outcome: Outcome) -> Vector:
    daily = outcome.performance.gross
    if len(daily) < _VOLATILITY_DAYS:
        return np.empty(0)
    spread: Vector = sliding_window_view(daily, _VOLATILITY_DAYS).std(axis=1, ddof=1)
    return spread * sqrt(outcome.costs.days_per_year)


def _diagnostic(name: str) -> Callable[[Outcome], Vector]:
    return lambda one: np.array([getattr(made, name) for made in one.walk.diagnostics], dtype=float)


_CHARTS = (
    _Chart(
        "Wealth",
        "The growth of 1, with shares held between rebalances, net of costs. Log scale.",
        lambda one: wealth_of(one.performance.net),
        daily=True,
        log=True,
        wide=True,
    ),
    _Chart(
        "Drawdown",
        "The fall of net wealth from its highest point so far.",
        lambda one: drawdown_of(one.performance.net),
        daily=True,
        percent=True,
    ),
    _Chart(
        "Rolling volatility",
        f"Of the last {_VOLATILITY_DAYS} daily returns with shares held, a year.",
        _rolling_volatility,
        skipped=_VOLATILITY_DAYS,
        daily=True,
        percent=True,
    ),
    _Chart(
        "Turnover, target to target",
        "The paper's: the sum of absolute changes in weights at each rebalance.",
        lambda one: target_turnover(one.weights),
        skipped=1,
    ),
    _Chart(
        "Turnover after drift",
        "What is traded: from the drifted weights to the new ones.",
        lambda one: one.performance.traded[1:],
        skipped=1,
    ),
    _Chart("Shrinkage intensity ψ", "The share given to the newest sample.", _diagnostic("psi")),
    _Chart(
        "Estimated relative loss r̂",
        "The strategy's own forecast of its variance over the least possible, minus 1.",
        _diagnostic("relative_loss"),
    ),
)


def render_report(backtest: Backtest, title: str, data_notes: Sequence[str] = ()) -> str:
    labels = backtest.market.labels
    times = labels if labels.dtype.kind == "M" else np.arange(len(labels))
    drawn = [(chart, _draw(chart, backtest.outcomes, times)) for chart in _CHARTS]
    pages = Environment(
        loader=PackageLoader("minvar.research"), autoescape=True, undefined=StrictUndefined
    )
    return pages.get_template("report.html").render(
        title=title,
        backtest=backtest,
        colours=STRATEGY_COLOURS,
        settings=_settings(backtest),
        charts=[(chart, svg) for chart, svg in drawn if svg],
        weights=[(one.name, _draw_weights(one, times)) for one in backtest.outcomes],
        notes=[*data_notes, *backtest.notes()],
        version=__version__,
    )


def _draw(chart: _Chart, outcomes: Sequence[Outcome], times: NDArray[Any]) -> str | None:
    lines = []
    for one in outcomes:
        values = chart.values(one)
        when = times[one.walk.rows[0] :] if chart.daily else times[one.walk.rows]
        if np.isfinite(values).any():
            x = when[chart.skipped :][: len(values)]
            lines.append(strategy_line(one.name, x, values))
    if not lines:
        return None
    size = WIDE if chart.wide else HALF
    log = chart.log or (not chart.percent and _spans_decades(lines))
    return line_chart(lines, chart.title, percent=chart.percent, log=log, legend=False, size=size)


def _spans_decades(lines: Sequence[Line]) -> bool:
    """Whether a linear scale would flatten most points. Negative values rule out a log scale."""
    values = np.concatenate([np.asarray(line.y) for line in lines])
    positive = values[values > 0]
    if (values < 0).any() or not len(positive):
        return False
    return bool(positive.max() > 30 * np.median(positive))


def _draw_weights(outcome: Outcome, times: NDArray[Any]) -> str:
    edges = np.append(times[outcome.walk.rows], times[-1])
    return weights_chart(
        outcome.weights, outcome.market.symbols, edges, f"Weights of {outcome.name}"
    )


def _settings(backtest: Backtest) -> list[str]:
    said = []
    for spec in (one.walk.spec for one in backtest.outcomes):
        said.append(f"window {spec.window}")
        if spec.target != "equal":
            said.append(f"target {spec.target if isinstance(spec.target, str) else 'as given'}")
        if spec.formula != "corrected":
            said.append(f"{spec.formula} formula")
    mandate, free = backtest.dataset.mandate, Constraints()
    if mandate.universe == "listed":
        said.append("index members" if mandate.members else "listed universe")
    if mandate.method_revision != METHOD_REVISION:
        said.append(f"method revision {mandate.method_revision}")
    for name, value in vars(mandate.constraints).items():
        if value != getattr(free, name):
            shown = ", ".join(value) if name in ("bounds", "do_not_trade") else value
            said.append(name.replace("_", " ") + ("" if value is True else f" {shown}"))
    return list(dict.fromkeys(said))
