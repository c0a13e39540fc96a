"""A backtest's account at each close, worked out from its ledger."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
        held = _shares(view, days, ledger)
        symbols = sorted(held)
        shares = np.array([held[symbol] for symbol in symbols]).reshape(-1, len(days)).T
        rows = _rows(days, [entry.day for entry in ledger])
        paid = np.bincount(rows, [float(entry.cash) for entry in ledger], len(days))
        closes = _trusted_closes(view, symbols, days, shares != 0, ledger)
        splits = _splits(view, symbols, days, ledger)
        prices = _carried_forward(closes * splits) / splits
        return cls(
            days,
            symbols,
            shares * np.nan_to_num(prices),
            float(account.funding.cash) + paid.cumsum(),
            account.executions,
            list(compress(symbols, np.asarray((np.isnan(prices) & (shares != 0)).any(axis=0)))),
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


def _shares(view: MarketView, days: Days, ledger: Sequence[Entry]) -> dict[str, Vector]:
    """By instrument. The ledger goes by tickers, and one can change hands within a day."""
    changes = defaultdict[str, NDArray[Any]](lambda: np.full(len(days), ZERO))
    for row, entry in zip(_rows(days, [entry.day for entry in ledger]), ledger, strict=True):
        changes[entry.symbol or ""][row] += entry.shares
    shares = defaultdict[str, Vector](lambda: np.zeros(len(days)))
    for ticker, its in changes.items():
        held = its.cumsum().astype(float)
        if ticker in view.listings.claims:
            names = np.array([view.follow(ticker, day) for day in days.tolist()])
            for name in set(names.tolist()):
                shares[name] += held * (names == name)
        else:
            shares[ticker] += held
    return shares


def _trusted_closes(
    view: MarketView, symbols: Sequence[str], days: Days, held: Mask, ledger: Sequence[Entry]
) -> Matrix:
    """A jump may be a split that the shares lack, so a holding does not earn it until it trades."""
    closes, before = view.closes(symbols, days), view.quotes(symbols, days[0].item())
    closes[0] = [float(before[symbol].price) if symbol in before else np.nan for symbol in symbols]
    cells = view.cells(symbols, days[1:])
    jumps = (cells["quality"] == Quality.JUMP.value) & held[:-1]
    fills = _booked(view, ledger, EntryKind.FILL) if jumps.any() else set()
    for eve, column in np.argwhere(jumps).tolist():
        later = (day for day, name in fills if name == symbols[column] and day > days[eve].item())
        untraded = (days > days[eve]) & (days < np.datetime64(min(later, default=date.max)))
        closes[untraded, column] /= 1 + cells["simple_return"][eve, column]
    return closes


def _splits(
    view: MarketView, symbols: Sequence[str], days: Days, ledger: Sequence[Entry]
) -> Matrix:
    """How many shares each has become by the splits that were booked, shape (days, symbols)."""
    booked = _booked(view, ledger, EntryKind.SPLIT)
    splits = np.ones((len(days), len(symbols)))
    for action in view.actions(days[0].item(), days[-1].item()) if booked else ():
        if (action.day, action.symbol) in booked:
            since = days >= np.datetime64(action.day)
            splits[since, symbols.index(action.symbol)] *= float(action.ratio)
    return splits


def _booked(view: MarketView, ledger: Sequence[Entry], kind: EntryKind) -> set[tuple[date, str]]:
    """The day and instrument of each entry of that kind."""
    return {(e.day, view.follow(e.symbol or "", e.day)) for e in ledger if e.kind is kind}


def _carried_forward(prices: Matrix) -> Matrix:
    known = np.arange(len(prices))[:, None] * ~np.isnan(prices)
    return np.take_along_axis(prices, np.maximum.accumulate(known), axis=0)
