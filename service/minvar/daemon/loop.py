"""The daemon: it notices when there may be something to do, and has the workers do it."""

import gc
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import count, takewhile
from threading import Event

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger
from sqlalchemy import or_, select

from minvar.clock import system_clock
from minvar.daemon.fix_sessions import FixSessions
from minvar.daemon.inbox import Inbox
from minvar.daemon.portfolio_runs import PortfolioRuns
from minvar.daemon.sources import poll_if_due
from minvar.daemon.workers import Faults, Stopwatch, Workers
from minvar.decision.snapshot import Portfolio
from minvar.errors import MinvarError
from minvar.marketdata.calendar import Calendar
from minvar.store.agenda import Cause
from minvar.store.events import newest_event_id
from minvar.store.listener import Listener
from minvar.store.portfolios import with_new_settings
from minvar.store.tables import events, portfolios
from minvar.store.transaction import DAEMON
from minvar.workflows.fix_session import has_session
from minvar.workflows.notices import open_senders, record_overdue, send_news, start_listening
from minvar.workflows.recent_statuses import are_followed, recent_statuses
from minvar.workflows.service import Service
from minvar.workflows.status import PortfolioStatus

_OVERDUE = "overdue check"

_LOOK_SECONDS = 0.25
_LOOKS_WHILE_LISTENING = 4
"""With LISTEN, the database is asked unprompted at only one look in so many."""
_RETRY_SECONDS = 1
_PATIENCE_SECONDS = 5
"""How long portfolios wait for a source, and notices for a portfolio."""
_STUCK_SECONDS = 1800


class Daemon:
    """Takes in data, runs the portfolios and sends notices: in `run` for good, in `tick` once.

    A fault in one part is logged once and holds up no other.
    """

    def __init__(self, service: Service) -> None:
        self._service = service = service.acting_as(DAEMON)
        service.calendar()
        self._faults = Faults()
        self._inbox = Inbox(service, self._faults)
        self._sources = Workers(self._poll_source, 2)
        self._portfolios = PortfolioRuns(service, self._faults)
        self._sessions = FixSessions(service, self._faults, self._portfolios.workers.request)
        self._notifier = _Notifier(service, self._faults)
        self._changes = _ChangeWatch(service)
        self._listener = Listener(service.database, self.wake)
        self._roster = _Roster(service)
        self._alarms = _Alarms(service, self._ring)
        self._woken, self._rung, self._stopping = Event(), Event(), Event()
        self._last_poll = Stopwatch(service.clock)
        self._last_look = time.monotonic()
        # What is still to be handed to the workers.
        self._all_wanted: Stopwatch | None = None
        self._cause: Cause = "news"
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
            self._portfolios.wake_all("poll")
            self._portfolios.run_due()
        self._portfolios.workers.wait()
        self._notifier.send(thorough=True)
        self._notifier.workers.wait()

    def run(self) -> None:
        """Until `stop`, do the parts of a pass as they are called for, and wait for none."""
        self._alarms.start()
        self._ring()
        with self._listener:
            for number in takewhile(lambda _: not self._stopping.is_set(), count()):
                is_prompted = self._woken.is_set() or not number % _LOOKS_WHILE_LISTENING
                if is_prompted:
                    self._woken.clear()
                self._last_look = time.monotonic()
                with self._faults.contained("loop"):
                    self._look(is_prompted=is_prompted)
                if "loop" in self._faults:
                    # Whatever fell due during an outage is made up for as soon as it ends.
                    self._rung.set()
                away = self._faults.is_database_away()
                self._woken.wait(_RETRY_SECONDS if away else _LOOK_SECONDS)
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
        if not self._portfolios.workers.ages():
            self._sessions.keep([])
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

    def _look(self, *, is_prompted: bool) -> None:
        inbox_done = self._empty_inbox()
        is_time = self._last_poll.seconds() >= self._service.settings.poll_seconds
        if (is_time or self._rung.is_set()) and not self._all_wanted:
            self._poll()
        busy = self._all_wanted or self._touched or self._news or self._portfolios.is_watching
        if self._listener.is_listening and not (is_prompted or busy):
            return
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
        # The command collects garbage rarely, and each day's view of the market ends as a cycle.
        gc.collect()
        self._last_poll = self._all_wanted = Stopwatch(self._service.clock)
        self._cause = "poll"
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
            self._roster.refresh()
            with self._faults.contained("alarms"):
                self._alarms.set(self._roster.calendars.values())
            self._sessions.keep(self._roster.with_session.values())
        if everyone:
            self._portfolios.wake_all(self._cause)
            self._all_wanted, self._cause = None, "news"
        if self._touched:
            self._portfolios.run(self._touched)
            self._touched = set()
        self._portfolios.take_work()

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


