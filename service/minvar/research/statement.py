"""A backtest's account at each close, worked out from its ledger."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np

from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.calendar import Days
from minvar.marketdata.cells import Mask, Positions, Quality
from minvar.marketdata.listings import MarketView
from minvar.research.account import Execution, SimulatedAccount
from minvar.trading.account import ZERO, Entry, EntryKind
from minvar.trading.orders import Fill


@dataclass(frozen=True)
class Statement:
    """Each series has an entry for each close from the first rebalance on, after its fills."""

    days: Days
    symbols: Sequence[str]
    """All that were ever held, under their last names."""
    values: Matrix
    """Of the holdings, shape (days, symbols). Shorts are negative."""
    cash: Vector
    executions: Sequence[Execution]
    unpriced: Sequence[str]
    """Holdings that counted as 0 on some day, as they had no close yet."""

    @classmethod
    def of(cls, account: SimulatedAccount, view: MarketView, days: Days) -> "Statement":
        """`view` is of the last day."""
        ledger = account.ledger
        names = [view.follow(entry.symbol or "", entry.day) for entry in ledger]
        unique, columns = np.unique(np.array(names, str), return_inverse=True)
        symbols, rows = unique.tolist(), _rows(days, [entry.day for entry in ledger])
        changes = np.full((len(days), len(symbols)), ZERO)
        np.add.at(changes, (rows, columns), np.array([entry.shares for entry in ledger], object))
        shares = changes.cumsum(axis=0).astype(float)
        paid = np.bincount(rows, [float(entry.cash) for entry in ledger], len(days))

        filled = np.zeros(shares.shape, bool)
        fills = [entry.kind is EntryKind.FILL for entry in ledger]
        filled[rows[fills], columns[fills]] = True
        closes = _trusted_closes(view, symbols, days, shares != 0, filled)
        splits = _splits(view, symbols, days, ledger)
        prices = _carried_forward(closes * splits) / splits
        return cls(
            days,
            symbols,
            shares * np.nan_to_num(prices),
            float(account.funding.cash) + paid.cumsum(),
            account.executions,
            unique[(np.isnan(prices) & (shares != 0)).any(axis=0)].tolist(),
        )

    @cached_property
    def equity(self) -> Vector:
        equity: Vector = self.values.sum(axis=1) + self.cash
        return equity

    @cached_property
    def cash_share(self) -> Vector:
        """Of equity. NaN before the first fill, and where there is no equity."""
        counts = (self.traded.cumsum() > 0) & (self.equity > 0)
        share: Vector = self.cash / np.where(counts, self.equity, np.nan)
        return share

    def weights(self, symbols: Sequence[str]) -> Matrix:
        """Of equity, shape (days, symbols). Zeros once it is gone."""
        values, none = dict(zip(self.symbols, self.values.T, strict=True)), np.zeros(len(self.days))
        held = np.column_stack([values.get(symbol, none) for symbol in symbols])
        weights: Matrix = held / np.where(self.equity > 0, self.equity, np.inf)[:, None]
        return weights

    @cached_property
    def fees(self) -> Vector:
        return self._by_day([float(fill.fee) for fill in self._fills])

    @cached_property
    def traded(self) -> Vector:
        """The value bought and sold."""
        return self._by_day([float(fill.quantity * fill.price) for fill in self._fills])

    @cached_property
    def _fills(self) -> list[Fill]:
        return [one.fill for one in self.executions if one.fill]

    def _by_day(self, amounts: Sequence[float]) -> Vector:
        rows = _rows(self.days, [fill.trade_date for fill in self._fills])
        return np.bincount(rows, amounts, len(self.days)).astype(float)


def _rows(days: Days, dates: Sequence[date]) -> Positions:
    return np.searchsorted(days, np.array(dates, "datetime64[D]"))


def _trusted_closes(
    view: MarketView, symbols: Sequence[str], days: Days, held: Mask, filled: Mask
) -> Matrix:
    """A jump may be a split that the shares lack, so a holding does not earn it until it trades."""
    closes, before = view.closes(symbols, days), view.quotes(symbols, days[0].item())
    closes[0] = [float(before[symbol].price) if symbol in before else np.nan for symbol in symbols]
    cells = view.cells(symbols, days[1:])
    jumps = (cells["quality"] == Quality.JUMP.value) & held[:-1]
    for eve, column in np.argwhere(jumps).tolist():
        untraded = eve + 1 + np.flatnonzero(~filled[eve + 1 :, column].cumsum().astype(bool))
        closes[untraded, column] /= 1 + cells["simple_return"][eve, column]
    return closes


def _splits(
    view: MarketView, symbols: Sequence[str], days: Days, ledger: Sequence[Entry]
) -> Matrix:
    """How many shares each has become by the splits that were booked, shape (days, symbols)."""
    booked = {
        (entry.day, view.follow(entry.symbol or "", entry.day))
        for entry in ledger
        if entry.kind is EntryKind.SPLIT
    }
    splits = np.ones((len(days), len(symbols)))
    for action in view.actions(days[0].item(), days[-1].item()) if booked else ():
        if (action.day, action.symbol) in booked:
            since = days >= np.datetime64(action.day)
            splits[since, symbols.index(action.symbol)] *= float(action.ratio)
    return splits


def _carried_forward(prices: Matrix) -> Matrix:
    known = np.arange(len(prices))[:, None] * ~np.isnan(prices)
    return np.take_along_axis(prices, np.maximum.accumulate(known), axis=0)
