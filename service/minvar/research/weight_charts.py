"""Pictures of a strategy's weights that stay legible with hundreds of assets."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.colors import LinearSegmentedColormap
from numpy.typing import NDArray

from minvar.estimation.types import Matrix, Vector
from minvar.research.charts import PALETTE, new_figure, style_axes, to_svg, use_dates

_LONG, _SHORT = PALETTE[:2]
_SHADES = LinearSegmentedColormap.from_list("weights", [_SHORT, "#ffffff", _LONG])
_MOST_NAMED = 16
_MOST_COLUMNS = 500
_LONGEST_NAME = 14


def weights_chart(weights: Matrix, symbols: Sequence[str], edges: NDArray[Any], label: str) -> str:
    """Every weight over time, beside the largest last ones.

    `weights` has shape (rebalances, p), and row i is held from `edges[i]` to `edges[i + 1]`.
    """
    figure = new_figure((11.0, 3.3))
    history, latest = figure.subplots(1, 2, width_ratios=(3.2, 1))
    names = [s if len(s) <= _LONGEST_NAME else f"{s[: _LONGEST_NAME - 1]}…" for s in symbols]
    _draw_history(history, weights, names, edges)
    _draw_latest(latest, weights[-1], names)
    return to_svg(figure, label)


def _draw_history(axes: Any, weights: Matrix, names: Sequence[str], edges: NDArray[Any]) -> None:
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
