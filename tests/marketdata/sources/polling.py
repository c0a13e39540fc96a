"""A web server on loopback that answers as told, and a short way to poll a source."""

import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import pytest

from minvar.errors import DataError
from minvar.marketdata.sources import fetch
from minvar.settings import SourceSettings
from tests.support import FakeClock


def poll(type, *, since=None, credentials=None, clock=None, options=None, **settings):
    options = {"retry_wait_seconds": "0"} | (options or {})
    source = SourceSettings(type=type, options=options, **settings)
    return fetch(
        "vendor", source, since=since, credentials=credentials or {}, clock=clock or FakeClock()
    )


def failure(type, **arguments):
    with pytest.raises(DataError) as caught:
        poll(type, **arguments)
    return str(caught.value)


@contextmanager
def serving(answer):
    """`answer(request)` gives (status, body) or (status, body, headers); a body may be lazy."""
    requests = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            query = dict(parse_qsl(url.query))
            requests.append(SimpleNamespace(path=url.path, query=query, headers=self.headers))
            status, body, *headers = answer(requests[-1])
            try:
                self.send_response(status)
                for name, value in dict(*headers).items():
                    self.send_header(name, value)
                self.end_headers()
                for chunk in [body] if isinstance(body, str) else body:
                    self.wfile.write(chunk.encode())
            except ConnectionError:
                pass  # The client gave up, as some tests want.

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.005,), daemon=True).start()
        try:
            yield SimpleNamespace(url=f"http://127.0.0.1:{server.server_port}", requests=requests)
        finally:
            server.shutdown()


def in_turn(*answers):
    """Each answer once, and the last from then on."""
    waiting = list(answers)
    return lambda _: waiting.pop(0) if len(waiting) > 1 else waiting[0]
