"""Which days a market trades, and when it closes."""

from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import cached_property, lru_cache
from threading import Lock
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from minvar.errors import SettingsError
from minvar.formats import counted
from minvar.marketdata import exchanges

Days = NDArray[np.datetime64]
Closure = date | str
"""A day on which every calendar is closed, or only one, written as XSHG:2027-01-01."""
_Closes = tuple[Days, NDArray[np.datetime64]]
"""The sessions before any extra closures, and when each ends by the local clock."""

WEEKDAYS = "weekdays"
ALWAYS_OPEN = "24/7"
PLAIN_WEEKS = {
    WEEKDAYS: "1111100",
    "sun-thu": "1111001",
    "sun-fri": "1111101",
    ALWAYS_OPEN: "1111111",
}
"""The calendars without holidays, and on which days from Monday to Sunday they are open."""

_SPELLINGS = {"weekday": WEEKDAYS, "24/5": WEEKDAYS, "24x7": ALWAYS_OPEN, "24-7": ALWAYS_OPEN}
_DAYS_PER_YEAR = {"sun-fri": 312, ALWAYS_OPEN: 365}
_DAY = timedelta(days=1)
_LONGEST_CLOSURE = timedelta(days=60)
_NOTICE = timedelta(days=60)
# Each thread that builds a calendar keeps megabytes of scratch memory, so only one does.
_BUILDING = Lock()


class Calendar:
    """An exchange by its ISO code, or a plain week such as `weekdays`, less any extra closures.

    A plain week closes at midnight UTC. An exchange's calendar is built for the years asked about
    and widened on demand. It has no sessions before `known_from`. After `known_through` it keeps
    its usual week and hours, which `ending_notice` announces.
    """

    known_from: date | None = None
    known_through: date | None = None

    def __init__(self, name: str = "XNYS", closures: Iterable[Closure] = ()) -> None:
        self.name = _canonical(name)
        self.closure_setting = tuple(closures)
        self._built: tuple[range, Days, _Closes] | None = None
        if self.name not in PLAIN_WEEKS:
            rules = exchanges.rules(self.name)
            self.known_from, self.known_through = rules.known_from, rules.known_through

    @property
    def members(self) -> tuple["Calendar", ...]:
        """The calendars that a joint one is made of. Any other is its own only member."""
        return (self,)

    @cached_property
    def closures(self) -> tuple[date, ...]:
        """The days of `closure_setting` that apply. With the name, they give the same sessions."""
        entries = map(_read_closure, self.closure_setting)
        return tuple(sorted({day for name, day in entries if name in (None, self.name)}))

    @cached_property
    def days_per_year(self) -> int:
        """For annualising daily figures."""
        return _DAYS_PER_YEAR.get(self.name, 252)

    @cached_property
    def zone(self) -> tzinfo:
        """The exchange's time zone."""
        return time_zone(self.name)

    def sessions(self, first: date, last: date) -> Days:
        """Trading days from `first` to `last`, both included, as datetime64[D]."""
        days, _ = self._covering(min(first, last), last)
        return _from_to(days, first, last)

    def is_session(self, day: date) -> bool:
        return len(self.sessions(day, day)) == 1

    def sessions_between(self, after: date, through: date) -> int:
        """How many trading days follow `after`, up to and including `through`."""
        return len(self.sessions(after + _DAY, through))

    def on_or_before(self, day: date) -> date:
        """The newest trading day that is not after `day`."""
        if not len(days := self.sessions(day - _LONGEST_CLOSURE, day)):
            raise self._unknown(day)
        found: date = days[-1].item()
        return found

    def after(self, day: date, count: int = 1) -> date:
        """The `count`-th trading day after `day`."""
        horizon = day + timedelta(days=2 * count) + _LONGEST_CLOSURE
        if len(days := self.sessions(day + _DAY, horizon)) < count:
            raise self._unknown(horizon)
        found: date = days[count - 1].item()
        return found

    def close(self, session: date) -> datetime:
        """The closing time in UTC, early closes and clock changes included."""
        if self.name in PLAIN_WEEKS:
            return datetime.combine(session + _DAY, time(), UTC)
        if self.known_through and session > self.known_through:
            local = datetime.combine(session, exchanges.rules(self.name).close)
        else:
            _, (days, closes) = self._covering(session, session)
            local = closes[days == np.datetime64(session)].item()
        return local.replace(tzinfo=self.zone).astimezone(UTC)

    def last_closed(self, now: datetime) -> date:
        """The newest trading day whose close is not after `now`."""
        session = self.on_or_before(now.astimezone(UTC).date() + _DAY)
        while self.close(session) > now:
            session = self.on_or_before(session - _DAY)
        return session

    def next_close(self, now: datetime) -> datetime:
        """The first closing time after `now`, in UTC."""
        return self.close(self.after(self.last_closed(now)))

    def local_date(self, now: datetime) -> date:
        """The date at the exchange."""
        return now.astimezone(self.zone).date()

    def _unknown(self, day: date) -> SettingsError:
        return SettingsError(
            f"The trading days of {self.name} around {day} are not known. Use the '{WEEKDAYS}' "
            "calendar and list the holidays in the `closures` setting."
        )

    def _covering(self, first: date, last: date) -> tuple[Days, _Closes]:
        with _BUILDING:
            built = self._built
            if built is None or first.year not in built[0] or last.year not in built[0]:
                known = [built[0][0], built[0][-1]] if built else []
                # Building is slow whatever the span, so take in the usual years at once.
                end = max([last.year + 15, 2030, *known])
                years = range(min([first.year, 2005, *known]), end + 1)
                built = self._built = (years, *self._build(years))
        return built[1], built[2]

    def _build(self, years: range) -> tuple[Days, _Closes]:
        start, end = date(years[0], 1, 1), date(years[-1], 12, 31)
        if self.name in PLAIN_WEEKS:
            days = _plain_days(PLAIN_WEEKS[self.name], start, end)
            closes = days, (days + 1).astype("datetime64[s]")
        else:
            days, _ = closes = exchanges.schedule(self.name, start, end)
            if self.known_through:
                week = exchanges.rules(self.name).week
                days = np.concatenate([days, _plain_days(week, self.known_through + _DAY, end)])
        return days[~np.isin(days, np.array(self.closures, dtype="datetime64[D]"))], closes


