"""One FIX connection, from its logon to its logout.

The engine says what is accepted and what is to be sent. Both are committed to the journal, with
the sequence numbers, before a byte leaves.
"""

import re
import socket
import ssl
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace

from minvar.brokers.base import BrokerError
from minvar.brokers.fix.engine import Engine
from minvar.brokers.fix.journal import Journal
from minvar.brokers.fix.settings import SessionSettings
from minvar.brokers.fix_messages import Fields, Message, read_messages
from minvar.errors import DataError
from minvar.formats import printable

_HEAD = re.compile(rb"8=FIX\.4\.4\x019=(\d{1,7})\x01")
_LONGEST_HEAD, _TRAILER_BYTES = 20, 7
_TOO_LOW = re.compile(r"expect(?:ed|ing)\D{0,20}(\d{1,9})", re.IGNORECASE)
_LOGOUT_SECONDS = 2


class BehindError(BrokerError):
    """The broker expects a higher sequence number, which the next logon will use."""


class Connection:
    """For one thread at a time. After any error it is of no more use, and must be closed."""

    def __init__(
        self, settings: SessionSettings, journal: Journal, on_report: Callable[[Message], None]
    ) -> None:
        self.settings, self._journal, self._on_report = settings, journal, on_report
        self._numbering = self._committed = journal.numbering(settings.clock())
        self._engine = Engine(settings)
        self._socket = _connect(settings)
        self._buffer = b""
        self._waiting: dict[int, Message] = {}
        self._received: list[Message] = []
        self._awaited: str | None = None
        self._resumed = self._numbering.next_in > 1
        self._in_step = False
        self._reason = ""

    def fileno(self) -> int:
        return self._socket.fileno()

    @property
    def is_past_reset(self) -> bool:
        """Whether the agreed time for new sequence numbers has come since these began."""
        reset = self.settings.reset_time
        return bool(reset and reset.latest(self.settings.clock()) > self._numbering.started)

    def log_on(self) -> None:
        """Returns once each side has had, or has given up, all that the other ever sent."""
        session = self._engine.session
        session.setNextSenderMsgSeqNum(self._numbering.next_out)
        session.setNextTargetMsgSeqNum(self._numbering.next_in)
        if self.settings.reset_on_logon or self.is_past_reset:
            self._renumber(next_out=1)
        self._engine.tick()
        self._flush()
        self._require(session.isLoggedOn, "the logon")
        self._test()
        self._require(lambda: self._in_step, "a test request")

    def send(self, messages: Sequence[Fields]) -> None:
        for fields in messages:
            self._engine.send(fields)
        self._flush()

    def wait(self, condition: Callable[[], bool], seconds: float | None = None) -> bool:
        """Take in messages until the condition holds, and tell whether it did in time."""
        deadline = time.monotonic() + (seconds or self.settings.timeout)
        while not condition():
            if (left := deadline - time.monotonic()) <= 0:
                return False
            self.receive(min(left, 1))
        return True

    def _require(self, condition: Callable[[], bool], subject: str) -> None:
        if not self.wait(condition):
            raise BrokerError(
                f"{self.settings.address} did not answer {subject} within "
                f"{self.settings.timeout:g} s."
            )

    def receive(self, seconds: float = 0) -> None:
        """Take in what comes within that time, and keep the heartbeat."""
        with self._reporting_loss():
            self._socket.settimeout(seconds)
            with suppress(TimeoutError, BlockingIOError, ssl.SSLWantReadError):
                if not (data := self._socket.recv(1 << 16)):
                    raise self._ended("closed the connection")
                self._buffer += data
        try:
            while not self._engine.has_ended and (message := self._next_message()):
                self._take(message)
        except DataError as error:
            # It was not counted, so it will be resent. The advice for a log does not apply.
            raise BrokerError(f"{str(error).split('. ')[0].rstrip('.')}.") from None
        if not self._engine.has_ended:
            self._engine.tick()
        self._flush()
        if self._engine.has_ended:
            raise self._ended("logged out or fell silent")

    def log_out(self) -> None:
        """An answer is waited for only briefly: the next logon makes up for a missed one."""
        self._engine.session.logout()
        with suppress(BrokerError):
            self.receive()
            self.wait(lambda: False, _LOGOUT_SECONDS)

    def close(self) -> None:
        self._socket.close()

    def _next_message(self) -> Message | None:
        if not (head := _HEAD.match(self._buffer)):
            if len(self._buffer) < _LONGEST_HEAD:
                return None
            raise DataError(f"{self.settings.address} sent what is no FIX 4.4 message")
        end = head.end() + int(head[1]) + _TRAILER_BYTES
        if len(self._buffer) < end:
            return None
        frame, self._buffer = self._buffer[:end], self._buffer[end:]
        return next(read_messages(frame, self.settings.address))

    def _take(self, message: Message) -> None:
        session = self._engine.session
        kind, number = message.text(35), _sequence_number(message, 34)
        if kind == "4":
            _sequence_number(message, 36)
        self._note_numbering(message, kind, number)
        expected = session.getExpectedTargetNum()
        self._waiting[number] = message
        self._engine.take(message)
        if kind in ("3", "5") and number != expected:
            # QuickFIX counts a Reject or Logout that is out of turn, and so would skip a message.
            session.setNextTargetMsgSeqNum(expected)
        for accepted in map(self._waiting.pop, self._engine.drain_accepted()):
            self._received.append(accepted)
            if accepted.text(35) == "4":
                # Some brokers fill gaps over their reports too.
                self._numbering = self._numbering.broken(self.settings.clock())
            if self._awaited and accepted.get(112) == self._awaited:
                self._in_step = True
        if kind in ("2", "4") and self._awaited and not self._in_step:
            # A gap fill may have passed over the test request, or its answer.
            self._test()

    def _note_numbering(self, message: Message, kind: str, number: int) -> None:
        """Follow a broker whose sequence numbers are not those in the journal."""
        session = self._engine.session
        expected = session.getExpectedTargetNum()
        if kind == "A" and (message.get(141) == "Y" or number < expected):
            self._renumber()
        elif kind == "2" and message.get(7) == "1" and self._resumed and not self._in_step:
            # It has lost all of ours, so its own numbers have begun again too, unnoticed.
            self._renumber()
            self._engine.send({35: "2", 7: "1", 16: "0"})
        elif kind == "5":
            self._reason = self._reason or self._without_secrets(message.get(58) or "")
            found = _TOO_LOW.search(self._reason)
            wanted = int(found[1]) if found else 0
            wanted = _sequence_number(message, 789) if message.get(789) else wanted
            if not session.isLoggedOn() and wanted >= session.getExpectedSenderNum():
                # Numbers can be skipped without harm, as no order is ever resent by its number.
                self._renumber(next_out=wanted)
                self._commit([])
                raise BehindError(f"{self.settings.address} refused the logon: {self._reason}")

    def _renumber(self, next_out: int | None = None) -> None:
        """Expect the broker's messages from its first on. Those that we have had do no harm."""
        session, now = self._engine.session, self.settings.clock()
        session.setNextTargetMsgSeqNum(1)
        if next_out:
            session.setNextSenderMsgSeqNum(next_out)
        self._resumed = False
        self._numbering = replace(self._numbering.broken(now), started=now)
        self._journal.forget_numbers()

    def _test(self) -> None:
        """Its answer comes in turn, and so only after every earlier message."""
        self._awaited = uuid.uuid4().hex
        self.send([{35: "1", 112: self._awaited}])

    def _flush(self) -> None:
        outgoing = self._engine.drain_outgoing()
        sent = list(read_messages(outgoing, "a message of ours"))
        for message in sent:
            if message.text(35) in ("3", "5") and message.get(58):
                self._reason = self._reason or f"minvar found: {message.text(58)}"
        received, self._received = self._received, []
        self._commit([*received, *(message for message in sent if message.text(35) != "3")])
        for message in received:
            self._on_report(message)
        if outgoing:
            with self._reporting_loss():
                self._socket.settimeout(self.settings.timeout)
                self._socket.sendall(outgoing)

    def _commit(self, messages: Sequence[Message]) -> None:
        session = self._engine.session
        self._numbering = replace(
            self._numbering,
            next_out=session.getExpectedSenderNum(),
            next_in=session.getExpectedTargetNum(),
        )
        if messages or self._numbering != self._committed:
            self._journal.commit(self._numbering, messages, self.settings.clock())
            self._committed = self._numbering

    def _ended(self, how: str) -> BrokerError:
        address = self.settings.address
        if self._reason:
            how = "ended the session" if self._awaited else "refused the logon"
            return BrokerError(f"{address} {how}: {self._reason}")
        if self._awaited:
            return BrokerError(f"{address} {how}.")
        return BrokerError(
            f"{address} {how} at the logon. Check the CompIDs, `tls` and the session's hours, "
            "and that nothing else is logged on to it."
        )

    def _without_secrets(self, text: str) -> str:
        password = self.settings.credentials.get("password")
        return printable(text.replace(password, "***") if password else text)

    @contextmanager
    def _reporting_loss(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise self._ended(f"dropped the connection ({_cause(error)})") from None


def _sequence_number(message: Message, tag: int) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text := message.text(tag)):
        raise message.fault(tag, f"is {text!r}, which is no sequence number")
    return int(text)


def _connect(settings: SessionSettings) -> socket.socket:
    context = settings.tls_context() if settings.tls else None
    try:
        plain = socket.create_connection((settings.host, settings.port), settings.timeout)
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    except OSError as error:
        raise BrokerError(
            f"No connection to {settings.address} ({_cause(error)}). Check the host, the port "
            "and the session's hours."
        ) from None
    try:
        return context.wrap_socket(plain, server_hostname=settings.host) if context else plain
    except ssl.SSLCertVerificationError as error:
        raise BrokerError(
            f"The certificate of {settings.address} is not trusted: "
            f"{error.verify_message.rstrip('.')}. `host` must be a name on it, and if your broker "
            "signs it itself, give its authority's certificate as the option ca_file."
        ) from None
    except OSError as error:
        raise BrokerError(
            f"{settings.address} did not agree on TLS ({_cause(error)}). If it takes plain text, "
            "and the line to it is private, give the option tls=false."
        ) from None


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError) and error.reason:
        return error.reason.lower().replace("_", " ")
    return "timed out" if isinstance(error, TimeoutError) else error.strerror or str(error)
