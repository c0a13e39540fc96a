"""Which order a broker's trade fills, and whether it is on record already.

A trade history knows nothing of our orders, may be imported many times, and may cut the same
shares into other rows than an earlier report did. So all the trades of one instrument, side and
day are held against all the fills of that day together.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from typing import TypeVar

from minvar.errors import DataError
from minvar.trading.account import ZERO
from minvar.trading.orders import Fill, OrderStatus
from minvar.trading.tracking import TrackedOrder, standing

_STATEMENT = "statement-"
"""Starts the id of a fill from a statement. A running number and the broker's own ids follow."""
_CENT = Decimal("0.01")
_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Trade:
    """A row of a broker's history that buys or sells."""

    place: str
    day: date
    symbol: str
    sign: int
    quantity: Decimal
    price: Decimal
    fee: Decimal = ZERO
    """All its fees and taxes, in the major unit of its currency."""
    currency: str = ""
    isin: str = ""
    ids: tuple[str, ...] = ()
    """The broker's, for this execution."""
    client_order_id: str = ""
    cancels: bool = False
    """It takes back an earlier trade of this sign, quantity and price."""
    remark: str = ""
    """For the user, should it be booked."""

    def __str__(self) -> str:
        side = ("cancelled " if self.cancels else "") + ("buy" if self.sign > 0 else "sale")
        return f"the {side} of {self.quantity:f} {self.symbol} on {self.day}"


@dataclass(eq=False)
class Candidate:
    """An approved order, and the days on which it can have traded."""

    order: TrackedOrder
    symbol: str
    """Today's name of its instrument."""
    decided: date
    due: date
    """The last session before it is given up."""
    superseded: date
    """The day of the next rebalance. Until then it may still be traded late, by hand."""
    fills: list[Fill]

    @property
    def room(self) -> Decimal:
        return max(ZERO, self.order.quantity - _shares(standing(self.fills)))


@dataclass
class Matches:
    """What a history's trades come to."""

    fills: list[Fill] = field(default_factory=list)
    """To be recorded in this order, corrections and cancellations too."""
    repeats: int = 0
    unmatched: list[tuple[Trade, str]] = field(default_factory=list)
    """Each with the reason."""
    corrected: list[Trade] = field(default_factory=list)
    """Those that were on record with another price or fee, or have been cancelled since."""
    remarks: list[str] = field(default_factory=list)


def is_from_statement(fill: Fill) -> bool:
    return fill.execution_id.startswith(_STATEMENT)


def match_trades(
    trades: Sequence[Trade], candidates: Sequence[Candidate], imported: date = date.min
) -> Matches:
    """Both name instruments alike. `imported` is the day of the last statement of positions."""
    orders = defaultdict[tuple[str, int], list[Candidate]](list)
    for candidate in candidates:
        orders[candidate.symbol, candidate.order.side.sign].append(candidate)
    by_side = defaultdict[tuple[str, int], list[Trade]](list)
    for trade in trades:
        by_side[trade.symbol, trade.sign].append(trade)
    matches = Matches()
    for side, its in by_side.items():
        _Side(orders[side], matches, imported).match(its)
    return matches


