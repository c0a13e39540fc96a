"""When rebalances fall due."""

from dataclasses import dataclass
from datetime import date, timedelta

from minvar.errors import SettingsError
from minvar.marketdata.calendar import Calendar

AUTO = "auto"
_MONTH_START = "month-start"
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")
_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
_NAMES = ("weekly", *_MONTHS, _MONTH_START, *_WEEKDAYS, AUTO)
_LONGEST = 10_000
_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Schedule:
    """Every so many trading days, at the end of each period, or on a named day.

    AUTO looks at every close, and leaves it to the decision whether to trade.
    """

    every: int | str

    @classmethod
    def parse(cls, text: str | int) -> "Schedule":
        """From the value of --every."""
        word = str(text).strip().lower()
        if word == "daily":
            return cls(1)
        if word in _NAMES:
            return cls(word)
        if word.isascii() and word.isdigit() and len(word) < 6 and 1 <= int(word) <= _LONGEST:
            return cls(int(word))
        raise SettingsError(
            f"--every {text!r} is not a schedule. Give a number of trading days from 1 to "
            f"{_LONGEST}, or daily, weekly, monthly, quarterly, yearly, month-start, a weekday "
            "from monday to friday, or auto."
        )

    @property
    def is_auto(self) -> bool:
        return self.every == AUTO

    @property
    def sessions(self) -> int | None:
        """The trading days from one decision to the next, if that is always the same."""
        return 1 if self.is_auto else self.every if isinstance(self.every, int) else None

    def next_after(self, day: date, calendar: Calendar) -> date:
        """The rebalance that follows one made on `day`."""
        if self.sessions:
            return calendar.after(day, self.sessions)
        if self.every == _MONTH_START:
            return calendar.after(Schedule("monthly").period_end(day))
        if self.every in _WEEKDAYS:
            eve = (_WEEKDAYS.index(str(self.every)) - 1 - day.weekday()) % 7
            return calendar.after(day + eve * _DAY)
        return calendar.on_or_before(self.period_end(calendar.after(day)))

    def period_end(self, day: date) -> date:
        """The last calendar day of the named period that holds `day`."""
        if self.every == "weekly":
            return day + timedelta(days=6 - day.weekday())
        months = _MONTHS[str(self.every)]
        year, month = divmod(day.year * 12 + (day.month - 1) // months * months + months, 12)
        return date(year, month + 1, 1) - _DAY

    def longest_gap(self, calendar: Calendar, near: date) -> int:
        """The most trading days between two rebalances in the five years before `near`."""
        if self.sessions:
            return self.sessions
        day, longest = self.next_after(near - timedelta(days=6 * 365), calendar), 0
        while (following := self.next_after(day, calendar)) <= near:
            longest = max(longest, calendar.sessions_between(day, following))
            day = following
        return longest
