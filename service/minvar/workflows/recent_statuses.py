"""All statuses for those who ask again and again: each is worked out only when it may differ."""

import time
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from math import inf
from threading import Lock
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from sqlalchemy import Connection, func, select

from minvar.errors import MinvarError
from minvar.store.events import NEWEST_OF_ALL_PORTFOLIOS
from minvar.store.portfolios import get_portfolio
from minvar.store.tables import agenda, events, portfolios
from minvar.workflows.service import MarketCache, Service
from minvar.workflows.status import PortfolioStatus, status_of

_NEWEST_OWN = select(func.max(events.c.id)).where(events.c.portfolio_id == portfolios.c.id)
# Besides the events, the little that a run changes without one.
_VERSIONS = select(
    portfolios.c.name,
    agenda.c.state,
    agenda.c.claims,
    NEWEST_OF_ALL_PORTFOLIOS,
    _NEWEST_OWN.scalar_subquery(),
    *portfolios.c["failure", "as_of", "actions_through", "actions_batch"],
).select_from(portfolios.outerjoin(agenda))


class Recent(NamedTuple):
    """The statuses by name."""

    statuses: list[PortfolioStatus]
    behind: int
    """For how many there was no time: their statuses are older ones, or left out."""


class _Kept(NamedTuple):
    status: PortfolioStatus
    version: tuple[Any, ...]
    since: datetime
    until: datetime


@dataclass
class _Board:
    kept: dict[str, _Kept] = field(default_factory=dict)
    working: Lock = field(default_factory=Lock)


# Services that act under different names share their market cache, and so their board.
_boards: WeakKeyDictionary[MarketCache, _Board] = WeakKeyDictionary()


def recent_statuses(service: Service, patience: float = inf) -> Recent:
    """Those of `all_statuses`, unless bringing them up to date takes over `patience` seconds."""
    board, deadline = _boards.setdefault(service.market, _Board()), time.monotonic() + patience
    now = service.clock()
    with service.database.read() as connection:
        versions = {row[0]: tuple(row[1:]) for row in connection.execute(_VERSIONS)}

    def is_outdated(name: str) -> bool:
        kept = board.kept.get(name)
        return not (kept and kept.version == versions[name] and kept.since <= now < kept.until)

    outdated = list(filter(is_outdated, versions))
    # Last those that a run is about to change.
    outdated.sort(key=lambda name: versions[name][0] in ("due", "running"), reverse=True)
    while outdated and time.monotonic() < deadline:
        name = outdated.pop()
        # Two callers at once share the work.
        with board.working:
            if is_outdated(name):
                with service.database.read() as connection:
                    status = status_of(service, connection, name)
                    until = _holds_until(service, connection, status, now)
                board.kept[name] = _Kept(status, versions[name], now, until)
    known = (board.kept.get(name) for name in sorted(versions))
    return Recent([kept.status for kept in known if kept], len(outdated))


def are_followed(service: Service) -> bool:
    """Whether anyone has asked this process for `recent_statuses`."""
    return service.market in _boards


def _holds_until(
    service: Service, connection: Connection, status: PortfolioStatus, now: datetime
) -> datetime:
    """The clock changes a status at a close, and when a rebalance that is due becomes overdue."""
    portfolio = get_portfolio(connection, status.portfolio)
    grace = timedelta(hours=service.settings.overdue_after_hours)
    try:
        calendar = service.calendar(portfolio.mandate.calendar)
        moments = [calendar.next_close(now)]
        if not status.next_rebalance or status.next_rebalance <= calendar.last_closed(now):
            closed = calendar.next_close(now - grace - timedelta.resolution)
            moments += [closed + grace, portfolio.created_at + grace]
    except MinvarError:
        # The status tells what is wrong with the calendar.
        return now
    return min(moment for moment in moments if moment >= now)
