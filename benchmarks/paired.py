"""Compares two strategies on the same days, with a paired block bootstrap."""

from dataclasses import dataclass

import numpy as np

import minvar

BLOCK_DAYS = 63
RESAMPLES = 2000
YEAR = 252
COSTS = minvar.Costs(trading_bps=10, borrowing_bps=0)
"""A backtest that charges these shows each day's trades in the gap between gross and net."""


@dataclass(frozen=True)
class Record:
    """A strategy's daily figures with the shares held, each of shape (draws, days)."""

    returns: np.ndarray
    """Before costs."""
    traded: np.ndarray
    """The value bought and sold over wealth, without the first purchase."""

    @classmethod
    def of(cls, gross, net):
        """From each draw's daily returns before and after COSTS."""
        gross, net = np.array(gross), np.array(net)
        traded = np.round((gross - net) / (1 + gross) / (COSTS.trading_bps * 1e-4), 9)
        traded[np.arange(len(traded)), (traded > 0).argmax(axis=1)] = 0
        return cls(gross, traded)

    def during(self, days):
        return Record(self.returns[:, days], self.traded[:, days])

    @property
    def volatility(self):
        return self.returns.std(axis=1, ddof=1) * np.sqrt(YEAR)

    @property
    def yearly_traded(self):
        return self.traded.mean(axis=1) * YEAR

    @property
    def yearly_days_traded(self):
        return (self.traded > 0).mean(axis=1) * YEAR


def volatility_ratio(ours, base):
    return np.mean(ours.volatility / base.volatility)


def traded_ratio(ours, base):
    return np.mean(ours.yearly_traded / base.yearly_traded)


def with_interval(statistic, ours, base):
    """The statistic and its 95% interval, from circular blocks of days.

    Both strategies and all draws get the same blocks: draws share their days and many of their
    stocks, so they are not independent evidence.
    """
    days = ours.returns.shape[1]
    starts = np.random.default_rng(0).integers(days, size=(RESAMPLES, -(-days // BLOCK_DAYS), 1))
    resamples = (starts + np.arange(BLOCK_DAYS)).reshape(RESAMPLES, -1)[:, :days] % days
    values = [statistic(ours.during(chosen), base.during(chosen)) for chosen in resamples]
    low, high = np.quantile(values, [0.025, 0.975])
    return f"{statistic(ours, base):.3f} ({low:.3f} to {high:.3f})"
