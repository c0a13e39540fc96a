"""FIX 4.4 messages as bytes: verifying and reading any, and writing those that carry orders."""

import codecs
import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal

import simplefix

from minvar.brokers.base import Batch
from minvar.brokers.options import read_flag
from minvar.errors import DataError, SettingsError
from minvar.formats import decimal_text
from minvar.trading.orders import Order, Side

Fields = dict[int, str]
"""A message to be sent, by tag. Empty values are left out."""

VERSION = "FIX.4.4"
SIDES = {Side.BUY: "1", Side.BUY_TO_COVER: "1", Side.SELL: "2", Side.SELL_SHORT: "5"}
# Logs and tools often write SOH as a pipe, so a pipe could end a field too.
SAFE_TEXT = re.compile(r"(?!.*[=|])[ -~]+")

_OWN_TAGS = (1, 8, 9, 10, 11, 34, 35, 38, 40, 41, 43, 44, 49, 52, 54, 55, 56, 59, 60, 97, 114, 122)
_SOH = b"\x01"
_START = re.compile(rb"8=FIXT?\.\d\.\d(\x01|\||\^A)")
# A part of a message, or a message in UTF-16 that was appended to a plain file.
_REMAINS = re.compile(rb"(?:\x01|\||\^A)(35|10)=|8=FIX|8\x00=\x00F")
_TRAILER = re.compile(rb"(?:\x01|\||\^A)10=(\d{3})(?![\d.])")
_BODY_LENGTH = re.compile(rb"8=[^\x01]+\x019=(\d{1,9})\x01")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)", re.ASCII)
_MOMENT = re.compile(r"\d{8}(-\d\d:\d\d:\d\d(\.\d+)?)?", re.ASCII)
_ADVICE = "Export the messages again, whole and unedited."


@dataclass(frozen=True)
class Message:
    """One verified message: each tag's values, and its place in the file for errors."""

    place: str
    fields: dict[int, list[str]]
    frame: bytes
    """All of it, with SOH between the fields."""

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

    def id(self, tag: int) -> str | None:
        """None also for the word NONE, which stands in where a required id is not known."""
        value = self.get(tag)
        return value if value and value.upper() != "NONE" else None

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


class OrderWriter:
    """The messages about an order, without the header, which is the session's business."""

    option_names = ("account", "locate_required", "order_tags")

    def __init__(self, options: Mapping[str, str]) -> None:
        self._account = read_text(options, "account")
        self._locate = {True: "Y", False: "N", None: ""}[read_flag(options, "locate_required")]
        self._extra = _extra_tags(options.get("order_tags", ""))

    def new_order(self, order: Order, now: datetime) -> Fields:
        limit = order.limit_price
        return {
            35: "D",
            11: order.client_order_id,
            **self._describe(order),
            38: decimal_text(order.quantity),
            114: self._locate if order.side is Side.SELL_SHORT else "",
            **({40: "1"} if limit is None else {40: "2", 44: decimal_text(limit)}),
            59: "0",
            **self._extra,
            60: timestamp(now),
        }

    def cancel_request(self, order: Order, batch: Batch, now: datetime) -> Fields:
        """It has a ClOrdID of its own, which is the same on every attempt."""
        digest = hashlib.sha256(f"{batch.id} {order.client_order_id}".encode()).hexdigest()
        return {
            35: "F",
            41: order.client_order_id,
            11: f"C{digest[:19]}",
            **self._describe(order),
            38: decimal_text(order.quantity),
            60: timestamp(now),
        }

    def status_request(self, order: Order, request_id: str) -> Fields:
        return {35: "H", 11: order.client_order_id, 790: request_id, **self._describe(order)}

    def _describe(self, order: Order) -> Fields:
        return {1: self._account, 55: order.symbol, 54: SIDES[order.side]}


def read_text(options: Mapping[str, str], name: str, default: str = "") -> str:
    """An option whose text goes into messages."""
    if name in options and not SAFE_TEXT.fullmatch(options[name]):
        raise SettingsError(
            f"FIX cannot carry {options[name]!r}, given as the broker option {name!r}. "
            "Use letters and digits."
        )
    return options.get(name, default)


def timestamp(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y%m%d-%H:%M:%S}"


def encode(fields: Fields) -> str:
    """With the version, the body's length and the checksum."""
    message = simplefix.FixMessage()
    message.append_pair(8, VERSION)
    for tag, value in fields.items():
        if value:
            message.append_pair(tag, value)
    return str(message.encode().decode())


def looks_like_fix(content: bytes) -> bool:
    """Whether a FIX message begins anywhere in the content."""
    return _START.search(_single_bytes(content)) is not None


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
        yield Message(place, _fields(frame, place), frame)
        number += 1


def _extra_tags(text: str) -> Fields:
    extra = {}
    for pair in filter(None, map(str.strip, text.split(","))):
        tag, _, value = pair.partition("=")
        if not (re.fullmatch(r"[1-9][0-9]{0,5}", tag) and SAFE_TEXT.fullmatch(value)):
            raise SettingsError(
                f"The broker option 'order_tags' has {pair!r}. Write it as in 21=1,100=XNAS."
            )
        if int(tag) in _OWN_TAGS:
            raise SettingsError(f"The broker option 'order_tags' cannot set tag {tag}.")
        extra[int(tag)] = value
    return extra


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
