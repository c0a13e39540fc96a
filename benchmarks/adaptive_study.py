"""`adaptive` against `nonlinear`, with the shares held: the tables of docs/strategies.md.

Ratios are over `nonlinear` with a window of 250, every 21 days, under the same constraints.
"""

from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from skfolio import datasets

import minvar
from benchmarks.harness import Scorecard, load_returns, parser
from benchmarks.paired import COSTS, Record, traded_ratio, volatility_ratio, with_interval
from minvar.estimation.adaptive import Forecast
from minvar.estimation.calibration import Calibration
from minvar.estimation.drift import drift
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache

START = "2013-02-26"
MONTH = 21
SIZES = (50, 200)
SIDES = ("long-short", "long-only")
TARGETS = {"long-short": (0.90, 0.25), "long-only": (0.96, 0.40)}
"""Of `auto` on 200 stocks: the ratios of volatility and of value traded."""
UNDATED_MARKETS = ("tse", "nyse_o", "nyse_n", "msci")

AUTO = {"strategy": "adaptive", "every": "auto", "delay": 1}
WAYS = {
    "auto": AUTO,
    "auto, 2 bp": AUTO | {"strategy": minvar.StrategySpec("adaptive", trading_cost_bps=2)},
    "auto, 40 bp": AUTO | {"strategy": minvar.StrategySpec("adaptive", trading_cost_bps=40)},
    "monthly": {"strategy": "adaptive"},
    "monthly, revision 1": {"strategy": "adaptive", "method_revision": 1},
    "nonlinear": {"strategy": "nonlinear"},
    "overlapping": {"strategy": "overlapping"},
    "target": {"strategy": "target"},
}


class Universes:
    """Tables of returns over the same days. Each backtest of them is run once."""

    def __init__(self, tables, start=None):
        self.tables, self.start = tables, start
        self._results = {}

    @classmethod
    def drawn(cls, folder, size, draws):
        """Random sets of the stocks that have full history."""
        returns = load_returns(folder, "sp500-adjusted.csv.gz")
        return cls([returns.sample(size, axis=1, random_state=n) for n in range(draws)], START)

    def results(self, way, side):
        if (way, side) not in self._results:
            options = {"every": MONTH, "start": self.start, "costs": COSTS} | WAYS[way]
            options["constraints"] = minvar.Constraints(long_only=side == "long-only")
            self._results[way, side] = [minvar.backtest(one, **options) for one in self.tables]
        return self._results[way, side]

    def record(self, way, side):
        results = self.results(way, side)
        net = [result.net_returns.iloc[:, 0] for result in results]
        return Record.of([gross_returns(result) for result in results], net)

    def pair(self, way, side):
        return self.record(way, side), self.record("nonlinear", side)


def gross_returns(result):
    wealth = result.wealth.iloc[:, 0]
    return wealth / wealth.shift(fill_value=1) - 1


def risk_checks(returns, result):
    """Scale the forecasts as a live portfolio does, and hold them against the next 21 days.

    Yields, for every 21st day and each day of a trade: whether it is the one, whether the other,
    realised volatility over the unscaled forecast and over the scaled one, and if the band held.
    """
    values, cache = returns.to_numpy(), Cache()
    stops = returns.index.get_indexer(result.weights.index) + 1
    targets = dict(zip(stops, result.weights.to_numpy(), strict=True))
    earned = gross_returns(result).reindex(returns.index).to_numpy()
    months = range(stops[0], len(values), MONTH)
    last, adopted = stops[0], None
    for stop in sorted({*months, *stops}):
        if stop + MONTH > len(values):
            return
        forecast = Forecast.of(returns.columns, values[:stop], cache)
        since, held = drift(targets[last], values[last:stop])
        prior = Calibration.prior(values.shape[1], forecast.diagnostics.sample_rows)
        calibration = adopted.after(since) if adopted else prior
        weights = targets.get(stop, held)
        variance = weights @ forecast.covariance @ weights
        if stop in targets:
            last, adopted = stop, replace(calibration, variance=variance)
        ratio = np.sqrt(np.mean(earned[stop : stop + MONTH] ** 2) / variance)
        low, high = calibration.band
        yield (
            stop in months,
            stop in targets,
            ratio,
            ratio / calibration.scale,
            low <= ratio <= high,
        )


