"""What a series of weights earned, and the figures by which backtests are compared."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from math import isfinite, sqrt
from typing import Any

import numpy as np

from minvar.errors import SettingsError
from minvar.estimation.types import Matrix, Vector
from minvar.research.statement import Statement
from minvar.research.walk import Walk

_BASIS_POINT = 1e-4
_DUST = 1e-9

Measures = dict[str, float | None]
"""None where there are too few days or rebalances to say."""

LAYOUT: dict[str, dict[str, tuple[str, str]]] = {
    "Weights held constant (the paper's)": {
        "daily_volatility": ("daily σ", ".5f"),
        "annual_volatility": ("volatility a year", ".2%"),
        "daily_mean": ("daily mean", ".5f"),
        "daily_sharpe": ("daily Sharpe ratio", ".4f"),
        "turnover": ("turnover, target to target", ".3f"),
    },
    "Shares held, so weights drift": {
        "drift_turnover": ("value traded (turnover after drift)", ".3f"),
        "annual_drift_turnover": ("value traded a year", ".2f"),
        "annual_days_traded": ("days traded a year", ".1f"),
        "drifting_annual_volatility": ("volatility a year", ".2%"),
        "wealth": ("final wealth of 1", ".3f"),
        "annual_return": ("return a year", ".2%"),
        "worst_day": ("worst day", ".2%"),
        "max_drawdown": ("deepest drawdown", ".2%"),
    },
    "Shares held, net of costs": {
        "net_wealth": ("final wealth of 1", ".3f"),
        "net_annual_return": ("return a year", ".2%"),
        "net_annual_sharpe": ("Sharpe ratio a year", ".2f"),
        "net_max_drawdown": ("deepest drawdown", ".2%"),
    },
    "The account": {
        "orders": ("orders", ",.0f"),
        "unfilled_orders": ("orders that did not fill", ",.0f"),
        "fees": ("fees paid", ",.2f"),
        "idle_cash": ("idle cash, mean", ".2%"),
        "final_equity": ("final equity", ",.2f"),
    },
    "Weights, mean over rebalances": {
        "rebalances": ("rebalances", ".0f"),
        "mean_abs_weight": ("mean absolute weight", ".4f"),
        "largest_weight": ("largest weight", ".4f"),
        "smallest_weight": ("smallest weight", ".4f"),
        "sum_of_shorts": ("sum of shorts", ".3f"),
        "share_of_shorts": ("share of weights below 0", ".1%"),
    },
}
"""For people: each group's heading, and each measure's label and format."""


@dataclass(frozen=True)
class Costs:
    """What a backtest charges in its net figures, in basis points. Costs change no weight.

    >>> import numpy as np, minvar
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (300, 3))
    >>> costs = minvar.Costs(trading_bps=100, borrowing_bps=0)
    >>> result = minvar.backtest(returns, "target", every=250, costs=costs)
    >>> measures = result.measures["target"]
    >>> round(float(measures["net_wealth"] / measures["wealth"]), 4)  # 1% of the one purchase
    0.99
    """

    trading_bps: float = 5.0
    """Of the value bought or sold, the first purchase included."""
    borrowing_bps: float = 50.0
    """A year, of the value sold short."""
    days_per_year: float = 252
    """Rows of returns in a year, for the borrowing cost and all yearly figures."""

    def __post_init__(self) -> None:
        for name, cost in (("trading", self.trading_bps), ("borrowing", self.borrowing_bps)):
            if not 0 <= cost <= 10_000:
                raise SettingsError(f"The {name} cost, {cost} bp, must be from 0 to 10000 bp.")
        if not (isfinite(self.days_per_year) and self.days_per_year > 0):
            raise SettingsError(f"days_per_year must be above 0, not {self.days_per_year}.")


@dataclass(frozen=True)
class Performance:
    """A portfolio with shorts can lose everything. Its `gross` and `net` then end, at −1."""

    constant: Vector
    """Daily returns with the weights held constant between rebalances, as in the paper."""
    gross: Vector
    """Daily returns with the shares held, so that the weights drift."""
    net: Vector
    """`gross` after trading and borrowing costs."""
    traded: Vector
    """For each rebalance before any ruin, the value traded over wealth. The first is from cash."""

    @property
    def ruined(self) -> bool:
        return bool(len(self.net) and self.net[-1] == -1)


def perform(walk: Walk, returns: Matrix, costs: Costs) -> Performance:
    """What the walk's target weights earned on `returns`, shape (n, p), from its first stop."""
    first = walk.stops[0]
    gross, fees = np.zeros((2, len(returns) - first))
    traded = []
    held: Vector | None = np.zeros(returns.shape[1])
    for weights, (start, stop) in zip(walk.filled, _periods(walk, len(returns)), strict=True):
        days = slice(start - first, stop - first)
        if held is not None:
            traded.append(np.abs(weights - held).sum())
            gross[days], shorts, held = _hold(weights, returns[start:stop])
            fees[days] = shorts * (costs.borrowing_bps * _BASIS_POINT / costs.days_per_year)
            fees[days][:1] += traded[-1] * costs.trading_bps * _BASIS_POINT
    return _performance(walk, returns, gross, fees, np.array(traded))


