"""An alarm at each close plus the delay. It only wakes: the database says what is due."""

from collections.abc import Callable, Iterable
from datetime import UTC, datetime, timedelta

from apscheduler.executors.debug import DebugExecutor
from apscheduler.schedulers.background import BackgroundScheduler
from apscheduler.triggers.base import BaseTrigger

from minvar.clock import system_clock
from minvar.marketdata.calendar import Calendar
from minvar.workflows.service import Service


class AfterClose(BaseTrigger):  # type: ignore[misc]
    def __init__(self, calendar: Calendar, delay: timedelta) -> None:
        self._calendar = calendar
        self._delay = delay

    def get_next_fire_time(self, previous_fire_time: datetime | None, now: datetime) -> datetime:
        return self._calendar.next_close(now - self._delay) + self._delay


class Alarms:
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
            trigger = AfterClose(service.calendar(name), delay)
            first = trigger.get_next_fire_time(None, service.clock()) - ahead
            self._scheduler.add_job(self._ring, trigger, id=name, next_run_time=first)

    def stop(self) -> None:
        if self._scheduler.running:
            self._scheduler.shutdown(wait=False)
