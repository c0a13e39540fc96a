"""Running portfolios side by side, but for those whose run could change nothing."""

import random
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

import structlog

from minvar.daemon.workers import Faults, Workers
from minvar.errors import MinvarError
from minvar.store.events import newest_event_id
from minvar.store.portfolios import portfolio_names
from minvar.workflows.access import take_snapshot
from minvar.workflows.broker_books import comparison_failed
from minvar.workflows.delivery import has_unfinished_orders
from minvar.workflows.run import Outcome, Request, run_portfolio
from minvar.workflows.service import Service

_log = structlog.get_logger()


class _Rest(NamedTuple):
    """A time with nothing to do. The next close ends it, as do any event and a clock set back."""

    newest_event: int
    since: datetime
    until: datetime


class PortfolioRuns:
    """Queues runs for its `workers`, and logs each outcome that differs from the last."""

    def __init__(self, service: Service, faults: Faults) -> None:
        self._service = service
        self._faults = faults
        self._rests: dict[str, _Rest] = {}
        self._said: dict[str, str] = {}
        self._busy: set[str] = set()
        self.workers = Workers(self._run, service.settings.workers)

    def run_all(self) -> None:
        """All that are not at rest."""
        with self._service.database.read() as connection:
            newest, names = newest_event_id(connection), portfolio_names(connection)
        now, rests = self._service.clock(), self._rests.copy().items()
        resting = {n for n, r in rests if r.newest_event == newest and r.since <= now < r.until}
        self.run(name for name in names if name not in resting)

    def run(self, names: Iterable[str]) -> None:
        """Also tries again those that another process held: it may have died since."""
        wanted = set(names)
        while self._busy:
            wanted.add(self._busy.pop())
        # In random order, so that replicas do not queue behind one another.
        self.workers.request(random.sample(list(wanted), len(wanted)))

    def _run(self, name: str) -> bool:
        part = f"portfolio {name}"
        with self._faults.contained(part):
            outcome = self._run_and_note_rest(name)
            if outcome.result == "failed":
                raise MinvarError(outcome.message)
            if outcome.result == "busy":
                self._busy.add(name)
            else:
                self._report(outcome)
        return part not in self._faults

    def _run_and_note_rest(self, name: str) -> Outcome:
        service = self._service
        self._rests.pop(name, None)
        # Read first, so that whatever happens during the run ends the rest.
        with service.database.read() as connection:
            newest, since = newest_event_id(connection), service.clock()
        outcome = run_portfolio(service, name, Request(wait=False))
        if outcome.result in ("idle", "paused"):
            with service.database.read() as connection:
                snapshot = take_snapshot(service, connection, name)
                unfinished = has_unfinished_orders(connection, snapshot)
                if not (unfinished or comparison_failed(connection, snapshot)):
                    self._rests[name] = _Rest(newest, since, snapshot.calendar.next_close(since))
        return outcome

    def _report(self, outcome: Outcome) -> None:
        if self._said.get(outcome.portfolio) != outcome.message:
            self._said[outcome.portfolio] = outcome.message
            notes = {"notes": list(outcome.notes)} if outcome.notes else {}
            _log.info(outcome.result, portfolio=outcome.portfolio, detail=outcome.message, **notes)
