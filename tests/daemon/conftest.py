import threading
import time

import pytest
from structlog.testing import capture_logs

from minvar.daemon.loop import Daemon
from tests.desk import Desk


@pytest.fixture
def logs():
    with capture_logs() as entries:
        yield entries


@pytest.fixture
def make_desk(open_service, sqlite_url, clock):
    return lambda url=sqlite_url, **settings: Desk(open_service(url, **settings), clock)


@pytest.fixture
def start():
    """Run a daemon's loop on a thread until the test ends."""
    started = []

    def run(service):
        daemon = Daemon(service)
        started.append((daemon, threading.Thread(target=daemon.run, daemon=True)))
        started[-1][1].start()
        return daemon

    yield run
    for daemon, thread in started:
        daemon.stop()
        thread.join()
        daemon.finish(time.monotonic() + 10)
