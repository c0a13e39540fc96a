"""Moving an approved rebalance on: releasing its orders, giving up on them, and ending it.

That includes what corporate actions do to open orders. Everything here happens within one
transaction. Talking to the broker is in `delivery`.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import cached_property

from minvar.brokers.registry import broker_class
from minvar.decision.open_orders import ActionsInTheWay, name_in
from minvar.decision.snapshot import Decision, Snapshot
from minvar.formats import counted
from minvar.store.decisions import decision_to_change, get_decision, latest_standing, weights_of
from minvar.store.ledger import load_cash
from minvar.store.orders import (
    add_orders,
    count_open_orders,
    fills_of,
    move_orders,
    orders_of,
    orders_to_change,
)
from minvar.store.outbox import Kind, Message, add_message, close_message, messages_of
from minvar.store.transaction import Transaction
from minvar.trading.account import ZERO
from minvar.trading.instruments import Instrument
from minvar.trading.orders import Order, OrderStatus, Side
from minvar.trading.release import (
    UNBOUNDED,
    Release,
    choose_release,
    choose_reversals,
    quantity_after_split,
    spare_gross,
    spendable_cash,
)
from minvar.trading.sizing import instrument_of, limit_price, price_after_split, stable_id
from minvar.trading.states import EXECUTING, Status
from minvar.trading.tracking import UNREPORTED, TrackedOrder, reversals_among, standing
from minvar.workflows import lifecycle

_WEEK = timedelta(days=7)
_SPLIT = "the shares split"
_RENAMED = "the ticker changed"
_OVER_GROSS = "gross exposure would pass its bound"


class Blotter:
    """One decision's orders and outbox messages, and the changes that can be made to them."""

    def __init__(self, transaction: Transaction, decision: Decision, snapshot: Snapshot) -> None:
        self.transaction = transaction
        self.decision = decision
        self.today, self._panel = snapshot.today, snapshot.panel
        self.orders = orders_to_change(transaction, decision.id)
        self._messages = messages_of(transaction.connection, decision.id)
        self.can_poll = broker_class(decision.mandate.broker).can_poll

    def instrument(self, order: TrackedOrder) -> Instrument:
        name = name_in(self._panel, order, self.decision)
        # The decision's lots go by its own tickers.
        ticker = self._panel.ticker_on(name, self.decision.named_on)
        return replace(instrument_of(name, self._panel.instruments), symbol=ticker)

    def messages(self, kind: Kind = "orders") -> list[Message]:
        return [message for message in self._messages if message.kind == kind]

    def pending(self) -> list[Message]:
        return [message for message in self.messages() if message.status == "pending"]

    def having(self, *statuses: OrderStatus) -> list[TrackedOrder]:
        return [order for order in self.orders if order.status in statuses]

    def move(self, orders: Sequence[TrackedOrder], status: OrderStatus, reason: str = "") -> None:
        move_orders(self.transaction, orders, status, reason)

    def queue(self, orders: Sequence[TrackedOrder]) -> None:
        self.move(orders, OrderStatus.QUEUED)
        self._add_message("orders", orders)

    def recall(self, orders: Sequence[TrackedOrder], reason: str) -> None:
        """Ask the broker to cancel those of the orders that it holds."""
        if working := [order for order in orders if order.status is OrderStatus.WORKING]:
            self.move(working, OrderStatus.CANCELLING, reason)
            self._add_message("cancel", working)

    def withhold(self, orders: Sequence[TrackedOrder], reason: str) -> None:
        """Cancel those of the orders that have not been released."""
        planned = [order for order in orders if order.status is OrderStatus.PLANNED]
        self.move(planned, OrderStatus.CANCELLED, _never_sent(reason))

    def drop(self, message: Message, reason: str) -> None:
        close_message(self.transaction, message, "dropped", reason)
        self._messages = messages_of(self.transaction.connection, self.decision.id)
        if not message.attempts:
            self.move(self._queued_in(message), OrderStatus.EXPIRED, _never_sent(reason))
        elif not self.can_poll:
            # They may have arrived, and nobody can be asked: to forget them could double them.
            self.move(self._queued_in(message), OrderStatus.WORKING, "delivery never confirmed")
        # Otherwise they stay queued until the broker tells us whether they arrived.

    def take_back(self, orders: Collection[TrackedOrder], reason: str) -> None:
        """Withdraw untried messages that hold any of the orders, to be released afresh."""
        for message in self.pending_with(orders):
            if message.is_untried:
                self.move(self._queued_in(message), OrderStatus.PLANNED)
                self.drop(message, reason)

    def pending_with(self, orders: Collection[TrackedOrder]) -> list[Message]:
        ids = {order.client_order_id for order in orders}
        return [m for m in self.pending() if ids.intersection(m.order_ids)] if ids else []

    def replace(
        self, old: TrackedOrder, quantity: Decimal, price: Decimal, day: date, symbol: str = ""
    ) -> TrackedOrder:
        changed = replace(
            old.as_sent(), symbol=symbol or old.symbol, quantity=quantity, price=price
        )
        return self._add_successor(old, changed, day)

    def reverse(self, old: TrackedOrder, quantity: Decimal) -> TrackedOrder:
        """Plan to trade back that much of a buy or a short sale."""
        side = Side.SELL if old.side is Side.BUY else Side.BUY_TO_COVER
        changed = replace(old.as_sent(), side=side, quantity=quantity, follows=None)
        return self._add_successor(old, changed, old.day)

    def _add_successor(self, old: TrackedOrder, order: Order, day: date) -> TrackedOrder:
        sizing = self.decision.mandate.sizing
        successor = replace(
            order,
            client_order_id=stable_id(self.decision.day, old.client_order_id),
            limit_price=limit_price(order.side, order.price, sizing, self.instrument(old)),
        )
        ids = {"portfolio_id": old.portfolio_id, "decision_id": old.decision_id}
        (new,) = add_orders(
            self.transaction, [successor], day=day, replaces=old.client_order_id, **ids
        )
        self.transaction.record(
            "order_replaced", {"old": old.client_order_id, "new": successor}, **ids
        )
        self.orders.append(new)
        return new

    def _add_message(self, kind: Kind, orders: Sequence[TrackedOrder]) -> None:
        ids = [order.client_order_id for order in orders]
        sequence = len(self._messages) + 1
        self._messages.append(
            add_message(self.transaction, self.decision, sequence, kind, ids, self.today)
        )

    def _queued_in(self, message: Message) -> list[TrackedOrder]:
        ids = set(message.order_ids)
        return [order for order in self.having(OrderStatus.QUEUED) if order.client_order_id in ids]


