"""Fills and order statuses from FIX ExecutionReports (35=8), in a log or from a session."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal

from minvar.brokers.fix_messages import Message, read_messages
from minvar.brokers.fix_messages import looks_like_fix as looks_like_fix
from minvar.errors import DataError
from minvar.formats import counted, decimal_text, name_some, printable
from minvar.marketdata.calendar import Calendar, get_calendar
from minvar.marketdata.spellings import spelling_key
from minvar.trading.orders import Fill, OrderStatus, Report, StatusReport
from minvar.trading.tracking import TrackedOrder, standing

_COMMISSION = "commission"
"""What a fill without shares names as replaced. Of several that do, the last holds."""
_TRADE, _CORRECTION, _BUST, _STATUS, _CALCULATED = "F", "G", "H", "I", "B"
_OTHER_EXEC_TYPES = frozenset("03456789ABCDEI")
_SIGNS = {"1": 1, "3": 1, "2": -1, "4": -1, "5": -1, "6": -1}
_STATUSES: dict[str, OrderStatus | None] = {
    **dict.fromkeys("015679ADE", OrderStatus.WORKING),
    # Filled and calculated: an order counts as filled only by its fills.
    **dict.fromkeys("2B"),
    # Done for the day, which is the end of a day order.
    "3": OrderStatus.EXPIRED,
    "4": OrderStatus.CANCELLED,
    "8": OrderStatus.REFUSED,
    "C": OrderStatus.EXPIRED,
}


@dataclass(frozen=True)
class KnownOrder:
    """What the books say of an order, against which reports on it are read."""

    client_order_id: str
    market: Calendar
    """Where its instrument trades."""
    fills: Sequence[Fill] = ()
    tracked: TrackedOrder | None = None
    released: date | None = None
    """The newest closed trading day when it went into the outbox."""


FindOrders = Callable[[Collection[str], Collection[str]], Sequence[KnownOrder]]
"""A portfolio's orders that have one of these client order ids, or one of these of the broker."""


def read_execution_reports(
    content: bytes, source: str, find: FindOrders | None = None, notes: list[str] | None = None
) -> list[Report]:
    """Reports in the file's order, repeats included. One bad message refuses the whole file.

    Orders that `find` lacks are passed over, which `notes` is told. Without `find`, every order
    counts as one in New York, and has "" for a client order id that cannot be found.
    """
    messages = list(read_messages(content, source))
    if not messages:
        raise DataError(f"{source} holds no FIX message: nothing in it begins with 8=FIX.")
    executions = [message for message in messages if message.text(35) == "8"]
    names = list(map(_ClientIds(executions).of, executions))
    broker_ids = {message.id(37) or "" for message in executions}
    found = find(names, broker_ids) if find else [KnownOrder(n, get_calendar()) for n in names]
    readers = {known.client_order_id: OrderReader(known) for known in found}
    by_broker_id = {k.tracked.broker_order_id: k.tracked for k in found if k.tracked}
    reports: list[Report] = []
    others = []
    for message, name in zip(executions, names, strict=True):
        order = by_broker_id.get(message.id(37) or "")
        if name not in readers and order and (not name or _carries_on(message, order)):
            name = order.client_order_id
        if name in readers:
            reports += readers[name].read(message)
        else:
            others.append(printable(name or message.text(37)))
    if notes is not None:
        notes += [note for reader in readers.values() for note in reader.notes]
        if others:
            notes.append(
                f"Passed over {counted(len(others), 'report')} on "
                f"{counted(len(set(others)), 'order')} that this portfolio did not send: "
                f"{name_some(set(others))}."
            )
    return reports


