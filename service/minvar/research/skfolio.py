"""The strategies as an skfolio estimator."""

from typing import Any, Self

from minvar.errors import MissingExtraError, SettingsError
from minvar.estimation.spec import MEMORYLESS, Constraints
from minvar.estimation.strategies import least_history, specs_for
from minvar.marketdata.schedule import Schedule
from minvar.research.api import Labelled, Returns, ShrinkageTargetLike, strategy_options
from minvar.research.backtesting import Plan, run_backtest
from minvar.research.dataset import Dataset, research_mandate

try:
    from skfolio.optimization import BaseOptimization
    from sklearn.utils.validation import validate_data
except ImportError:
    raise MissingExtraError("The skfolio estimator", "skfolio") from None


class DynamicShrinkage(BaseOptimization):  # type: ignore[misc]
    """Any minvar strategy, for `fit`, `predict`, `cross_val_predict` and grid searches.

    skfolio fits a fresh clone in each fold, so `fit` replays the recursion within its training
    rows: a rebalance on the last, and one `every` rows before each, as far back as `window`
    allows. Under `WalkForward(train_size=window, test_size=every, expand_train=True)` the weights
    are those of `minvar.backtest`.

    Args:
        strategy: A name in `minvar.STRATEGIES`.
        window: Returns that the first rebalance needs, as in `minvar.StrategySpec`.
        every: Rows between rebalances.
        target: The shrinkage target: `equal`, `sample:N0`, or a weight for each column.
        constraints: On the target weights.
        portfolio_params: Passed by skfolio to the portfolio that `predict` returns.

    After `fit`, `weights_` has shape (assets,) and `diagnostics_` explains the last rebalance.

    >>> import numpy as np
    >>> from minvar.research.skfolio import DynamicShrinkage
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (300, 3))
    >>> DynamicShrinkage("overlapping", window=250).fit(returns).weights_.round(2).tolist()
    [0.66, 0.15, 0.18]
    """

    def __init__(
        self,
        strategy: str = "overlapping",
        window: int = 250,
        every: int = 21,
        target: ShrinkageTargetLike = "equal",
        constraints: Constraints | None = None,
        portfolio_params: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(portfolio_params=portfolio_params)
        self.strategy = strategy
        self.window = window
        self.every = every
        self.target = target
        self.constraints = constraints

    def fit(self, X: Returns, y: Any = None) -> Self:  # noqa: N803  (scikit-learn's name)
        """Fit simple returns, shape (days, assets), oldest first. `y` is ignored."""
        labelled = Labelled.of(X)
        validate_data(self, X, skip_check_array=True)
        (spec,) = specs_for([self.strategy], strategy_options(self.window, self.target))
        every, constraints = Schedule.parse(self.every).every, self.constraints or Constraints()
        if not isinstance(every, int):
            raise SettingsError(f"every={self.every!r}: give the rows between folds, such as 21.")

        rows = len(labelled.index)
        forgets = spec.name in MEMORYLESS and constraints.max_turnover is None
        replayed = 0 if forgets else max(0, rows - least_history(spec)) // every
        start = rows - 1 - replayed * every
        plan = Plan(start, include_last_row=True)
        dataset = Dataset.of_returns(
            labelled.market, research_mandate(constraints, every=str(every))
        )
        walk = run_backtest(dataset, [spec], plan).outcomes[0].walk
        self.weights_ = walk.weights[-1][labelled.places]
        self.diagnostics_ = walk.diagnostics[-1]
        return self
