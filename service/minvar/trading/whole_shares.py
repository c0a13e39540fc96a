"""The sizing of method revision 2: all orders chosen together, nearest to the target in risk.

The search is `estimation.rounding`, in weights. Here shares and cash become weights, and its answer
becomes orders and notes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

import numpy as np

from minvar.estimation.lots import FINE, ROUNDING, LotProblem, Lots, Mask
from minvar.estimation.qp import GroupLimit, L1Limit, Region
from minvar.estimation.rounding import round_to_lots
from minvar.estimation.types import Matrix, Vector
from minvar.formats import name_some
from minvar.trading.account import ZERO, Account
from minvar.trading.instruments import Instrument
from minvar.trading.mandate import Sizing
from minvar.trading.orders import Side
from minvar.trading.sizing import (
    IDLE,
    Trade,
    cost_of,
    in_sending_order,
    instrument_of,
    legs_to,
    limit_price,
    lot_of,
    room_to_trade,
    size_trades,
    spare_cash,
)

_BUFFER_DRIFT = 0.1
"""The part of the cash buffer that may be missing before that alone is worth an order."""
_ENDLESS = Decimal("Infinity")


class Sized(NamedTuple):
    """Trades, those that free cash first, and a note for whatever they cannot put right."""

    trades: list[Trade]
    notes: list[str]


def fit_trades(
    target_weights: Mapping[str, float],
    account: Account,
    prices: Mapping[str, Decimal],
    equity: Decimal,
    sizing: Sizing,
    instruments: Mapping[str, Instrument] | None,
    symbols: Sequence[str],
    covariance: Matrix,
    region: Region,
) -> Sized:
    """Trades for the symbols in `target_weights`. Other holdings stay, and count for the limits.

    `covariance` and `region` are of the universe, `symbols`. Weights are fractions of equity less
    the cash buffer. A symbol outside the universe has a target of 0.
    """
    if sizing.cash_buffer == 1 or not target_weights:
        return Sized(size_trades(target_weights, account, prices, equity, sizing, instruments), [])
    book = _Book(
        target_weights, account, prices, equity, sizing, instruments or {}, symbols, region
    )
    risk = covariance[np.ix_(book.places, book.places)]
    leeway = _BUFFER_DRIFT * float(equity * sizing.cash_buffer / book.invested)
    problem = book.problem
    weights = round_to_lots(problem, book.target, risk, book.resting, leeway)
    trades = book.trades_to(weights)
    if 0 < (cost_of(trades) - book.cash) / book.invested < 2 * ROUNDING:
        # Too little for floats to see, but a broker would.
        problem = replace(problem, cash=problem.cash - 4 * ROUNDING)
        weights = round_to_lots(problem, book.target, risk, book.resting, leeway)
        trades = book.trades_to(weights)
    return Sized(trades, list(book.notes(weights, trades, leeway)))


def order_can_mend_cash(
    target_weights: Mapping[str, float],
    account: Account,
    prices: Mapping[str, Decimal],
    equity: Decimal,
    sizing: Sizing,
    instruments: Mapping[str, Instrument] | None = None,
    symbols: Sequence[str] = (),
    region: Region | None = None,
) -> bool:
    """Whether cash is idle or missing, and `fit_trades` has an order that would help.

    The arguments are as there. Without a `region`, no bound stands in the way.
    """
    if sizing.cash_buffer == 1 or not target_weights:
        return bool(size_trades(target_weights, account, prices, equity, sizing, instruments))
    if region is None:
        symbols = list(target_weights)
        region = Region(np.full(len(symbols), -np.inf), np.full(len(symbols), np.inf))
    book = _Book(
        target_weights, account, prices, equity, sizing, instruments or {}, symbols, region
    )
    problem, lots = book.problem, book.problem.lots
    if book.cash < -Decimal(_BUFFER_DRIFT) * equity * sizing.cash_buffer:
        return bool(np.isfinite(lots.snap(lots.start - 2 * ROUNDING, -1.0)).any())
    (cheapest,) = problem.cheapest_purchase(lots.start[None])
    return bool(problem.cash >= max(problem.idle_from, cheapest) - ROUNDING)


class _Reach(NamedTuple):
    """In shares, what `Lots` has in weights."""

    start: Decimal
    closed: Decimal
    base: Decimal
    step: Decimal
    low: Decimal
    high: Decimal


@dataclass(frozen=True)
class _Book:
    """An account and its targets. Vectors have the symbols of `target_weights`, sorted."""

    target_weights: Mapping[str, float]
    account: Account
    prices: Mapping[str, Decimal]
    equity: Decimal
    sizing: Sizing
    instruments: Mapping[str, Instrument]
    universe: Sequence[str]
    region: Region

    @cached_property
    def symbols(self) -> list[str]:
        return sorted(self.target_weights)

    @cached_property
    def known(self) -> list[Instrument]:
        return [instrument_of(symbol, self.instruments) for symbol in self.symbols]

    @cached_property
    def places(self) -> list[int]:
        """In the universe. A symbol outside it has -1; it is closed, whatever its risk."""
        place = {symbol: i for i, symbol in enumerate(self.universe)}
        return [place.get(symbol, -1) for symbol in self.symbols]

    @cached_property
    def invested(self) -> Decimal:
        return self.equity * (1 - self.sizing.cash_buffer)

    @cached_property
    def share_weights(self) -> Vector:
        return np.array([float(self.prices[s] / self.invested) for s in self.symbols])

    @cached_property
    def reach(self) -> list[_Reach]:
        return [self._reach(*pair) for pair in zip(self.symbols, self.known, strict=True)]

    @cached_property
    def lots(self) -> Lots:
        start, closed, base, step, low, high = (
            np.array([list(map(float, column)) for column in zip(*self.reach, strict=True)])
            * self.share_weights
        )
        least = float(self.sizing.min_order_value / self.invested)
        steps = np.maximum(np.ceil((least - ROUNDING / 4) / step), 1)
        costs = (self._limit_costs(side) for side in (Side.BUY, Side.SELL))
        return Lots(start, closed, base, low, high, step, steps, *costs)

    @cached_property
    def target(self) -> Vector:
        """As far as working orders let it be reached."""
        wanted = np.array([self.target_weights[symbol] for symbol in self.symbols])
        return np.asarray(np.clip(wanted, self.lots.low, self.lots.high))

    @cached_property
    def resting(self) -> Mask:
        """On target, or too near to it for the band or the least order value."""
        sizing, lots = self.sizing, self.lots
        least = max(sizing.no_trade_band * self.equity, sizing.min_order_value) / self.invested
        near = np.abs(self.target - lots.start) < max(float(least) - ROUNDING, ROUNDING)
        return np.asarray(near & (lots.low < lots.high))

    @cached_property
    def kept(self) -> Vector:
        """The weights of the universe's symbols that get no order, and 0 for the others."""
        account, weights = self.account, np.zeros(len(self.universe))
        for i, symbol in enumerate(self.universe):
            if symbol not in self.target_weights and symbol in self.prices:
                shares = account.positions.get(symbol, ZERO) + account.working.get(symbol, ZERO)
                weights[i] = shares * self.prices[symbol] / self.invested
        return weights

    @cached_property
    def cash(self) -> Decimal:
        """What new orders may spend. Working ones are taken to have today's limit prices."""
        cash = spare_cash(self.account, self.prices, self.equity, self.sizing)
        for symbol, shares in self.account.working.items():
            side, price = Side.BUY if shares > 0 else Side.SELL, self.prices[symbol]
            limit = limit_price(side, price, self.sizing, instrument_of(symbol, self.instruments))
            cash -= shares * ((limit or price) - price)
        return cash

    @cached_property
    def problem(self) -> LotProblem:
        region, places, kept, lots = self.region, self.places, self.kept, self.lots
        inside, zeros = np.array(places) >= 0, np.zeros(len(places))
        groups = tuple(
            GroupLimit(g.members[places] & inside, g.low - g.total(kept), g.high - g.total(kept))
            for g in region.groups
        )
        gross = region.gross and L1Limit(zeros, region.gross.slack(kept))
        turnover = None
        if region.turnover:
            # Undoing drift may take more than the cap, which is on the change of targets.
            traded = np.abs(self.target - lots.start)
            cap = max(region.turnover.radius, traded[inside].sum()) + traded[~inside].sum()
            turnover = L1Limit(lots.start, cap)
        lower = np.where(inside, region.lower[places], -np.inf)
        upper = np.where(inside, region.upper[places], np.inf)
        return LotProblem(
            lots,
            Region(lower, upper, gross, turnover, groups),
            float(self.cash / self.invested),
            float(IDLE * self.equity / self.invested),
        )

    def trades_to(self, weights: Vector) -> list[Trade]:
        lots, account, sizing, trades = self.lots, self.account, self.sizing, []
        steps = np.rint((weights - lots.base) / lots.step).tolist()
        closing = (weights == lots.closed).tolist()
        for i in np.flatnonzero(weights != lots.start).tolist():
            symbol, reach, instrument = self.symbols[i], self.reach[i], self.known[i]
            shares = reach.closed if closing[i] else reach.base + int(steps[i]) * reach.step
            held, working = account.positions.get(symbol, ZERO), account.working.get(symbol, ZERO)
            price = self.prices[symbol]
            trades += [
                Trade(symbol, side, quantity, price, limit_price(side, price, sizing, instrument))
                for side, quantity in legs_to(shares, held, working, sizing, instrument)
            ]
        return in_sending_order(trades)

    def notes(self, weights: Vector, trades: list[Trade], leeway: float) -> Iterator[str]:
        region = self.problem.region
        left = self.cash - cost_of(trades)
        amount = f"{abs(left):,.2f} ({abs(left) / self.equity:.1%} of equity)"
        if left >= IDLE * self.equity and self.target.any():
            yield f"{amount} stays in cash: no further order fits."
        elif left / self.invested < -leeway - FINE:
            yield f"Cash stays short by {amount}: nothing more can be sold."
        if outside := self._named(np.abs(weights - region.clip(weights)) > FINE):
            yield f"No orders of whole lots bring {outside} within the bounds."

    def _named(self, chosen: Mask) -> str:
        return name_some(self.symbols[i] for i in np.flatnonzero(chosen))

    def _reach(self, symbol: str, instrument: Instrument) -> _Reach:
        """A position is on the side of its target, or closed."""
        held = self.account.positions.get(symbol, ZERO)
        start, low, high, closed = held, -_ENDLESS, _ENDLESS, ZERO
        if working := self.account.working.get(symbol):
            start += working
            sold, may_short = room_to_trade(-1, held, working)
            bought, may_buy = room_to_trade(1, held, working)
            low, high = low if may_short else start - sold, high if may_buy else start + bought
            closed = min(max(ZERO, low), high)
        weight = self.target_weights[symbol]
        low, high = low if weight < -ROUNDING else closed, high if weight > ROUNDING else closed
        base = start if low <= start <= high else closed
        step = lot_of(self.sizing, instrument, long=high > 0)
        return _Reach(start, closed, base, step, low, high)

    def _limit_costs(self, side: Side) -> Vector:
        costs = np.zeros(len(self.symbols))
        if self.sizing.price_band is not None:
            for i, symbol in enumerate(self.symbols):
                price = self.prices[symbol]
                limit = limit_price(side, price, self.sizing, self.known[i]) or price
                costs[i] = side.sign * (limit / price - 1)
        return costs
