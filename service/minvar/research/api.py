"""The Python API: pandas in, labelled pandas out."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from minvar.decision.decide import HeldWeights, Memory, Universe, decide
from minvar.errors import DataError, SettingsError
from minvar.estimation import strategies
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.estimation.threads import blas_threads
from minvar.estimation.types import Cache, Diagnostics, Matrix, State, Step, Vector
from minvar.formats import name_some, write_atomically
from minvar.marketdata.history import Market
from minvar.research.backtesting import Backtest, Outcome, Plan, run_backtest
from minvar.research.dataset import Dataset, research_mandate
from minvar.research.performance import Costs, Performance, wealth_of
from minvar.trading.mandate import Mandate

Returns = pd.DataFrame | ArrayLike
"""Simple returns as fractions, shape (days, assets), oldest first."""
ShrinkageTargetLike = str | Mapping[Any, float] | pd.Series
"""`equal`, `sample:N0`, or a weight for each column of the returns."""

_DIAGNOSTICS = ("psi", "relative_loss", "k", "beta0", "sample_rows", "restarted", "notes")
# More than this is shares, amounts or percentages, not weights.
_MOST_INVESTED = 2


@dataclass(frozen=True)
class Labelled:
    """A market with sorted symbols, and the way back to the user's labels and order."""

    market: Market
    index: "pd.Index[Any]"
    columns: "pd.Index[Any]"
    places: NDArray[np.intp]
    """For each of the user's columns, its place among the sorted symbols."""

    @classmethod
    def of(cls, returns: Returns, *, gaps: bool = False) -> "Labelled":
        """With `gaps`, NaN is a return that is not known."""
        frame = _as_frame(returns)
        names = [str(column) for column in frame.columns]
        if len(set(names)) < len(names):
            repeated = sorted({name for name in names if names.count(name) > 1})
            raise DataError(f"The returns have more than one column for {name_some(repeated)}.")
        order = np.argsort(names)
        symbols = [names[column] for column in order]
        values = _numbers(frame)
        values = np.ascontiguousarray(values if symbols == names else values.take(order, axis=1))
        market = Market.of_returns(values, symbols, _labels(frame.index))
        _require_returns(market, gaps=gaps)
        return cls(market, frame.index, frame.columns, np.argsort(order))


class BacktestResult:
    """What `backtest` returns: pandas objects with the labels of the returns.

    Daily series have shape (days after the first rebalance, strategies). With several strategies,
    `weights` and `diagnostics` have the strategy as a first level of their index.

    >>> import numpy as np, minvar
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (300, 3))
    >>> result = minvar.backtest(returns, ["overlapping", "target"], every=21)
    >>> result.weights.loc["overlapping"].shape, result.returns.shape
    ((3, 3), (50, 2))
    >>> result.measures.loc["annual_volatility"].round(2).to_dict()
    {'overlapping': 0.11, 'target': 0.14}
    """

    def __init__(self, backtest: Backtest, labelled: Labelled) -> None:
        self._backtest, self._labelled = backtest, labelled

    @property
    def weights(self) -> pd.DataFrame:
        """The target weights, after constraints. Shape (rebalances, assets)."""
        places, columns = self._labelled.places, self._labelled.columns
        return self._by_rebalance(
            lambda one: pd.DataFrame(one.weights.take(places, axis=1), columns=columns, copy=False)
        )

    @property
    def diagnostics(self) -> pd.DataFrame:
        """ψ, r̂, K, β₀ and the constraints that bound: a row for each rebalance."""

        def frame(one: Outcome) -> pd.DataFrame:
            steps = one.walk.diagnostics
            columns = {name: [getattr(made, name) for made in steps] for name in _DIAGNOSTICS}
            table = pd.DataFrame(columns | {"binding": one.walk.binding})
            return table.astype(dict.fromkeys(_DIAGNOSTICS[:4], float))

        return self._by_rebalance(frame)

    @property
    def returns(self) -> pd.DataFrame:
        """Out of sample, with the weights held constant between rebalances."""
        return self._by_day(lambda earned: earned.constant)

    @property
    def net_returns(self) -> pd.DataFrame:
        """With the shares held, after costs. NaN once a strategy has lost everything."""
        return self._by_day(lambda earned: earned.net)

    @property
    def wealth(self) -> pd.DataFrame:
        """The growth of 1 with the shares held, before costs."""
        return self._by_day(lambda earned: wealth_of(earned.gross)[1:]).fillna(0.0)

    @property
    def measures(self) -> pd.DataFrame:
        """Volatility, turnover, wealth and the rest, a row each. NaN if there are too few days."""
        return pd.DataFrame(
            {one.name: one.measures for one in self._backtest.outcomes}, dtype=float
        )

    @property
    def notes(self) -> list[str]:
        """What to know before trusting the measures, such as data that was set aside."""
        return self._backtest.notes()

    def write_report(self, path: str | Path, title: str = "returns") -> None:
        """Write the self-contained HTML page of `minvar backtest --report`."""
        from minvar.research.report import render_report

        write_atomically(Path(path), render_report(self._backtest, title))

    def __repr__(self) -> str:
        return f"{self._backtest.summary()}\n{self.measures.round(5)}"

    def _by_rebalance(self, build: Callable[[Outcome], pd.DataFrame]) -> pd.DataFrame:
        frames = {
            one.name: build(one).set_axis(self._labelled.index[one.walk.rows])
            for one in self._backtest.outcomes
        }
        return pd.concat(frames, names=["strategy"]) if len(frames) > 1 else frames.popitem()[1]

    def _by_day(self, pick: Callable[[Performance], Vector]) -> pd.DataFrame:
        outcomes = self._backtest.outcomes
        index: pd.Index[Any] = self._labelled.index[outcomes[0].walk.stops[0] :]
        frame = pd.DataFrame({one.name: pd.Series(pick(one.performance)) for one in outcomes})
        return frame.reindex(range(len(index))).set_axis(index)