class _Side:
    """The orders of one instrument and side, and their fills that no trade has accounted for."""

    def __init__(self, candidates: Sequence[Candidate], matches: Matches, imported: date) -> None:
        self._orders = {one.order.client_order_id: one for one in candidates}
        self._matches, self._imported = matches, imported
        self._recorded = [
            fill for one in candidates for fill in standing(one.fills) if fill.quantity
        ]
        self._withdrawn = [fill for one in candidates for fill in _withdrawn(one.fills)]
        self._days: set[date] = set()

    def match(self, trades: Sequence[Trade]) -> None:
        live, cancels = self._net(trades)
        groups = defaultdict[tuple[bool, date, str], list[Trade]](list)
        for trade in live:
            groups[not trade.client_order_id, trade.day, trade.client_order_id].append(trade)
        self._days = {trade.day for trade in live}
        left = [self._unrecorded(groups[group]) for group in sorted(groups)]
        for cancel, is_netted in cancels:
            self._cancel(cancel, is_netted=is_netted)
        for group in filter(None, left):
            self._settle(group)

    def _net(self, trades: Sequence[Trade]) -> tuple[list[Trade], list[tuple[Trade, bool]]]:
        """The trades that stand, and each cancellation with whether the file has its trade."""
        live, cancels = [trade for trade in trades if not trade.cancels], []
        for cancel in (trade for trade in trades if trade.cancels):
            alike = [trade for trade in live if _alike(trade, cancel) and trade.day <= cancel.day]
            if alike:
                # Of a trade and its corrected copy, the cancellation has the fee of the first.
                fits = [(trade.day, abs(trade.fee) == abs(cancel.fee)) for trade in alike]
                live.remove(original := alike[fits.index(max(fits))])
                cancel = replace(cancel, day=original.day)
            cancels.append((cancel, bool(alike)))
        return live, cancels

    def _unrecorded(self, trades: Sequence[Trade]) -> list[Trade]:
        """Those of a day's trades that no fill on record equals."""
        left = list(trades)
        for same in (_has_id, _may_be):
            for trade in list(left):
                fills = self._on_day(trade) + (self._misdated(trade) if same is _has_id else [])
                found = (fill for fill in fills if _alike(fill, trade) and same(trade, fill))
                if fill := next(found, None):
                    left.remove(trade)
                    self._repeat([trade], [fill])
        return left

    def _cancel(self, cancel: Trade, *, is_netted: bool) -> None:
        def is_meant(fill: Fill) -> bool:
            earliest = cancel.day if is_netted else date.min
            return earliest <= fill.trade_date <= cancel.day and _alike(fill, cancel)

        if _take(self._withdrawn, is_meant):
            self._matches.repeats += 1
        elif fill := _take(self._recorded, is_meant):
            self._withdraw(fill)
            self._matches.corrected.append(cancel)
        elif not is_netted and not any(is_meant(f) for o in self._orders.values() for f in o.fills):
            self._matches.unmatched.append((cancel, "takes back no fill that is on record"))

    def _settle(self, trades: list[Trade]) -> None:
        """Book a day's trades that equal no single fill, unless they do so in sum."""
        recorded, room = self._on_day(trades[0]), self._room(trades[0])
        fits = _shares(trades) <= room
        if not recorded and not fits and _same_in_sum(trades, near := self._misdated(trades[0])):
            recorded = near
        may_overlap = any(_may_be(trade, fill) for trade in trades for fill in recorded)
        if _same_in_sum(trades, recorded) and (may_overlap or not fits):
            self._repeat(trades, recorded)
            return
        trades = [trade for trade in trades if not self._was_withdrawn(trade)]
        shares, known = _shares(trades), _shares(recorded)
        reported = not all(map(is_from_statement, recorded))
        if may_overlap and known <= shares and room < shares <= room + known:
            # The order has no room for both, so the trades include what is on record.
            for fill in recorded:
                self._recorded.remove(fill)
                self._withdraw(fill)
            self._matches.corrected += trades
            self._book(trades)
        elif reported and (known == shares or known < shares < room):
            self._refuse(trades, f"may include the {known:f} shares on record for that day")
        elif trades:
            self._book(trades)

    def _was_withdrawn(self, trade: Trade) -> bool:
        """As with a statement from before its cancellation."""
        fill = _take(self._withdrawn, lambda f: _alike(f, trade) and f.trade_date == trade.day)
        self._matches.repeats += bool(fill)
        return bool(fill)

    def _book(self, trades: list[Trade]) -> None:
        orders = self._open_on(trades[0])
        room, shares = self._room(trades[0]), _shares(trades)
        if not _are_legs(orders):
            orders = [one for one in orders if one.room >= shares] or orders
            if len(orders) != 1:
                named = " or ".join(one.order.client_order_id for one in orders)
                self._refuse(trades, f"may fill order {named}" if orders else "fills no open order")
                return
        if shares > room and not trades[0].client_order_id:
            whole = [trade for trade in trades if trade.quantity == room]
            extra = [trade for trade in trades if len(whole) != 1 or trade is not whole[0]]
            self._refuse(extra, "is more than was ordered")
            trades = whole if len(whole) == 1 else []
        for trade in trades:
            self._matches.remarks += [trade.remark] if trade.remark else []
            left, fee = trade.quantity, trade.fee
            for one in orders:
                if part := left if one is orders[-1] else min(left, one.room):
                    fill = Fill(one.order.client_order_id, "", trade.day, part, trade.price, fee)
                    self._add(fill, trade.ids)
                    left, fee = left - part, ZERO

    def _repeat(self, trades: Sequence[Trade], fills: Sequence[Fill]) -> None:
        """A first report may have lacked the fees."""
        for fill in fills:
            self._recorded.remove(fill)
        fee = sum((trade.fee for trade in trades), ZERO)
        missing = fee - sum((fill.fee for fill in fills), ZERO)
        fill = fills[0]
        charged_apart = any(map(_is_commission, self._orders[fill.client_order_id].fills))
        if fee and abs(missing) >= _CENT and not charged_apart:
            ids = trades[0].ids if len(trades) == len(fills) == 1 else ()
            self._add(replace(fill, fee=fill.fee + missing, replaces=fill.execution_id), ids)
            self._matches.corrected += trades
        else:
            self._matches.repeats += len(trades)

    def _withdraw(self, fill: Fill) -> None:
        self._add(replace(fill, quantity=ZERO, fee=ZERO, replaces=fill.execution_id), ())

    def _add(self, fill: Fill, ids: Iterable[str]) -> None:
        earlier = self._orders[fill.client_order_id].fills
        fill = replace(fill, execution_id=" ".join([f"{_STATEMENT}{len(earlier) + 1}", *ids]))
        earlier.append(fill)
        self._matches.fills.append(fill)

    def _refuse(self, trades: Iterable[Trade], reason: str) -> None:
        self._matches.unmatched += [(trade, reason) for trade in trades]

    def _on_day(self, trade: Trade) -> list[Fill]:
        return [
            fill
            for fill in self._recorded
            if fill.trade_date == trade.day and trade.client_order_id in ("", fill.client_order_id)
        ]

    def _misdated(self, trade: Trade) -> list[Fill]:
        """Fills of its orders on days without trades: one reported undated got a likely day."""
        orders = {one.order.client_order_id for one in self._open_on(trade, full=True)}
        theirs = (fill for fill in self._recorded if fill.client_order_id in orders)
        return [fill for fill in theirs if fill.trade_date not in self._days]

    def _room(self, trade: Trade) -> Decimal:
        return sum((one.room for one in self._open_on(trade)), ZERO)

    def _open_on(self, trade: Trade, *, full: bool = False) -> list[Candidate]:
        """The orders that a trade may fill: those expected on its day, or failing that, others."""
        if trade.client_order_id:
            return [one for name, one in self._orders.items() if name == trade.client_order_id]
        day = trade.day
        orders = [
            one
            for one in self._orders.values()
            if (full or one.room) and one.order.status is not OrderStatus.REFUSED
        ]
        late = [one for one in orders if one.decided < day <= max(one.due, one.superseded)]
        due = [o for o in late if day <= o.due and o.order.status is not OrderStatus.CANCELLED]
        # After hours, or by the clock of a broker in another time zone.
        early = [one for one in orders if one.decided == day > self._imported]
        return due or late or early


