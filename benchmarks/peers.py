"""Risk against value traded, for minvar and its peers: a table, and docs/peers.png.

On sp500-200.csv.gz, with the days and measures of `adaptive_study`.
"""

from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

import minvar
from benchmarks import peer_strategies
from benchmarks.adaptive_study import MONTH, SIDES, START, Universes, row
from benchmarks.harness import load_returns, parser
from benchmarks.paired import COSTS, Record, traded_ratio, volatility_ratio, with_interval
from minvar.estimation.threads import one_blas_thread
from minvar.research.performance import perform
from minvar.research.walk import Walk

OURS = {"auto": "adaptive, auto", "monthly": "adaptive, monthly"}
PAPERS = {"overlapping": "overlapping", "nonlinear": "nonlinear"}
ESTIMATORS = {
    "Ledoit-Wolf": peer_strategies.ledoit_wolf_covariance,
    "DCC-NL": peer_strategies.dcc_covariance,
}


class Style(NamedTuple):
    """Okabe and Ito's colours. The shapes and the labels tell the groups apart without them."""

    label: str
    colour: str
    marker: str
    names: tuple[str, ...]


STYLES = (
    Style("minvar's own strategy", "#0072b2", "o", tuple(OURS.values())),
    Style("published methods in minvar", "#e69f00", "s", tuple(PAPERS.values())),
    Style("peers", "#555555", "^", (*ESTIMATORS, "cvxportfolio")),
)
LABELS_BELOW = {"nonlinear", "DCC-NL", *OURS.values()}


class Peers:
    """They trade every 21 days at the close that they see."""

    def __init__(self, returns):
        self.returns, self.values = returns, np.ascontiguousarray(returns)
        self.stops = list(range(returns.index.get_loc(START) + 1, len(returns), MONTH))

    @cached_property
    def weights(self):
        """By peer and side."""
        chosen = {(name, side): [] for name in ESTIMATORS for side in SIDES}
        for name, estimator in ESTIMATORS.items():
            for stop in self.stops:
                covariance = estimator(self.values[:stop], MONTH)
                for side in SIDES:
                    weights = peer_strategies.least_variance(covariance, side == "long-only")
                    chosen[name, side].append(weights)
        for side in SIDES:
            chosen["cvxportfolio", side] = peer_strategies.cvxportfolio_weights(
                self.returns, self.stops, side == "long-only"
            )
        return chosen

    def record(self, name, side):
        weights = self.weights[name, side]
        walk = Walk(minvar.StrategySpec(), stops=self.stops, weights=weights, filled=weights)
        earned = perform(walk, self.values, COSTS)
        return Record.of([earned.gross], [earned.net])


def measure(returns):
    """Each side's records, by name."""
    stocks, peers, records = Universes([returns], START), Peers(returns), {}
    for side in SIDES:
        records[side] = {name: stocks.record(way, side) for way, name in (OURS | PAPERS).items()}
        for name in STYLES[-1].names:
            records[side][name] = peers.record(name, side)
    return records


def plot(records, path):
    figure = Figure(figsize=(9.6, 4.0), layout="constrained")
    for axes, side in zip(figure.subplots(1, 2), SIDES, strict=True):
        for style in STYLES:
            chosen = [records[side][name] for name in style.names]
            points = [(one.yearly_traded.mean(), one.volatility.mean()) for one in chosen]
            axes.scatter(*np.transpose(points), 60, style.colour, style.marker, label=style.label)
            for name, point in zip(style.names, points, strict=True):
                emphasis = {"color": style.colour, "weight": "bold"} if style is STYLES[0] else {}
                offset = (7, -11) if name in LABELS_BELOW else (7, 3)
                axes.annotate(name, point, offset, textcoords="offset points", **emphasis)
        axes.set_title(side.capitalize(), loc="left", weight="bold")
        axes.set_xlabel("value traded a year, in multiples of the portfolio")
        axes.set_xlim(0, 1.25 * axes.get_xlim()[1])
        axes.margins(y=0.12)
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=1))
        axes.grid(color="#e6e9ee")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("volatility a year")
    figure.suptitle("200 S&P 500 stocks, 2013–2021. Lower and further left is better.")
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=len(STYLES), frameon=False)
    figure.savefig(path, dpi=150, metadata={"Software": None})


def main():
    made = parser(__doc__)
    made.add_argument("--plot", type=Path, default=Path("docs/peers.png"))
    options = made.parse_args()
    with one_blas_thread():
        records = measure(load_returns(options.data))
    print(
        "Side | strategy | volatility | over nonlinear's | auto's over it | traded a year | ratio"
    )
    for side, of_side in records.items():
        base, auto = of_side["nonlinear"], of_side[OURS["auto"]]
        for name, one in of_side.items():
            row(
                side,
                name,
                f"{one.volatility.mean():.2%}",
                f"{volatility_ratio(one, base):.3f}",
                with_interval(volatility_ratio, auto, one),
                f"{one.yearly_traded.mean():.1f}",
                f"{traded_ratio(one, base):.2f}",
            )
    plot(records, options.plot)


if __name__ == "__main__":
    main()
