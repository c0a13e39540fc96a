"""Other people's ways to a minimum-variance portfolio, as the benchmarks run them."""

import tempfile
from pathlib import Path

import cvxportfolio as cvx
import numpy as np
import pandas as pd
from sklearn.covariance import ledoit_wolf

from benchmarks.dcc import Dcc
from minvar.estimation.adaptive import turnover_penalty
from minvar.estimation.constraints import constrain
from minvar.estimation.drift import drift
from minvar.estimation.gmv import gmv_weights
from minvar.estimation.spec import Constraints

WINDOW = 250
_USUAL_VARIANCE = 0.1**2 / 252
"""Daily, of a minimum-variance portfolio. It puts minvar's penalty into cvxportfolio's units."""


def ledoit_wolf_covariance(returns, days):
    """The estimator behind skfolio's `LedoitWolf` and PyPortfolioOpt's `ledoit_wolf`."""
    return ledoit_wolf(returns[-WINDOW:])[0]


def dcc_covariance(returns, days):
    return Dcc.fit(returns).forecast(days)


def least_variance(covariance, long_only):
    symbols = list(map(str, range(len(covariance))))
    limits = Constraints(long_only=long_only)
    return constrain(
        gmv_weights(covariance), lambda: covariance, limits, symbols, None, None
    ).weights


def cvxportfolio_daily(returns, first, factors=None):
    """Its own simulator and default solver, long-only, from row `first` on."""
    risk = cvx.FactorModelCovariance(num_factors=factors) if factors else cvx.FullCovariance()
    # In daily units, which is its fastest: the solver's tolerance is then soon met.
    policy = _policy(-risk - _USUAL_VARIANCE * _trading(1), long_only=True)
    with tempfile.TemporaryDirectory() as folder:
        market = _market(returns, folder)
        simulator = cvx.MarketSimulator(market_data=market, base_location=Path(folder))
        return simulator.backtest(policy, start_time=returns.index[first])


def cvxportfolio_weights(returns, stops, long_only):
    """Its weights after each number of rows, from those that the last ones have drifted to."""
    objective = -(1 / _USUAL_VARIANCE) * cvx.FullCovariance() - _trading(stops[1] - stops[0])
    policy, values = _policy(objective, long_only, solver="CLARABEL"), returns.to_numpy()
    held, chosen = np.zeros(returns.shape[1]), []
    with tempfile.TemporaryDirectory() as folder:
        market = _market(returns, folder)
        for stop, end in zip(stops, [*stops[1:], len(values)], strict=True):
            account = pd.Series([*held, 1 - held.sum()], [*returns.columns, "cash"])
            trades = policy.execute(account, market, returns.index[stop])[0]
            chosen.append(held + trades[returns.columns].to_numpy())
            held = drift(chosen[-1], values[stop:end]).weights
    return chosen


def _market(returns, folder):
    # In one block: a frame of many would slow it down.
    table = pd.DataFrame(np.pad(returns, ((0, 0), (0, 1))), returns.index, [*returns, "cash"])
    return cvx.UserProvidedMarketData(table, cash_key="cash", base_location=Path(folder))


def _trading(gap):
    """A linear cost, at the price that `adaptive` puts on a trade."""
    return cvx.TransactionCost(a=turnover_penalty(gap, None))


def _policy(objective, long_only, **options):
    limits = [cvx.NoCash(), *[cvx.LongOnly()] * long_only]
    return cvx.SinglePeriodOptimization(objective, limits, include_cash_return=False, **options)
