"""`minvar doctor`: try everything that the daemon will need, and send no order."""

import os
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryFile

from sqlalchemy import text

from minvar.clock import Clock, system_clock
from minvar.decision.snapshot import Portfolio
from minvar.errors import MinvarError, SettingsError, StoreError
from minvar.formats import name_some, printable
from minvar.marketdata.calendar import ending_notice, get_calendar
from minvar.marketdata.readers import read_options
from minvar.marketdata.sources import fetch
from minvar.settings import Settings
from minvar.store import schema
from minvar.store.audit import HISTORY
from minvar.store.backup import damage
from minvar.store.database import Database
from minvar.store.events import set_mark
from minvar.store.market_data import list_batches
from minvar.store.portfolios import all_portfolios
from minvar.workflows.health import check_inbox
from minvar.workflows.notices import open_senders
from minvar.workflows.service import Service, open_broker

_EXTRAS = {"fix": "quickfix", "notify": "apprise", "parquet": "pyarrow", "yahoo": "yfinance"}
_RECENT = timedelta(days=14)
_RECENT_BATCHES = 1000
_SQLITE_TRIGGERS = "SELECT name FROM sqlite_master WHERE type = 'trigger'"
_POSTGRESQL_TRIGGERS = (
    "SELECT tgname FROM pg_trigger WHERE tgenabled IN ('O', 'A') AND pg_table_is_visible(tgrelid)"
)


@dataclass(frozen=True)
class Finding:
    """The outcome of one check."""

    check: str
    ok: bool
    detail: str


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


def attempt(check: str, work: Callable[[], str]) -> Finding:
    """Run one check, which says what it found, or raises."""
    try:
        return Finding(check, True, printable(work()))
    except (MinvarError, OSError) as error:
        return Finding(check, False, printable(str(error)))
    except Exception as error:  # noqa: BLE001 (a plug-in's own text may hold a secret)
        return Finding(check, False, f"an unexpected {type(error).__name__}")


def _stored(service: Service) -> Iterator[Finding]:
    database = service.database
    absent = database.is_sqlite and not Path(database.label).exists()
    if absent:
        _folder(Path(database.label).parent)
    if absent or not (revision := _stored_schema(database)):
        yield Finding("database", True, f"{database.label} will be set up at first use")
        return
    yield Finding("database", True, f"{database.label} has this version's schema, {revision}")
    yield attempt("write access", lambda: _check_writing(database))
    yield attempt("triggers", lambda: _check_triggers(database))
    if database.is_sqlite:
        yield attempt("integrity", lambda: _check_integrity(database))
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
    found = f"has {len(table.symbols)} symbols through {table.days.max()}; nothing was stored"
    return f"{found}. {' '.join(table.notes)}" if table.notes else found


def _broker(service: Service, portfolio: Portfolio) -> str:
    with open_broker(service, portfolio.mandate) as broker:
        return f"{portfolio.mandate.broker}: {broker.check()}"


def _stored_schema(database: Database) -> str | None:
    """None for a database that is still empty."""
    with database.read() as connection:
        found = schema.stored_revision(connection)
    if found not in (None, schema.head()):
        raise StoreError(schema.describe_mismatch(database.label, str(found)))
    return found


def _check_writing(database: Database) -> str:
    with database.lock("doctor"), database.write("doctor") as transaction:
        set_mark(transaction, "doctor", True)
        set_mark(transaction, "doctor", None)
    return "took a lock, and wrote and removed a row"


def _check_triggers(database: Database) -> str:
    expected = {f"{table.name}_no_{change}" for table in HISTORY for change in ("update", "delete")}
    with database.read() as connection:
        query = _SQLITE_TRIGGERS if database.is_sqlite else _POSTGRESQL_TRIGGERS
        missing = expected - set(connection.scalars(text(query)))
    if missing:
        raise StoreError(
            f"Triggers that keep history unchanged are missing or disabled: {name_some(missing)}. "
            "Run `minvar audit verify` to see whether it was changed."
        )
    return f"all {len(expected)} that keep history append-only are in place"


def _check_integrity(database: Database) -> str:
    try:
        with closing(sqlite3.connect(database.label)) as connection:
            fault = damage(connection)
    except sqlite3.Error as error:
        fault = str(error)
    if fault:
        raise StoreError(f"{database.label} is damaged: {fault}. Restore it from a backup.")
    return "pages, indexes and references are sound"
