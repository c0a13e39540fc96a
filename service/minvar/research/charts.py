"""Charts in one style, for the report and the simulation. No pyplot, so any thread may draw."""

import io
import re
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import dates, rc_context, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.transforms import Affine2D
from numpy.typing import ArrayLike

if TYPE_CHECKING:  # A report has no use for joblib.
    from minvar.research.simulation import Score

# From Okabe and Ito's and from Tol's schemes. Most reports have few lines, so the first lie the
# furthest apart for colour-blind readers. The dashboard has the first two.
COLOURS = (
    *("#0072b2", "#d55e00", "#000000", "#999999", "#56b4e9"),
    *("#661100", "#e69f00", "#332288", "#994455"),
)
_MARKERS = "os^DvPX<>"
WIDE = (11.0, 3.6)
HALF = (5.4, 3.0)
_MUTED = "#57606a"
_GRID = "#e6e9ee"
_MOST_MARKERS = 40
_MARKERS_A_LINE = 6
# matplotlib reads its SVG options from process-wide settings.
_SAVING = threading.Lock()


@dataclass(frozen=True)
class Look:
    """How a strategy is drawn in every chart of a page. Its marker tells it without the colour."""

    name: str
    place: int
    """Among the strategies compared."""

    @property
    def colour(self) -> str:
        return COLOURS[self.place % len(COLOURS)]

    @property
    def marker(self) -> str:
        return _MARKERS[self.place % len(_MARKERS)]

    @property
    def dashed(self) -> bool:
        """These lie close to their originals, and would hide them."""
        return self.name.endswith("-reestimated")

    @property
    def outline(self) -> str:
        """The marker as the points of an SVG polygon, about 100 across and centred on zero."""
        style = MarkerStyle(self.marker)
        enlarged = style.get_transform() + Affine2D().scale(100)
        corners = np.asarray(style.get_path().to_polygons(enlarged)[0])
        return " ".join(f"{x:z.0f},{-y:z.0f}" for x, y in corners)


def looks_of(names: Iterable[str]) -> dict[str, Look]:
    return {name: Look(name, place) for place, name in enumerate(dict.fromkeys(names))}


@dataclass(frozen=True)
class Line:
    """One strategy's series."""

    look: Look
    x: ArrayLike
    """Dates or numbers."""
    y: ArrayLike
    error: ArrayLike | None = None
    """Half the height of an error bar at each point."""
    stems: bool = False
    """For events at uneven times, between which a line would mean nothing."""


def line_chart(
    lines: Sequence[Line],
    label: str,
    *,
    percent: bool = False,
    log: bool = False,
    size: tuple[float, float] = WIDE,
) -> str:
    """An <svg> element that scales to its container. `label` is read out by screen readers."""
    figure = new_figure(size)
    axes = figure.add_subplot()
    _draw_lines(axes, lines, percent=percent, log=log)
    return to_svg(figure, label)


