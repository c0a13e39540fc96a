"""What has been committed since the last look, by this process or any other."""

from dataclasses import dataclass

from sqlalchemy import or_, select

from minvar.store.events import newest_event_id
from minvar.store.tables import events, portfolios
from minvar.workflows.service import Service


@dataclass(frozen=True)
class Changes:
    anything: bool = False
    market: bool = False
    """Something that may concern every portfolio, such as new prices."""
    portfolios: frozenset[str] = frozenset()
    """Those that somebody other than a daemon has touched."""


class ChangeWatch:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._seen: int | None = None

    def look(self) -> Changes:
        with self._service.database.read() as connection:
            newest = newest_event_id(connection)
            if newest == self._seen:
                return Changes()
            names: set[str | None] = {None}
            if self._seen is not None and newest > self._seen:
                # A daemon follows through on its own work, so reacting to that would only spin.
                news = or_(events.c.actor != self._service.actor, events.c.portfolio_id.is_(None))
                query = select(portfolios.c.name).select_from(events.outerjoin(portfolios))
                names = set(connection.scalars(query.where(events.c.id > self._seen, news)))
        self._seen = newest
        return Changes(True, None in names, frozenset(filter(None, names)))
