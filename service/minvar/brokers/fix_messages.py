"""Find the FIX messages in a file or a log, and verify each one's length and checksum."""

import codecs
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from decimal import Decimal

import simplefix

from minvar.errors import DataError

SOH = b"\x01"
START = re.compile(rb"8=FIXT?\.\d\.\d(\x01|\||\^A)")
# A part of a message, or a message in UTF-16 that was appended to a plain file.
_REMAINS = re.compile(rb"(?:\x01|\||\^A)(35|10)=|8=FIX|8\x00=\x00F")
_TRAILER = re.compile(rb"(?:\x01|\||\^A)10=(\d{3})(?![\d.])")
_BODY_LENGTH = re.compile(rb"8=[^\x01]+\x019=(\d{1,9})\x01")
_NUMBER = re.compile(r"-?(\d+\.?\d*|\.\d+)", re.ASCII)
_MOMENT = re.compile(r"\d{8}(-\d\d:\d\d:\d\d(\.\d+)?)?", re.ASCII)
_ADVICE = "Export the messages again, whole and unedited."


@dataclass(frozen=True)
class Message:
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


def single_bytes(content: bytes) -> bytes:
    """Undo the UTF-16 in which PowerShell saves what is redirected to a file."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace").encode()
    return content


def read_messages(content: bytes, source: str) -> Iterator[Message]:
    content, position, number = single_bytes(content), 0, 1
    while True:
        place = f"{source}, message {number}"
        start = START.search(content, position)
        # Text between messages is a log's own, unless it is the remains of a message.
        if _REMAINS.search(content, position, start.start() if start else len(content)):
            raise _fault(place, 8, f"is missing or damaged. {_ADVICE}")
        if not start:
            return
        frame, position = _verified_frame(content, start, place)
        yield Message(place, _fields(frame, place))
        number += 1


def _verified_frame(content: bytes, start: re.Match[bytes], place: str) -> tuple[bytes, int]:
    """The message with SOH between its fields, and where it ends in `content`."""
    delimiter = start[1]
    # Raw data may hold what looks like a trailer: the body length tells which is the real one.
    for trailer in _TRAILER.finditer(content, start.end()):
        written = content[start.start() : trailer.start()] + delimiter
        frame = written.replace(delimiter, SOH)
        length = _BODY_LENGTH.match(frame)
        if not length:
            raise _fault(place, 9, f"must come second and be a whole number. {_ADVICE}")
        declared, actual = int(length[1]), len(frame) - length.end()
        if actual < declared and START.search(written, 1) is None:
            continue
        if actual != declared:
            break
        # Most tools sum the original SOH; those that write pipes natively sum the pipes.
        if int(trailer[1]) not in (sum(frame) % 256, sum(written) % 256):
            problem = f"is {trailer[1].decode()}, but the checksum is {sum(frame) % 256:03}."
            raise _fault(place, 10, f"{problem} {_ADVICE}")
        return frame + b"10=" + trailer[1] + SOH, trailer.end()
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