def loss_figure(scores: Sequence["Score"]) -> Figure:
    """The simulation's relative loss against p/n, with a panel for each scenario."""
    scenarios = list(dict.fromkeys(score.scenario for score in scores))
    columns = min(2, len(scenarios))
    rows = -(-len(scenarios) // columns)
    figure = new_figure((11.0, 5.6 if rows == 1 else 8.4))
    looks = looks_of(score.strategy for score in scores)
    for place, scenario in enumerate(scenarios, 1):
        axes = figure.add_subplot(rows, columns, place)
        lines = _loss_lines([score for score in scores if score.scenario == scenario], looks)
        _draw_lines(axes, lines, percent=False, log=True)
        axes.set_title(f"Scenario {scenario}", loc="left", fontsize=11)
        axes.set_xlabel("assets / window (p/n)", color=_MUTED)
        axes.set_ylabel("relative loss, ± 2 standard errors", color=_MUTED)
    _add_legend(figure, axes)
    return figure


def new_figure(size: tuple[float, float]) -> Figure:
    """`size` is the width and height in inches."""
    return Figure(figsize=size, layout="constrained")


def style_axes(axes: Axes) -> None:
    """Quiet ticks and one baseline, as in every chart."""
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color("#c5cbd3")
    axes.tick_params(colors=_MUTED, labelsize=9, length=0, pad=5)
    axes.set_axisbelow(True)
    if isinstance(axes.xaxis.get_major_locator(), dates.DateLocator):
        use_dates(axes)


def use_dates(axes: Axes) -> None:
    """Label the x axis with as little of each date as tells them apart."""
    locator = dates.AutoDateLocator(minticks=3, maxticks=10)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def to_bytes(figure: Figure, kind: str) -> bytes:
    """`kind` is svg, png or pdf."""
    out = io.BytesIO()
    with _SAVING, rc_context({"svg.fonttype": "none", "svg.hashsalt": "minvar"}):
        undated = {"Date": None} if kind == "svg" else None
        figure.savefig(out, format=kind, dpi=150, metadata=undated)
    return out.getvalue()


def to_svg(figure: Figure, label: str) -> str:
    """Without the prologue, page-wide style, fixed size and group ids, which would clash."""
    document = to_bytes(figure, "svg").decode()
    body = document[document.index("</metadata>") + len("</metadata>") :]
    body = re.sub(r"<style.*?</style>", "", body, count=1, flags=re.DOTALL)
    body = re.sub(r'<g id="[^"]*"', "<g", body)
    body = re.sub(r"font-family: '[^;\"<>]*", "font-family: inherit", body)
    width, height = figure.get_size_inches() * 72
    return (
        f'<svg viewBox="0 0 {width:g} {height:g}" role="img" aria-label="{escape(label)}" '
        f'stroke-linejoin="round">{body}'
    )


def _draw_lines(axes: Axes, lines: Sequence[Line], *, percent: bool, log: bool) -> None:
    for turn, line in enumerate(lines):
        x, y = np.asarray(line.x), np.asarray(line.y, dtype=float)
        look, colour = line.look, line.look.colour
        marks: dict[str, Any] = {"marker": look.marker, "color": colour, "mec": "white", "mew": 0.6}
        # The first strategy lies on top, but for dashes, which it would hide.
        layer = (2.7 if look.dashed else 2.5) - turn / 100
        style: dict[str, Any] = {"lw": 1.6, "ms": 5.5, "zorder": layer}
        style["linestyle"] = (0, (4, 3)) if look.dashed else "solid"
        if line.stems:
            axes.vlines(x, 0, y, color=colour, linewidth=0.9)
            style |= {"linestyle": "", "ms": 4}
        elif len(x) > _MOST_MARKERS:
            # The lines take turns, so that no marker hides another.
            step = len(x) // _MARKERS_A_LINE
            some = slice(int(step * (turn + 0.5) / len(lines)), None, step)
            axes.plot(x[some], y[some], linestyle="", ms=7.5, zorder=3, **marks)
            style |= {"lw": 1.0, "markevery": some}
        axes.plot(x, y, label=look.name, **marks, **style)
        if line.error is not None:
            axes.errorbar(x, y, line.error, fmt="none", ecolor=colour, elinewidth=1, capsize=2)
    if log:
        _use_log_scale(axes)
    elif percent:
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    else:
        axes.ticklabel_format(axis="y", useOffset=False)
    axes.margins(x=0.015)
    axes.grid(axis="y", color=_GRID, linewidth=0.8)
    style_axes(axes)


def _use_log_scale(axes: Axes) -> None:
    axes.set_yscale("log", nonpositive="mask")
    low, high = axes.get_ylim()
    if high < 12 * low:
        axes.yaxis.set_major_locator(ticker.AutoLocator())
    elif high < 1000 * low:
        axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_locator(ticker.NullLocator())


def _add_legend(figure: Figure, axes: Axes) -> None:
    lines = [line for line in axes.get_lines() if not str(line.get_label()).startswith("_")]
    legend = figure.legend(
        handles=lines,
        loc="outside lower center",
        ncols=max(2, int(figure.get_figwidth() / 2.3)),
        frameon=False,
        fontsize=9,
        labelcolor=_MUTED,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _loss_lines(scores: Sequence["Score"], looks: Mapping[str, Look]) -> list[Line]:
    points: dict[str, list[tuple[float, float, float]]] = {}
    for score in sorted(scores, key=lambda score: score.ratio):
        point = (score.ratio, score.loss, 2 * score.standard_error)
        points.setdefault(score.strategy, []).append(point)
    lines = []
    for name, found in points.items():
        ratios, losses, errors = zip(*found, strict=True)
        lines.append(Line(looks[name], ratios, losses, errors))
    return lines
