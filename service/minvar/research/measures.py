"""The figures by which backtests are compared."""

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np

from minvar.estimation.types import Matrix, Vector
from minvar.research.performance import Performance, drawdown_of, wealth_of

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
        "drifting_annual_volatility": ("volatility a year", ".2%"),
        "drift_turnover": ("turnover after drift", ".3f"),
        "annual_drift_turnover": ("turnover after drift, a year", ".2f"),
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
        "turnover": _over(target_turnover(weights), np.mean),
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
    }


def target_turnover(weights: Matrix) -> Vector:
    """The paper's turnover, ‖w_i − w_{i−1}‖₁, for each rebalance after the first."""
    changes: Vector = np.abs(np.diff(weights, axis=0)).sum(axis=1)
    return changes


def _over(values: Vector, statistic: Callable[[Vector], Any]) -> float | None:
    return float(statistic(values)) if len(values) else None


def _volatility(daily: Vector) -> float | None:
    return float(daily.std(ddof=1)) if len(daily) > 1 else None


def _sharpe(daily: Vector, scale: float) -> float | None:
    volatility = _volatility(daily)
    return float(daily.mean()) / volatility * scale if volatility else None


def _annual_return(daily: Vector, years: float) -> float | None:
    return _over(daily, lambda days: wealth_of(days)[-1] ** (1 / years) - 1)
