"""Ways to run a daemon and to watch what it does."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager

from tests.loopback import LoopbackServer
from tests.support import clean_environment


def eventually(condition, seconds=60):
    """The time allowed is for a busy machine: it ends as soon as the condition holds."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.03)
    return found


def settle(daemon, clock):
    """Two ticks, between which whatever is in the inbox has rested."""
    daemon.tick()
    clock.advance(seconds=3)
    daemon.tick()


def logged(logs, event):
    return [entry for entry in logs if entry["event"] == event]


class Receiver(LoopbackServer):
    """Gives every request the same reply."""

    status, body = 200, b"ok"

    def answer(self, request):
        return self.status, self.body


@contextmanager
def serving(folder, *arguments, env=None):
    """`minvar serve` in a process of its own, with `log()` and `address`."""
    path = folder / "serve.log"
    with path.open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "minvar", "serve", "--port", "0", *arguments],
            cwd=folder,
            env=clean_environment(MINVAR_LOG_FORMAT="json", **(env or {})),
            stderr=log,
        )
    try:
        process.log = lambda: [json.loads(line) for line in path.read_text().split("\n")[:-1]]
        eventually(lambda: process.poll() is not None or "\n" in path.read_text())
        assert process.poll() is None, path.read_text()
        process.address = eventually(lambda: logged(process.log(), "serving"))[0]["address"]
        yield process
    finally:
        process.kill()
        process.wait()
