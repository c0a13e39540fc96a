"""When rebalances fall due."""

from dataclasses import dataclass
from datetime import date, timedelta

from minvar.errors import SettingsError
from minvar.marketdata.calendar import Calendar

_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
_LONGEST = 10_000


@dataclass(frozen=True)
class Schedule:
    """Every so many trading days, or on the last trading day of each named period."""

    every: int | str

    @classmethod
    def parse(cls, text: str | int) -> "Schedule":
        """From the value of --every."""
        word = str(text).strip().lower()
        if word == "daily":
            return cls(1)
        if word == "weekly" or word in _MONTHS:
            return cls(word)
        if word.isascii() and word.isdigit() and len(word) < 6 and 1 <= int(word) <= _LONGEST:
            return cls(int(word))
        raise SettingsError(
            f"--every {text!r} is not a schedule. Give a number of trading days from 1 to "
            f"{_LONGEST}, or daily, weekly, monthly, quarterly or yearly."
        )

    def next_after(self, day: date, calendar: Calendar) -> date:
        """The rebalance that follows one made on `day`."""
        if isinstance(self.every, int):
            return calendar.after(day, self.every)
        return calendar.on_or_before(self.period_end(calendar.after(day)))

    def period_end(self, day: date) -> date:
        """The last calendar day of the named period that holds `day`."""
        if self.every == "weekly":
            return day + timedelta(days=6 - day.weekday())
        months = _MONTHS[str(self.every)]
        year, month = divmod(day.year * 12 + (day.month - 1) // months * months + months, 12)
        return date(year, month + 1, 1) - timedelta(days=1)

    def longest_gap(self, calendar: Calendar, near: date) -> int:
        """The most trading days between two rebalances in the five years before `near`."""
        if isinstance(self.every, int):
            return self.every
        day, longest = self.next_after(near - timedelta(days=6 * 365), calendar), 0
        while (following := self.next_after(day, calendar)) <= near:
            longest = max(longest, calendar.sessions_between(day, following))
            day = following
        return longest
