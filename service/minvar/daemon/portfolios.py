"""Running portfolios side by side, and logging what is new about each."""

import random
from collections.abc import Iterable

import structlog

from minvar.daemon.faults import Faults
from minvar.daemon.resting import Resting
from minvar.daemon.workers import Workers
from minvar.errors import MinvarError
from minvar.workflows.run import Outcome
from minvar.workflows.service import Service

_log = structlog.get_logger()


class Portfolios:
    def __init__(self, service: Service, faults: Faults) -> None:
        self._resting = Resting(service)
        self._faults = faults
        self._said: dict[str, str] = {}
        self._busy: set[str] = set()
        self.workers = Workers(self._run, service.settings.workers)

    def run_all(self) -> None:
        self.run(self._resting.awake())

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
            outcome = self._resting.run(name)
            if outcome.result == "failed":
                raise MinvarError(outcome.message)
            if outcome.result == "busy":
                self._busy.add(name)
            else:
                self._report(outcome)
        return part not in self._faults

    def _report(self, outcome: Outcome) -> None:
        if self._said.get(outcome.portfolio) != outcome.message:
            self._said[outcome.portfolio] = outcome.message
            notes = {"notes": list(outcome.notes)} if outcome.notes else {}
            _log.info(outcome.result, portfolio=outcome.portfolio, detail=outcome.message, **notes)
