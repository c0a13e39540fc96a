"""Which rows of a history are rebalances. A rebalance at `stop` sees the rows before `stop`."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from minvar.errors import SettingsError
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.schedule import Schedule


@dataclass(frozen=True)
class EveryRows:
    rows: int

    def next_stop(self, stop: int) -> int:
        return stop + self.rows

    def longest_gap(self) -> int:
        return self.rows


@dataclass(frozen=True)
class PeriodEnds:
    """The calendar says when a period ends, so the data's last day is not mistaken for an end."""

    schedule: Schedule
    calendar: Calendar
    days: Days

    def next_stop(self, stop: int) -> int:
        due = self.schedule.next_after(self.days[stop - 1].item(), self.calendar)
        return int(np.searchsorted(self.days, np.datetime64(due))) + 1

    def longest_gap(self) -> int:
        return self.schedule.longest_gap(self.calendar, self.days[-1].item())


Timetable = EveryRows | PeriodEnds


def stop_on_or_after(start: date, days: Days) -> int:
    stop = int(np.searchsorted(days, np.datetime64(start))) + 1
    if stop > len(days):
        raise SettingsError(f"--start {start} is after the last return, on {days[-1]}.")
    return stop