class JointCalendar(Calendar):
    """Open when any member is. A session closes when the last open member has closed."""

    def __init__(self, members: Sequence[Calendar]) -> None:
        self.name = "+".join(member.name for member in members)
        self.closure_setting = members[0].closure_setting
        self._members = tuple(members)

    @property
    def members(self) -> tuple[Calendar, ...]:
        return self._members

    @cached_property
    def closures(self) -> tuple[date, ...]:
        days = {day for member in self.members for day in member.closures}
        return tuple(day for day in sorted(days) if not self.is_session(day))

    @cached_property
    def days_per_year(self) -> int:
        # Fixed years and no closures, so that a replay finds the same figure.
        plain = get_calendar(self.name)
        return round(len(plain.sessions(date(2023, 1, 1), date(2025, 12, 31))) / 3)

    @cached_property
    def zone(self) -> tzinfo:
        """Of the member furthest west, whose day ends last."""
        zones = [member.zone for member in self.members]
        return max(zones, key=lambda zone: datetime(2024, 1, 1, tzinfo=zone))

    def sessions(self, first: date, last: date) -> Days:
        return np.unique(np.concatenate([member.sessions(first, last) for member in self.members]))

    def close(self, session: date) -> datetime:
        return max(member.close(session) for member in self.members if member.is_session(session))


