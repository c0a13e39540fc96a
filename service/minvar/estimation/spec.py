"""The choices that define a strategy and its constraints. Imports nothing heavy."""

from collections.abc import Mapping
from dataclasses import dataclass, field

STRATEGIES = (
    "non-overlapping",
    "overlapping",
    "non-overlapping-reestimated",
    "overlapping-reestimated",
    "sample",
    "target",
    "single-period",
    "nonlinear",
    "adaptive",
)
MEMORYLESS = ("sample", "target", "single-period", "nonlinear")
"""Strategies whose weights do not depend on earlier rebalances."""


@dataclass(frozen=True)
class StrategySpec:
    name: str = "overlapping"
    window: int = 250
    target: str | Mapping[str, float] = "equal"
    """`equal`, `sample:N0`, or a weight for each symbol."""
    formula: str = "corrected"
    """`published` uses the paper's printed D, for research only."""
    trading_cost_bps: float | None = None
    """Ties the reluctance of `adaptive` to trade to what trading costs."""


@dataclass(frozen=True)
class Constraints:
    long_only: bool = False
    min_weight: float | None = None
    max_weight: float | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """Least and greatest weight of single symbols, in place of min_weight and max_weight."""
    max_gross: float | None = None
    max_turnover: float | None = None
    """Greatest L1 distance from the previous target weights."""
    do_not_trade: tuple[str, ...] = ()