class OrderReader:
    """Reads the ExecutionReports on one order, in the order in which they came."""

    def __init__(self, known: KnownOrder) -> None:
        self._known = known
        self._fills = {(fill.execution_id, fill.trade_date): fill for fill in known.fills}
        self.notes: list[str] = []

    @property
    def filled(self) -> Decimal:
        """By the books and the reports together."""
        return sum((fill.quantity for fill in self._trades()), Decimal(0))

    def read(self, message: Message) -> Iterator[Report]:
        kind = _kind(message)
        if message.text(39) not in _STATUSES:
            raise message.fault(39, f"is {message.text(39)!r}, which is no order status.")
        status = _STATUSES[message.text(39)]
        if kind in (_TRADE, _CORRECTION, _BUST):
            yield from self._noting([_fill(message, self._known, kind)])
            if status is OrderStatus.WORKING:
                return
        elif kind == _CALCULATED and (message.get(12) or message.numbers(137)):
            yield from self._noting(self._commission(message))
        ends_nothing = _rejects_another_request(message) or is_unknown(message)
        if status and not (status is OrderStatus.REFUSED and ends_nothing):
            name = self._known.client_order_id
            yield StatusReport(name, status, message.get(58) or "", message.id(37))

    def _noting(self, fills: Iterable[Fill]) -> Iterator[Fill]:
        for fill in fills:
            self._fills.setdefault((fill.execution_id, fill.trade_date), fill)
            yield fill

    def _trades(self) -> list[Fill]:
        return [fill for fill in standing(list(self._fills.values())) if fill.quantity]

    def _commission(self, message: Message) -> Iterator[Fill]:
        """A calculated report has the whole order's fees. Only what the fills lack is new."""
        shares, trades = message.number(14), self._trades()
        total = _fee(message, shares, message.number(6))
        name = f"{_COMMISSION} {message.text(17)} {decimal_text(total)}"
        if booked := [fill for fill in self._fills.values() if fill.execution_id == name]:
            yield booked[0]
        elif trades and shares <= self.filled:
            fee = total - sum(fill.fee for fill in trades)
            yield replace(
                trades[-1], execution_id=name, quantity=Decimal(0), fee=fee, replaces=_COMMISSION
            )
        elif total:
            self.notes.append(
                f"Fees of {total} on order {self._known.client_order_id} were not booked: they "
                f"are for {shares} shares, and {self.filled} are on record. Import its fills, and "
                "then this report again."
            )


def is_unknown(message: Message) -> bool:
    """Whether the report says only that the broker knows of no such order."""
    is_reply = message.get(150) == _STATUS or message.get(790) is not None
    is_nameless = (message.id(37) or "0").upper() in ("0", "UNKNOWN")
    return message.get(39) == "8" and (message.get(103) == "5" or (is_reply and is_nameless))


class _ClientIds:
    """Leads from any message back to the ClOrdID under which its order was first sent."""

    def __init__(self, messages: Sequence[Message]) -> None:
        # A request to cancel or replace has its own ClOrdID, and names the order in tag 41.
        self._earlier = {
            request: original
            for message in messages
            if (request := message.id(11)) and (original := message.id(41))
        }
        self._by_broker_id: dict[str, set[str]] = defaultdict(set)
        for message in messages:
            if (broker_id := message.id(37)) and (client_id := self._named_in(message)):
                self._by_broker_id[broker_id].add(client_id)

    def of(self, message: Message) -> str:
        if client_id := self._named_in(message):
            return client_id
        broker_id = message.id(37)
        if broker_id is None:
            raise message.fault(11, "is missing, and so is tag 37: the order is unknown.")
        candidates = sorted(self._by_broker_id[broker_id])
        if len(candidates) > 1:
            problem = f"fits several orders ({', '.join(candidates)}). Import one day at a time."
            raise message.fault(37, problem)
        return candidates[0] if candidates else ""

    def _named_in(self, message: Message) -> str | None:
        client_id, seen = message.id(41) or message.id(11), set()
        while client_id in self._earlier and client_id not in seen:
            seen.add(client_id)
            client_id = self._earlier[client_id]
        return client_id


