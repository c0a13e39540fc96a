"""Backing up and restoring a SQLite database while it is in use."""

from contextlib import closing
from pathlib import Path

from minvar.errors import SettingsError
from minvar.formats import printable
from minvar.settings import Settings
from minvar.store.backup import copying
from minvar.store.database import Database
from minvar.store.engine import parse_url
from minvar.store.events import newest_event_id
from minvar.store.portfolios import all_portfolios, set_paused


def back_up(settings: Settings, target: Path) -> int:
    """Works on any version's schema. Returns the number of events in the copy."""
    with (
        copying(_database_file(settings, "pg_dump"), target) as draft,
        closing(Database(str(draft))) as copy,
        copy.read() as connection,
    ):
        return newest_event_id(connection)


def restore(settings: Settings, backup: Path, actor: str) -> list[str]:
    """Returns the portfolios, all paused: the backup knows nothing of later orders and fills."""
    with (
        copying(backup, _database_file(settings, "pg_restore")) as draft,
        closing(Database(str(draft))) as copy,
    ):
        copy.upgrade()
        with copy.write(actor) as transaction:
            transaction.record("database_restored", {"backup": printable(backup.name)})
            portfolios = all_portfolios(transaction.connection)
            for portfolio in portfolios:
                set_paused(transaction, portfolio.id, True, "restored from a backup")
    return [portfolio.name for portfolio in portfolios]


def _database_file(settings: Settings, tool: str) -> Path:
    url = parse_url(settings.database_url.get_secret_value())
    if url.get_backend_name() != "sqlite":
        raise SettingsError(f"This command is for SQLite files. For PostgreSQL, use {tool}.")
    return Path(str(url.database))
