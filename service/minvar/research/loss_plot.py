"""The simulation study's plot: relative loss against p/n, a panel for each scenario."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from minvar.research.charts import MUTED, Line, add_legend, draw_lines, new_figure, strategy_line
from minvar.research.simulation import Score


def loss_figure(scores: Sequence[Score]) -> Figure:
    scenarios = list(dict.fromkeys(score.scenario for score in scores))
    columns = min(2, len(scenarios))
    rows = -(-len(scenarios) // columns)
    figure = new_figure((11.0, 5.6 if rows == 1 else 8.4))
    for place, scenario in enumerate(scenarios, 1):
        axes = figure.add_subplot(rows, columns, place)
        lines = _lines([score for score in scores if score.scenario == scenario])
        draw_lines(axes, lines, percent=False, log=True)
        axes.set_title(f"Scenario {scenario}", loc="left", fontsize=11)
        axes.set_xlabel("assets / window (p/n)", color=MUTED)
        axes.set_ylabel("relative loss, ± 2 standard errors", color=MUTED)
    add_legend(figure, axes)
    return figure


def _lines(scores: Sequence[Score]) -> list[Line]:
    points: dict[str, list[tuple[float, float, float]]] = {}
    for score in sorted(scores, key=lambda score: score.ratio):
        point = (score.ratio, score.loss, 2 * score.standard_error)
        points.setdefault(score.strategy, []).append(point)
    lines = []
    for name, found in points.items():
        ratios, losses, errors = zip(*found, strict=True)
        lines.append(strategy_line(name, ratios, losses, errors))
    return lines
