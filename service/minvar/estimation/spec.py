"""The choices that define a strategy and its constraints. Imports nothing heavy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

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
"""The names that `strategy` takes: the paper's eight in its order, then this project's own."""
MEMORYLESS = ("sample", "target", "single-period", "nonlinear")
"""Strategies whose weights do not depend on earlier rebalances."""


class _PythonDocstring:
    """Keeps a docstring, with its Python example, out of the HTTP API's schema."""

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        schema = handler(core_schema)
        handler.resolve_ref_schema(schema).pop("description", None)
        return schema


@dataclass(frozen=True)
class StrategySpec(_PythonDocstring):
    """A strategy with its settings, for wherever a strategy's name would do.

    >>> import numpy as np, minvar
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (300, 3))
    >>> spec = minvar.StrategySpec("single-period", window=60, target={"0": 1, "1": 0, "2": 0})
    >>> minvar.step(returns, spec).weights.round(2).tolist()
    [0.8, 0.12, 0.08]
    """

    name: str = "overlapping"
    """One of STRATEGIES."""
    window: int = 250
    """Returns that the first rebalance needs, and the sample of the MEMORYLESS strategies."""
    target: str | Mapping[str, float] = "equal"
    """The shrinkage target: `equal`, `sample:N0`, or a weight for each symbol."""
    formula: str = "corrected"
    """`published` uses the paper's printed D, for research only."""
    trading_cost_bps: float | None = None
    """Ties the reluctance of `adaptive` to trade to what trading costs."""


@dataclass(frozen=True)
class Constraints(_PythonDocstring):
    """What the target weights must satisfy, in fractions of equity. They always sum to 1.

    The target weights are the allowed w that minimises (w − m)'S(w − m), where m is the strategy's
    model weights and S its covariance. None means no limit.

    >>> import numpy as np, minvar
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (300, 3))
    >>> capped = minvar.Constraints(long_only=True, max_weight=0.5)
    >>> minvar.backtest(returns, every=21, constraints=capped).weights.iloc[-1].round(2).tolist()
    [0.5, 0.24, 0.26]
    """

    long_only: bool = False
    min_weight: float | None = None
    max_weight: float | None = None
    bounds: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """Least and greatest weight of single symbols, in place of min_weight and max_weight."""
    max_gross: float | None = None
    """Greatest sum of absolute weights: 1.6 is a 130/30 portfolio."""
    max_turnover: float | None = None
    """Greatest L1 distance from the previous target weights."""
    do_not_trade: tuple[str, ...] = ()
    """Symbols that stay at the weight now held, whatever the bounds."""
    group_limits: Mapping[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """Least and greatest summed weight of sectors."""
    sectors: Mapping[str, str] = field(default_factory=dict)
    """The sector of each symbol. Portfolios and the command line take it from the instruments."""
