"""A threaded HTTP server on loopback, for the stand-ins of brokers and sources."""

import json
import socket
import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from email.message import Message
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: Message
    body: bytes


HANG = "hang"
"""In place of a reply: say nothing until the client gives up."""
DROP = "drop"
"""In place of a reply: close the connection."""


class LoopbackServer:
    """Subclasses define `answer(request)`, giving HANG, DROP or (status, body[, headers]).

    A body is bytes, text, an iterator of those, or else a value to send as JSON.
    Set `down` to drop every request unread. `requests` lists all the others.
    """

    def __init__(self):
        self.down = False
        self.requests = []
        self.lock = threading.RLock()

    def __enter__(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.down = True
        with suppress(OSError):
            # Wakes its thread, which would notice only at its next poll.
            self._server.socket.shutdown(socket.SHUT_RDWR)
        self._server.shutdown()
        self._server.server_close()

    def receive(self, request):
        with self.lock:
            if self.down:
                return DROP
            self.requests.append(request)
            return self.answer(request)


def serving(answer):
    """A server for which a function is enough."""
    server = LoopbackServer()
    server.answer = answer
    return server


def in_turn(*answers):
    """Each answer once, and the last from then on."""
    waiting = list(answers)
    return lambda _: waiting.pop(0) if len(waiting) > 1 else waiting[0]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        # Crash tests kill the client in mid-request.
        with suppress(ConnectionError):
            super().handle()

    def respond(self):
        url, length = urlsplit(self.path), int(self.headers.get("content-length", 0))
        body = self.rfile.read(length)
        request = Request(self.command, url.path, dict(parse_qsl(url.query)), self.headers, body)
        reply = self.server.stand_in.receive(request) if len(body) == length else DROP
        if reply == HANG:
            self.rfile.read(1)
        if reply in (HANG, DROP):
            self.close_connection = True
        else:
            self._write(*reply)

    def _write(self, status, body, headers=None):
        headers = {name.lower(): str(value) for name, value in (headers or {}).items()}
        if isinstance(body, Iterator):
            self.close_connection = True
            chunks = map(_encoded, body)
        else:
            chunks = [_encoded(body)]
            length = str(len(chunks[0]))
            # A reply that promises more than it has is cut off.
            self.close_connection |= headers.setdefault("content-length", length) != length
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        for chunk in chunks:
            self.wfile.write(chunk)

    do_GET = do_POST = do_DELETE = respond  # noqa: N815

    def log_message(self, *_):
        pass


def _encoded(body):
    if isinstance(body, bytes):
        return body
    return (body if isinstance(body, str) else json.dumps(body, default=str)).encode()