@dataclass(frozen=True)
class Rebalance:
    """What `step` returns. Pass it as `previous` to the next.

    >>> import numpy as np, minvar
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (300, 3))
    >>> made = minvar.step(returns)
    >>> made.weights.name, made.diagnostics.sample_rows, round(made.diagnostics.psi, 2)
    (299, 300, 0.98)
    """

    weights: pd.Series
    """Model weights, shape (assets,), named after the last row of the returns."""
    diagnostics: Diagnostics
    spec: StrategySpec = field(repr=False)
    state: State = field(repr=False)


def backtest(
    returns: Returns,
    strategy: str | StrategySpec | Sequence[str | StrategySpec] = "overlapping",
    *,
    every: int | str = "monthly",
    window: int = 250,
    target: ShrinkageTargetLike = "equal",
    formula: str = "corrected",
    start: Hashable | None = None,
    calendar: str = "XNYS",
    constraints: Constraints | None = None,
    costs: Costs | None = None,
    universe: Literal["fixed", "listed"] = "fixed",
    doubts: Literal["set-aside", "wait"] | None = None,
    delay: int = 0,
    method_revision: int | None = None,
) -> BacktestResult:
    """Walk one or more strategies through a history. No rebalance sees a later return.

    Args:
        returns: Simple returns as fractions, shape (days, assets), oldest first.
        strategy: A name in `STRATEGIES` or a `StrategySpec`, or several. All start on one day.
        every: A number of rows, which suits any index, or "auto" for `adaptive`. With dates
            in the index also daily, weekly, monthly, quarterly, yearly, month-start or a weekday.
        window, target, formula: As in `StrategySpec`, for the strategies given by name. `target`
            is the shrinkage target.
        start: The label of the first rebalance. By default the first with enough history.
        calendar: The exchange whose trading days end the periods of a named schedule.
        constraints: On the target weights. None by default.
        costs: Behind the net figures. By default `Costs()`.
        universe: With "listed", an asset is held from when it has enough history until its
            returns end.
        doubts: NaN is refused unless this is "set-aside", the default of a "listed" universe.
        delay: Shares are fixed at a rebalance's close, and change hands so many closes later.
        method_revision: The newest by default. 1 is the first release's.

    >>> import numpy as np, minvar
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (300, 3))
    >>> result = minvar.backtest(returns, "overlapping", every=21)
    >>> result.weights.index.tolist()
    [249, 270, 291]
    >>> result.weights.iloc[-1].round(2).tolist()
    [0.67, 0.16, 0.18]
    """
    mandate = research_mandate(
        constraints,
        every=str(every),
        universe=universe,
        doubts=doubts,
        method_revision=method_revision,
    )
    gaps = doubts == "set-aside" or (doubts is None and universe == "listed")
    labelled = Labelled.of(returns, gaps=gaps)
    _require_no_loss_beyond_all(labelled.market)
    chosen = [strategy] if isinstance(strategy, str | StrategySpec) else list(strategy)
    specs = _specs(chosen, strategy_options(window, target, formula))
    first = None if start is None else _start(start, labelled)
    dataset = Dataset.of_returns(labelled.market, mandate)
    plan = Plan(first, calendar, costs or Costs(), delay=delay)
    return BacktestResult(run_backtest(dataset, specs, plan), labelled)


