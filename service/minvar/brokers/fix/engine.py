"""QuickFIX, keeping a session's rules: sequence numbers, heartbeats, resend requests, gap fills.

It has neither the socket nor a store. Its official build lacks TLS, other builds do not check the
server's name, and its file store is never synced and would hold the password. So it is handed
each message that comes, and what it would send is collected.
"""

import uuid
from typing import Any

import quickfix

from minvar.brokers.fix.settings import SessionSettings
from minvar.brokers.fix_messages import VERSION, Fields, Message, encode
from minvar.errors import DataError

# QuickFIX sees only these. Without a dictionary it would reject every repeating group, and with
# one every tag of the broker's own: either way a fill would be lost.
_HEADER_TAGS = (35, 49, 56, 34, 43, 52, 122)
_SESSION_TAGS = (7, 16, 36, 45, 98, 108, 112, 123, 141)


class Engine:
    """A QuickFIX session, for the life of one connection."""

    def __init__(self, settings: SessionSettings) -> None:
        # The qualifier keeps it apart from any earlier session that is not yet freed.
        name = quickfix.SessionID(VERSION, settings.sender, settings.target, uuid.uuid4().hex)
        options = quickfix.Dictionary()
        for key, value in {
            "ConnectionType": "initiator",
            "NonStopSession": "Y",
            "HeartBtInt": str(settings.heartbeat),
            "LogonTimeout": str(int(settings.timeout) + 2),
            "ResetOnLogon": "Y" if settings.reset_on_logon else "N",
            "UseDataDictionary": "N",
            # Every resend request gets a gap fill: an order is sent again only after asking.
            "PersistMessages": "N",
        }.items():
            options.setString(key, value)
        sessions = quickfix.SessionSettings()
        sessions.set(name, options)
        self._calls = _Calls(settings)
        # It owns the session, and is never started.
        self._owner = quickfix.SocketInitiator(self._calls, quickfix.MemoryStoreFactory(), sessions)
        self.session = quickfix.Session.lookupSession(name)

    @property
    def has_ended(self) -> bool:
        return self._calls.has_ended

    def tick(self) -> None:
        self.session.next(quickfix.UtcTimeStamp.now())

    def take(self, message: Message) -> None:
        known = (tag for tag in (*_HEADER_TAGS, *_SESSION_TAGS) if tag in message.fields)
        envelope = encode({tag: message.fields[tag][0] for tag in known})
        try:
            self.session.next(envelope, quickfix.UtcTimeStamp.now())
        except (quickfix.FIXException, RuntimeError):
            raise DataError(f"{message.place} has a header that cannot be read") from None

    def send(self, fields: Fields) -> None:
        message = quickfix.Message()
        for tag, value in fields.items():
            if value:
                _set(message, tag, value)
        self.session.send(message)

    def drain_accepted(self) -> list[int]:
        """The numbers of the messages whose turn has come."""
        numbers, self._calls.accepted = self._calls.accepted, []
        return numbers

    def drain_outgoing(self) -> bytes:
        texts, self._calls.outgoing = self._calls.outgoing, []
        return "".join(texts).encode()


class _Calls(quickfix.Application):  # type: ignore[misc]
    """What QuickFIX calls. An exception in here would end the process, so it only takes notes."""

    def __init__(self, settings: SessionSettings) -> None:
        super().__init__()
        self._settings = settings
        self.outgoing: list[str] = []
        self.accepted: list[int] = []
        self.has_ended = False

    def _ignore(self, _session: Any) -> None:
        pass

    def _end(self, _session: Any) -> None:
        self.has_ended = True

    def _collect(self, message: Any, _session: Any) -> None:
        extra, secrets = dict(self._settings.sub_ids), self._settings.credentials
        if message.getHeader().getField(35) == "A":
            extra |= {553: secrets.get("username", ""), 554: secrets.get("password", "")}
        for tag, value in extra.items():
            if value:
                _set(message, tag, value)
        self.outgoing.append(message.toString())

    def _accept(self, message: Any, _session: Any) -> None:
        self.accepted.append(int(message.getHeader().getField(34)))

    onCreate = onLogon = _ignore  # noqa: N815
    onLogout = _end  # noqa: N815
    toAdmin = toApp = _collect  # noqa: N815
    fromAdmin = fromApp = _accept  # noqa: N815


def _set(message: Any, tag: int, value: str) -> None:
    part = message.getHeader() if quickfix.Message.isHeaderField(tag) else message
    part.setField(tag, value)