class _Roster:
    """What the daemon needs of all portfolios' settings, read again only where they changed."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._seen = 0
        self.calendars: dict[str, str] = {}
        self.with_session: dict[str, Portfolio] = {}

    def refresh(self) -> None:
        with self._service.database.read() as connection:
            if (newest := newest_event_id(connection)) < self._seen:
                # The database was restored.
                self._seen, self.calendars, self.with_session = 0, {}, {}
            for portfolio in with_new_settings(connection, self._seen):
                self.calendars[portfolio.name] = portfolio.mandate.calendar
                self.with_session.pop(portfolio.name, None)
                if has_session(portfolio.mandate):
                    self.with_session[portfolio.name] = portfolio
        self._seen = newest


class _Alarms:
    """Calls `ring` after each close of each calendar in use."""

    def __init__(self, service: Service, ring: Callable[[], None]) -> None:
        self._service = service
        self._ring = ring
        self._scheduler = BackgroundScheduler(
            timezone=UTC,
            # Ringing takes no time, so it needs no thread of its own.
            executors={"default": DebugExecutor()},
            # By default an alarm that is a second late is dropped.
            job_defaults={"misfire_grace_time": None, "coalesce": True},
        )

    def start(self) -> None:
        self._scheduler.start()

    def set(self, calendars: Iterable[str]) -> None:
        """Set all anew from the present time, which mends whatever a jump of the clock did."""
        if not self._scheduler.running:
            return
        service = self._service
        # APScheduler reads the system's clock, which the service's may differ from.
        ahead = service.clock() - system_clock()
        delay = timedelta(minutes=service.settings.close_delay_minutes)
        self._scheduler.remove_all_jobs()
        for name in {service.settings.calendar, *calendars}:
            trigger = _AfterClose(service.calendar(name), delay)
            first = trigger.get_next_fire_time(None, service.clock()) - ahead
            self._scheduler.add_job(self._ring, trigger, id=name, next_run_time=first)

    def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)


class _AfterClose(BaseTrigger):  # type: ignore[misc]
    def __init__(self, calendar: Calendar, delay: timedelta) -> None:
        self._calendar = calendar
        self._delay = delay

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return self._calendar.next_close(now - self._delay) + self._delay


@dataclass(frozen=True)
class _Changes:
    anything: bool = False
    market: bool = False
    """Something that may concern every portfolio, such as new prices."""
    portfolios: frozenset[str] = frozenset()
    """Those that somebody other than a daemon has touched."""


class _ChangeWatch:
    """Follows the event log, which shows what commands, the API and replicas have done."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._seen: int | None = None

    def look(self) -> _Changes:
        with self._service.database.read() as connection:
            newest = newest_event_id(connection)
            if newest == self._seen:
                return _Changes()
            names: set[str | None] = {None}
            if self._seen is not None and newest > self._seen:
                # A daemon follows through on its own work, so reacting to that would only spin.
                news = or_(events.c.actor != self._service.actor, events.c.portfolio_id.is_(None))
                query = select(portfolios.c.name).select_from(events.outerjoin(portfolios))
                names = set(connection.scalars(query.where(events.c.id > self._seen, news)))
        self._seen = newest
        return _Changes(True, None in names, frozenset(filter(None, names)))


class _Notifier:
    """Sends notices to each address of `notify_urls` by itself, so that none holds up another."""

    def __init__(self, service: Service, faults: Faults) -> None:
        self._service = service
        self._faults = faults
        senders = open_senders(service.settings)
        start_listening(service, senders)
        self._addresses = {f"notices {n}": (n, send) for n, send in enumerate(senders, start=1)}
        self._checked: dict[str, PortfolioStatus] = {}
        self.workers = Workers(self._work, 2)

    def send(self, *, thorough: bool) -> None:
        """Only a thorough round looks for overdue portfolios and retries a failing address."""
        if thorough and (self._addresses or are_followed(self._service)):
            self.workers.request([_OVERDUE])
        else:
            self.workers.request(part for part in self._addresses if part not in self._faults)

    def _work(self, part: str) -> bool:
        with self._faults.contained(part):
            if part == _OVERDUE:
                self._check_statuses()
            elif not send_news(self._service, *self._addresses[part]):
                raise MinvarError(
                    f"Address {self._addresses[part][0]} of notify_urls did not take a notice, "
                    "which will be sent again. `apprise -vv -b test URL` shows why."
                )
        if part == _OVERDUE:
            self.workers.request(self._addresses)
        return part not in self._faults

    def _check_statuses(self) -> None:
        """Without an address, this only catches up for `/metrics`, which cannot wait."""
        statuses = recent_statuses(self._service).statuses
        if self._addresses:
            checked = self._checked
            record_overdue(
                self._service, [s for s in statuses if s is not checked.get(s.portfolio)]
            )
            self._checked = {status.portfolio: status for status in statuses}
