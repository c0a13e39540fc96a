"""A backtest's results under the caller's own labels."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from minvar.estimation.types import Vector
from minvar.formats import write_atomically
from minvar.research.backtesting import Backtest, Outcome
from minvar.research.frames import Labelled
from minvar.research.performance import Performance, wealth_of

_DIAGNOSTICS = ("psi", "relative_loss", "k", "beta0", "sample_rows", "restarted", "notes")


class BacktestResult:
    """Daily series and measures have a column for each strategy.

    With several strategies, `weights` and `diagnostics` have the strategy as a first level of
    their index: `result.weights.loc["overlapping"]`.
    """

    def __init__(self, backtest: Backtest, labelled: Labelled) -> None:
        self._backtest, self._labelled = backtest, labelled

    @property
    def weights(self) -> pd.DataFrame:
        """As traded, after constraints: a row for each rebalance."""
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
        return pd.DataFrame(
            {one.name: one.measures for one in self._backtest.outcomes}, dtype=float
        )

    @property
    def notes(self) -> list[str]:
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
