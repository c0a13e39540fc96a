"""When to fetch a source: after each close, and ever less often for as long as it is late."""

from collections import defaultdict
from datetime import date, datetime, timedelta
from typing import Any

import structlog

from minvar.errors import DataError
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.panel import Panel
from minvar.store.events import get_mark
from minvar.workflows.ingest import poll_sources
from minvar.workflows.service import Service

_log = structlog.get_logger()
_LONGEST_PAUSE = timedelta(hours=1)
_CLOCK_SKEW = timedelta(minutes=5)


def poll_if_due(service: Service, name: str) -> None:
    """Raises for as long as the source's last fetch, by whichever replica, has failed."""
    with service.database.lock(f"source {name}", wait=False) as held:
        with service.database.read() as connection:
            mark = get_mark(connection, f"source:{name}")
            panel = service.market.current(connection)
        error = mark and mark["error"]
        if held and (mark is None or _is_due(service, mark, panel)):
            (outcome,) = poll_sources(service, [name])
            error = outcome.error
            if outcome.report and outcome.report.batch_id:
                _log.info("fetched", source=name, detail=" ".join(outcome.report.lines()))
    if error:
        raise DataError(error)


def _is_due(service: Service, mark: dict[str, Any], panel: Panel) -> bool:
    """After the close of any exchange on which one of the source's symbols trades."""
    markets = defaultdict[str | None, list[str]](list)
    for symbol in mark["symbols"]:
        markets[panel.calendars.get(symbol)].append(symbol)
    return any(
        _is_due_on(service.calendar(name), service, mark | {"symbols": symbols}, panel)
        for name, symbols in (markets or {None: []}).items()
    )


def _is_due_on(calendar: Calendar, service: Service, mark: dict[str, Any], panel: Panel) -> bool:
    settings, now = service.settings, service.clock()
    delay = timedelta(minutes=settings.close_delay_minutes)
    day = calendar.last_closed(now - delay)
    expected, tried = calendar.close(day) + delay, datetime.fromisoformat(mark["at"])
    if tried < expected or tried > now + _CLOCK_SKEW:
        return True
    pause = min((tried - expected) / 4, _LONGEST_PAUSE).total_seconds()
    # Half a period, so that a poll that comes a moment early still counts.
    if (now - tried).total_seconds() < max(pause, settings.poll_seconds / 2):
        return False
    return bool(mark["error"]) or _is_late(panel, mark["symbols"], day, calendar)


def _is_late(panel: Panel, symbols: list[str], day: date, calendar: Calendar) -> bool:
    """No symbol has the day, or one that had the day before lacks it. Older ends are dead."""
    ends = {panel.newest_day([symbol], day) for symbol in symbols}
    return day not in ends or calendar.on_or_before(day - timedelta(days=1)) in ends