def start_execution(
    transaction: Transaction, snapshot: Snapshot, proposal: Decision, reason: str
) -> Decision:
    """Approve it. The change of state, its event and the outbox message commit together."""
    approved = lifecycle.approve(transaction, proposal, reason)
    return Execution(transaction, snapshot, approved).advance()


def advance_orders(transaction: Transaction, snapshot: Snapshot) -> bool:
    """Move on the rebalance under way, and any earlier one that still has orders open.

    Returns whether all of them have ended, with no order open.
    """
    connection, portfolio_id = transaction.connection, snapshot.portfolio.id
    ids = {decision_id for decision_id, _ in count_open_orders(connection, portfolio_id)}
    latest, is_over = latest_standing(connection, portfolio_id), True
    for decision_id in [*sorted(ids - {latest[0]}), latest[0]] if latest else ():
        execution = Execution(transaction, snapshot, decision_to_change(transaction, decision_id))
        is_over &= execution.advance().status not in EXECUTING
        is_over &= not any(order.status.is_open for order in execution.blotter.orders)
    return is_over


class Execution:
    """One approved rebalance, and the steps that move it on."""

    def __init__(self, transaction: Transaction, snapshot: Snapshot, decision: Decision) -> None:
        self.snapshot = snapshot
        self.decision = decision
        self.blotter = Blotter(transaction, decision, snapshot)

    def advance(self) -> Decision:
        blotter = self.blotter
        if self.decision.status not in EXECUTING:
            self._give_up_old_orders()
            # Such as an order whose arrival we heard of only after `minvar cancel`.
            blotter.recall(blotter.orders, "the rebalance has ended")
            return self.decision
        messages = blotter.messages()
        spare_days = self._days_left_to_release()
        stale = any(m.status == "pending" and m.day < self.snapshot.today for m in messages)
        actions = _actions_in_the_way(blotter, self.snapshot)
        if stale:
            self._stop_sending("the market closed again before delivery")
        self._note_submission()
        if _rests_on_a_revised_split(blotter, actions):
            return self.abandon("a split was corrected after orders had been planned by it")
        if not stale and spare_days >= 0:
            # An order that was traded by hand while it waited in the outbox must not go as well.
            blotter.take_back([order for order in blotter.orders if order.filled], "already traded")
            _replan(blotter, actions)
            self._release()
            self._reverse(actions)
        if self._days_left_to_release() < (0 if self._awaits_late_reports() else 1):
            blotter.withhold(blotter.orders, "no fill that it waited for was reported in time")
            self._give_up_old_orders()
        return self.decision if self._is_waiting() else self._end()

    def abandon(self, reason: str) -> Decision:
        """Send nothing more, ask the broker to cancel what it has, and end as incomplete."""
        self._stop_sending(reason)
        self.blotter.recall(self.blotter.orders, reason)
        return self._end()

    def _stop_sending(self, reason: str) -> None:
        for message in self.blotter.pending():
            self.blotter.drop(message, reason)
        self.blotter.withhold(self.blotter.orders, reason)

    def _spare_days(self, message: Message) -> int:
        age = self.snapshot.calendar.sessions_between(message.day, self.snapshot.today)
        return self.snapshot.mandate.order_days - age

    def _days_left_to_release(self) -> int:
        """Held orders wait for as long as those that make cash or room for them have to fill."""
        awaited = {o.client_order_id for o in self.blotter.orders if o.side is not Side.BUY}
        messages = self.blotter.messages()
        went = [m for m in messages if m is messages[0] or not awaited.isdisjoint(m.order_ids)]
        return self._spare_days(went[-1]) if went else 1

    def _awaits_late_reports(self) -> bool:
        """The last session's fills are reported after its close, and may still release orders."""
        return self._expects_reports and bool(self.blotter.having(OrderStatus.PLANNED))

    @property
    def _expects_reports(self) -> bool:
        return not self.blotter.can_poll and self.snapshot.mandate.unreported_orders == "wait"

    def _recently_sent(self) -> set[str]:
        """Each order has its days from its own message on: some were held back at first."""
        return {
            name for m in self.blotter.messages() if self._spare_days(m) > 0 for name in m.order_ids
        }

    def _give_up_old_orders(self) -> None:
        blotter, recent = self.blotter, self._recently_sent()
        days = counted(self.snapshot.mandate.order_days, "trading day")
        with_broker = blotter.having(OrderStatus.WORKING, OrderStatus.CANCELLING)
        old = [order for order in with_broker if order.client_order_id not in recent]
        if blotter.can_poll:
            blotter.recall(old, f"not filled within {days}")
        else:
            # Nobody will tell us, but day orders have lapsed by now.
            blotter.move(old, OrderStatus.EXPIRED, f"{UNREPORTED} {days}")

    def _is_waiting(self) -> bool:
        if self.blotter.pending() or self.blotter.having(OrderStatus.PLANNED):
            return True
        sent = {order.client_order_id for order in self.blotter.orders if order.is_sent}
        return bool(sent and sent & self._recently_sent())

    def _release(self) -> None:
        blotter, ready, again = self.blotter, [], bool(self.blotter.having(OrderStatus.PLANNED))
        while again:
            release = self._choose_release()
            blotter.withhold(release.stranded, "the order that closes the position did not fill")
            cuts = {"not enough cash": release.unaffordable, _OVER_GROSS: release.over_gross}
            for reason, cut in cuts.items():
                for order, quantity in cut:
                    blotter.withhold([order], reason)
                    if quantity:
                        blotter.replace(order, quantity, order.price, order.day)
            # Others may have waited for those that will now never go.
            ready, again = release.ready, bool(release.stranded or any(cuts.values()))
        # The first message carries the weights, so it goes even without orders.
        if ready or not any(m.attempts or m.status == "pending" for m in blotter.messages()):
            blotter.queue(ready)

    def _choose_release(self) -> Release:
        blotter, mandate = self.blotter, self.decision.mandate
        waits, cash, room = mandate.sizing.wait_for_cash, None, None
        if waits and mandate.constraints.long_only:
            cash = self._spare_cash()
        # Paper orders all fill, and to wait for fills that nobody reports would strand the buys.
        elif waits and mandate.broker != "paper" and (blotter.can_poll or self._expects_reports):
            cash, room = self._spare_cash(), spare_gross(blotter.orders, self._gross_room)
        return choose_release(
            blotter.orders,
            mandate.sizing,
            blotter.instrument,
            cash=cash,
            sells_first=waits and blotter.can_poll,
            gross_room=room,
        )

    def _reverse(self, actions: ActionsInTheWay) -> None:
        """Once the fate of every order is known, trade back what their failures left exposed."""
        blotter, orders, equity = self.blotter, self.blotter.orders, self.decision.equity
        unfilled = [order for order in orders if order.status is not OrderStatus.FILLED]
        unknown = any(order.status.is_open or order.is_unreported for order in unfilled)
        if not (equity and unfilled) or unknown or reversals_among(orders):
            return
        if blotter.messages()[-1].status == "dropped":
            # Its prices went stale before delivery, so nothing more is sent at them.
            return
        replaced = {order.replaces for order in orders}
        usable = [o for o in orders if o.client_order_id not in replaced and not actions.touches(o)]
        if self._follows_a_reversal():
            # A buy that is refused every day must not cost a round trip in the shorts every day.
            usable = [order for order in usable if order.side is not Side.SELL_SHORT]
        reversals = choose_reversals(
            orders,
            usable,
            self.decision.mandate.sizing,
            blotter.instrument,
            cash=self._spare_cash(),
            gross_room=spare_gross(orders, self._gross_room),
            equity=equity,
        )
        if reversals:
            blotter.queue([blotter.reverse(order, quantity) for order, quantity in reversals])

    def _follows_a_reversal(self) -> bool:
        connection, earlier = self.blotter.transaction.connection, self.decision.previous_id
        if not earlier or self.decision.day - get_decision(connection, earlier).day >= _WEEK:
            return False
        return bool(reversals_among(orders_of(connection, earlier)))

    def _spare_cash(self) -> Decimal:
        cash = load_cash(self.blotter.transaction.connection, self.decision.portfolio_id)
        if self.decision.mandate.constraints.long_only:
            return cash
        return spendable_cash(self.blotter.orders, self.decision.cash, cash)

    @cached_property
    def _gross_room(self) -> Decimal:
        """By how much longs plus shorts could grow before the first order."""
        mandate = self.decision.mandate
        invested = 1 - float(mandate.sizing.cash_buffer)
        constraint = mandate.constraints.max_gross and mandate.constraints.max_gross * invested
        bounds = [bound for bound in (constraint, mandate.limits.gross) if bound is not None]
        if not (bounds and self.decision.equity):
            return UNBOUNDED
        rows = weights_of(self.blotter.transaction.connection, self.decision.id)
        held = sum(abs(row.held_shares) * (row.price or ZERO) for row in rows)
        return Decimal(repr(min(bounds))) * self.decision.equity - held

    def _note_submission(self) -> None:
        if self.decision.status is Status.APPROVED and (
            any(message.status == "delivered" for message in self.blotter.messages())
            or any(
                order.filled or order.status is OrderStatus.WORKING for order in self.blotter.orders
            )
        ):
            self.decision = lifecycle.submit(self.blotter.transaction, self.decision)

    def _end(self) -> Decision:
        self.decision = lifecycle.end(self.blotter.transaction, self.decision, self.blotter.orders)
        return self.decision


