"""The daemon as a process: it starts its threads and the web server, and ends them at a signal."""

import gc
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from threading import Thread

import structlog
import uvicorn

from minvar import __version__
from minvar.daemon.loop import Daemon
from minvar.errors import SettingsError
from minvar.logs import forward_library_logs
from minvar.settings import Settings
from minvar.web.app import create_app
from minvar.web.guard import check_binding
from minvar.workflows.service import Service

_log = structlog.get_logger()

# SIGBREAK is Ctrl-Break on Windows, where a supervisor has no SIGTERM to send.
_STOP_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGBREAK") if hasattr(signal, name)
]
_SIGNAL_LOOK_SECONDS = 0.5


def serve(service: Service, *, web: bool = True) -> None:
    """Run until SIGTERM or SIGINT. Only the main thread can call this."""
    forward_library_logs()
    with _caught_signals() as signals:
        daemon = Daemon(service)
        threads, server, address = [Thread(target=daemon.run, name="loop", daemon=True)], None, None
        if web:
            server, thread, address = _web_server(service, daemon)
            threads.append(thread)
        _log.info(
            "serving",
            version=__version__,
            address=address,
            database=service.database.label,
            inbox=str(service.settings.inbox.resolve()),
            outbox=str(service.settings.outbox.resolve()),
        )
        # The daemon's collections need not look through the imports.
        gc.freeze()
        for thread in threads:
            thread.start()
        _log.info("stopping", signal=_next_signal(signals).name)
    deadline = time.monotonic() + service.settings.stop_seconds
    daemon.stop()
    if server:
        server.should_exit = True
    for thread in threads:
        thread.join(max(0, deadline - time.monotonic()))
    if left := daemon.finish(deadline) + [thread.name for thread in threads if thread.is_alive()]:
        _log.warning("left unfinished, to be taken up at the next start", steps=left)
    _log.info("stopped")


@contextmanager
def _caught_signals() -> Iterator[SimpleQueue[int]]:
    """After the block a signal has its usual effect, so a second one ends the process at once."""
    # Unlike an Event, this queue is safe to use from a signal handler.
    caught: SimpleQueue[int] = SimpleQueue()
    former = {
        number: signal.signal(number, lambda received, _frame: caught.put(received))
        for number in _STOP_SIGNALS
    }
    try:
        yield caught
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)


def _next_signal(caught: SimpleQueue[int]) -> signal.Signals:
    """On Windows no signal interrupts a wait, and its handler runs only between two of them."""
    while True:
        with suppress(Empty):
            return signal.Signals(caught.get(timeout=_SIGNAL_LOOK_SECONDS))


def _web_server(service: Service, daemon: Daemon) -> tuple[uvicorn.Server, Thread, str]:
    """Bind the port. Returns the server, the thread that will run it, and its address."""
    check_binding(service.settings)
    app = create_app(
        service, wake=daemon.wake, problems=daemon.problems, stopping=lambda: server.should_exit
    )
    config = uvicorn.Config(
        app,
        log_config=None,
        access_log=False,
        server_header=False,
        forwarded_allow_ips=[*map(str, service.settings.trusted_proxies)] or None,
        timeout_graceful_shutdown=int(service.settings.stop_seconds / 2) or 1,
    )
    server: uvicorn.Server = uvicorn.Server(config)
    bound = _bind(service.settings)
    host, port = bound.getsockname()[:2]
    address = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    return server, Thread(target=server.run, args=([bound],), name="web", daemon=True), address


def _bind(settings: Settings) -> socket.socket:
    host, port = settings.host.strip("[]"), settings.port
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family)
    except OSError as error:
        reason = str(error.strerror).partition(" (while")[0]
        raise SettingsError(
            f"Cannot listen on {host}, port {port}: {reason}. Choose another --port or --host, "
            "or run with --no-web."
        ) from None
