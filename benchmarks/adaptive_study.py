"""`adaptive` against `nonlinear` (window 250) out of sample: the tables of docs/strategies.md."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from skfolio import datasets

from benchmarks import paired
from benchmarks.harness import Scorecard, load_returns, parser
from benchmarks.paired import YEAR, Record, with_interval
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.research.performance import Costs

START = "2013-02-26"
TUNED_UNTIL = "2017-03-01"
TARGETS = {50: (0.98, 0.45), 200: (0.96, 0.35), 400: (0.98, 0.45)}
MONTHLY = {"every": 21, "start": START, "costs": Costs(trading_bps=10)}
UNDATED_MARKETS = ("tse", "nyse_n", "msci", "nyse_o")


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def compare(label, ours, base):
    row(
        label,
        f"{ours.volatility.mean():.2%}",
        with_interval(paired.volatility_ratio, ours, base),
        f"{ours.yearly_turnover.mean():.1f}",
        with_interval(paired.turnover_ratio, ours, base, ".2f"),
    )


def both(universes, **options):
    return [Record.of(universes, name, **MONTHLY | options) for name in ("adaptive", "nonlinear")]


class Study:
    def __init__(self, options):
        self.options = options
        self.returns = load_returns(options.data, "sp500-adjusted.csv.gz")
        self.days = self.returns.index[self.returns.index > START]
        self.monthly = cache(lambda stocks: both(self.universes(stocks)))
        self.card = Scorecard("Ratios are adaptive's over nonlinear's, with 95% intervals.")

    def universes(self, stocks):
        """Seeded draws, none of which was used to choose the parameters."""
        return [
            self.returns.sample(stocks, axis="columns", random_state=seed)
            for seed in range(self.options.draws)
        ]

    def sizes(self):
        """Stocks and years | volatility | ratio | turnover a year | ratio"""
        for stocks in TARGETS:
            ours, base = self.monthly(stocks)
            tuning = self.days <= TUNED_UNTIL
            compare(f"{stocks}, all years", ours, base)
            compare(f"{stocks}, tuning years", ours.during(tuning), base.during(tuning))
            compare(f"{stocks}, later years", ours.during(~tuning), base.during(~tuning))
        for stocks, (volatility, turnover) in TARGETS.items():
            pair = self.monthly(stocks)
            self.card.below(f"{stocks}: volatility", paired.volatility_ratio(*pair), volatility)
            self.card.below(f"{stocks}: turnover", paired.turnover_ratio(*pair), turnover)

    def years(self):
        """200 stocks: year | volatility ratio | draws in which adaptive was the riskier"""
        for year in self.days.year.unique():
            ours, base = (one.during(self.days.year == year) for one in self.monthly(200))
            lost = np.sum(ours.volatility > base.volatility)
            row(year, f"{paired.volatility_ratio(ours, base):.3f}", lost)

    def timing(self):
        """200 stocks: first rebalance | volatility | ratio | turnover a year | ratio"""
        for start in self.days[[4, 9, 14]]:
            compare(start.date(), *both(self.universes(200), start=start))

    def long_only(self):
        """Stocks | volatility | ratio | turnover a year | ratio"""
        for stocks in TARGETS:
            ours, base = both(self.universes(stocks), constraints=Constraints(long_only=True))
            compare(stocks, ours, base)
            if stocks == 200:
                capped = MONTHLY | {"constraints": Constraints(long_only=True, max_turnover=0.1)}
                for name in ("adaptive", "nonlinear"):
                    record = Record.of(self.universes(stocks), name, **capped)
                    compare(f"200, {name} with max turnover 0.1", record, base)

    def costs(self):
        """At 10 bp: stocks | costs a year, both | net volatility ratio | net return gap"""
        for stocks in TARGETS:
            ours, base = self.monthly(stocks)
            row(
                stocks,
                *(f"{np.mean(one.gross - one.net) * YEAR:.2%}" for one in (ours, base)),
                with_interval(paired.net_volatility_ratio, ours, base),
                with_interval(paired.net_return_gap, ours, base, "+.1f"),
            )

    def reference(self):
        """sp500-200: strategy or setting | volatility | ratio | turnover a year | ratio"""
        returns = [load_returns(self.options.data)]
        base = Record.of(returns, "nonlinear", **MONTHLY)
        for name in ("adaptive", "overlapping", "single-period", "target"):
            record = Record.of(returns, name, **MONTHLY)
            compare(name, record, base)
        for window in (250, 500):
            record = Record.of(returns, "nonlinear", window=window, **MONTHLY)
            compare(f"nonlinear, window {window}", record, base)
        for cost in (0, 2, 40):
            spec = StrategySpec("adaptive", trading_cost_bps=cost)
            compare(f"adaptive, {cost} bp", Record.of(returns, spec, **MONTHLY), base)
        for every in (1, 5, 63, 252):
            compare(f"adaptive, both every {every}", *both(returns, every=every))

    def markets(self):
        """Market | volatility | ratio | turnover a year | ratio"""
        markets = {
            "skfolio's US stocks": datasets.load_sp500_dataset(),
            "skfolio's factor funds": datasets.load_factors_dataset(),
        }
        if folder := self.options.markets:
            markets |= {name: pd.read_csv(folder / f"{name}.csv") for name in UNDATED_MARKETS}
        for name, prices in markets.items():
            returns = prices.pct_change().iloc[1:]
            returns.columns = [f"asset {place}" for place in range(returns.shape[1])]
            compare(f"{name}, {returns.shape}", *both([returns], start=None))


def main():
    tables = ["sizes", "years", "timing", "long_only", "costs", "reference", "markets"]
    made = parser(__doc__)
    made.add_argument("--draws", type=int, default=5, help="random universes of each size")
    made.add_argument("--tables", nargs="+", choices=tables, default=tables)
    made.add_argument("--markets", type=Path, help="the data folder of universal-portfolios")
    study = Study(made.parse_args())
    for name in study.options.tables:
        table = getattr(study, name)
        print(f"\n{table.__doc__}")
        table()
    study.card.finish()


if __name__ == "__main__":
    main()
