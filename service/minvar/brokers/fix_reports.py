"""Fills and order statuses from FIX ExecutionReports (35=8), in a file or a log."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import simplefix

from minvar.errors import DataError
from minvar.trading.orders import Fill, OrderStatus, Report, StatusReport

_SOH = b"\x01"
_START = re.compile(rb"8=FIXT?\.\d\.\d(\x01|\||\^A)")
# A part of a message, or a message in UTF-16 that was appended to a plain file.
_REMAINS = re.compile(rb"(?:\x01|\||\^A)(35|10)=|8=FIX|8\x00=\x00F")
_TRAILER = re.compile(rb"(?:\x01|\||\^A)10=(\d{3})(?![\d.])")
_BODY_LENGTH = re.compile(rb"8=[^\x01]+\x019=(\d{1,9})\x01")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)", re.ASCII)
_MOMENT = re.compile(r"\d{8}(-\d\d:\d\d:\d\d(\.\d+)?)?", re.ASCII)
_ADVICE = "Export the messages again, whole and unedited."

_NEW_YORK = ZoneInfo("America/New_York")
_TRADE, _CORRECTION, _BUST, _STATUS = "F", "G", "H", "I"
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
class Message:
    """One verified message: each tag's values, and its place in the file for errors."""

    place: str
    fields: dict[int, list[str]]

    def fault(self, tag: int, problem: str) -> DataError:
        return _fault(self.place, tag, problem)

    def get(self, tag: int) -> str | None:
        values = self.fields.get(tag, [None])
        if len(set(values)) > 1:
            raise self.fault(tag, f"appears with different values. {_ADVICE}")
        return values[0]

    def text(self, tag: int) -> str:
        if value := self.get(tag):
            return value
        raise self.fault(tag, f"is missing. {_ADVICE}")

    def number(self, tag: int) -> Decimal:
        return self._decimal(tag, self.text(tag))

    def numbers(self, tag: int) -> list[Decimal]:
        """Every value of a tag in a repeating group."""
        return [self._decimal(tag, text) for text in self.fields.get(tag, ())]

    def moment(self, tag: int) -> datetime:
        text = self.text(tag)
        try:
            if _MOMENT.fullmatch(text):
                return datetime.fromisoformat(text.replace("-", "T")).replace(tzinfo=UTC)
        except ValueError as error:
            raise self.fault(tag, f"is {text!r}: {error}.") from None
        raise self.fault(tag, f"is {text!r}, not YYYYMMDD or YYYYMMDD-HH:MM:SS.")

    def _decimal(self, tag: int, text: str) -> Decimal:
        if not _NUMBER.fullmatch(text):
            raise self.fault(tag, f"is {text!r}, not a plain decimal number.")
        return Decimal(text)


def looks_like_fix(content: bytes) -> bool:
    """Whether a FIX message begins anywhere in the content."""
    return _START.search(_single_bytes(content)) is not None


def read_execution_reports(content: bytes, source: str) -> list[Report]:
    """Reports in the file's order, repeats included. One bad message refuses the whole file.

    A report whose client order id cannot be found has "" for it, and a `broker_order_id`.
    """
    messages = list(read_messages(content, source))
    if not messages:
        raise DataError(f"{source} holds no FIX message: nothing in it begins with 8=FIX.")
    executions = [message for message in messages if message.text(35) == "8"]
    ids = _ClientIds(executions)
    return [report for message in executions for report in _reports(message, ids.of(message))]


def read_messages(content: bytes, source: str) -> Iterator[Message]:
    """Each message whose length and checksum are right. Any other raises DataError."""
    content, position, number = _single_bytes(content), 0, 1
    while True:
        place = f"{source}, message {number}"
        start = _START.search(content, position)
        # Text between messages is a log's own, unless it is the remains of a message.
        if _REMAINS.search(content, position, start.start() if start else len(content)):
            raise _fault(place, 8, f"is missing or damaged. {_ADVICE}")
        if not start:
            return
        frame, position = _verified_frame(content, start, place)
        yield Message(place, _fields(frame, place))
        number += 1


