"""The daemon as a process: it starts its threads, and ends them at a signal."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from queue import SimpleQueue
from threading import Thread

import structlog

from minvar import __version__
from minvar.daemon.library_logs import forward_library_logs
from minvar.daemon.loop import Daemon
from minvar.workflows.service import Service

_log = structlog.get_logger()


def serve(service: Service, *, web: bool = True) -> None:
    """Run until SIGTERM or SIGINT. Only the main thread can call this."""
    forward_library_logs()
    with _caught_signals() as signals:
        daemon = Daemon(service)
        threads, server, address = [Thread(target=daemon.run, name="loop", daemon=True)], None, None
        if web:
            from minvar.daemon.listener import web_server

            server, thread, address = web_server(service, daemon)
            threads.append(thread)
        _log.info(
            "serving",
            version=__version__,
            address=address,
            database=service.database.label,
            inbox=str(service.settings.inbox.resolve()),
            outbox=str(service.settings.outbox.resolve()),
        )
        for thread in threads:
            thread.start()
        _log.info("stopping", signal=signal.Signals(signals.get()).name)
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
        for number in (signal.SIGTERM, signal.SIGINT)
    }
    try:
        yield caught
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
