"""`minvar doctor`: try everything that the daemon will need, and send no order."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile

from minvar.clock import Clock, system_clock
from minvar.errors import MinvarError, SettingsError
from minvar.formats import printable
from minvar.marketdata.calendar import ending_notice, get_calendar
from minvar.marketdata.readers import read_options
from minvar.marketdata.sources import fetch
from minvar.settings import Settings
from minvar.store.database import Database
from minvar.store.market_batches import list_batches
from minvar.store.portfolios import Portfolio, all_portfolios
from minvar.workflows.connect import open_broker
from minvar.workflows.operations import doctor_database
from minvar.workflows.operations.health import check_inbox
from minvar.workflows.operations.notices import open_senders
from minvar.workflows.service import Service

_EXTRAS = {"notify": "apprise", "parquet": "pyarrow", "yahoo": "yfinance"}
_RECENT = timedelta(days=14)
_RECENT_BATCHES = 1000


@dataclass(frozen=True)
class Finding:
    check: str
    ok: bool
    detail: str


def attempt(check: str, work: Callable[[], str]) -> Finding:
    try:
        return Finding(check, True, printable(work()))
    except (MinvarError, OSError) as error:
        return Finding(check, False, printable(str(error)))
    except Exception as error:  # noqa: BLE001 (a plug-in's own text may hold a secret)
        return Finding(check, False, f"an unexpected {type(error).__name__}")


def examine(settings: Settings, clock: Clock = system_clock) -> Iterator[Finding]:
    """One fault hides no other. A database or folder that is not there yet is not created."""
    yield attempt("calendar", lambda: _calendar(settings, settings.calendar, clock))
    yield attempt("inbox", lambda: _inbox(settings))
    yield attempt("outbox", lambda: _folder(settings.outbox))
    yield attempt("extras", _extras)
    if settings.notify_urls:
        yield attempt("notices", lambda: f"understood {len(open_senders(settings))} of notify_urls")
    for name in settings.sources:
        yield attempt(f"source {name}", partial(_source, settings, name, clock))
    try:
        url = settings.database_url.get_secret_value()
        with closing(Database(url, clock, settings.lock_timeout_seconds)) as database:
            yield from _stored(Service(settings, database, clock, "doctor"))
    except (MinvarError, OSError) as error:
        yield Finding("database", False, printable(str(error)))


def _stored(service: Service) -> Iterator[Finding]:
    database = service.database
    absent = database.is_sqlite and not Path(database.label).exists()
    if absent:
        _folder(Path(database.label).parent)
    if absent or not (revision := doctor_database.stored_schema(database)):
        yield Finding("database", True, f"{database.label} will be set up at first use")
        return
    yield Finding("database", True, f"{database.label} has this version's schema, {revision}")
    yield attempt("write access", lambda: doctor_database.check_writing(database))
    yield attempt("triggers", lambda: doctor_database.check_triggers(database))
    if database.is_sqlite:
        yield attempt("integrity", lambda: doctor_database.check_integrity(database))
    with database.read() as connection:
        portfolios = all_portfolios(connection)
        in_use = {batch["calendar"] for batch in list_batches(connection, _RECENT_BATCHES)}
    in_use |= {portfolio.mandate.calendar for portfolio in portfolios}
    for name in sorted(in_use - {service.settings.calendar}):
        yield attempt(f"calendar {name}", partial(_calendar, service.settings, name, service.clock))
    for portfolio in portfolios:
        yield attempt(f"broker of {portfolio.name}", partial(_broker, service, portfolio))


def _calendar(settings: Settings, name: str, clock: Clock) -> str:
    calendar = get_calendar(name, settings.closures)
    detail = f"{calendar.name} closes next at {calendar.next_close(clock()):%Y-%m-%d %H:%M} UTC"
    notice = ending_notice(calendar, clock())
    return f"{detail}. {notice}" if notice else detail


def _inbox(settings: Settings) -> str:
    check_inbox(settings)
    read_options(settings.inbox_read)
    return _folder(settings.inbox)


def _folder(folder: Path) -> str:
    folder = folder.resolve()
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        with TemporaryFile(prefix=".", dir=nearest):
            return f"{folder} is writable" if nearest == folder else f"{folder} can be created"
    except OSError as error:
        raise SettingsError(f"Cannot write in {nearest}: {error.strerror}.") from None


def _extras() -> str:
    states = {
        extra: "installed" if find_spec(name) else "absent" for extra, name in _EXTRAS.items()
    }
    return ", ".join(f"{extra} {state}" for extra, state in states.items())


def _source(settings: Settings, name: str, clock: Clock) -> str:
    source = settings.sources[name]
    credentials = settings.credentials_for(source.type)
    since = (clock() - _RECENT).date()
    table = fetch(name, source, since=since, credentials=credentials, clock=clock)
    return f"has {len(table.symbols)} symbols through {table.days.max()}; nothing was stored"


def _broker(service: Service, portfolio: Portfolio) -> str:
    with open_broker(service, portfolio.mandate) as broker:
        return f"{portfolio.mandate.broker}: {broker.check()}"
