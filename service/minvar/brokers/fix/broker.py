"""The `fix` broker: orders, cancels and status requests over a FIX session.

An order that may have left is never sent again until the broker has said that it lacks it.
"""

import uuid
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime, timedelta
from functools import cached_property
from importlib.util import find_spec

from minvar.brokers.base import Batch, Broker, BrokerConfig, BrokerError, BrokerUnreachedError
from minvar.brokers.fix.journal import Journal
from minvar.brokers.fix.order_state import OrderState, read_history
from minvar.brokers.fix.session import Session
from minvar.brokers.fix.settings import OPTION_NAMES, SessionSettings
from minvar.brokers.fix_messages import SAFE_TEXT, Fields, OrderWriter
from minvar.brokers.fix_reports import FindOrders, KnownOrder
from minvar.errors import DataError, MissingExtraError
from minvar.trading.orders import Fill, Order, OrderStatus, Report, StatusReport

_REQUESTS_AT_ONCE = 50
_CORRECTIONS_COME_WITHIN = timedelta(days=5)
_UNREAD_KEPT = timedelta(days=60)
_POSSIBLY_SENT = {97: "Y"}


class FixBroker(Broker):
    """Reads reports against the portfolio's books, which `follow` must be given first."""

    can_poll = True
    option_names = (*OPTION_NAMES, *OrderWriter.option_names)

    def __init__(self, config: BrokerConfig) -> None:
        super().__init__(config)
        if find_spec("quickfix") is None:
            raise MissingExtraError("The fix broker", "fix")
        self._settings = SessionSettings.read(config)
        self._writer = OrderWriter(config.options)
        self._journal = Journal(self._settings.folder)
        self._known: dict[str, KnownOrder] = {}
        self._listener: Callable[[], None] | None = None
        self.doubts: dict[str, str] = {}
        """By client order id, what only a person can settle."""

    def follow(self, find: FindOrders) -> None:
        self._find = find

    def listen(self, listener: Callable[[], None]) -> None:
        """Keep the session up until `close`. `listener` is called when there may be news."""
        self._listener = listener
        self._session.listen(self._settings, listener)

    def submit(self, batch: Batch) -> Iterator[Sequence[Report]]:
        orders = [order for order in batch.orders if SAFE_TEXT.fullmatch(order.symbol)]
        states = self._states(orders) if orders else []
        # The journal may know an id that the database does not, as after a restore from a backup.
        doubtful = [s for s in states if batch.retry or s.was_sent or not s.is_unconfirmed]
        asked = {state.order: state for state in self._enquire(doubtful)}
        has_begun = False
        for order in batch.orders:
            if not SAFE_TEXT.fullmatch(order.symbol):
                reason = f"FIX cannot carry the symbol {order.symbol!r} safely"
                yield [StatusReport(order.client_order_id, OrderStatus.REFUSED, reason)]
            elif order in asked and not asked[order].is_absent:
                yield asked[order].reports
            else:
                try:
                    reports = self._place(order, is_repeat=order in asked)
                except BrokerUnreachedError as error:
                    raise BrokerError(str(error)) if has_begun else error from None
                has_begun = True
                yield reports

    def cancel(self, batch: Batch) -> Sequence[Report]:
        requests = {
            order: self._writer.cancel_request(order, batch, self.config.clock())
            | (_POSSIBLY_SENT if batch.retry else {})
            for order in batch.orders
        }

        def is_answered(state: OrderState) -> bool:
            return state.cancel_is_answered(requests[state.order][11])

        waiting = [state.order for state in self._states(batch.orders) if not is_answered(state)]
        if not self._exchange({order: requests[order] for order in waiting}, is_answered):
            raise self._silence("a request to cancel")
        return [report for order in batch.orders for report in self._state(order).reports]

    def poll(self, orders: Sequence[Order], since: datetime) -> Sequence[Report]:
        return [report for state in self._enquire(self._states(orders)) for report in state.reports]

    def late_fills(self) -> Iterator[Sequence[Fill]]:
        """Order by order, the fills, corrections and fees that no poll has brought to the books.

        They count as read once the iteration has ended.
        """
        if not self._journal.path.exists():
            return
        now, last_used = self.config.clock(), self._journal.last_used()
        if last_used and now - last_used < _CORRECTIONS_COME_WITHIN and not self._known:
            self._session.visit(self._settings)
        unread = self._journal.unread(now - _UNREAD_KEPT)
        found = self._find(unread, ()) if unread else []
        for known in found:
            if fills := self._new_fills(known):
                yield fills
        self._journal.mark_read([(k.client_order_id, unread[k.client_order_id]) for k in found])

    def check(self) -> str:
        settings = self._settings
        with self._session.connected(settings):
            line = "over TLS" if settings.tls else "in plain text"
            return f"logged on to {settings.address} as {settings.sender}, {line}"

    def close(self) -> None:
        self._journal.close()
        if session := self.__dict__.pop("_session", None):
            session.leave(self._listener)

    @cached_property
    def _session(self) -> Session:
        return Session.join(self._settings.folder)

    def _states(self, orders: Sequence[Order]) -> list[OrderState]:
        """Once all that the broker has sent is in the journal."""
        names = [order.client_order_id for order in orders]
        self._known |= {known.client_order_id: known for known in self._find(names, ())}
        with self._session.connected(self._settings):
            return list(map(self._state, orders))

    def _state(self, order: Order) -> OrderState:
        name, now = order.client_order_id, self.config.clock()
        history, numbering = self._journal.history(name), self._journal.numbering(now)
        state = OrderState(order, self._known[name], history, numbering, now)
        self.doubts.pop(name, None)
        if state.doubt:
            self.doubts[name] = state.doubt
        return state

    def _enquire(self, states: Sequence[OrderState]) -> list[OrderState]:
        """The states after asking the broker about those that need it."""
        requests = {
            state.order: self._writer.status_request(state.order, uuid.uuid4().hex[:20])
            for state in states
            if state.needs_asking
        }
        self._exchange(requests, lambda state: state.answer is not None)
        states = [self._state(s.order) if s.order in requests else s for s in states]
        if any(state.is_unconfirmed and not state.is_absent for state in states):
            raise self._silence("a request for an order's status")
        return states

    def _place(self, order: Order, *, is_repeat: bool) -> Sequence[Report]:
        message = self._writer.new_order(order, self.config.clock())
        request = {order: message | (_POSSIBLY_SENT if is_repeat else {})}
        if not self._exchange(request, lambda state: bool(state.reports)):
            raise self._silence(f"order {order.client_order_id}")
        return self._state(order).reports

    def _exchange(
        self, requests: dict[Order, Fields], is_answered: Callable[[OrderState], bool]
    ) -> bool:
        """Send the requests, and tell whether all were answered in time."""
        unsent = list(requests)
        waiting: list[Order] = []

        def all_answered() -> bool:
            while waiting and is_answered(self._state(waiting[0])):
                del waiting[0]
            return not waiting

        while unsent:
            waiting[:], unsent = unsent[:_REQUESTS_AT_ONCE], unsent[_REQUESTS_AT_ONCE:]
            with self._session.connected(self._settings) as connection:
                connection.send([requests[order] for order in waiting])
                if not connection.wait(all_answered):
                    return False
        return True

    def _new_fills(self, known: KnownOrder) -> list[Fill]:
        name = known.client_order_id
        booked = {(fill.execution_id, fill.trade_date) for fill in known.fills}
        try:
            reports, _ = read_history(known, self._journal.history(name))
        except DataError as error:
            self.doubts[name] = str(error).rstrip(".")
            return []
        fills = (report for report in reports if isinstance(report, Fill))
        return [fill for fill in fills if (fill.execution_id, fill.trade_date) not in booked]

    def _silence(self, subject: str) -> BrokerError:
        return BrokerError(
            f"{self._settings.address} did not answer {subject} within "
            f"{self._settings.timeout:g} s. The next run asks what has become of it."
        )