def beside_statements(
    fills: Sequence[Fill], orders: Mapping[str, TrackedOrder], known: Mapping[str, Sequence[Fill]]
) -> list[Fill]:
    """Reported fills, less those that a statement has given already under its own ids.

    One that equals such a fill replaces it, so that a second one like it still counts.
    """
    kept, doubtful = [], defaultdict[tuple[str, date], list[Fill]](list)
    stated = {
        name: [fill for fill in standing(its) if fill.quantity and is_from_statement(fill)]
        for name, its in known.items()
    }
    for fill in fills:
        name = fill.client_order_id
        earlier, theirs = known.get(name, ()), stated.get(name, [])
        is_known = any(one.execution_id == fill.execution_id for one in earlier)
        if _is_commission(fill) and any(one.fee for one in earlier if is_from_statement(one)):
            continue
        if is_known or fill.replaces or not any(map(is_from_statement, earlier)):
            kept.append(fill)
        elif not any(fill.execution_id in _ids(one) for one in earlier):
            doubtful[name, fill.trade_date].append(fill)
        else:
            theirs[:] = [one for one in theirs if fill.execution_id not in _ids(one)]
    for (name, day), new in doubtful.items():
        fits = _shares([*standing(known[name]), *new]) <= orders[name].quantity
        theirs = [one for one in stated[name] if one.trade_date == day]
        if not (theirs or fits):
            theirs = list(stated[name])  # A report without a date is of the likeliest one.
        for fill in list(new):
            if twin := next((one for one in theirs if _alike(one, fill)), None):
                kept.append(replace(fill, fee=fill.fee or twin.fee, replaces=twin.execution_id))
                for its in (theirs, stated[name]):
                    its.remove(twin)
                new.remove(fill)
        if not theirs or (fits and all(fill.quantity > _shares(theirs) for fill in new)):
            kept += new
        elif new and _shares(new) != _shares(theirs):
            raise DataError(
                f"Fill {new[0].execution_id!r} of order {name} may be part of the "
                f"{_shares(theirs):f} shares that a statement has given. Report all the fills of "
                "that day together, or import a newer statement. Nothing was recorded."
            )
    return kept


