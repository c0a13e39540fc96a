"""A portfolio's value and realised risk, day by day.

A day's return is the stored total returns, weighted by what was held at the close before. So no
transfer, import or split can pass for a return. Fees and slippage show in the value only.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd
from sqlalchemy import Connection

from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.calendar import Days
from minvar.store.accounts import imported_prices, load_account
from minvar.store.timeline import Dated, adopted_targets, cash_changes, share_changes
from minvar.trading.states import ADOPTED
from minvar.workflows.corporate_actions import unbooked_entries
from minvar.workflows.snapshot import Snapshot
from minvar.workflows.valuation import latest_prices

RISK_DAYS = 63
LEAST_RISK_DAYS = 20
MOST_ROWS = 100_000
"""Of ledger or weights, which bounds the time taken unless the whole history is asked for."""


@dataclass(frozen=True)
class Performance:
    days: Days
    values: Vector
    """At each close: equity, or 100 grown by the returns if the portfolio has no prices."""
    returns: Vector
    """NaN on the first day, while nothing is held, and where a holding has no usable return."""
    forecasts: Vector
    """The volatility that the rebalance in force forecast."""
    in_money: bool
    whole: bool
    """Whether the days reach back to the first approved rebalance."""
    days_per_year: float

    @property
    def days_measured(self) -> int:
        return int(np.isfinite(self.returns).sum())

    @property
    def days_unknown(self) -> int:
        return len(self.days) - 1 - self.days_measured

    @property
    def volatility(self) -> float | None:
        if self.days_measured < LEAST_RISK_DAYS:
            return None
        return float(np.nanstd(self.returns, ddof=1)) * sqrt(self.days_per_year)

    @property
    def rolling_volatility(self) -> Vector:
        daily = pd.Series(self.returns).rolling(RISK_DAYS, LEAST_RISK_DAYS).std().to_numpy(float)
        return daily * sqrt(self.days_per_year)


def performance_of(
    connection: Connection,
    snapshot: Snapshot,
    decisions: Sequence[Mapping[str, Any]],
    most_rows: int | None = MOST_ROWS,
) -> Performance | None:
    """`decisions` are all the portfolio's summaries. None until one of them is approved."""
    adopted = [decision for decision in decisions if decision["status"] in ADOPTED]
    if not adopted:
        return None
    in_money = adopted[-1]["equity"] is not None
    shown = adopted[-max(2, most_rows // len(snapshot.symbols)) :] if most_rows else adopted
    first = shown[0]["day"]
    last = max(adopted[-1]["day"], snapshot.data_day(snapshot.today) or first)
    days = snapshot.calendar.sessions(first, last)
    if in_money:
        values, returns = _of_account(connection, snapshot, days, adopted[0]["ledger_id"])
    else:
        values, returns = _of_targets(connection, snapshot, days)
    forecasts = np.array([decision["volatility_after"] for decision in shown])
    in_force = np.searchsorted(_as_days([d["day"] for d in shown]), days, side="right") - 1
    whole, year = len(shown) == len(adopted), snapshot.calendar.days_per_year
    return Performance(days, values, returns, forecasts[in_force], in_money, whole, year)


def _of_account(
    connection: Connection, snapshot: Snapshot, days: Days, opening_id: int
) -> tuple[Vector, Vector]:
    """Walks back from the present. Entries up to `opening_id` came before the first rebalance,
    whatever their dates: `--as-of` starts in the past with cash that was deposited today."""
    portfolio_id, first = snapshot.portfolio.id, days[0].item()
    account = load_account(connection, portfolio_id)
    trades = [*share_changes(connection, portfolio_id, after=first, after_id=opening_id)]
    payments = [*cash_changes(connection, portfolio_id, after=first, after_id=opening_id)]
    unbooked = unbooked_entries(connection, snapshot)
    trades += [(entry.day, entry.symbol or "", float(entry.shares)) for entry in unbooked]
    payments += [(entry.day, float(entry.cash)) for entry in unbooked]
    account = account.after(unbooked)

    kept_apart = set(snapshot.mandate.constraints.do_not_trade) - set(snapshot.symbols)
    symbols = sorted({*account.positions, *(symbol for _, symbol, _ in trades)} - kept_apart)
    now = np.array([float(account.positions.get(symbol, 0)) for symbol in symbols])
    # Rounded, so that what float sums leave of a closed position is not taken for a holding.
    shares = np.round(now - _later(_grid(trades, days, symbols)), 6)
    paid = _grid([(day, "", amount) for day, amount in payments], days, [""])
    worth = np.where(shares != 0, shares * _closes(connection, snapshot, symbols, days), 0)
    values = float(account.cash) - _later(paid)[:, 0] + worth.sum(axis=1)
    weights = worth / np.where(values > 0, values, np.nan)[:, None]
    return values, _earned(weights, snapshot.panel.returns(symbols, days))


def _of_targets(connection: Connection, snapshot: Snapshot, days: Days) -> tuple[Vector, Vector]:
    """Without prices there are no shares, so the target weights are held constant."""
    targets = adopted_targets(connection, snapshot.portfolio.id, days[0].item())
    symbols = sorted({symbol for _, symbol, _ in targets})
    grid = _grid(targets, days, symbols)[:-1]
    in_force = np.maximum.accumulate(np.where(grid.any(axis=1), np.arange(len(days)), 0))
    returns = _earned(grid[in_force], snapshot.panel.returns(symbols, days))
    return 100 * np.nancumprod(1 + returns), returns


def _earned(weights: Matrix, returns: Matrix) -> Vector:
    held = weights[:-1] != 0
    earned = np.where(held, weights[:-1] * returns[1:], 0).sum(axis=1)
    return np.concatenate([[np.nan], np.where(held.any(axis=1), earned, np.nan)])


def _closes(connection: Connection, snapshot: Snapshot, symbols: list[str], days: Days) -> Matrix:
    """The last close known on each day, as the holdings are valued."""
    given = imported_prices(connection, snapshot.portfolio.id)
    opening = latest_prices(snapshot.panel, symbols, days[0].item(), given)
    closes = snapshot.panel.closes(symbols, days)
    closes[0] = [float(opening[symbol][1]) if symbol in opening else np.nan for symbol in symbols]
    return pd.DataFrame(closes).ffill().to_numpy(float)


def _grid(amounts: Sequence[Dated], days: Days, symbols: Sequence[str]) -> Matrix:
    """Sums by trading day and symbol, with one more row for what is dated after the last day."""
    grid = np.zeros((len(days) + 1, len(symbols) + 1))
    distinct = list({day for day, _, _ in amounts})
    rows = dict(zip(distinct, np.searchsorted(days, _as_days(distinct)).tolist(), strict=True))
    columns = {symbol: column for column, symbol in enumerate(symbols)}
    places = [rows[day] for day, _, _ in amounts], [columns.get(s, -1) for _, s, _ in amounts]
    np.add.at(grid, tuple(np.array(places, np.intp)), [amount for _, _, amount in amounts])
    return grid[:, :-1]


def _later(grid: Matrix) -> Matrix:
    """For each day, the sum of the rows after it."""
    return np.cumsum(grid[:0:-1], axis=0)[::-1]


def _as_days(dates: Sequence[date]) -> Days:
    return np.array(dates, "datetime64[D]")