def _single_bytes(content: bytes) -> bytes:
    """Undo the UTF-16 in which PowerShell saves what is redirected to a file."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content


def _verified_frame(content: bytes, start: re.Match[bytes], place: str) -> tuple[bytes, int]:
    """The message with SOH between its fields, and where it ends in `content`."""
    delimiter = start[1]
    # Raw data may hold what looks like a trailer: the body length tells which is the real one.
    for trailer in _TRAILER.finditer(content, start.end()):
        written = content[start.start() : trailer.start()] + delimiter
        frame = written.replace(delimiter, _SOH)
        length = _BODY_LENGTH.match(frame)
        if not length:
            raise _fault(place, 9, f"must come second and be a whole number. {_ADVICE}")
        declared, actual = int(length[1]), len(frame) - length.end()
        if actual < declared and _START.search(written, 1) is None:
            continue
        if actual != declared:
            break
        # Most tools sum the original SOH; those that write pipes natively sum the pipes.
        if int(trailer[1]) not in (sum(frame) % 256, sum(written) % 256):
            problem = f"is {trailer[1].decode()}, but the checksum is {sum(frame) % 256:03}."
            raise _fault(place, 10, f"{problem} {_ADVICE}")
        return frame + b"10=" + trailer[1] + _SOH, trailer.end()
    if not _TRAILER.search(content, start.end()):
        raise _fault(place, 10, f"is missing, so the message is cut short. {_ADVICE}")
    raise _fault(place, 9, f"is not the length of the body. {_ADVICE}")


def _fields(frame: bytes, place: str) -> dict[int, list[str]]:
    parser = simplefix.FixParser(allow_empty_values=True)
    parser.append_buffer(frame)
    try:
        parsed = parser.get_message()
    except (simplefix.errors.ParsingError, ValueError):
        parsed = None
    if parsed is None or parser.get_buffer():
        raise DataError(f"{place} has a field that is not tag=value. {_ADVICE}")
    fields = defaultdict(list)
    for tag, value in parsed:
        fields[tag].append(value.decode(errors="backslashreplace"))
    return dict(fields)


def _fault(place: str, tag: int, problem: str) -> DataError:
    return DataError(f"{place}: tag {tag} {problem}")


class _ClientIds:
    """Leads from any message back to the ClOrdID under which its order was first sent."""

    def __init__(self, messages: Sequence[Message]) -> None:
        # A request to cancel or replace has its own ClOrdID, and names the order in tag 41.
        self._earlier = {
            request: original
            for message in messages
            if (request := _id(message, 11)) and (original := _id(message, 41))
        }
        self._by_broker_id: dict[str, set[str]] = defaultdict(set)
        for message in messages:
            if (broker_id := _id(message, 37)) and (client_id := self._named_in(message)):
                self._by_broker_id[broker_id].add(client_id)

    def of(self, message: Message) -> str:
        if client_id := self._named_in(message):
            return client_id
        broker_id = _id(message, 37)
        if broker_id is None:
            raise message.fault(11, "is missing, and so is tag 37: the order is unknown.")
        candidates = sorted(self._by_broker_id[broker_id])
        if len(candidates) > 1:
            problem = f"fits several orders ({', '.join(candidates)}). Import one day at a time."
            raise message.fault(37, problem)
        return candidates[0] if candidates else ""

    def _named_in(self, message: Message) -> str | None:
        client_id, seen = _id(message, 41) or _id(message, 11), set()
        while client_id in self._earlier and client_id not in seen:
            seen.add(client_id)
            client_id = self._earlier[client_id]
        return client_id


def _id(message: Message, tag: int) -> str | None:
    value = message.get(tag)
    return value if value and value.upper() != "NONE" else None


def _reports(message: Message, client_id: str) -> Iterator[Report]:
    kind = _kind(message)
    if message.text(39) not in _STATUSES:
        raise message.fault(39, f"is {message.text(39)!r}, which is no order status.")
    status = _STATUSES[message.text(39)]
    if kind in (_TRADE, _CORRECTION, _BUST):
        yield _fill(message, client_id, kind)
        if status is OrderStatus.WORKING:
            return
    if status and not (status is OrderStatus.REFUSED and _rejects_another_request(message)):
        yield StatusReport(client_id, status, message.get(58) or "", _id(message, 37))


def _rejects_another_request(message: Message) -> bool:
    """Rejecting a second copy of an order (103=6), or a request to cancel it, leaves it live."""
    return message.get(103) == "6" or _id(message, 41) not in (None, _id(message, 11))


def _kind(message: Message) -> str:
    """ExecType as FIX 4.4 writes it. FIX 4.2 has 1 and 2 for trades, and tag 20 for the rest."""
    exec_type = message.text(150)
    if exec_type not in _OTHER_EXEC_TYPES | {"1", "2", _TRADE, _CORRECTION, _BUST}:
        raise message.fault(150, f"is {exec_type!r}, an execution type that minvar does not read.")
    older = {"1": _BUST, "2": _CORRECTION, "3": _STATUS}.get(message.get(20) or "")
    return older or (_TRADE if exec_type in ("1", "2") else exec_type)


def _fill(message: Message, client_id: str, kind: str) -> Fill:
    if message.text(54) not in _SIGNS:
        raise message.fault(54, f"is {message.text(54)!r}, neither a buy nor a sell.")
    quantity = price = fee = Decimal(0)
    if kind != _BUST:
        quantity, price = _positive(message, 32), _positive(message, 31)
        fee = _fee(message, quantity, price)
    # With a suffix in tag 65, tag 55 is only a part of the symbol.
    symbol = None if message.get(65) or message.get(55) == "[N/A]" else message.get(55)
    return Fill(
        client_order_id=client_id,
        execution_id=message.text(17),
        trade_date=_trade_date(message),
        quantity=quantity,
        price=price,
        fee=fee,
        symbol=symbol,
        sign=_SIGNS[message.text(54)],
        cumulative=message.number(14) if message.get(14) else None,
        replaces=None if kind == _TRADE else message.text(19),
        broker_order_id=_id(message, 37),
    )


def _positive(message: Message, tag: int) -> Decimal:
    if (value := message.number(tag)) <= 0:
        raise message.fault(tag, f"is {value}, but must be above zero in a trade.")
    return value


def _fee(message: Message, quantity: Decimal, price: Decimal) -> Decimal:
    """Commission (12) and other fees (137) of this execution, in money."""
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


def _trade_date(message: Message) -> date:
    """Part of a fill's identity, so a resent message must give the same date as the first."""
    if message.get(75):
        return message.moment(75).date()
    resent = "Y" in (message.get(43), message.get(97))
    for tag in (60, 122) if resent else (60, 52):
        if message.get(tag):
            moment = message.moment(tag)
            has_time = "-" in message.text(tag)
            return (moment.astimezone(_NEW_YORK) if has_time else moment).date()
    raise message.fault(75, "is missing, and so is tag 60: the date of the trade is unknown.")
