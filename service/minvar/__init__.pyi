# For type checkers: __init__.py loads these names on first use.
from minvar.errors import MinvarError
from minvar.estimation.spec import STRATEGIES, Constraints, StrategySpec
from minvar.research.api import BacktestResult, Rebalance, backtest, step
from minvar.research.performance import Costs

__version__: str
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
