"""The sizing of method revision 2: all orders chosen together, nearest to the target in risk.

The search is `estimation.rounding`, in weights. Here shares and cash become weights, and its answer
becomes orders and notes.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from itertools import compress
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

_BUFFER_DRIFT = Decimal("0.1")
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
    given = target_weights, account, prices, equity, sizing, instruments or {}
    book = _Book(*given, symbols, region)
    risk = covariance[book.places].take(book.places, axis=1)
    weights = book.rounded(risk)
    if stand_ins := book.stand_ins_for(weights):
        wider = replace(book, stand_ins=stand_ins)
        if not wider.missed_groups(others := wider.rounded(risk)):
            book, weights = wider, others
    if missed := book.missed_groups(weights):
        # To come as near as can be, at any price in risk, would lead far from the target.
        book = replace(book, loosened=missed)
        weights = book.rounded(risk)
    trades = book.trades_to(weights)
    if 0 < (cost_of(trades) - book.cash) / book.invested < 2 * ROUNDING:
        # Too little for floats to see, but a broker would.
        book = replace(book, reserve=4 * ROUNDING)
        trades = book.trades_to(weights := book.rounded(risk))
    return Sized(trades, [*book.cash_notes(weights, trades), *book.limit_notes(weights)])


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
    given = target_weights, account, prices, equity, sizing, instruments or {}
    problem = _Book(*given, symbols, region).problem
    start = problem.lots.start
    if problem.cash < -problem.leeway - ROUNDING:
        return bool(np.isfinite(problem.lots.snap(start - 2 * ROUNDING, -1.0)).any())
    (cheapest,) = problem.cheapest_purchase(start[None])
    return bool(problem.cash >= max(problem.idle_from, cheapest) - ROUNDING)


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
    universe_region: Region
    stand_ins: Sequence[int] = ()
    """The places of symbols that may be bought although their target is 0."""
    loosened: Sequence[int] = ()
    """The places of group limits that lots cannot keep."""
    reserve: float = 0.0
    """Cash that is not to be spent, as a weight."""

    @cached_property
    def symbols(self) -> list[str]:
        return sorted(self.target_weights)

    @cached_property
    def places(self) -> list[int]:
        """In the universe. A symbol outside it has -1; it is closed, whatever its risk."""
        place = {symbol: i for i, symbol in enumerate(self.universe)}
        return [place.get(symbol, -1) for symbol in self.symbols]

    @cached_property
    def inside(self) -> Mask:
        return np.array(self.places) >= 0

    @cached_property
    def invested(self) -> Decimal:
        return self.equity * (1 - self.sizing.cash_buffer)

    @cached_property
    def cash(self) -> Decimal:
        """What new orders may spend. Working ones are taken to have today's limit prices."""
        cash = spare_cash(self.account, self.prices, self.equity, self.sizing)
        for symbol, shares in self.account.working.items():
            side = Side.BUY if shares > 0 else Side.SELL
            cash -= abs(shares) * self._beyond_close(side, symbol)
        return cash

    @cached_property
    def share_weights(self) -> Vector:
        prices = np.array([float(self.prices[symbol]) for symbol in self.symbols])
        return np.asarray(prices / float(self.invested))

    @cached_property
    def wanted(self) -> Vector:
        return np.array([self.target_weights[symbol] for symbol in self.symbols])

    @cached_property
    def held(self) -> Vector:
        shares = self.account.positions
        return np.multiply([float(shares.get(s, 0)) for s in self.symbols], self.share_weights)

    @cached_property
    def longs(self) -> Mask:
        longs = self.wanted > ROUNDING
        longs[list(self.stand_ins)] = True
        return longs

    @cached_property
    def steps(self) -> list[Decimal]:
        """In shares, on the side of each target."""
        sizing, special = self.sizing, self.instruments.keys() | self.sizing.lots.keys()
        plain = [lot_of(sizing, Instrument(""), long=long) for long in (False, True)]
        return [
            lot_of(sizing, instrument_of(s, self.instruments), long=long)
            if s in special
            else plain[long]
            for s, long in zip(self.symbols, self.longs.tolist(), strict=True)
        ]

    @cached_property
    def region(self) -> Region:
        """For these symbols, less what the others take. Without the turnover cap."""
        region, account, kept = self.universe_region, self.account, np.zeros(len(self.universe))
        for i, symbol in enumerate(self.universe):
            if symbol not in self.target_weights and symbol in self.prices:
                shares = account.positions.get(symbol, ZERO) + account.working.get(symbol, ZERO)
                kept[i] = shares * self.prices[symbol] / self.invested
        places, inside = self.places, self.inside
        return Region(
            np.where(inside, region.lower[places], -np.inf),
            np.where(inside, region.upper[places], np.inf),
            region.gross and L1Limit(np.zeros(len(places)), region.gross.slack(kept)),
            groups=tuple(
                GroupLimit(
                    g.members[places] & inside, g.low - g.total(kept), g.high - g.total(kept)
                )
                for g in region.groups
            ),
        )

    @cached_property
    def lots(self) -> Lots:
        """A position is on the side of its target, or closed. No order takes it past a bound."""
        size, start = len(self.symbols), self.held.copy()
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        for i, symbol in enumerate(self.symbols):
            if symbol in self.account.working:
                low[i], start[i], high[i] = (
                    np.array(self._range(symbol), float) * self.share_weights[i]
                )
        closed = np.clip(0, low, high)
        low = np.maximum(low, np.minimum(self.region.lower, np.minimum(start, closed)))
        high = np.minimum(high, np.maximum(self.region.upper, np.maximum(start, closed)))
        low, high = (
            np.where(self.wanted < -ROUNDING, low, closed),
            np.where(self.longs, high, closed),
        )
        base = np.where((low <= start) & (start <= high), start, closed)
        step = np.array(list(map(float, self.steps))) * self.share_weights
        least = float(self.sizing.min_order_value / self.invested)
        fewest = np.maximum(np.ceil((least - ROUNDING / 4) / step), 1)
        costs = np.zeros((2, size))
        if self.sizing.price_band is not None:
            for i in np.flatnonzero((low < high) | (start != closed)).tolist():
                symbol = self.symbols[i]
                beyond = (self._beyond_close(side, symbol) for side in (Side.BUY, Side.SELL))
                costs[:, i] = [amount / self.prices[symbol] for amount in beyond]
        return Lots(start, closed, base, low, high, step, fewest, *costs)

    @cached_property
    def target(self) -> Vector:
        """As far as working orders allow. One that is the held weight lets them be."""
        lots = self.lots
        target = np.where(np.abs(self.wanted - self.held) < ROUNDING, lots.start, self.wanted)
        return np.asarray(np.clip(target, lots.low, lots.high))

    @cached_property
    def problem(self) -> LotProblem:
        lots, sizing, equity, turnover = self.lots, self.sizing, self.equity, None
        if cap := self.universe_region.turnover:
            # The target may itself trade more than the cap: to undo drift, or to close a holding.
            traded, inside = np.abs(self.target - lots.start), self.inside
            most = max(cap.radius, traded[inside].sum()) + traded[~inside].sum()
            turnover = L1Limit(lots.start, most)
        groups = tuple(
            self._loosen(group) if i in self.loosened or group.high - group.low < FINE else group
            for i, group in enumerate(self.region.groups)
        )
        return LotProblem(
            lots,
            replace(self.region, turnover=turnover, groups=groups),
            cash=float(self.cash / self.invested) - self.reserve,
            idle_from=float(IDLE * equity / self.invested),
            leeway=float(_BUFFER_DRIFT * sizing.cash_buffer * equity / self.invested),
            band=float(max(sizing.no_trade_band * equity, sizing.min_order_value) / self.invested),
        )

    def rounded(self, covariance: Matrix) -> Vector:
        return round_to_lots(self.problem, self.target, covariance)

    def missed_groups(self, weights: Vector) -> list[int]:
        return [i for i, g in enumerate(self.problem.region.groups) if g.slack(weights) < -FINE]

    def stand_ins_for(self, weights: Vector) -> list[int]:
        """The members without a target, of groups that have too little."""
        short = [g.members for g in self.problem.region.groups if g.correction(weights) > FINE]
        members = np.any(short, axis=0) & (np.abs(self.wanted) <= ROUNDING)
        return [int(i) for i in np.flatnonzero(members)]

    def trades_to(self, weights: Vector) -> list[Trade]:
        lots, account, sizing, trades = self.lots, self.account, self.sizing, []
        counts = np.rint((weights - lots.base) / lots.step) * (weights != lots.closed)
        from_start = (lots.base == lots.start) & (weights != lots.closed)
        changes = zip(self.symbols, self.steps, counts.tolist(), from_start.tolist(), strict=True)
        for symbol, step, count, adding in compress(changes, (weights != lots.start).tolist()):
            low, start, high = self._range(symbol)
            shares = (start if adding else min(max(ZERO, low), high)) + int(count) * step
            held, working = account.positions.get(symbol, ZERO), account.working.get(symbol, ZERO)
            price, instrument = self.prices[symbol], instrument_of(symbol, self.instruments)
            trades += [
                Trade(symbol, side, quantity, price, limit_price(side, price, sizing, instrument))
                for side, quantity in legs_to(shares, held, working, sizing, instrument)
            ]
        return in_sending_order(trades)

    def cash_notes(self, weights: Vector, trades: Sequence[Trade]) -> Iterator[str]:
        left, lots = self.cash - cost_of(trades), self.lots
        amount = f"{abs(left):,.2f} ({abs(left) / self.equity:.1%} of equity)"
        if left < -_BUFFER_DRIFT * self.sizing.cash_buffer * self.equity:
            yield f"Cash stays short by {amount}: nothing more can be sold."
        elif left >= IDLE * self.equity and (lots.low < lots.high).any():
            (cheapest,) = self.problem.cheapest_purchase(weights[None])
            why = "any further purchase would pass a bound or a limit"
            if cheapest < np.inf:
                why = f"the least order takes {cheapest * float(self.invested):,.2f}"
            yield f"{amount} stays in cash: {why}."

    def limit_notes(self, weights: Vector) -> Iterator[str]:
        region, lots = self.region, self.lots
        no_way = "no orders of the sizes allowed were found that mend it"
        too_dear = (lots.step * lots.least > region.upper + ROUNDING) & self.longs & (weights == 0)
        if too_dear.any():
            yield f"Not held, as the least order is above the max weight: {self._named(too_dear)}."
        if (outside := np.abs(weights - region.clip(weights)) > FINE).any():
            yield f"A bound stays broken, for {self._named(outside)}: {no_way}."
        for group in region.groups:
            if (missed := -group.slack(weights)) > FINE:
                members = self._named(group.members) or "holdings that get no order"
                yield f"The group limit on {members} is missed by {_points(missed)}: {no_way}."
        if region.gross and (over := -region.gross.slack(weights)) > FINE:
            yield f"Gross exposure is above its cap by {_points(over)}: {no_way}."

    def _named(self, chosen: Mask) -> str:
        return name_some(compress(self.symbols, chosen))

    def _range(self, symbol: str) -> tuple[Decimal, Decimal, Decimal]:
        """The fewest shares that an order can leave, those without one, and the most."""
        held = self.account.positions.get(symbol, ZERO)
        if not (working := self.account.working.get(symbol)):
            return -_ENDLESS, held, _ENDLESS
        sold, bought = (
            _ENDLESS if may_open else closable
            for closable, may_open in (room_to_trade(sign, held, working) for sign in (-1, 1))
        )
        return held + working - sold, held + working, held + working + bought

    def _beyond_close(self, side: Side, symbol: str) -> Decimal:
        """How much worse than the close the limit price is."""
        price, instrument = self.prices[symbol], instrument_of(symbol, self.instruments)
        return side.sign * ((limit_price(side, price, self.sizing, instrument) or price) - price)

    def _loosen(self, group: GroupLimit) -> GroupLimit:
        """By half of its least order, which is as near as rounding is sure to come."""
        lots = self.lots
        orders = (lots.step * lots.least)[group.members & (lots.low < lots.high)]
        half = max(orders.min(), FINE) / 2 if len(orders) else 0.0
        return replace(group, low=group.low - half, high=group.high + half)


def _points(weight: float) -> str:
    return f"{100 * weight:.2g}% of equity" if weight < 0.1 else f"{weight:.0%} of equity"
