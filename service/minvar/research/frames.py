"""From a user's DataFrame or array to a checked `Market`."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.formats import name_some
from minvar.marketdata.history import Market

Returns = pd.DataFrame | ArrayLike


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


def require_no_loss_beyond_all(market: Market) -> None:
    """Weights do not depend on the unit of returns, but wealth does."""
    if (market.returns < -1).any():
        raise DataError(
            f"The return of {_first(market, market.returns < -1)} is below −100%. Give simple "
            "returns as fractions: 0.01 for 1%."
        )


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


def _first(market: Market, where: NDArray[np.bool_]) -> str:
    row, column = np.unravel_index(where.argmax(), where.shape)
    return f"{market.symbols[int(column)]} on {market.labels[row]}"