def _carries_on(message: Message, order: TrackedOrder) -> bool:
    """Whether somebody gave our open order a new ClOrdID. An OrderID alone recurs on other days."""
    return (
        order.status.is_open
        and spelling_key(message.get(55) or "") == spelling_key(order.symbol)
        and _SIGNS.get(message.get(54) or "") == order.side.sign
    )


def _rejects_another_request(message: Message) -> bool:
    """Rejecting a second copy of an order (103=6), or a request to cancel it, leaves it live."""
    return message.get(103) == "6" or message.id(41) not in (None, message.id(11))


def _kind(message: Message) -> str:
    """ExecType as FIX 4.4 writes it. FIX 4.2 has 1 and 2 for trades, and tag 20 for the rest."""
    exec_type = message.text(150)
    if exec_type not in _OTHER_EXEC_TYPES | {"1", "2", _TRADE, _CORRECTION, _BUST}:
        raise message.fault(150, f"is {exec_type!r}, an execution type that minvar does not read.")
    older = {"1": _BUST, "2": _CORRECTION, "3": _STATUS}.get(message.get(20) or "")
    return older or (_TRADE if exec_type in ("1", "2") else exec_type)


def _fill(message: Message, known: KnownOrder, kind: str) -> Fill:
    if message.text(54) not in _SIGNS:
        raise message.fault(54, f"is {message.text(54)!r}, neither a buy nor a sell.")
    quantity = price = fee = Decimal(0)
    if kind != _BUST:
        quantity, price = _positive(message, 32), _positive(message, 31)
        fee = _fee(message, quantity, price)
    # With a suffix in tag 65, tag 55 is only a part of the symbol.
    symbol = None if message.get(65) or message.get(55) == "[N/A]" else message.get(55)
    return Fill(
        client_order_id=known.client_order_id,
        execution_id=message.text(17),
        trade_date=_trade_date(message, known, quantity),
        quantity=quantity,
        price=price,
        fee=fee,
        symbol=symbol,
        sign=_SIGNS[message.text(54)],
        cumulative=message.number(14) if message.get(14) else None,
        replaces=None if kind == _TRADE else message.text(19),
        broker_order_id=message.id(37),
    )


def _positive(message: Message, tag: int) -> Decimal:
    if (value := message.number(tag)) <= 0:
        raise message.fault(tag, f"is {value}, but must be above zero in a trade.")
    return value


def _fee(message: Message, quantity: Decimal, price: Decimal) -> Decimal:
    """Commission (12) and other fees (137), in money."""
    if any(basis != "0" for basis in message.fields.get(891, ())):
        raise message.fault(891, "gives a fee as a rate. Only amounts of money (0) are read.")
    currency = message.get(15)
    for tag in (479, 138):
        if currency and set(message.fields.get(tag, ())) - {currency}:
            raise message.fault(tag, f"gives a fee in a currency other than {currency}.")
    commission = message.number(12) if message.get(12) else Decimal(0)
    units = {"1": quantity, "2": quantity * price, "3": Decimal(1)}
    basis = message.get(13) or "3"
    if commission and basis not in units:
        raise message.fault(13, f"is {basis!r}. Only commission types 1, 2 and 3 are read.")
    return commission * units.get(basis, 0) + sum(message.numbers(137))


def _trade_date(message: Message, known: KnownOrder, quantity: Decimal) -> date:
    """Part of a fill's identity, so a resent message must give the same date as the first."""
    if message.get(75):
        return message.moment(75).date()
    resent = "Y" in (message.get(43), message.get(97))
    tag = next(filter(message.get, (60, 122) if resent else (60, 52)), None)
    if tag is None:
        raise message.fault(75, "is missing, and so is tag 60: the date of the trade is unknown.")
    moment = message.moment(tag)
    day = known.market.local_date(moment) if "-" in message.text(tag) else moment.date()
    # It may be on record by another market's clock: the first release used New York's for all.
    same = (f for f in known.fills if (f.execution_id, f.quantity) == (message.text(17), quantity))
    return next((f.trade_date for f in same if abs((f.trade_date - day).days) <= 1), day)
