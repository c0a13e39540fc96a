"""The application in process, or on a loopback port."""

import socket
from contextlib import contextmanager
from dataclasses import replace
from threading import Thread

import uvicorn
from fastapi.testclient import TestClient

from minvar.settings import Token
from minvar.web.app import create_app

OPERATOR, READER = "operator-secret-0123456789", "reader-secret-0123456789"
MANUAL = {"approval": "manual"}
_ROUTERS = {}


def with_tokens(service, operator=OPERATOR):
    tokens = {"ops": Token(secret=operator, role="operator"), "audit": Token(secret=READER)}
    return with_settings(service, tokens=tokens)


def with_settings(service, **settings):
    return replace(service, settings=service.settings.model_copy(update=settings))


def bearer(secret):
    return {"Authorization": f"Bearer {secret}"}


def client_of(service, peer="127.0.0.1", **hooks):
    app = create_app(service, **hooks)
    # Routes know no service, and preparing them anew would cost each test a tenth of a second.
    app.router = _ROUTERS.setdefault("first", app.router)
    return TestClient(app, "http://localhost:8000", client=(peer, 1))


@contextmanager
def listening(app):
    """Yield the address. The socket queues connections until the server is up."""
    with socket.create_server(("127.0.0.1", 0)) as bound:
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off"))
        thread = Thread(target=server.run, args=([bound],))
        thread.start()
        try:
            yield f"http://127.0.0.1:{bound.getsockname()[1]}"
        finally:
            server.should_exit = True
            thread.join()
