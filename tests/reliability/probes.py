"""What runs inside a daemon's process: the real `serve`, with probes that the parent can read.

The fork server imports this module, so a new daemon costs a fork and not an interpreter.
"""

import ctypes
import functools
import gc
import os
import signal
import sys
import threading
from collections import Counter
from dataclasses import dataclass

import numpy as np
from sqlalchemy import Engine, event

from minvar.brokers.fix import broker, journal, session
from minvar.brokers.registry import broker_class, broker_names
from minvar.cli.app import collect_garbage_rarely
from minvar.clock import system_clock
from minvar.daemon import inbox, loop, process
from minvar.estimation.threads import one_blas_thread
from minvar.logs import configure_logs
from minvar.marketdata import exchanges
from minvar.marketdata.calendar import get_calendar
from minvar.network import open_client
from minvar.store import market_data, schema
from minvar.workflows import delivery, run
from minvar.workflows.service import Service

PHASES = ("ingest", "decision", "delivery", "session")
_PLACES = (
    ("ingest", inbox.Inbox, "_take"),
    ("decision", run, "draft_decision"),
    ("decision", run, "record_decision"),
    ("delivery", delivery.OrderDispatcher, "work"),
    ("sending", delivery.OrderDispatcher, "_send"),
    ("session", broker.FixBroker, "_states"),
    ("session", broker.FixBroker, "_exchange"),
    ("session", session.Session, "_look"),
)

# What each daemon would work out or import at its first use. The arguments are the cache's key.
get_calendar("XNYS", ()).last_closed(system_clock())
with one_blas_thread():
    np.unique(np.random.default_rng().random(2))
schema.head()
open_client().close()
for name in broker_names():
    broker_class(name)
exchanges.is_open("XNYS", np.array(["2024-01-02"], "datetime64[D]"))
collect_garbage_rarely()
gc.freeze()


class Gauges(ctypes.Structure):
    """Shared with the parent, so it outlives a kill.

    How many threads are in each phase or `sending`, and how often market data was read.
    """

    _fields_ = tuple((name, ctypes.c_int) for name in (*PHASES, "sending", "market_reads"))


@dataclass(frozen=True)
class Fuse:
    """SIGKILL comes `delay` seconds after one of the phases has taken its number of `steps`.

    A step is an SQL statement, a commit, a rename, a new connection, or either side of a commit
    to a FIX journal. Counting them, rather than time, finds the narrow gaps between two effects
    however busy the machine is.
    """

    steps: dict
    delay: float = 0


class Probes:
    def __init__(self, gauges, fuse):
        self.gauges, self.fuse = gauges, fuse
        self.steps = Counter()
        self.lock = threading.Lock()
        self.inside = threading.local()

    def install(self):
        for name, owner, attribute in _PLACES:
            setattr(owner, attribute, self._watched(name, getattr(owner, attribute)))
        # It is asked once whenever batches are loaded, from their rows or from packed copies.
        market_data._sizes = self._counting_market_reads(market_data._sizes)
        if self.fuse:
            event.listen(Engine, "before_cursor_execute", lambda *_: self._step())
            event.listen(Engine, "commit", lambda _: self._step())
            journal.Journal.commit = self._between_steps(journal.Journal.commit)
            sys.addaudithook(
                lambda name, _: name in ("os.rename", "socket.connect") and self._step()
            )

    def _watched(self, name, function):
        @functools.wraps(function)
        def watched(*arguments):
            self._count(name, 1)
            setattr(self.inside, name, True)
            try:
                return function(*arguments)
            finally:
                setattr(self.inside, name, False)
                self._count(name, -1)

        return watched

    def _between_steps(self, function):
        def stepping(*arguments):
            self._step()
            function(*arguments)
            self._step()

        return stepping

    def _count(self, name, change):
        with self.lock:
            setattr(self.gauges, name, getattr(self.gauges, name) + change)

    def _counting_market_reads(self, function):
        def counted(*arguments):
            self._count("market_reads", 1)
            return function(*arguments)

        return counted

    def _step(self):
        phases = [phase for phase in self.fuse.steps if getattr(self.inside, phase, False)]
        with self.lock:
            self.steps.update(phases)
            if not any(self.steps[phase] == self.fuse.steps[phase] for phase in phases):
                return
        if self.fuse.delay:
            threading.Timer(self.fuse.delay, _die).start()
        else:
            _die()


def _die():
    os.kill(os.getpid(), signal.SIGKILL)


def _obey_permissions():
    """Give up CAP_DAC_OVERRIDE, with which root writes to a read-only folder."""
    libc = ctypes.CDLL(None)
    header, sets = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
    assert libc.capget(header, sets) == 0
    sets[0] &= ~0b10
    assert libc.capset(header, sets) == 0


def serve(settings, clock, log, gauges, options):
    with log.open("a") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    configure_logs("json")
    Probes(gauges, options.fuse).install()
    if options.unprivileged:
        _obey_permissions()
    if options.hurried:
        loop._LOOK_SECONDS = session._FIRST_RETRY_SECONDS = session._IDLE_SECONDS = 0.04
        session._LOOK_SECONDS = 0.04
    process.serve(Service.open(settings, "daemon", clock), web=options.web)
