"""Minimum-variance portfolios by dynamic shrinkage.

`backtest` walks a strategy through a history of returns, and `step` makes one rebalance.
`STRATEGIES` has the names that both take:

>>> import minvar
>>> minvar.STRATEGIES[:2]
('non-overlapping', 'overlapping')

The names load on first use, so that importing the package, as the command does, is instant.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "errors": ("MinvarError",),
    "estimation.spec": ("STRATEGIES", "Constraints", "StrategySpec"),
    "research.api": ("BacktestResult", "Rebalance", "backtest", "step"),
    "research.performance": ("Costs",),
}
__all__ = sorted(name for names in _HOMES.values() for name in names)


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"minvar.{home}"), name)
    raise AttributeError(f"module 'minvar' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
