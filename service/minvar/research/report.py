"""A backtest as one HTML page that needs no network and runs no script."""

from collections.abc import Callable, Mapping, Sequence
from math import sqrt
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import dates, ticker
from matplotlib.colors import LinearSegmentedColormap
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from minvar import __version__
from minvar.estimation.spec import Constraints
from minvar.estimation.types import Matrix, Vector
from minvar.research.backtesting import Backtest, Outcome
from minvar.research.charts import (
    COLOURS,
    HALF,
    WIDE,
    Line,
    Look,
    line_chart,
    looks_of,
    new_figure,
    style_axes,
    to_svg,
    use_dates,
)
from minvar.research.performance import drawdown_of, target_weight_turnover, wealth_of
from minvar.trading.mandate import METHOD_REVISION, Sizing

_VOLATILITY_DAYS = 63
_LONG, _SHORT = COLOURS[:2]
_SHADES = LinearSegmentedColormap.from_list("weights", [_SHORT, "#ffffff", _LONG])
_MOST_NAMED = 16
_MOST_COLUMNS = 500
_LONGEST_NAME = 14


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
        lambda one: target_weight_turnover(one.weights),
        skipped=1,
    ),
    _Chart(
        "Value traded",
        "Turnover after drift: all that a rebalance buys and sells, over wealth.",
        lambda one: one.performance.traded[1:],
        skipped=1,
    ),
    _Chart(
        "Cash",
        "The account's cash at each close from its first fill on, as a share of equity.",
        lambda one: one.statement.cash_share if one.statement else np.empty(0),
        daily=True,
        percent=True,
        wide=True,
    ),
    _Chart("Shrinkage intensity ψ", "The share given to the newest sample.", _diagnostic("psi")),
    _Chart(
        "Estimated relative loss r̂",
        "The strategy's own forecast of its variance over the least possible, minus 1.",
        _diagnostic("relative_loss"),
    ),
)


def render_report(backtest: Backtest, title: str, data_notes: Sequence[str] = ()) -> str:
    """The page's HTML. `data_notes` say how the files were read, and go before its own notes."""
    labels = backtest.market.labels
    times = labels if labels.dtype.kind == "M" else np.arange(len(labels))
    looks = looks_of(one.name for one in backtest.outcomes)
    drawn = [(chart, _draw(chart, backtest, times, looks)) for chart in _CHARTS]
    pages = Environment(
        loader=PackageLoader("minvar.research"), autoescape=True, undefined=StrictUndefined
    )
    return pages.get_template("report.html").render(
        title=title,
        backtest=backtest,
        looks=looks,
        settings=_settings(backtest),
        charts=[(chart, svg) for chart, svg in drawn if svg],
        weights=[(one.name, _draw_weights(one, times)) for one in backtest.outcomes],
        notes=[*data_notes, *backtest.notes()],
        version=__version__,
    )


def _settings(backtest: Backtest) -> list[str]:
    said = []
    for spec in (one.walk.spec for one in backtest.outcomes):
        said.append(f"window {spec.window}")
        if spec.target != "equal":
            said.append(f"target {spec.target if isinstance(spec.target, str) else 'as given'}")
        if spec.trading_cost_bps is not None:
            said.append(f"assumed cost {spec.trading_cost_bps:g} bp")
        if spec.formula != "corrected":
            said.append(f"{spec.formula} formula")
    mandate = backtest.dataset.mandate
    if mandate.universe == "listed":
        said.append("index members" if mandate.members else "listed universe")
    if mandate.method_revision != METHOD_REVISION:
        said.append(f"method revision {mandate.method_revision}")
    for given, usual in ((mandate.constraints, Constraints()), (mandate.sizing, Sizing())):
        for name, value in vars(given).items():
            if value != getattr(usual, name) and name != "sectors":
                shown = ", ".join(value) if isinstance(value, Mapping | tuple) else value
                ending = "" if value is True else " off" if value is False else f" {shown}"
                said.append(name.replace("_", " ") + ending)
    return list(dict.fromkeys(said))


