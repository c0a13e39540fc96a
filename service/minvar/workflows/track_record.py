"""A portfolio's value and realised risk, day by day.

A day's return is the stored total returns, weighted by what was held at the close before. So no
transfer, import or split can pass for a return. The ledger's fees, interest and tax are part of
it. A fill's commission and slippage show in the value only.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from math import sqrt
from typing import Any

import numpy as np
import pandas as pd
from sqlalchemy import Connection

from minvar.decision.inputs import latest_prices
from minvar.decision.price_checks import last_trusted_days
from minvar.decision.snapshot import Snapshot
from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.calendar import Days
from minvar.store.ledger import load_account
from minvar.store.reviews import review_summaries
from minvar.store.timeline import CASH, Dated, adopted_targets, cash_changes, charges, share_changes
from minvar.trading.states import ADOPTED
from minvar.workflows.corporate_actions import prices_imported, unbooked_entries

RISK_DAYS = 63
LEAST_RISK_DAYS = 20
MOST_ROWS = 100_000
"""Of ledger or weights, which bounds the time taken unless the whole history is asked for."""


@dataclass(frozen=True)
class Performance:
    """Each array has a value for each of the `days`."""

    days: Days
    values: Vector
    """At each close: equity, or 100 grown by the returns if the portfolio has no prices."""
    returns: Vector
    """NaN on the first day, while nothing is held, and where a holding has no usable return."""
    forecasts: Vector
    """The volatility that the last rebalance or quiet day forecast."""
    band: tuple[Vector, Vector]
    """Around the forecasts. NaN under method revision 1."""
    in_money: bool
    whole: bool
    """Whether the days reach back to the first approved rebalance."""
    days_per_year: float
    charges: Mapping[str, float]
    """The sums of fees, interest and tax after the first day, by kind. A cost is negative."""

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
        daily = pd.Series(self.returns).rolling(RISK_DAYS, LEAST_RISK_DAYS).std()
        return (daily * sqrt(self.days_per_year)).to_numpy(float)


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
    assets = max(1, len(snapshot.symbols))
    shown = adopted[-max(2, most_rows // assets) :] if most_rows else adopted
    first = shown[0]["day"]
    last = max(adopted[-1]["day"], snapshot.data_day(snapshot.today) or first)
    days = snapshot.calendar.sessions(first, last)
    charged: dict[str, float] = {}
    if in_money:
        opening_id = adopted[0]["ledger_id"]
        values, returns = _of_account(connection, snapshot, days, opening_id)
        booked = charges(connection, snapshot.portfolio.id, days[0].item(), opening_id)
        kinds, grid = _tabulate(booked, days)
        returns[1:] += grid[1:-1].sum(axis=1) / np.where(values > 0, values, np.nan)[:-1]
        charged = dict(sorted(zip(kinds, grid.sum(axis=0).tolist(), strict=True)))
    else:
        values, returns = _of_targets(connection, snapshot, days)
    forecasts, low, high = _forecasts(connection, shown, days).T
    whole, year = len(shown) == len(adopted), snapshot.calendar.days_per_year
    return Performance(
        days, values, returns, forecasts, (low, high), in_money, whole, year, charged
    )


def _forecasts(connection: Connection, adopted: Sequence[Mapping[str, Any]], days: Days) -> Matrix:
    """For each day, the newest forecast and the two sides of its band."""
    names = ("volatility_after", "volatility_low", "volatility_high")
    figures = {row["id"]: np.array([row[name] for name in names], float) for row in adopted}
    made = {}
    for quiet in review_summaries(connection, adopted[0]["portfolio_id"]):
        # A quiet day stores no band, and so takes the proportions of the last one.
        if (last := figures.get(quiet["previous_id"])) is not None and last[0]:
            made[quiet["day"]] = last * (quiet["volatility"] / last[0])
    made |= {row["day"]: figures[row["id"]] for row in adopted}
    dates = sorted(made)
    newest = np.searchsorted(np.array(dates, "datetime64[D]"), days, side="right") - 1
    return np.array([made[day] for day in dates])[newest]


def _of_account(
    connection: Connection, snapshot: Snapshot, days: Days, opening_id: int
) -> tuple[Vector, Vector]:
    """Walks back from the present. Entries up to `opening_id` came before the first rebalance,
    whatever their dates: `--as-of` starts in the past with cash that was deposited today."""
    span = (snapshot.portfolio.id, days[0].item(), opening_id)
    unbooked = unbooked_entries(connection, snapshot)
    account = load_account(connection, snapshot.portfolio.id).after(unbooked)
    changes = chain(
        share_changes(connection, *span),
        cash_changes(connection, *span),
        ((entry.day, entry.symbol or CASH, float(entry.shares)) for entry in unbooked),
        ((entry.day, CASH, float(entry.cash)) for entry in unbooked),
    )
    now = {**account.positions, CASH: account.cash}
    names, grid = _tabulate(_followed(changes, snapshot), days, list(now))
    later = np.cumsum(grid[:0:-1], axis=0)[::-1]
    # Rounded, so that what float sums leave of a closed position is not taken for a holding.
    held = np.round(np.array([float(now.get(name, 0)) for name in names]) - later, 6)

    kept_apart = set(snapshot.mandate.constraints.do_not_trade) - set(snapshot.symbols)
    counted = [i for i, name in enumerate(names) if name != CASH and name not in kept_apart]
    symbols, shares = [names[i] for i in counted], held[:, counted]
    worth = np.where(shares != 0, shares * _closes(connection, snapshot, symbols, days), 0)
    values = held[:, names.index(CASH)] + worth.sum(axis=1)
    weights = worth / np.where(values > 0, values, np.nan)[:, None]
    return values, _earned(weights, snapshot.panel.returns(symbols, days))


def _of_targets(connection: Connection, snapshot: Snapshot, days: Days) -> tuple[Vector, Vector]:
    """Without prices there are no shares, so the target weights are held constant."""
    targets = adopted_targets(connection, snapshot.portfolio.id, days[0].item())
    symbols, grid = _tabulate(_followed(targets, snapshot), days)
    in_force = np.maximum.accumulate(np.where(grid[:-1].any(axis=1), np.arange(len(days)), 0))
    returns = _earned(grid[in_force], snapshot.panel.returns(symbols, days))
    return 100 * np.nancumprod(1 + returns), returns


def _followed(amounts: Iterable[Dated], snapshot: Snapshot) -> Iterable[Dated]:
    if not snapshot.panel.listings.claims:
        return amounts
    return ((day, snapshot.panel.follow(ticker, day), n) for day, ticker, n in amounts)


def _earned(weights: Matrix, returns: Matrix) -> Vector:
    held = weights[:-1] != 0
    earned = np.where(held, weights[:-1] * returns[1:], 0).sum(axis=1)
    return np.concatenate([[np.nan], np.where(held.any(axis=1), earned, np.nan)])


def _closes(connection: Connection, snapshot: Snapshot, symbols: list[str], days: Days) -> Matrix:
    """The last close known on each day, as the holdings are valued."""
    given = prices_imported(connection, snapshot)
    opening = latest_prices(
        symbols, snapshot.panel.quotes(symbols, days[0].item()), given, days[0].item()
    )
    closes = snapshot.panel.closes(symbols, days)
    for symbol, day in last_trusted_days(snapshot, symbols).items():
        closes[days > np.datetime64(day), symbols.index(symbol)] = np.nan
    closes[0] = [float(opening[symbol][1]) if symbol in opening else np.nan for symbol in symbols]
    return pd.DataFrame(closes).ffill().to_numpy(float)


def _tabulate(
    amounts: Iterable[Dated], days: Days, names: Sequence[str] = ()
) -> tuple[list[str], Matrix]:
    """Sums by trading day and name, with one more row for what is dated after the last day."""
    columns = {name: column for column, name in enumerate(names)}
    # Packed as they arrive: a million rows kept as objects would take half a gigabyte.
    packed = np.fromiter(
        ((day.toordinal(), columns.setdefault(name, len(columns)), n) for day, name, n in amounts),
        [("day", int), ("column", int), ("amount", float)],
    )
    rows = np.searchsorted([day.toordinal() for day in days.tolist()], packed["day"])
    grid = np.zeros((len(days) + 1, len(columns)))
    np.add.at(grid, (rows, packed["column"]), packed["amount"])
    return list(columns), grid
