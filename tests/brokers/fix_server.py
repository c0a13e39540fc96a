"""A broker's side of a FIX session: a QuickFIX acceptor that validates by `fix44.xml`.

The socket is Python's, as QuickFIX would listen on every interface and cannot be made to drop a
message. It takes a repeated ClOrdID as a new order, so that `accepted` shows any resend.
"""

import re
import select
import socket
import ssl
import subprocess
import threading
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from itertools import count
from pathlib import Path

import quickfix

DICTIONARY = Path(__file__).with_name("fix44.xml")
PASSWORD = "open-sesame"
BEFORE, AFTER = "before", "after"
"""When the connection is dropped: with the message unread, or with its answers unsent."""
_FRAME = re.compile(rb"8=FIX.*?\x0110=\d{3}\x01", re.DOTALL)


def make_certificate(folder, name="localhost"):
    """Self-signed. Returns the paths of the certificate and its key."""
    files = folder / f"{name}.pem", folder / f"{name}.key"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 30"
    subject = ["-subj", f"/CN={name}", "-addext", f"subjectAltName=DNS:{name}"]
    outputs = ["-out", files[0], "-keyout", files[1]]
    subprocess.run([*command.split(), *subject, *outputs], check=True, capture_output=True)
    return files


@dataclass
class HeldOrder:
    fields: dict
    number: int
    filled: Decimal = Decimal(0)
    status: str = "0"

    @property
    def left(self):
        return Decimal(self.fields[38]) - self.filled


