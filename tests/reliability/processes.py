"""Real daemon processes on a clock that the parent sets."""

import json
import multiprocessing
import os
import resource
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import patch

from tests.reliability import probes
from tests.support import ROOT

PATIENCE = 400
"""Seconds. Only a failing test waits this long."""

_FORKS = multiprocessing.get_context("forkserver")
_IMPORTED_LATE = [
    "httpcore",
    "psycopg",
    "sqlalchemy.dialects.postgresql",
    "minvar.brokers.fix.connection",
]
_FORKS.set_forkserver_preload(["pytest", *_IMPORTED_LATE, __name__])


class SharedClock:
    def __init__(self):
        self._seconds = _FORKS.RawValue("d")

    def __call__(self):
        return datetime.fromtimestamp(self._seconds.value, UTC)

    def set(self, moment):
        self._seconds.value = moment.timestamp()


@dataclass(frozen=True)
class Options:
    fuse: probes.Fuse | None = None
    web: bool = False
    unprivileged: bool = False
    hurried: bool = True
    """Look for changes more often than a daemon does, so that simulated days pass sooner."""


class DaemonProcess:
    def __init__(self, settings, clock, log, options):
        self.log, self.gauges = log, _FORKS.RawValue(probes.Gauges)
        log.touch()
        arguments = (settings, clock, log, self.gauges, options)
        self.process = _FORKS.Process(target=probes.serve, args=arguments, daemon=True)
        # The first start launches the fork server, which does not inherit sys.path.
        path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(ROOT)]))
        with patch.dict(os.environ, PYTHONPATH=path, OPENBLAS_NUM_THREADS="1"):
            self.process.start()

    def logged(self, event):
        lines = self.log.read_text().split("\n")[:-1]
        entries = (json.loads(line) for line in lines if line.startswith("{"))
        return [entry for entry in entries if entry["event"] == event]

    def resident_megabytes(self):
        pages = int(Path(f"/proc/{self.process.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    def cpu_seconds(self):
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def limit_files(self, size):
        """Writing a file beyond this many bytes fails, for root too."""
        resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.join()

    def release(self):
        """Once it is dead. Each holds two descriptors, and `select` takes none beyond 1,023."""
        self.process.close()
        self.process = None


def wait_until(condition, explain=lambda: ""):
    started = time.monotonic()
    while not (result := condition()):
        waited = time.monotonic() - started
        assert waited < PATIENCE, f"It never happened. {explain()}"
        time.sleep(min(0.02 + waited / 50, 0.25))
    return result
