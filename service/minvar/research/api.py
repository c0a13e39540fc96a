"""The Python API: pandas in, labelled pandas out."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any, Literal

import numpy as np
import pandas as pd

from minvar.errors import DataError, SettingsError
from minvar.estimation import strategies
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Diagnostics, State
from minvar.formats import name_some
from minvar.research.backtesting import Plan, run_backtest
from minvar.research.dataset import Dataset, research_mandate
from minvar.research.frames import Labelled, Returns, require_no_loss_beyond_all
from minvar.research.performance import Costs
from minvar.research.results import BacktestResult

TargetLike = str | Mapping[Any, float] | pd.Series


@dataclass(frozen=True)
class Rebalance:
    """One step of a strategy. Pass it as `previous` to the next."""

    weights: pd.Series
    """Model weights by asset, named after the last row of the returns."""
    diagnostics: Diagnostics
    spec: StrategySpec = field(repr=False)
    state: State = field(repr=False)


def strategy_options(window: int, target: TargetLike, formula: str = "corrected") -> StrategySpec:
    if isinstance(target, str):
        return StrategySpec(window=window, target=target, formula=formula)
    weights = {str(symbol): float(weight) for symbol, weight in target.items()}
    if len(weights) < len(target):
        raise SettingsError("The target names an asset twice. Give each one weight.")
    return StrategySpec(window=window, target=weights, formula=formula)


def backtest(
    returns: Returns,
    strategy: str | StrategySpec | Sequence[str | StrategySpec] = "overlapping",
    *,
    every: int | str = "monthly",
    window: int = 250,
    target: TargetLike = "equal",
    formula: str = "corrected",
    start: Hashable | None = None,
    calendar: str = "XNYS",
    constraints: Constraints | None = None,
    costs: Costs | None = None,
    universe: Literal["fixed", "listed"] = "fixed",
    doubts: Literal["set-aside", "wait"] | None = None,
) -> BacktestResult:
    """Walk one or more strategies through simple returns, shape (days, assets).

    `every` is a number of rows, which suits any index, or daily, weekly, monthly, quarterly or
    yearly. `window`, `target` and `formula` apply to strategies given by name.

    NaN is refused unless `doubts` is "set-aside", which is the default of a "listed" `universe`:
    there an asset is held from when it has enough history until its returns end.
    """
    mandate = research_mandate(constraints, universe=universe, doubts=doubts)
    gaps = doubts == "set-aside" or (doubts is None and universe == "listed")
    labelled = Labelled.of(returns, gaps=gaps)
    require_no_loss_beyond_all(labelled.market)
    chosen = [strategy] if isinstance(strategy, str | StrategySpec) else list(strategy)
    specs = _specs(chosen, strategy_options(window, target, formula))
    first = None if start is None else _start(start, labelled)
    dataset = Dataset.of_returns(labelled.market, mandate)
    plan = Plan(every, first, calendar, costs or Costs())
    return BacktestResult(run_backtest(dataset, specs, plan), labelled)


def step(
    returns: Returns,
    strategy: str | StrategySpec | None = None,
    *,
    previous: Rebalance | None = None,
) -> Rebalance:
    """Rebalance after the last of `returns`, which are all returns so far, shape (days, assets).

    `strategy` defaults to that of `previous`, or else to `overlapping`.
    """
    labelled = Labelled.of(returns)
    market = labelled.market
    spec = previous.spec if previous else StrategySpec()
    if strategy is not None and strategy != spec.name:
        spec = StrategySpec(strategy) if isinstance(strategy, str) else strategy
    strategies.check_spec(spec, live=False)
    if previous:
        _require_continuation(previous, spec, labelled)
    state = previous.state if previous else None
    with blas_threads(len(market.symbols)):
        made = strategies.step(spec, market.symbols, state, market.returns)
    weights = pd.Series(made.weights[labelled.places], labelled.columns, name=labelled.index[-1])
    return Rebalance(weights, made.diagnostics, spec, made.state)


def _specs(chosen: Sequence[str | StrategySpec], options: StrategySpec) -> list[StrategySpec]:
    if all(isinstance(one, str) for one in chosen):
        return strategies.specs_for([str(one) for one in chosen], options)
    specs = [replace(options, name=one) if isinstance(one, str) else one for one in chosen]
    if len({spec.name for spec in specs}) < len(specs):
        raise SettingsError("Results are labelled by strategy, so give each strategy once.")
    return specs


def _start(start: Any, labelled: Labelled) -> date | int:
    if labelled.market.labels.dtype == "datetime64[D]":
        day = pd.to_datetime(str(start), format="ISO8601", errors="coerce")
        if pd.isna(day):
            raise SettingsError(f"start={start!r} is not a date. Write it as YYYY-MM-DD.")
        return day.date()
    rows = np.flatnonzero(labelled.index == start)
    if not len(rows):
        raise SettingsError(f"start={start!r} is not in the index of the returns.")
    return int(rows[0])


def _require_continuation(previous: Rebalance, spec: StrategySpec, labelled: Labelled) -> None:
    if spec != previous.spec:
        raise SettingsError(
            f"`previous` comes from other settings ({previous.spec.name}, window "
            f"{previous.spec.window}). Leave out the strategy to go on, or `previous` to restart."
        )
    if changed := set(map(str, previous.weights.index)) ^ set(labelled.market.symbols):
        raise DataError(f"The assets differ from those of `previous`: {name_some(changed)}.")
    rows, day = previous.state.rows, previous.weights.name
    if rows > len(labelled.index) or labelled.index[rows - 1] != day:
        raise DataError(
            f"`previous` was made on {rows} returns ending {day}, and these do not begin with "
            "them. Pass all returns since the start, not only the new ones."
        )