def perform_account(walk: Walk, statement: Statement, returns: Matrix, costs: Costs) -> Performance:
    """What an account earned. Fees left its cash; the costs in basis points are charged here."""
    after, before = statement.equity, statement.equity + statement.fees
    alive = np.logical_and.accumulate(after > 0)
    opening, base = np.where(alive, after, np.inf), np.where(before > 0, before, np.inf)
    gross = np.maximum(before[1:] / opening[:-1], 0) - 1
    shorts = -np.minimum(statement.values, 0).sum(axis=1) / opening
    fees = (statement.fees + statement.traded * costs.trading_bps * _BASIS_POINT) / base
    fees += shorts * (costs.borrowing_bps * _BASIS_POINT / costs.days_per_year)
    # A rebalance's last fills can come at the close of the next.
    traded = dict.fromkeys(statement.days[walk.rows - walk.rows[0]].tolist(), 0.0)
    base_on = dict(zip(statement.days.tolist(), base.tolist(), strict=True))
    for one in statement.executions:
        if fill := one.fill:
            traded[one.day] += float(fill.quantity * fill.price) / base_on[fill.trade_date]
    return _performance(walk, returns, gross, fees[:-1], np.array(list(traded.values())))


def measure(weights: Matrix, earned: Performance, days_per_year: float) -> Measures:
    """`weights` has shape (rebalances, p). Sharpe ratios take the risk-free rate as 0."""
    root = sqrt(days_per_year)
    years = len(earned.constant) / days_per_year
    later_trades = earned.traded[1:]
    return {
        "daily_volatility": _volatility(earned.constant),
        "annual_volatility": _volatility(earned.constant * root),
        "daily_mean": _over(earned.constant, np.mean),
        "daily_sharpe": _sharpe(earned.constant, 1),
        "turnover": _over(target_weight_turnover(weights), np.mean),
        "drifting_annual_volatility": _volatility(earned.gross * root),
        "drift_turnover": _over(later_trades, np.mean),
        "annual_drift_turnover": _over(
            later_trades, lambda trades: trades.sum() * days_per_year / len(earned.gross)
        ),
        "wealth": float(wealth_of(earned.gross)[-1]),
        "annual_return": _annual_return(earned.gross, years),
        "worst_day": _over(earned.gross, np.min),
        "max_drawdown": float(drawdown_of(earned.gross).min()),
        "net_wealth": float(wealth_of(earned.net)[-1]),
        "net_annual_return": _annual_return(earned.net, years),
        "net_annual_sharpe": None if earned.ruined else _sharpe(earned.net, root),
        "net_max_drawdown": float(drawdown_of(earned.net).min()),
        "rebalances": len(weights),
        "mean_abs_weight": float(np.abs(weights).mean()),
        "largest_weight": float(weights.max(axis=1).mean()),
        "smallest_weight": float(weights.min(axis=1).mean()),
        "sum_of_shorts": float(np.minimum(weights, 0).sum(axis=1).mean()),
        "share_of_shorts": float((weights < 0).mean()),
        "annual_days_traded": _over(
            earned.gross, lambda days: (later_trades > _DUST).sum() * days_per_year / len(days)
        ),
    }


