"""Whether this process can do its work just now."""

from minvar.errors import StoreError
from minvar.store import schema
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