def other_markets(public, undated):
    """Each one's name and returns."""
    prices = {
        "skfolio's US stocks": datasets.load_sp500_dataset(),
        "skfolio's factor funds": datasets.load_factors_dataset(),
    }
    funds = pd.read_csv(public / "etfs-flattened-header.csv", index_col=0, skiprows=[1, 2])
    # A bill fund would take everything under either strategy.
    prices["ETFs"] = funds.drop(columns="BIL")
    if undated:
        prices |= {name: pd.read_csv(undated / f"{name}.csv") for name in UNDATED_MARKETS}
    for name, table in prices.items():
        yield name, table.pct_change().iloc[1:].reset_index(drop=True)
    industries = pd.read_csv(public / "french-10-industries.csv.gz", index_col=0) / 100
    yield "French's industries", industries.loc[20000101:].reset_index(drop=True)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def figures(ours, base):
    return (
        f"{ours.volatility.mean():.2%}",
        with_interval(volatility_ratio, ours, base),
        f"{ours.yearly_traded.mean():.1f}",
        f"{traded_ratio(ours, base):.3f}",
        f"{ours.yearly_days_traded.mean():.0f}",
    )


class Study:
    def __init__(self, options):
        self.options = options
        self.draws = {size: Universes.drawn(options.data, size, options.draws) for size in SIZES}
        days = self.draws[200].tables[0].index
        self.days = days[days > START]
        self.checks = []

    def sizes(self):
        """Stocks | side | schedule | volatility | ratio | traded a year | ratio | days a year"""
        for size, side, way in product(SIZES, SIDES, ("auto", "monthly", "monthly, revision 1")):
            row(size, side, way, *figures(*self.draws[size].pair(way, side)))
        for side, (volatility, traded) in TARGETS.items():
            pair = self.draws[200].pair("auto", side)
            self.checks.append((f"auto, {side}: volatility", volatility_ratio(*pair), volatility))
            self.checks.append((f"auto, {side}: value traded", traded_ratio(*pair), traded))

    def years(self):
        """`auto` on 200 stocks: the ratio of volatility by year"""
        years = self.days.year
        spans = {year: years == year for year in years.unique()} | {"all but 2020": years != 2020}
        row("", *spans)
        for side in SIDES:
            ours, base = self.draws[200].pair("auto", side)
            ratios = (volatility_ratio(ours.during(d), base.during(d)) for d in spans.values())
            row(side, *(f"{ratio:.3f}" for ratio in ratios))

    def risk(self):
        """Stocks | side | schedule | realised over unscaled | over scaled | in band | at trades"""
        for size, side, way in product(SIZES, SIDES, ("auto", "monthly")):
            draws = self.draws[size]
            with blas_threads(size):
                runs = map(risk_checks, draws.tables, draws.results(way, side))
                checks = np.array([check for run in runs for check in run])
            unscaled, scaled, held = checks[checks[:, 0] == 1, 2:].mean(axis=0)
            at_trades = checks[checks[:, 1] == 1, 3].mean()
            row(
                size,
                side,
                way,
                f"{unscaled:.2f}",
                f"{scaled:.2f}",
                f"{held:.0%}",
                f"{at_trades:.2f}",
            )
            self.checks.append((f"{size}, {side}, {way}: bias of the risk", abs(scaled - 1), 0.1))

    def costs(self):
        """sp500-200, long-only: assumed cost | volatility | ratio | traded a year | ratio | days"""
        stocks = Universes([load_returns(self.options.data)], START)
        for way in ("auto, 2 bp", "auto", "auto, 40 bp"):
            row(way, *figures(*stocks.pair(way, "long-only")))

    def markets(self):
        """`auto`: market | days, assets | ratios of volatility and value traded, for each side"""
        for name, returns in other_markets(self.options.data / "public", self.options.markets):
            returns.columns = [f"asset {place}" for place in range(returns.shape[1])]
            market, cells = Universes([returns]), []
            for side in SIDES:
                pair = market.pair("auto", side)
                cells += with_interval(volatility_ratio, *pair), f"{traded_ratio(*pair):.2f}"
            row(name, returns.shape, *cells)


def main():
    tables = ["sizes", "years", "risk", "costs", "markets"]
    made = parser(__doc__)
    made.add_argument("--draws", type=int, default=5, help="random universes of each size")
    made.add_argument("--tables", nargs="+", choices=tables, default=tables)
    made.add_argument("--markets", type=Path, help="the data folder of universal-portfolios")
    study = Study(made.parse_args())
    for name in study.options.tables:
        table = getattr(study, name)
        print(f"\n{table.__doc__}")
        table()
    card = Scorecard("\nTargets")
    for check in study.checks:
        card.below(*check)
    card.finish()


if __name__ == "__main__":
    main()
