"""Minimum-variance portfolios by dynamic shrinkage.

The names below load on first use, so that importing the package, as the command does, is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from minvar.errors import MinvarError
    from minvar.estimation.spec import STRATEGIES, Constraints, StrategySpec
    from minvar.research.api import Rebalance, backtest, step
    from minvar.research.performance import Costs
    from minvar.research.results import BacktestResult

__version__ = "0.1.0"

__all__ = [
    "STRATEGIES",
    "BacktestResult",
    "Constraints",
    "Costs",
    "MinvarError",
    "Rebalance",
    "StrategySpec",
    "backtest",
    "step",
]

_HOMES = {
    "errors": ("MinvarError",),
    "estimation.spec": ("STRATEGIES", "Constraints", "StrategySpec"),
    "research.api": ("Rebalance", "backtest", "step"),
    "research.performance": ("Costs",),
    "research.results": ("BacktestResult",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"minvar.{home}"), name)
    raise AttributeError(f"module 'minvar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