class FixServer(quickfix.Application):
    """Fills each order whole at `prices`, unless `fills_at_once` is off.

    `drops` lists (message type, BEFORE or AFTER), each used once. `answers` replaces its answer
    to a message type by a function of the message's fields. `received` lists all that it read.
    """

    def __init__(self, clock, certificate=None, client_certificate=None):
        super().__init__()
        self.clock, self.lock = clock, threading.RLock()
        self.prices, self.orders, self.positions = {}, {}, Counter()
        self.accepted, self.received, self.rejected = Counter(), [], []
        self.fills_at_once, self.drops, self.answers = True, [], {}
        self.rewrite = lambda frame: frame
        self.name = f"BROKER{uuid.uuid4().hex[:8]}"
        self._outgoing, self._requests, self._numbers = [], [], count(1)
        self._certificate, self._tls, self._client = certificate, None, None
        self._vacant = threading.Lock()
        if certificate:
            self._tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            self._tls.load_cert_chain(*certificate)
        if client_certificate:
            self._tls.verify_mode = ssl.CERT_REQUIRED
            self._tls.load_verify_locations(client_certificate[0])

    def __enter__(self):
        name = quickfix.SessionID("FIX.4.4", self.name, "FUND")
        options, settings = quickfix.Dictionary(), quickfix.SessionSettings()
        options.setString("ConnectionType", "acceptor")
        options.setString("NonStopSession", "Y")
        options.setString("DataDictionary", str(DICTIONARY))
        settings.set(name, options)
        self._acceptor = quickfix.SocketAcceptor(self, quickfix.MemoryStoreFactory(), settings)
        self.session = quickfix.Session.lookupSession(name)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._listen, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self.drop()

    @property
    def options(self):
        tls = {"ca_file": str(self._certificate[0])} if self._tls else {"tls": "false"}
        names = {"sender_comp_id": "FUND", "target_comp_id": self.name}
        return {"host": "localhost", "port": str(self.port), **names, **tls}

    @property
    def credentials(self):
        return {"username": "fund", "password": PASSWORD}

    def count(self, kind):
        return sum(fields[35] == kind for fields in self.received)

    def drop(self):
        with self.lock:
            if self._client:
                with suppress(OSError):
                    socket.socket.shutdown(self._client, socket.SHUT_RDWR)
            self._client = None
            self.session.disconnect()
            self._outgoing.clear()

    def new_day(self, *, forget=False):
        """Reset both sequence numbers, and so lose whatever was not delivered."""
        with self.lock:
            self.drop()
            self.session.reset()
            self._outgoing.clear()
            if forget:
                self.orders.clear()

    def fill(self, name, shares=None, changes=None):
        with self.lock:
            order = self.orders[name]
            shares = order.left if shares is None else Decimal(shares)
            order.filled += shares
            order.status = "1" if order.left else "2"
            self.positions[order.fields[55]] += shares if order.fields[54] == "1" else -shares
            price = self.prices.get(order.fields[55], 100)
            self.report(name, "F", {32: shares, 31: price} | (changes or {}))

    def fill_all(self):
        with self.lock:
            for name in [name for name, order in self.orders.items() if order.status in "01"]:
                self.fill(name)

    def end(self, name, status, changes=None):
        with self.lock:
            self.orders[name].status = status
            self.report(name, status, changes)

    def report(self, name, kind, changes=None):
        order = self.orders[name]
        state = {37: f"B{order.number}", 39: order.status, 14: order.filled, 151: order.left}
        self.answer(order.fields, {150: kind, **state} | (changes or {}))

    def send(self, fields):
        """While nobody is logged on it is only stored, to be resent on request."""
        message = quickfix.Message()
        message.getHeader().setField(35, fields[35])
        for tag, value in fields.items():
            if tag != 35 and value is not None:
                message.setField(tag, str(value))
        with self.lock:
            self.session.send(message)
            if not self.session.isLoggedOn():
                self._outgoing.clear()
            elif threading.current_thread().name != self.name:
                self._flush()

    def answer(self, request, fields):
        order = {tag: request[tag] for tag in (11, 55, 54)}
        stamp = {17: f"E{next(self._numbers)}", 60: f"{self.clock():%Y%m%d-%H:%M:%S}"}
        self.send({35: "8", **order, **stamp, 6: self.prices.get(request[55], 100), **fields})

    def take_order(self, request):
        self.accepted[request[11]] += 1
        self.orders[request[11]] = HeldOrder(request, next(self._numbers))
        self.report(request[11], "0")
        if self.fills_at_once:
            self.fill(request[11])

    def _cancel(self, request):
        order, ids = self.orders.get(request[41]), {11: request[11], 41: request[41]}
        if order and order.status in "01":
            self.end(request[41], "4", ids)
        else:
            state = {39: order.status, 102: 0} if order else {39: "8", 102: 1}
            self.send({35: "9", 37: "NONE", **ids, 434: 1, **state})

    def tell_status(self, request):
        reply = {150: "I", 17: 0, 790: request.get(790)}
        if request[11] in self.orders:
            self.report(request[11], "I", reply)
        else:
            self.answer(request, {**reply, 37: "NONE", 39: "8", 103: 5, 14: 0, 151: 0})

    def _listen(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(None, self._serve, self.name, [client], daemon=True).start()

    def _serve(self, client):
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # It waits its turn: the last client may have died with a message still to be read.
        with suppress(OSError), self._secured(client) as client, self._vacant:
            try:
                self._client = client
                self._converse(client)
            finally:
                self.drop()

    def _secured(self, client):
        return self._tls.wrap_socket(client, server_side=True) if self._tls else client

    def _converse(self, client):
        buffer = b""
        client.setblocking(False)
        while self._client is client:
            select.select([client], [], [])
            # OpenSSL cannot read in one thread while another writes.
            with self.lock, suppress(BlockingIOError, ssl.SSLWantReadError):
                if not (data := client.recv(1 << 16)):
                    return
                buffer += data
                while self._client is client and (frame := _FRAME.match(buffer)):
                    buffer = buffer[frame.end() :]
                    self._take(frame[0].decode())

    def _take(self, text):
        fields = _fields(text)
        if self._drops(fields[35], BEFORE):
            return self.drop()
        self.received.append(fields)
        self.session.next(text, quickfix.UtcTimeStamp.now())
        usual = {"D": self.take_order, "F": self._cancel, "H": self.tell_status}
        while self._requests:
            request = self._requests.pop(0)
            (usual | self.answers)[request[35]](request)
        if not self._drops(fields[35], AFTER):
            self._flush()
            if self.session.isLoggedOn():
                return None
        return self.drop()

    def _drops(self, *event):
        return self.drops[:1] == [event] and self.drops.pop(0)

    def _flush(self):
        frames, self._outgoing[:] = [self.rewrite(text.encode()) for text in self._outgoing], []
        with suppress(OSError):
            self._client.sendall(b"".join(frames))

    def _note(self, *_):
        pass

    def _collect(self, message, _):
        self._outgoing.append(message.toString())
        if message.getHeader().getField(35) == "3":
            self.rejected.append(_fields(message.toString()))

    def _check_password(self, message, _):
        fields = _fields(message.toString())
        if fields[35] == "A" and fields.get(554) != PASSWORD:
            raise quickfix.RejectLogon(f"wrong password {fields.get(554)}")

    def _queue(self, message, _):
        self._requests.append(_fields(message.toString()))

    onCreate = onLogon = onLogout = _note  # noqa: N815
    toAdmin = toApp = _collect  # noqa: N815
    fromAdmin, fromApp = _check_password, _queue  # noqa: N815


def _fields(text):
    pairs = (field.partition("=") for field in text.split("\x01")[:-1])
    return {int(tag): value for tag, _, value in pairs}