def step(
    returns: Returns,
    strategy: str | StrategySpec | None = None,
    *,
    previous: Rebalance | None = None,
    held: Mapping[Any, float] | pd.Series | None = None,
) -> Rebalance:
    """One rebalance, after the last row of `returns`. Gives model weights, without constraints.

    Args:
        returns: All simple returns so far, shape (days, assets), oldest first and without NaN.
        strategy: A name in `STRATEGIES` or a `StrategySpec`. By default that of `previous`, or
            else `overlapping`.
        previous: The last rebalance, made on the first rows of the same returns.
        held: For `adaptive`, the weights held now, by column; one that is left out is 0. It then
            decides as in `backtest`. Without them it trades against the weights of `previous`, as
            in method revision 1.

    >>> import numpy as np, minvar
    >>> returns = np.random.default_rng(0).normal(0, [0.01, 0.02, 0.02], (300, 3))
    >>> first = minvar.step(returns[:250], "overlapping")
    >>> minvar.step(returns, previous=first).weights.round(2).tolist()
    [0.66, 0.15, 0.18]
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
        if held is None:
            made = strategies.step(spec, market.symbols, state, market.returns)
        else:
            made = _step_from(held, spec, state, market)
    weights = pd.Series(made.weights[labelled.places], labelled.columns, name=labelled.index[-1])
    return Rebalance(weights, made.diagnostics, spec, made.state)


def strategy_options(
    window: int, target: ShrinkageTargetLike, formula: str = "corrected"
) -> StrategySpec:
    """The settings that strategies given by name share, with symbols as text."""
    if isinstance(target, str):
        return StrategySpec(window=window, target=target, formula=formula)
    weights = {str(symbol): float(weight) for symbol, weight in target.items()}
    if len(weights) < len(target):
        raise SettingsError("The target names an asset twice. Give each one weight.")
    return StrategySpec(window=window, target=weights, formula=formula)


def _step_from(
    held: Mapping[Any, float] | pd.Series, spec: StrategySpec, state: State | None, market: Market
) -> Step:
    mandate = Mandate(strategy=spec, symbols=tuple(market.symbols))
    if not mandate.decides_from_holdings:
        raise SettingsError(f"{spec.name} takes no account of `held`. Only adaptive does.")
    weights = {str(symbol): float(weight) for symbol, weight in held.items()}
    if unknown := weights.keys() - set(market.symbols):
        raise DataError(f"`held` names {name_some(unknown)}, for which there are no returns.")
    total = sum(weights.values())
    if not (0 <= total < _MOST_INVESTED) or len(weights) < len(held):
        raise DataError(
            f"`held` sums to {total:g}. Give each asset once, as a fraction of wealth: 0.05 for 5%."
        )
    holdings = HeldWeights(weights, weights)
    return decide(Universe(mandate), market.returns, Memory(state), holdings, Cache()).step


def _as_frame(returns: Returns) -> pd.DataFrame:
    if not isinstance(returns, pd.DataFrame):
        values = np.asarray(returns)
        if values.ndim != 2:
            raise DataError(f"Returns must have the shape (days, assets), not {values.shape}.")
        returns = pd.DataFrame(values, copy=False)
    if returns.empty:
        raise DataError(f"The returns are empty: their shape is {returns.shape}.")
    return returns


def _numbers(frame: pd.DataFrame) -> Matrix:
    other = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "fiu"]
    if other:
        raise DataError(
            f"The returns have columns that are not numbers: {name_some(other)}. "
            "Put dates in the index, and convert the rest with astype(float)."
        )
    return frame.to_numpy(dtype=np.float64)


def _labels(index: "pd.Index[Any]") -> NDArray[Any]:
    """Days, where the index has one row a day; otherwise its own values."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp(how="end")
    elif isinstance(index[0], date | str):
        parsed = pd.to_datetime(index, format="ISO8601", errors="coerce")
        index = index if parsed.hasnans else parsed
    if not isinstance(index, pd.DatetimeIndex):
        return index.to_numpy()
    moments = index.tz_localize(None).to_numpy()
    rising = index[1:] > index[:-1]
    if not rising.all():
        row = int(rising.argmin())
        raise DataError(
            f"Dates must ascend without repeats, but {index[row + 1]} follows {index[row]}. "
            "Sort the returns with sort_index(), and drop repeated rows."
        )
    days = moments.astype("datetime64[D]")
    return days if (days[1:] > days[:-1]).all() else moments


def _require_returns(market: Market, *, gaps: bool) -> None:
    if (faulty := np.isinf(market.returns) if gaps else ~np.isfinite(market.returns)).any():
        raise DataError(
            f"The return of {_first(market, faulty)} is missing or infinite. Drop that row or "
            "column: after pct_change() the first row is empty. Nothing is filled in for you, but "
            '`backtest` goes on without NaN if it is given doubts="set-aside".'
        )
    known = market.returns if market.complete else market.returns[market.priced]
    if not known.size:
        raise DataError("The returns are all NaN.")
    if known.min() > 0 and known.mean() > 0.5:
        raise DataError("These look like prices. Give returns: prices.pct_change().iloc[1:].")


def _require_no_loss_beyond_all(market: Market) -> None:
    """Weights do not depend on the unit of returns, but wealth does."""
    if (market.returns < -1).any():
        raise DataError(
            f"The return of {_first(market, market.returns < -1)} is below −100%. Give simple "
            "returns as fractions: 0.01 for 1%."
        )


def _first(market: Market, where: NDArray[np.bool_]) -> str:
    row, column = np.unravel_index(where.argmax(), where.shape)
    return f"{market.symbols[int(column)]} on {market.labels[row]}"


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
