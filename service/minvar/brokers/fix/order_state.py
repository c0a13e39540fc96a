"""What has become of one order, judged from the journal and the books.

Brokers forget day orders overnight, filled ones too. So "unknown order" proves that an order never
arrived only on its own day, or if no message can have been lost since it was sent.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal

from minvar.brokers.fix.journal import Entry, Numbering
from minvar.brokers.fix_messages import SIDES
from minvar.brokers.fix_reports import KnownOrder, OrderReader, is_unknown
from minvar.errors import DataError
from minvar.trading.orders import Fill, Order, OrderStatus, Report, StatusReport

# CxlRejReason: a cancel is pending already, or this very request has been seen before.
_STILL_CANCELLING = ("3", "6")
_ASK_AGAIN_AFTER = timedelta(minutes=5)


class OrderState:
    """`reports` may be booked. `doubt` is what a person must settle; meanwhile it stays open."""

    def __init__(
        self,
        order: Order,
        known: KnownOrder,
        history: Sequence[Entry],
        numbering: Numbering,
        now: datetime,
    ) -> None:
        self.order, self._known, self._history = order, known, history
        self._numbering, self._now = numbering, now
        self.reports: list[Report] = []
        self.doubt: str | None = None
        self.has_ended = False
        self.is_absent = False
        """The broker has said that it never had the order, and can be believed."""
        try:
            self._words = [entry for entry in history if _tells_of_the_order(entry)]
            self._judge()
        except DataError as error:
            self._words, self.reports, self.doubt = [], [], str(error).rstrip(".")
        if (self.doubt or self._is_duplicate) and not self.has_ended:
            self.reports.append(StatusReport(order.client_order_id, OrderStatus.WORKING))

    @property
    def was_sent(self) -> bool:
        """Through this journal. Another host may have sent it all the same."""
        return self._last("D") is not None

    @property
    def is_unconfirmed(self) -> bool:
        """Nothing says that the broker has it, so to report nothing would have it sent or ended."""
        tracked = self._known.tracked
        is_queued = tracked is None or tracked.status is OrderStatus.QUEUED
        return is_queued and not (self.reports or self._known.fills)

    @property
    def needs_asking(self) -> bool:
        """Whether the broker may know something of it that will not come by itself."""
        if self.has_ended:
            return False
        latest = [e for e in self._history if e.kind in ("D", "H") or e in self._words]
        is_unanswered = self._last("H") in latest[-1:] and self.answer is None
        return (
            self.is_unconfirmed
            or not latest
            or latest[-1].breaks != self._numbering.breaks
            or self._has_closed_since(latest[-1].at)
            or any(_is_rebuff(entry) for entry in self._after("H"))
            or (is_unanswered and self._now - latest[-1].at > _ASK_AGAIN_AFTER)
        )

    @property
    def answer(self) -> Entry | None:
        """To the last status request."""
        if (request := self._last("H")) is None:
            return None
        name = request.message.get(790)
        answers = (
            entry
            for entry in self._after("H")
            if entry.request == "H"
            or (entry.kind == "8" and entry.message.get(790) in (None, name))
        )
        return next(answers, None)

    def cancel_is_answered(self, request_id: str) -> bool:
        sent = [e for e in self._history if e.kind == "F" and e.message.get(11) == request_id]
        later = self._history[self._history.index(sent[0]) + 1 :] if sent else []
        return self.has_ended or any(
            entry.request == "F"
            or (entry.kind != "F" and entry.message.get(11) == request_id)
            or entry.message.get(39) == "6"
            for entry in later
        )

    @property
    def _is_duplicate(self) -> bool:
        return any(entry.message.fields.get(103) == ["6"] for entry in self._history)

    def _judge(self) -> None:
        order, sent = self.order, self._last("D")
        terms = (order.symbol, SIDES[order.side], order.quantity)
        if sent and terms != (sent.message.get(55), sent.message.get(54), sent.message.number(38)):
            self._end(OrderStatus.REFUSED, "its id has been used for another order in this session")
        elif not self._words and (rejects := [e for e in self._after("D") if e.request == "D"]):
            self._end(OrderStatus.REFUSED, _text(rejects[0]))
        else:
            self._read_reports()
            if not (self.has_ended or self.doubt):
                self._weigh_answer()

    def _read_reports(self) -> None:
        self.reports, filled = read_history(self._known, self._history)
        traded = _counts(self._words)[-1]
        if self._words and self._words[-1].message.get(39) == "2":
            traded = max(traded, self.order.quantity)
        if traded > filled:
            self.reports = [report for report in self.reports if isinstance(report, Fill)]
            self.doubt = f"the broker counts {traded} shares, and has reported {filled}"
        else:
            statuses = (r.status for r in self.reports if isinstance(r, StatusReport))
            self.has_ended = filled >= self.order.quantity or not all(s.is_open for s in statuses)

    def _weigh_answer(self) -> None:
        request, answer, sent = self._last("H"), self.answer, self._last("D")
        if request is None or sent in self._after("H"):
            return
        is_over = self._has_closed_since(sent.at if sent else self._released)
        if any(entry in self._words for entry in self._after("H")):
            refusals = [e for e in self._after("F") if _is_rebuff(e)] if self._last("F") else []
            if refusals and refusals[-1].message.get(102) not in _STILL_CANCELLING:
                self.doubt = f"the broker refused to cancel it ({_text(refusals[-1])})"
        elif answer and (is_unknown(answer.message) or answer.message.get(380) == "1"):
            self._weigh_unknown(answer, is_over=is_over)
        elif answer and (is_over or not self._words):
            self.doubt = f"the broker rejected the request for its status ({_text(answer)})"
        elif is_over and not self.is_unconfirmed:
            self.doubt = "the broker has not answered the request for its status"

    def _weigh_unknown(self, answer: Entry, *, is_over: bool) -> None:
        last = self._words[-1] if self._words else self._last("D")
        missed_nothing = (
            last.breaks == answer.breaks
            if last
            else self._numbering.unbroken_since < self._released
        )
        if self.is_unconfirmed and not self._is_duplicate and (missed_nothing or not is_over):
            self.is_absent = True
        elif missed_nothing and is_over:
            self._end(OrderStatus.EXPIRED, "its day is over, and the broker no longer knows it")
        else:
            self.doubt = "the broker no longer knows it, and its reports may have been lost"

    def _end(self, status: OrderStatus, reason: str) -> None:
        self.reports.append(StatusReport(self.order.client_order_id, status, reason))
        self.has_ended = True

    @property
    def _released(self) -> datetime:
        """The last close before it was handed over for sending."""
        market = self._known.market
        return market.close(market.on_or_before(self._known.released or self._now.date()))

    def _has_closed_since(self, moment: datetime) -> bool:
        return self._known.market.next_close(moment) <= self._now

    def _last(self, kind: str) -> Entry | None:
        return next((entry for entry in reversed(self._history) if entry.kind == kind), None)

    def _after(self, kind: str) -> Sequence[Entry]:
        """What followed the last message of this type. Everything, if there is none."""
        last = self._last(kind)
        return self._history[self._history.index(last) + 1 :] if last else self._history


def read_history(known: KnownOrder, history: Sequence[Entry]) -> tuple[list[Report], Decimal]:
    """The reports in it, and how many shares have filled by them and the books together."""
    words, reader = list(filter(_tells_of_the_order, history)), OrderReader(known)
    on_record = reader.filled
    reports = [report for entry in words for report in reader.read(entry.message)]
    counted = max(_counts(words))
    if on_record and counted and reader.filled > max(on_record, counted):
        # As when a person has recorded them, under other ids, while the session was down.
        raise DataError(
            f"the broker counts {counted} shares, but its fills and the {on_record} on record "
            f"would make {reader.filled}, so they were not booked"
        )
    return reports, reader.filled


def _counts(words: Sequence[Entry]) -> list[Decimal]:
    """The broker's own total (CumQty), from before its first report to its last."""
    return [Decimal(0), *(entry.message.number(14) for entry in words if entry.message.get(14))]


def _tells_of_the_order(entry: Entry) -> bool:
    return entry.kind == "8" and not is_unknown(entry.message) and not _is_rebuff(entry)


def _is_rebuff(entry: Entry) -> bool:
    """A refusal to cancel the order or to take it twice. Neither says how much of it has filled."""
    return entry.kind == "9" or entry.request == "F" or entry.message.fields.get(103) == ["6"]


def _text(reject: Entry) -> str:
    message = reject.message
    tag = f", tag {message.get(371)}" if message.get(371) else ""
    return f"{message.get(58) or 'rejected without a reason'}{tag}"
