"""A backtest's account: its orders fill at the closes, and corporate actions are booked to it."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from math import prod

from minvar.decision.actions import AccountActions
from minvar.decision.price_checks import last_trusted_days
from minvar.decision.snapshot import Decision, Snapshot
from minvar.errors import SettingsError
from minvar.marketdata.action_checks import HeldAction
from minvar.trading.account import ZERO, Account, Entry, check_amount
from minvar.trading.entitlements import missing_entries
from minvar.trading.instruments import Instrument
from minvar.trading.orders import Fill, Order, OrderStatus
from minvar.trading.release import choose_release, quantity_after_split
from minvar.trading.sizing import instrument_of, limit_price, price_after_split
from minvar.trading.tracking import WHOLE, TrackedOrder, apply_fill

_DAY = timedelta(days=1)
# Later closes can change the verdict on a split or a dividend, after a long halt a year later.
_UNSETTLED = timedelta(days=370)


@dataclass(frozen=True)
class Funding:
    """What an account starts with, and what its broker takes from its cash."""

    cash: Decimal
    fee_per_order: Decimal = ZERO

    def __post_init__(self) -> None:
        check_amount(self.cash, "--cash")
        check_amount(self.fee_per_order, "--fee-per-order", zero=True)
        if self.fee_per_order >= self.cash:
            raise SettingsError("--fee-per-order would take all of --cash. Give a smaller fee.")


@dataclass
class Execution:
    """An order as it was decided, and what came of it."""

    day: date
    order: Order
    fill: Fill | None = None
    reason: str = ""
    """Why it did not fill, or not as it was sized."""


class SimulatedAccount:
    """Shares and cash. Orders are released and actions are booked by a live portfolio's rules."""

    def __init__(self, funding: Funding, delay: int) -> None:
        self.funding = funding
        self.account = Account(funding.cash)
        self.ledger: list[Entry] = []
        """By day."""
        self.executions: list[Execution] = []
        self.decided_on: list[date] = []
        self.held: list[HeldAction] = []
        """The splits and dividends that are not booked, for want of support."""
        self._delay = delay
        self._orders: list[TrackedOrder] = []
        """Of the newest decision. An order's id is its place among the executions."""
        self._booked_through = date.min

    @property
    def has_open_orders(self) -> bool:
        return any(order.status.is_open for order in self._orders)

    @property
    def all_filled(self) -> bool:
        return all(order.status is OrderStatus.FILLED for order in self._orders)

    def place(self, decision: Decision, orders: Sequence[Order]) -> None:
        self.decided_on.append(decision.day)
        self._booked_through = decision.day
        self._orders = [
            TrackedOrder(
                id=number,
                portfolio_id=decision.portfolio_id,
                decision_id=decision.id,
                day=decision.day,
                **vars(order),
                replaces=None,
                status=OrderStatus.PLANNED,
                filled=ZERO,
                reason="",
                broker_order_id=None,
            )
            for number, order in enumerate(orders, len(self.executions))
        ]
        self.executions += [Execution(decision.day, order) for order in orders]

    def book_actions(self, snapshot: Snapshot) -> None:
        """Those up to the snapshot's day, and again those on which the verdict has changed."""
        if not self.decided_on:
            return
        view, today, through = snapshot.panel, snapshot.today, self._booked_through
        judged = max(self.decided_on[0], through - _UNSETTLED)
        held = [one for one in self.held if one.action.day <= judged] + view.held(judged, today)
        changed = {one.action.day for one in set(held).symmetric_difference(self.held)}
        after = min([through, *(day - _DAY for day in changed)])
        self.held, self._booked_through = held, today
        if actions := [*view.renames(after, today), *view.actions(after, today)]:
            booked, positions = self._entries_after(after), self.account.positions
            tickers = {*positions, *(entry.symbol for entry in booked if entry.symbol)}
            market = self._market(snapshot)
            entries = missing_entries(
                list(market.entitlements(actions, tickers)),
                positions,
                booked,
                fractional=snapshot.mandate.sizing.fractional,
                whole=market.whole_tickers(),
            )
            self._post(entries)

    def unruled(self, snapshot: Snapshot) -> list[HeldAction]:
        """The held splits and dividends, of shares that the account had on the eve."""
        found, market = [], self._market(snapshot)
        for held in self.held:
            eve = held.action.day - _DAY
            ticker = snapshot.panel.ticker_on(held.action.symbol, eve)
            since = sum(e.shares for e in self._entries_after(eve) if e.symbol == ticker)
            had = self.account.positions.get(ticker, ZERO) - since
            if had and not market.in_the_prices(held.action):
                found.append(held)
        return found

    def trade(self, snapshot: Snapshot, decision: Decision) -> None:
        """Fill what can fill at this close. An order without one waits for `order_days`."""
        if self._delay and self.has_open_orders:
            self._follow_actions(snapshot, decision)
        closes = self._closes(snapshot)
        waited = snapshot.calendar.sessions_between(decision.day, snapshot.today) - self._delay
        last_chance = waited + 1 >= decision.mandate.order_days
        while True:
            working = [order for order in self._orders if order.status is OrderStatus.WORKING]
            entries = []
            for order in working:
                if close := closes.get(order.symbol):
                    entries += self._fill(order, close, snapshot.today)
                elif last_chance:
                    self._end(order, "no trusted close")
            self._post(entries)
            if not self._release(snapshot, decision):
                return

    def _release(self, snapshot: Snapshot, decision: Decision) -> bool:
        """Send the orders that need wait no longer. False if none has moved."""
        sizing = decision.mandate.sizing
        within_cash = sizing.wait_for_cash and decision.mandate.constraints.long_only
        release = choose_release(
            self._orders,
            sizing,
            lambda order: self._instrument(snapshot, decision, order),
            cash=self.account.cash if within_cash else None,
            sells_first=False,
        )
        for order in release.ready:
            order.status = OrderStatus.WORKING
        for order in release.stranded:
            self._end(order, "the order that closes the position did not fill")
        for order, quantity in release.unaffordable:
            order.status = OrderStatus.WORKING
            self._resize(order, quantity, "not enough cash")
        return bool(release.ready or release.stranded or release.unaffordable)

    def _follow_actions(self, snapshot: Snapshot, decision: Decision) -> None:
        """Put the open orders in today's tickers and shares."""
        view, today, sizing = snapshot.panel, snapshot.today, decision.mandate.sizing
        market, gone, moves = self._market(snapshot), view.delistings(today), defaultdict(list)
        orders = [order for order in self._orders if order.status.is_open]
        for action in view.actions(orders[0].day, today):
            if (action.ratio != 1 or action.received) and not market.in_the_prices(action):
                moves[action.symbol].append(action)
        for order in orders:
            order.symbol, order.day = view.follow(order.symbol, order.day), today
            its = moves[order.symbol]
            if order.symbol in gone:
                self._end(order, "delisted")
            elif order.limit_price and any(action.received for action in its):
                self._end(order, "its limit is of the price before a spin-off")
            elif (ratio := prod((action.ratio for action in its), start=Fraction(1))) != 1:
                instrument = self._instrument(snapshot, decision, order)
                order.price = price_after_split(order.price, ratio)
                order.limit_price = limit_price(order.side, order.price, sizing, instrument)
                quantity = quantity_after_split(order, ratio, sizing, instrument)
                self._resize(order, quantity, "the shares split")

    def _closes(self, snapshot: Snapshot) -> dict[str, Decimal]:
        """At which the open orders can fill. Without a delay, those at which they were sized."""
        sized = {order.symbol: order.price for order in self._orders if order.status.is_open}
        if not self._delay:
            return sized
        unsure = {held.action.symbol for held in self.held if held.holds_split}
        unsure.update(last_trusted_days(snapshot, list(sized)))
        quotes = snapshot.panel.quotes([s for s in sized if s not in unsure], snapshot.today)
        return {s: quote.price for s, quote in quotes.items() if quote.day == snapshot.today}

    def _fill(self, order: TrackedOrder, close: Decimal, day: date) -> list[Entry]:
        if self._delay and order.limit_price and order.side.sign * (close - order.limit_price) > 0:
            self._end(order, "the close was beyond its limit")
            return []
        fill = Fill(
            order.client_order_id, WHOLE, day, order.quantity, close, self.funding.fee_per_order
        )
        self.executions[order.id].fill = replace(fill, symbol=order.symbol)
        return apply_fill(order, fill, ())

    def _resize(self, order: TrackedOrder, quantity: Decimal, reason: str) -> None:
        order.quantity, self.executions[order.id].reason = quantity, reason
        if not quantity:
            self._end(order, reason)

    def _end(self, order: TrackedOrder, reason: str) -> None:
        order.status, self.executions[order.id].reason = OrderStatus.CANCELLED, reason

    def _post(self, entries: Sequence[Entry]) -> None:
        if entries:
            self.account = self.account.after(entries)
            first = bisect_left(self.ledger, min(map(_day, entries)), key=_day)
            self.ledger[first:] = sorted([*self.ledger[first:], *entries], key=_day)

    def _entries_after(self, day: date) -> list[Entry]:
        return self.ledger[bisect_right(self.ledger, day, key=_day) :]

    def _instrument(
        self, snapshot: Snapshot, decision: Decision, order: TrackedOrder
    ) -> Instrument:
        # The decision's lots go by its own tickers.
        ticker = snapshot.panel.ticker_on(order.symbol, decision.named_on)
        return replace(instrument_of(order.symbol, snapshot.panel.instruments), symbol=ticker)

    def _market(self, snapshot: Snapshot) -> AccountActions:
        def decided_by(day: date) -> date | None:
            return next((one for one in reversed(self.decided_on) if one <= day), None)

        return AccountActions(snapshot.panel, snapshot.calendar, decided_by)


def _day(entry: Entry) -> date:
    return entry.day