def _draw(
    chart: _Chart, backtest: Backtest, times: NDArray[Any], looks: Mapping[str, Look]
) -> str | None:
    lines, stems = [], backtest.schedule.is_auto and not chart.daily
    for one in backtest.outcomes:
        values = chart.values(one)
        when = times[one.walk.rows[0] :] if chart.daily else times[one.walk.rows]
        if np.isfinite(values).any():
            x = when[chart.skipped :][: len(values)]
            lines.append(Line(looks[one.name], x, values, stems=stems))
    if not lines:
        return None
    size = WIDE if chart.wide else HALF
    log = chart.log or (not (chart.percent or stems) and _spans_decades(lines))
    return line_chart(lines, chart.title, percent=chart.percent, log=log, size=size)


def _spans_decades(lines: Sequence[Line]) -> bool:
    """Whether a linear scale would flatten most points. Negative values rule out a log scale."""
    values = np.concatenate([np.asarray(line.y) for line in lines])
    positive = values[values > 0]
    if (values < 0).any() or not len(positive):
        return False
    return bool(positive.max() > 30 * np.median(positive))


def _draw_weights(outcome: Outcome, times: NDArray[Any]) -> str:
    """Every weight over time, beside the largest last ones."""
    weights, symbols = outcome.weights, outcome.market.symbols
    edges = np.append(times[outcome.walk.rows], times[-1])
    figure = new_figure((11.0, 3.3))
    history, latest = figure.subplots(1, 2, width_ratios=(3.2, 1))
    names = [s if len(s) <= _LONGEST_NAME else f"{s[: _LONGEST_NAME - 1]}…" for s in symbols]
    _draw_history(history, weights, names, edges)
    _draw_latest(latest, weights[-1], names)
    return to_svg(figure, f"Weights of {outcome.name}")


def _draw_history(axes: Any, weights: Matrix, names: Sequence[str], edges: NDArray[Any]) -> None:
    """Row i of `weights`, shape (rebalances, p), is held from `edges[i]` to `edges[i + 1]`."""
    dated = edges.dtype.kind == "M"
    places = dates.date2num(edges) if dated else edges  # type: ignore[no-untyped-call]
    left, right = places[0], max(places[-1], places[0] + 1)
    held = np.searchsorted(places[:-1], np.linspace(left, right, _MOST_COLUMNS), side="right") - 1
    order = np.argsort(-weights.mean(axis=0), kind="stable")
    limit = float(np.quantile(np.abs(weights[weights != 0]), 0.98))
    image = axes.imshow(
        weights[held][:, order].T,
        cmap=_SHADES,
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        interpolation="none",
        extent=(left, right, len(order) - 0.5, -0.5),
    )
    named = np.unique(np.linspace(0, len(order) - 1, _MOST_NAMED).round().astype(int))
    axes.set_yticks(named, [names[asset] for asset in order[named]], parse_math=False)
    style_axes(axes)
    axes.tick_params(axis="y", labelsize=8)
    if dated:
        use_dates(axes)
    scale = axes.figure.colorbar(image, pad=0.015, aspect=28, format=ticker.PercentFormatter(1))
    scale.outline.set_visible(False)
    style_axes(scale.ax)


def _draw_latest(axes: Any, weights: Vector, names: Sequence[str]) -> None:
    largest = np.argsort(-np.abs(weights), kind="stable")[:_MOST_NAMED]
    shown = largest[np.argsort(weights[largest], kind="stable")]
    colours = np.where(weights[shown] < 0, _SHORT, _LONG)
    axes.barh(range(len(shown)), weights[shown], color=colours, height=0.66)
    axes.set_yticks(range(len(shown)), [names[asset] for asset in shown], parse_math=False)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(4))
    axes.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    axes.margins(y=0.01)
    style_axes(axes)
    axes.tick_params(axis="y", labelsize=8)