def _withdrawn(fills: Sequence[Fill]) -> list[Fill]:
    """Those that were cancelled, or corrected in more than their fee."""
    by_id = {fill.execution_id: fill for fill in fills}
    pairs = ((by_id.get(fill.replaces or ""), fill) for fill in fills)
    return [old for old, new in pairs if old and old.quantity and not _alike(old, new)]


def _is_commission(fill: Fill) -> bool:
    """FIX may give an order's commission apart from its executions."""
    return bool(fill.fee and not fill.quantity)


def _ids(fill: Fill) -> list[str]:
    """The broker's own."""
    return fill.execution_id.split()[1:] if is_from_statement(fill) else [fill.execution_id]


def _has_id(trade: Trade, fill: Fill) -> bool:
    return not set(trade.ids).isdisjoint(_ids(fill))


def _may_be(trade: Trade, fill: Fill) -> bool:
    """Only ids from statements tell two executions apart: a FIX session has ids of its own."""
    return _has_id(trade, fill) or not (trade.ids and is_from_statement(fill) and _ids(fill))


def _alike(one: Trade | Fill, other: Trade | Fill) -> bool:
    return (one.quantity, one.price) == (other.quantity, other.price)


def _shares(trades: Iterable[Trade | Fill]) -> Decimal:
    return sum((trade.quantity for trade in trades), ZERO)


def _value(trades: Iterable[Trade | Fill]) -> Decimal:
    return sum((trade.quantity * trade.price for trade in trades), ZERO)


def _same_in_sum(trades: Sequence[Trade], fills: Sequence[Fill]) -> bool:
    """Average prices are rounded, seldom to fewer than four decimals."""
    gap = _value(trades) - _value(fills)
    return _shares(trades) == _shares(fills) and abs(gap) <= max(_CENT, _shares(fills) / 20_000)


def _are_legs(orders: Sequence[Candidate]) -> bool:
    """Whether they close a position and open the opposite one, which brokers show as one trade."""
    return len(orders) == 2 and orders[1].order.follows == orders[0].order.client_order_id


def _take(items: list[_Item], wanted: Callable[[_Item], bool]) -> _Item | None:
    """Remove the last that is wanted."""
    index = next((i for i in reversed(range(len(items))) if wanted(items[i])), None)
    return None if index is None else items.pop(index)
