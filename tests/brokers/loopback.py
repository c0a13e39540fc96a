"""A threaded HTTP server on loopback, for stand-ins to build on."""

import json
import threading
from contextlib import suppress
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit


@dataclass
class Request:
    method: str
    path: str
    query: dict
    headers: dict
    body: bytes


HANG = "hang"
"""In place of a reply: say nothing until the client gives up."""
DROP = "drop"
"""In place of a reply: close the connection."""


class LoopbackServer:
    """Subclasses define `answer(request)`, giving HANG, DROP or (status, body[, headers]).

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
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.down = True
        self._server.shutdown()
        self._server.server_close()

    def receive(self, request):
        with self.lock:
            if self.down:
                return DROP
            self.requests.append(request)
            return self.answer(request)


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def handle(self):
        # Crash tests kill the client in mid-request.
        with suppress(ConnectionError):
            super().handle()

    def respond(self):
        url, length = urlsplit(self.path), int(self.headers.get("content-length", 0))
        headers = {name.lower(): value for name, value in self.headers.items()}
        body = self.rfile.read(length)
        request = Request(self.command, url.path, dict(parse_qsl(url.query)), headers, body)
        reply = self.server.stand_in.receive(request) if len(body) == length else DROP
        if reply == HANG:
            self.rfile.read(1)
        if reply in (HANG, DROP):
            self.close_connection = True
        else:
            self._write(*reply)

    def _write(self, status, body, headers=None):
        content = body if isinstance(body, bytes) else json.dumps(body, default=str).encode()
        self.send_response(status)
        for name, value in {"content-length": len(content), **(headers or {})}.items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_DELETE = respond  # noqa: N815

    def log_message(self, *_):
        pass