def measure_account(statement: Statement, cash_buffer: float) -> Measures:
    """Idle cash is what lies beyond the buffer, over equity, at the closes from the first fill."""
    idle = np.maximum(statement.cash_share[~np.isnan(statement.cash_share)] - cash_buffer, 0)
    return {
        "orders": len(statement.executions),
        "unfilled_orders": sum(one.fill is None for one in statement.executions),
        "fees": float(sum(one.fill.fee for one in statement.executions if one.fill)),
        "idle_cash": float(idle.mean()) if len(idle) else 1 - cash_buffer,
        "final_equity": round(float(statement.equity[-1]), 2),
    }


def wealth_of(daily: Vector) -> Vector:
    """The growth of 1, which is its first entry."""
    return np.cumprod(np.append(1.0, 1 + daily))


def drawdown_of(daily: Vector) -> Vector:
    """The loss since the highest wealth so far, as 0 or a negative fraction."""
    wealth = wealth_of(daily)
    return wealth / np.maximum.accumulate(wealth) - 1


def target_weight_turnover(weights: Matrix) -> Vector:
    """The paper's turnover, ‖w_i − w_{i−1}‖₁, for each rebalance after the first."""
    changes: Vector = np.abs(np.diff(weights, axis=0)).sum(axis=1)
    return changes


def _periods(walk: Walk, rows: int) -> Iterable[tuple[int, int]]:
    """For each rebalance, the first row that its weights earn and the first that they do not."""
    return pairwise([*(stop + walk.delay for stop in walk.stops), rows])


def _performance(
    walk: Walk, returns: Matrix, gross: Vector, fees: Vector, traded: Vector
) -> Performance:
    """`fees` are each day's costs, as a fraction of wealth."""
    constant = np.zeros(len(returns))
    for weights, (start, stop) in zip(walk.weights, _periods(walk, len(returns)), strict=True):
        constant[start:stop] = returns[start:stop] @ weights
    net = (1 + gross) * np.maximum(1 - fees, 0) - 1
    return Performance(constant[walk.stops[0] :], _until_ruin(gross), _until_ruin(net), traded)


def _hold(weights: Vector, returns: Matrix) -> tuple[Vector, Vector, Vector | None]:
    """Buy and hold: each day's return and opening share of shorts, and the closing weights."""
    values = np.cumprod(np.vstack([weights, 1 + returns]), axis=0)
    wealth = values.sum(axis=1) + (1 - weights.sum())
    alive = np.logical_and.accumulate(wealth > 0)
    opening = np.where(alive, wealth, 1.0)[:-1]
    daily = np.where(alive[1:], wealth[1:] / opening - 1, -1.0)
    shorts = -np.minimum(values[:-1], 0).sum(axis=1) / opening
    return daily, shorts, values[-1] / wealth[-1] if alive[-1] else None


def _until_ruin(daily: Vector) -> Vector:
    ruins = np.flatnonzero(daily <= -1)
    return daily[: ruins[0] + 1] if len(ruins) else daily


def _over(values: Vector, statistic: Callable[[Vector], Any]) -> float | None:
    return float(statistic(values)) if len(values) else None


def _volatility(daily: Vector) -> float | None:
    return float(daily.std(ddof=1)) if len(daily) > 1 else None


def _sharpe(daily: Vector, scale: float) -> float | None:
    volatility = _volatility(daily)
    return float(daily.mean()) / volatility * scale if volatility else None


def _annual_return(daily: Vector, years: float) -> float | None:
    return _over(daily, lambda days: wealth_of(days)[-1] ** (1 / years) - 1)