class OwnDays(Calendar):
    """The days of a file, for a backtest. Before and after them, those of the nearest calendar.

    That one says whether the file's last day ends its month. `get_calendar` refuses this name.
    """

    def __init__(self, days: Days, nearest: Calendar) -> None:
        self.name = "the data's own days"
        self.closure_setting = nearest.closure_setting
        self._days, self._nearest = days, nearest

    @cached_property
    def days_per_year(self) -> int:
        years = (self._days[-1].item() - self._days[0].item()).days / 365.25
        return round((len(self._days) - 1) / years) if years >= 1 else self._nearest.days_per_year

    @cached_property
    def zone(self) -> tzinfo:
        return UTC

    def sessions(self, first: date, last: date) -> Days:
        start, end = self._days[0].item(), self._days[-1].item()
        parts = [_from_to(self._days, first, last)]
        if first < start:
            # An exchange may have no sessions on record so early.
            earlier = self._nearest if self._nearest.known_from is None else get_calendar(WEEKDAYS)
            parts.insert(0, earlier.sessions(first, min(last, start - _DAY)))
        if last > end:
            parts.append(self._nearest.sessions(max(first, end + _DAY), last))
        return np.concatenate(parts)

    def close(self, session: date) -> datetime:
        return datetime.combine(session + _DAY, time(), UTC)


@lru_cache(maxsize=64)
def get_calendar(name: str = "XNYS", closures: tuple[Closure, ...] = ()) -> Calendar:
    """A calendar shared within the process, as building one takes a quarter of a second.

    Names joined by a plus, as in XLON+XNYS, give a joint calendar.
    """
    names = joint_name([name]).split("+")
    if len(names) == 1:
        return Calendar(names[0], closures)
    return JointCalendar([get_calendar(member, closures) for member in names])


def joint_name(names: Iterable[str]) -> str:
    """The one spelling of the calendar that is open whenever one of these is."""
    return "+".join(sorted({_canonical(part) for name in names for part in name.split("+")}))


def time_zone(name: str) -> tzinfo:
    """Of an exchange by its ISO code. UTC for a plain week."""
    return UTC if name in PLAIN_WEEKS else ZoneInfo(exchanges.rules(name).zone)


def ending_notice(calendar: Calendar, now: datetime) -> str | None:
    """What to tell the user from 60 days before an exchange's recorded holidays end."""
    return assumed_days_notice(calendar, calendar.local_date(now) + _NOTICE)


def assumed_days_notice(calendar: Calendar, through: date) -> str | None:
    """Which trading days up to `through` are only assumed, and how to put them right."""
    notices = []
    for member in calendar.members:
        end = member.known_through
        if end is None or through <= end:
            continue
        notice = (
            f"The holidays of {member.name} are known only to {end}. After that its usual "
            "weekdays count as trading days"
        )
        given = [day.year for day in member.closures if day > end]
        years = range(max(end + _DAY, through - _NOTICE).year, through.year + 1)
        if year := next((year for year in years if year not in given), None):
            notice += (
                f". List each holiday of {year} in the `closures` setting, as "
                f'"{member.name}:{year}-MM-DD", or upgrade exchange_calendars.'
            )
        else:
            notice += f", less {counted(len(given), 'day')} in the `closures` setting."
        notices.append(notice)
    return " ".join(notices) or None


def _from_to(days: Days, first: date, last: date) -> Days:
    start = np.searchsorted(days, np.datetime64(first))
    return days[start : np.searchsorted(days, np.datetime64(last), side="right")]


def _plain_days(week: str, start: date, end: date) -> Days:
    days = np.arange(np.datetime64(start), np.datetime64(end) + 1)
    return days[np.is_busday(days, weekmask=week)]


def _read_closure(closure: Closure) -> tuple[str | None, date]:
    if isinstance(closure, date):
        return None, closure
    name, _, day = closure.rpartition(":")
    try:
        return _canonical(name) if name else None, date.fromisoformat(day)
    except SettingsError as error:
        raise SettingsError(f"Wrong setting: closures: {error}") from None


def _canonical(name: str) -> str:
    plain = name.strip().lower()
    plain = _SPELLINGS.get(plain, plain)
    if plain in PLAIN_WEEKS:
        return plain
    if code := exchanges.iso_code(name.strip()):
        return code
    raise SettingsError(
        f"Unknown calendar {name!r}. Give an exchange's ISO code (XNYS, XLON, XETR, XTKS, ...), "
        f"'{WEEKDAYS}' or '{ALWAYS_OPEN}'."
    )
