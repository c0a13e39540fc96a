"""Compares two strategies on the same days, with a paired block bootstrap."""

from dataclasses import dataclass

import numpy as np

import minvar

BLOCK_DAYS = 63
RESAMPLES = 2000
YEAR = 252


@dataclass(frozen=True)
class Record:
    """A strategy's daily figures, each of shape (draws, days)."""

    returns: np.ndarray
    """With weights held constant."""
    turnover: np.ndarray
    """From target to target, on the first day that the new target earns."""
    net: np.ndarray
    """With shares held, after trading costs."""
    gross: np.ndarray
    """With shares held, before them."""

    @classmethod
    def of(cls, universes, strategy, **options):
        return cls(*np.stack([_daily(one, strategy, options) for one in universes], axis=1))

    def during(self, days):
        return Record(*(figure[:, days] for figure in vars(self).values()))

    @property
    def volatility(self):
        return self.returns.std(axis=1, ddof=1) * np.sqrt(YEAR)

    @property
    def yearly_turnover(self):
        return self.turnover.mean(axis=1) * YEAR


def _daily(returns, strategy, options):
    result = minvar.backtest(returns, strategy, **options)
    earned = result.returns.iloc[:, 0]
    trades = result.weights.diff().abs().sum(axis=1).reindex(returns.index, fill_value=0).shift()
    wealth = result.wealth.iloc[:, 0]
    gross = wealth / wealth.shift(fill_value=1) - 1
    return np.array([earned, trades[earned.index], result.net_returns.iloc[:, 0], gross])


def volatility_ratio(ours, base):
    return np.mean(ours.volatility / base.volatility)


def turnover_ratio(ours, base):
    return np.mean(ours.yearly_turnover / base.yearly_turnover)


def net_volatility_ratio(ours, base):
    return np.mean(ours.net.std(axis=1) / base.net.std(axis=1))


def net_return_gap(ours, base):
    """In percentage points a year."""
    return (ours.net.mean() - base.net.mean()) * YEAR * 100


def with_interval(statistic, ours, base, style=".3f"):
    """The statistic and its 95% interval, from circular blocks of days.

    Both strategies and all draws get the same blocks: draws share their days and many of their
    stocks, so they are not independent evidence.
    """
    days = ours.returns.shape[1]
    starts = np.random.default_rng(0).integers(days, size=(RESAMPLES, -(-days // BLOCK_DAYS), 1))
    resamples = (starts + np.arange(BLOCK_DAYS)).reshape(RESAMPLES, -1)[:, :days] % days
    values = [statistic(ours.during(chosen), base.during(chosen)) for chosen in resamples]
    low, high = np.quantile(values, [0.025, 0.975])
    return f"{statistic(ours, base):{style}} ({low:{style}} to {high:{style}})"
