"""The daemon: it notices when there may be something to do, and has the workflows do it."""

import gc
import time
from threading import Event

from minvar.daemon.alarms import Alarms
from minvar.daemon.changes import ChangeWatch
from minvar.daemon.faults import Faults
from minvar.daemon.inbox import Inbox
from minvar.daemon.notifier import Notifier
from minvar.daemon.portfolios import Portfolios
from minvar.daemon.sources import poll_if_due
from minvar.daemon.stopwatch import Stopwatch
from minvar.daemon.workers import Workers
from minvar.store.portfolios import all_portfolios
from minvar.workflows.service import Service

ACTOR = "minvar serve"

_LOOK_SECONDS = 0.25
_RETRY_SECONDS = 1
_PATIENCE_SECONDS = 5
"""How long portfolios wait for a source, and notices for a portfolio."""
_STUCK_SECONDS = 1800


class Daemon:
    def __init__(self, service: Service) -> None:
        self._service = service = service.acting_as(ACTOR)
        service.calendar()
        self._faults = Faults()
        self._inbox = Inbox(service, self._faults)
        self._sources = Workers(self._poll_source, 2)
        self._portfolios = Portfolios(service, self._faults)
        self._notifier = Notifier(service, self._faults)
        self._changes = ChangeWatch(service)
        self._alarms = Alarms(service, self._ring)
        self._woken, self._rung, self._stopping = Event(), Event(), Event()
        self._last_poll = Stopwatch(service.clock)
        self._last_look = time.monotonic()
        # What is still to be handed to the workers.
        self._all_wanted: Stopwatch | None = None
        self._news = self._check_overdue = False
        self._touched: set[str] = set()

    def tick(self) -> None:
        """One whole pass, to its end: inbox, sources that are due, portfolios, notices.

        A file is taken by the first tick that finds it as it was `inbox_quiet_seconds` before.
        """
        self._empty_inbox()
        self._sources.request(self._service.settings.sources)
        self._sources.wait()
        with self._faults.contained("loop"):
            self._portfolios.run_all()
        self._portfolios.workers.wait()
        self._notifier.send(thorough=True)
        self._notifier.workers.wait()

    def run(self) -> None:
        """Until `stop`, do the parts of a pass as they are called for, and wait for none."""
        self._alarms.start()
        self._ring()
        while not self._stopping.is_set():
            self._woken.clear()
            self._last_look = time.monotonic()
            with self._faults.contained("loop"):
                self._look()
            if "loop" in self._faults:
                # Whatever fell due during an outage is made up for as soon as it ends.
                self._rung.set()
            self._woken.wait(_RETRY_SECONDS if self._faults.is_database_away() else _LOOK_SECONDS)
        self._alarms.stop()

    def wake(self) -> None:
        """Look for changes now."""
        self._woken.set()

    def stop(self) -> None:
        """Begin nothing more."""
        self._stopping.set()
        for workers in (self._sources, self._portfolios.workers, self._notifier.workers):
            workers.stop()
        self.wake()

    def finish(self, deadline: float) -> list[str]:
        """Wait for steps in progress until that `time.monotonic`. Returns those still running.

        A fetch is not waited for: it has changed nothing until it commits.
        """
        pools = (self._portfolios.workers, self._notifier.workers)
        for workers in pools:
            workers.wait(max(0, deadline - time.monotonic()))
        return [name for workers in pools for name in workers.ages()]

    def problems(self) -> list[str]:
        """Faults that a restart would cure. Anyone may ask, so they name no portfolio."""
        ages = {
            "The main loop": time.monotonic() - self._last_look,
            "A portfolio's run": max(self._portfolios.workers.ages().values(), default=0),
            "A notice": max(self._notifier.workers.ages().values(), default=0),
        }
        return [
            f"{part} has been stuck for {age / 60:.0f} minutes."
            for part, age in ages.items()
            if age > _STUCK_SECONDS
        ]

    def _ring(self) -> None:
        self._rung.set()
        self.wake()

    def _look(self) -> None:
        inbox_done = self._empty_inbox()
        is_time = self._last_poll.seconds() >= self._service.settings.poll_seconds
        if (is_time or self._rung.is_set()) and not self._all_wanted:
            self._poll()
        changes = self._changes.look()
        if changes.market and not self._all_wanted:
            self._all_wanted = Stopwatch(self._service.clock)
        self._touched |= changes.portfolios
        self._news |= changes.anything
        if inbox_done:
            self._run_portfolios()
        if not (self._all_wanted or self._portfolios.workers.is_settling(_PATIENCE_SECONDS)):
            self._send_notices()

    def _poll(self) -> None:
        self._rung.clear()
        # The command collects garbage rarely, and a daemon's few cycles would pile up for years.
        gc.collect(1)
        self._last_poll = self._all_wanted = Stopwatch(self._service.clock)
        self._sources.request(self._service.settings.sources)
        if self._check_overdue:
            # They have waited a whole period for the portfolios to come to rest.
            self._send_notices()
        self._check_overdue = True

    def _empty_inbox(self) -> bool:
        if not (ready := self._inbox.ready()):
            return True
        with self._portfolios.workers.held():
            return self._inbox.take(ready, self._stopping.is_set)

    def _run_portfolios(self) -> None:
        everyone = self._all_wanted and not self._is_data_coming(self._all_wanted.seconds())
        if everyone or self._touched:
            with self._faults.contained("alarms"), self._service.database.read() as connection:
                self._alarms.set(p.mandate.calendar for p in all_portfolios(connection))
        if everyone:
            self._portfolios.run_all()
            self._all_wanted = None
        else:
            self._portfolios.run(self._touched)
        self._touched = set()

    def _is_data_coming(self, waited: float) -> bool:
        """Deciding a moment later on all of the day's data beats deciding now on half."""
        arrivals = self._inbox.arrivals
        files = waited < arrivals.patience and arrivals.is_settling()
        return files or self._sources.is_settling(_PATIENCE_SECONDS)

    def _send_notices(self) -> None:
        if self._news or self._check_overdue:
            self._notifier.send(thorough=self._check_overdue)
            self._news = self._check_overdue = False

    def _poll_source(self, name: str) -> bool:
        with self._faults.contained(f"source {name}"):
            poll_if_due(self._service, name)
        return f"source {name}" not in self._faults
