"""The one place that wires settings, database, clock and caches together."""

from dataclasses import dataclass, field, replace
from typing import Self

from minvar.clock import Clock, system_clock
from minvar.marketdata.calendar import Calendar, get_calendar
from minvar.settings import Settings
from minvar.store.database import Database
from minvar.workflows.data.market_cache import MarketCache
from minvar.workflows.deciding.estimate_cache import EstimateCache


@dataclass(frozen=True)
class Service:
    settings: Settings
    database: Database
    clock: Clock
    actor: str
    """Who is acting, as the event log will name them."""
    market: MarketCache = field(default_factory=MarketCache)
    estimates: EstimateCache = field(default_factory=EstimateCache)

    @classmethod
    def open(cls, settings: Settings, actor: str, clock: Clock = system_clock) -> Self:
        url = settings.database_url.get_secret_value()
        database = Database(url, clock, settings.lock_timeout_seconds)
        database.prepare()
        return cls(settings, database, clock, actor)

    def acting_as(self, actor: str) -> Self:
        """The same database and caches, under another name."""
        return replace(self, actor=actor)

    def calendar(self, name: str | None = None) -> Calendar:
        return get_calendar(name or self.settings.calendar, self.settings.closures)

    def close(self) -> None:
        self.database.close()
