"""Which portfolios a pass may skip, because running them again could change nothing."""

from datetime import datetime
from typing import NamedTuple

from minvar.store.events import newest_event_id
from minvar.store.portfolios import portfolio_names
from minvar.workflows.executing.delivery import has_unfinished_orders
from minvar.workflows.run import Outcome, Request, run_portfolio
from minvar.workflows.service import Service
from minvar.workflows.snapshot import take_snapshot


class _Rest(NamedTuple):
    newest_event: int
    since: datetime
    until: datetime


class Resting:
    """A rest ends at the next close, at any event at all, and when the clock is set back."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._rests: dict[str, _Rest] = {}

    def awake(self) -> list[str]:
        with self._service.database.read() as connection:
            newest, names = newest_event_id(connection), portfolio_names(connection)
        now, rests = self._service.clock(), self._rests.copy().items()
        resting = {n for n, r in rests if r.newest_event == newest and r.since <= now < r.until}
        return [name for name in names if name not in resting]

    def run(self, name: str) -> Outcome:
        """Run the portfolio, and note whether it has come to rest."""
        service = self._service
        self._rests.pop(name, None)
        # Read first, so that whatever happens during the run ends the rest.
        with service.database.read() as connection:
            newest, since = newest_event_id(connection), service.clock()
        outcome = run_portfolio(service, name, Request(wait=False))
        if outcome.result in ("idle", "paused"):
            with service.database.read() as connection:
                snapshot = take_snapshot(service, connection, name)
                if not has_unfinished_orders(connection, snapshot):
                    self._rests[name] = _Rest(newest, since, snapshot.calendar.next_close(since))
        return outcome
