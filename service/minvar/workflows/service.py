"""The one place that wires settings, database, clock, caches and brokers together."""

from collections import OrderedDict
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import date
from threading import Lock
from typing import Self

from sqlalchemy import Connection

from minvar.brokers.base import Broker, BrokerConfig
from minvar.brokers.registry import broker_class
from minvar.clock import Clock, system_clock
from minvar.estimation.risk_forecast import days_kept
from minvar.estimation.types import Cache
from minvar.marketdata.calendar import Calendar, get_calendar
from minvar.marketdata.panel import Panel
from minvar.settings import Settings
from minvar.store.database import Database
from minvar.store.market_data import Connect, advance_panel, newest_batch
from minvar.trading.mandate import Mandate

_SNAPSHOTS_KEPT = 4
# A cache holds a few p × p matrices, or days of returns. This is 500 matrices for 200 assets.
_MOST_CELLS = 20_000_000


class MarketCache:
    """One copy of the stored market data for all portfolios in a process."""

    def __init__(self, later: Connect | None = None) -> None:
        """With `later`, days are read through it when first looked at, as suits a short command."""
        self._later = later
        self._lock = Lock()
        # A reader whose transaction began before the last ingest needs an older snapshot.
        self._snapshots = [Panel()]

    def current(self, connection: Connection) -> Panel:
        """The data as this transaction sees it. Never call it after writing a batch in one."""
        batch_id = newest_batch(connection)
        with self._lock:
            earlier = [panel for panel in self._snapshots if panel.batch_id <= batch_id]
            start = earlier[-1] if earlier else Panel()
            panel = advance_panel(connection, start, batch_id, packed=True, later=self._later)
            if batch_id > self._snapshots[-1].batch_id:
                self._snapshots = [*self._snapshots, panel][-_SNAPSHOTS_KEPT:]
            return panel


@dataclass
class Estimates:
    """One portfolio's running moments, and what they rest on."""

    basis: object
    """Whatever else the moments depend on: strategy, symbols, calendar and first day."""
    assets: int
    batch_id: int = 0
    checked_through: date | None = None
    """The returns up to this day were complete at `batch_id`, and the cache may hold them."""
    cache: Cache = field(default_factory=Cache)

    @property
    def cells(self) -> int:
        return self.assets * (self.assets + days_kept(self.cache))


class EstimateCache:
    """Each portfolio's running moments, kept for as long as the data under them stands."""

    def __init__(self) -> None:
        self._kept: OrderedDict[int, Estimates] = OrderedDict()
        self._cells = 0
        self._lock = Lock()

    def take(self, portfolio_id: int, fresh: Estimates, panel: Panel) -> Estimates:
        """Remove the entry for use, so that a step that fails half way cannot leave it behind."""
        with self._lock:
            kept = self._kept.pop(portfolio_id, None)
            self._cells -= kept.cells if kept else 0
        if kept is None or kept.basis != fresh.basis or kept.checked_through is None:
            return fresh
        corrected = panel.changed_since(kept.batch_id)
        return fresh if corrected and corrected <= kept.checked_through else kept

    def keep(self, portfolio_id: int, estimates: Estimates) -> None:
        with self._lock:
            self._kept[portfolio_id] = estimates
            self._cells += estimates.cells
            while self._cells > _MOST_CELLS and len(self._kept) > 1:
                self._cells -= self._kept.popitem(last=False)[1].cells


@dataclass(frozen=True)
class Service:
    """What every workflow works with. One for each process."""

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

    def reading_lazily(self) -> Self:
        """For one short command, which will look at only some of the stored days."""
        return replace(self, market=MarketCache(self.database.read))

    def calendar(self, name: str | None = None) -> Calendar:
        return get_calendar(name or self.settings.calendar, self.settings.closures)

    def close(self) -> None:
        self.database.close()


def open_broker(service: Service, mandate: Mandate) -> closing[Broker]:
    """The mandate's broker, with its credentials from the settings."""
    options = dict(mandate.broker_options)
    credentials = service.settings.credentials_for(options.pop("credentials", mandate.broker))
    config = BrokerConfig(options, credentials, service.settings.outbox, service.clock)
    return closing(broker_class(mandate.broker)(config))
