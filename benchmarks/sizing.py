"""Whole shares chosen together against each rounded down: idle cash, tracking error and time."""

import time
from decimal import Decimal
from itertools import product

import numpy as np
import pandas as pd
from sklearn.covariance import ledoit_wolf
from threadpoolctl import threadpool_limits

from benchmarks.harness import Scorecard, load_returns, parser
from minvar.estimation.constraints import constrain, list_rules, region_of
from minvar.estimation.spec import Constraints
from minvar.trading.account import Account, Entry, EntryKind
from minvar.trading.mandate import Sizing
from minvar.trading.sizing import size_trades
from minvar.trading.whole_shares import fit_trades

FILE = "sp500-adjusted.csv.gz"
YEAR, MONTH, MONTHS, DRAWS = 252, 21, 12, 3
STYLES = {"long-only": Constraints(long_only=True), "long-short": Constraints()}


class Month:
    """Minimum variance on the year before a day, and the returns of the month after it."""

    def __init__(self, closes, returns, row, constraints):
        self.day, self.symbols = returns.index[row].date(), list(returns)
        self.prices = {s: Decimal(f"{p:.2f}") for s, p in closes.loc[returns.index[row]].items()}
        self.covariance = ledoit_wolf(returns.iloc[row + 1 - YEAR : row + 1])[0]
        self.ahead = returns.iloc[row + 1 : row + 1 + MONTH].to_numpy()
        model = np.linalg.solve(self.covariance, np.ones(len(self.symbols)))
        rules = constraints, self.symbols, None, None
        self.target = constrain(model / model.sum(), lambda: self.covariance, *rules).weights
        self.region = region_of(list_rules(*rules), len(self.symbols))

    def trades(self, revision, account, prices):
        targets = dict(zip(self.symbols, self.target.tolist(), strict=True))
        given = targets, account, prices, account.value(prices), Sizing(), None
        if revision == 1:
            return size_trades(*given)
        return fit_trades(*given, self.symbols, self.covariance, self.region).trades

    def filled(self, account, trades):
        signed = ((t.symbol, t.side.sign * t.quantity, t.price) for t in trades)
        return account.after(Entry(EntryKind.FILL, self.day, s, n, -n * p) for s, n, p in signed)


def walk(months, cash, revision):
    """A row of figures for each rebalance of one account."""
    account = Account(Decimal(cash))
    for month in months:
        prices, equity = month.prices, account.value(month.prices)
        started = time.process_time()
        trades = month.trades(revision, account, prices)
        seconds = time.process_time() - started
        account = month.filled(account, trades)
        held = [float(account.positions.get(s, 0) * prices[s] / equity) for s in month.symbols]
        error = held - month.target
        wanted = [prices[s] for s, w in zip(month.symbols, month.target, strict=True) if w]
        moves = np.random.default_rng(0).normal(1, 0.002, len(prices))
        nudged = {s: round(prices[s] * Decimal(m), 2) for s, m in zip(prices, moves, strict=True)}
        yield {
            "idle %": 100 * float(account.cash / equity),
            "forecast %": 100 * np.sqrt(YEAR * error @ month.covariance @ error),
            "realised %": 100 * np.sqrt(YEAR * np.mean((month.ahead @ error) ** 2)),
            "traded %": 100 * float(sum(trade.value for trade in trades) / equity),
            "orders": len(trades),
            "again": len(month.trades(revision, account, prices)),
            "nudged": len(month.trades(revision, account, nudged)),
            "unspent": account.cash >= max(equity / 100, min(wanted)),
            "ms": 1000 * seconds,
        }


def main():
    folder = parser(__doc__).parse_args().data
    returns = load_returns(folder, FILE)
    closes = pd.read_csv(folder / FILE, index_col=0, parse_dates=True)
    days = range(len(returns) - 1 - MONTHS * MONTH, len(returns) - MONTH, MONTH)
    rng, rows = np.random.default_rng(0), []
    for size, style, _ in product((20, 50, 200, 451), STYLES, range(DRAWS)):
        symbols = sorted(rng.choice(returns.columns, size, replace=False))
        months = [Month(closes[symbols], returns[symbols], day, STYLES[style]) for day in days]
        for cash, revision in product((5_000, 25_000, 1_000_000), (1, 2)):
            labels = {"style": style, "stocks": size, "account": cash, "revision": revision}
            rows += [labels | figures for figures in walk(months, cash, revision)]
    table = pd.DataFrame(rows)
    means = table.drop(columns="unspent").groupby(list(labels)).mean().unstack()
    print("Means of each rebalance. Tracking errors are for a year. `again` counts the orders of a")
    print("second run, and `nudged` those after each price has moved by about 0.2%.")
    print(means.round(2).to_string())
    ours = table[table["revision"] == 2]
    card = Scorecard(f"Method revision 2, {len(ours):,} rebalances")
    card.show("most idle cash", ours["idle %"].max(), "%")
    card.below("with 1% or more idle while a share fits", ours["unspent"].sum(), 1)
    card.below("with orders in a second run", (ours["again"] > 0).sum(), 1)
    slowest = means["ms", 2].groupby("stocks").max()
    card.below("200 stocks, the slowest kind of account", slowest[200], 5, "ms")
    card.below("451 stocks, the slowest kind of account", slowest[451], 20, "ms")
    card.finish()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
