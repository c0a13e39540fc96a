"""Which days a market trades, and when it closes."""

from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta
from functools import lru_cache
from threading import Lock
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from minvar.errors import SettingsError

Days = NDArray[np.datetime64]

WEEKDAYS = "weekdays"
ALWAYS_OPEN = "24/7"
_WEEKMASKS = {WEEKDAYS: "1111100", ALWAYS_OPEN: "1111111"}
_SPELLINGS = {"weekday": WEEKDAYS, "24/5": WEEKDAYS, "24x7": ALWAYS_OPEN, "24-7": ALWAYS_OPEN}
_LONGEST_CLOSURE = timedelta(days=60)
# Each thread that builds a calendar keeps megabytes of scratch memory, so only one does.
_BUILDING = Lock()


class Calendar:
    """An exchange by its ISO code, `weekdays` or `24/7`, less any extra closures.

    The last two close at midnight UTC. An exchange's calendar is built for the years asked
    about and widened on demand, so that a daemon never runs off its end.
    """

    def __init__(self, name: str = "XNYS", closures: Iterable[date] = ()) -> None:
        self.name = _canonical(name)
        self.closures = tuple(sorted(set(closures)))
        self.days_per_year = 365 if self.name == ALWAYS_OPEN else 252
        self._built: tuple[range, Days, Any] | None = None

    def sessions(self, first: date, last: date) -> Days:
        """Trading days from `first` to `last`, both included, as datetime64[D]."""
        days, _ = self._covering(min(first, last), last)
        start = np.searchsorted(days, np.datetime64(first))
        return days[start : np.searchsorted(days, np.datetime64(last), side="right")]

    def is_session(self, day: date) -> bool:
        return len(self.sessions(day, day)) == 1

    def sessions_between(self, after: date, through: date) -> int:
        """How many trading days follow `after`, up to and including `through`."""
        return len(self.sessions(after + timedelta(days=1), through))

    def on_or_before(self, day: date) -> date:
        days, exchange = self.sessions(day - _LONGEST_CLOSURE, day), self._covering(day, day)[1]
        if not len(days) or (exchange is not None and day.year > exchange.last_session.year):
            raise self._unknown(day)
        found: date = days[-1].item()
        return found

    def after(self, day: date, count: int = 1) -> date:
        """The `count`-th trading day after `day`."""
        horizon = day + timedelta(days=2 * count) + _LONGEST_CLOSURE
        if len(days := self.sessions(day + timedelta(days=1), horizon)) < count:
            raise self._unknown(horizon)
        found: date = days[count - 1].item()
        return found

    def close(self, session: date) -> datetime:
        """The closing time in UTC, early closes and clock changes included."""
        _, exchange = self._covering(session, session)
        if exchange is None:
            return datetime.combine(session + timedelta(days=1), time(), UTC)
        return _closing_time(exchange, session)

    def last_closed(self, now: datetime) -> date:
        """The newest trading day whose close is not after `now`."""
        session = self.on_or_before(now.astimezone(UTC).date() + timedelta(days=1))
        while self.close(session) > now:
            session = self.on_or_before(session - timedelta(days=1))
        return session

    def next_close(self, now: datetime) -> datetime:
        return self.close(self.after(self.last_closed(now)))

    def local_date(self, now: datetime) -> date:
        """The date at the exchange."""
        _, exchange = self._covering(now.date(), now.date())
        return now.astimezone(UTC if exchange is None else ZoneInfo(str(exchange.tz))).date()

    def _unknown(self, day: date) -> SettingsError:
        return SettingsError(
            f"The holidays of {self.name} around {day} are not known. Upgrade exchange_calendars, "
            f"or use the '{WEEKDAYS}' calendar and list the holidays in the `closures` setting."
        )

    def _covering(self, first: date, last: date) -> tuple[Days, Any]:
        with _BUILDING:
            built = self._built
            if built is None or first.year not in built[0] or last.year not in built[0]:
                known = [built[0][0], built[0][-1]] if built else []
                # Building is slow whatever the span, so take in the usual years at once.
                end = max([last.year + 15, 2030, *known])
                years = range(min([first.year, 2005, *known]), end + 1)
                built = self._built = (years, *self._build(years))
        return built[1], built[2]

    def _build(self, years: range) -> tuple[Days, Any]:
        start, end = date(years[0], 1, 1), date(years[-1], 12, 31)
        exchange = None
        if self.name in _WEEKMASKS:
            days = np.arange(np.datetime64(start), np.datetime64(end + timedelta(days=1)))
            days = days[np.is_busday(days, weekmask=_WEEKMASKS[self.name])]
        else:
            exchange = _exchange(self.name, start, end)
            days = exchange.sessions.to_numpy().astype("datetime64[D]")
        return days[~np.isin(days, np.array(self.closures, dtype="datetime64[D]"))], exchange


@lru_cache(maxsize=64)
def get_calendar(name: str = "XNYS", closures: tuple[date, ...] = ()) -> Calendar:
    """A calendar shared within the process, as building one takes a quarter of a second."""
    return Calendar(name, closures)


@lru_cache(maxsize=64)
def _closing_time(exchange: Any, session: date) -> datetime:
    """Every look at a portfolio asks for the same few, and pandas is slow to find one."""
    closing: datetime = exchange.session_close(session.isoformat()).to_pydatetime()
    return closing.astimezone(UTC)


def _canonical(name: str) -> str:
    plain = name.strip().lower()
    plain = _SPELLINGS.get(plain, plain)
    if plain in _WEEKMASKS:
        return plain
    import exchange_calendars

    for spelling in (name.strip(), name.strip().upper()):
        if spelling in exchange_calendars.get_calendar_names():
            return str(exchange_calendars.resolve_alias(spelling))
    raise SettingsError(
        f"Unknown calendar {name!r}. Give an exchange's ISO code (XNYS, XLON, XETR, XTKS, ...), "
        f"'{WEEKDAYS}' or '{ALWAYS_OPEN}'."
    )


@lru_cache(maxsize=16)
def _exchange(name: str, start: date, end: date) -> Any:
    import exchange_calendars

    try:
        return exchange_calendars.get_calendar(name, start=start.isoformat(), end=end.isoformat())
    except ValueError:
        # Some exchanges have holidays on record for a limited span only.
        usual = exchange_calendars.get_calendar(name)
        least, most = usual.bound_min(), usual.bound_max()
        start = max(start, least.date()) if least is not None else start
        end = min(end, most.date()) if most is not None else end
        return exchange_calendars.get_calendar(name, start=start.isoformat(), end=end.isoformat())