def _never_sent(reason: str) -> str:
    return f"never sent: {reason}"


def _actions_in_the_way(blotter: Blotter, snapshot: Snapshot) -> ActionsInTheWay:
    decision = blotter.decision
    session = snapshot.today if decision.simulated else snapshot.calendar.after(snapshot.today)
    # Paper orders trade at the decision's very close.
    paper = decision.mandate.broker == "paper"
    return ActionsInTheWay(snapshot.panel, decision, decision.day if paper else session)


def _rests_on_a_revised_split(blotter: Blotter, actions: ActionsInTheWay) -> bool:
    """Whether an open order was planned again by a ratio that has since been corrected."""
    originals = {order.client_order_id: order for order in blotter.orders}
    for order in blotter.orders:
        first = order
        while first.replaces:
            first = originals[first.replaces]
        if order.status.is_open and order.day > first.day:
            ratio = actions.ratio(first, first.day, order.day)
            if abs(price_after_split(first.price, ratio) / order.price - 1) > Decimal("0.001"):
                return True
    return False


def _replan(blotter: Blotter, actions: ActionsInTheWay) -> None:
    """Cancel orders that an action has outdated. Plan the rest again once that is confirmed."""
    if not actions:
        return
    replaced = {order.replaces for order in blotter.orders}
    gone, spun_off, split, renamed = [], [], [], []
    for order in (order for order in blotter.orders if order.client_order_id not in replaced):
        if actions.is_gone(order):
            gone.append(order)
        elif order.limit_price and any(one.received for one in actions.since(order, order.day)):
            spun_off.append(order)
        elif actions.ratio(order, order.day) != 1:
            split.append(order)
        elif actions.ticker(order) != order.symbol and blotter.decision.mandate.broker != "paper":
            renamed.append(order)
    _stop(blotter, gone, "delisted")
    _stop(blotter, spun_off, "its limit is of the price before a spin-off")
    _stop(blotter, split, _SPLIT)
    # An order that the broker has is the broker's to carry over to the new ticker.
    blotter.take_back([order for order in renamed if order.status is OrderStatus.QUEUED], _RENAMED)
    blotter.withhold(renamed, _RENAMED)
    # An order that somebody else cancelled stays cancelled.
    recalled = {name for message in blotter.messages("cancel") for name in message.order_ids}
    ours = [o for o in split if o.client_order_id in recalled or o.reason == _never_sent(_SPLIT)]
    for order in ours + [order for order in renamed if order.reason == _never_sent(_RENAMED)]:
        if order.status is OrderStatus.CANCELLED:
            _plan_the_rest(blotter, order, actions)


def _stop(blotter: Blotter, orders: Sequence[TrackedOrder], reason: str) -> None:
    queued = [order for order in orders if order.status is OrderStatus.QUEUED]
    blotter.take_back(queued, reason)
    for message in blotter.pending_with(queued):
        blotter.drop(message, reason)
    blotter.recall(orders, reason)
    blotter.withhold(orders, reason)


def _plan_the_rest(blotter: Blotter, order: TrackedOrder, actions: ActionsInTheWay) -> None:
    sizing, ratio = blotter.decision.mandate.sizing, actions.ratio(order, order.day)
    fills = standing(fills_of(blotter.transaction.connection, [order])[order.client_order_id])
    done = sum(Fraction(f.quantity) * actions.ratio(order, f.trade_date) for f in fills)
    left = (Fraction(order.quantity) * ratio - done) / Fraction(order.quantity)
    quantity = quantity_after_split(order, left, sizing, blotter.instrument(order))
    if quantity > 0:
        ticker, price = actions.ticker(order), price_after_split(order.price, ratio)
        ex_dates = (action.day for action in actions.since(order, order.day) if action.ratio != 1)
        day = max(ex_dates) if ticker == order.symbol else actions.session
        blotter.replace(order, quantity, price, day, ticker)
