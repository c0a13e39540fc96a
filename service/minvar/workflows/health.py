"""Whether this process can do its work just now."""

from pathlib import Path

from minvar.errors import SettingsError, StoreError
from minvar.settings import Settings
from minvar.store import schema
from minvar.store.engine import parse_url
from minvar.workflows.service import Service


def readiness(service: Service) -> list[str]:
    """The problems; none when ready. Anyone may ask, so they name no host, path or portfolio."""
    try:
        with service.database.read() as connection:
            revision = schema.stored_revision(connection)
    except StoreError:
        return ["The database cannot be reached. The log has the reason."]
    if revision != schema.head():
        return ["The database's schema is not this version's. Run `minvar doctor`."]
    return []


def check_inbox(settings: Settings) -> None:
    """Whatever is in the inbox is read as market data and then moved, so it must hold no more."""
    others = {"the working folder": Path.cwd(), "the outbox": settings.outbox}
    url = parse_url(settings.database_url.get_secret_value())
    if url.get_backend_name() == "sqlite":
        others["the database"] = Path(str(url.database))
    for what, path in others.items():
        if path.resolve().is_relative_to(settings.inbox.resolve()):
            raise SettingsError(
                f"The inbox, {settings.inbox}, holds {what}, and the daemon moves whatever it "
                "finds there. Give the inbox a folder of its own."
            )
