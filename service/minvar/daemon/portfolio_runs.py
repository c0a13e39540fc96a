"""Running the portfolios that are due, side by side and shared with other replicas."""

import time
from collections.abc import Collection
from datetime import datetime

import structlog
from sqlalchemy import Connection

from minvar.daemon.workers import Faults, Workers
from minvar.errors import MinvarError
from minvar.store import agenda
from minvar.store.agenda import Cause, Claim, Rest
from minvar.workflows.access import lock_by_name
from minvar.workflows.run import Outcome, Request, run_portfolio
from minvar.workflows.service import Service

_GRACE_SECONDS = 0.5
"""How long a replica may take from claiming a portfolio to locking it."""
_log = structlog.get_logger()


class PortfolioRuns:
    """Claims a portfolio for each free worker, and logs each outcome that differs from the last."""

    def __init__(self, service: Service, faults: Faults) -> None:
        self._service = service
        self._faults = faults
        self._has_started = False
        self._waiting: dict[str, Claim] = {}
        self._of_others: dict[Claim, float] = {}
        self._said: dict[str, str] = {}
        self.workers = Workers(self._run, service.settings.workers)

    @property
    def is_watching(self) -> bool:
        """Whether there are claims that it may have to take over."""
        return bool(self._of_others)

    def wake_all(self, cause: Cause) -> None:
        """Mark as due all that are not at rest."""
        database, now = self._service.database, self._service.clock()
        cause = cause if self._has_started else "start"
        with database.read() as connection:
            found = agenda.any_to_wake(connection, cause, now)
        if found:
            with database.coordinating() as connection:
                agenda.wake(connection, cause, now)
        self._has_started = True

    def run(self, names: Collection[str]) -> None:
        """Those that have news, and a few of them ahead of whatever else is due."""
        first = sorted(names)[: self._service.settings.workers]
        with self._service.database.coordinating() as connection:
            agenda.wake(connection, "news", self._service.clock(), names)
            claims = agenda.claim(connection, len(first), names=first)
        self._queue(claims)

    def take_work(self, *, at_once: bool = False) -> bool:
        """Give the free workers what is due or abandoned. Returns whether there was any."""
        if not self.workers.room():
            return False
        with self._service.database.read() as connection:
            is_due, claims = agenda.any_due(connection), agenda.open_claims(connection)
        is_due |= self._revoke_abandoned(claims, 0 if at_once else _GRACE_SECONDS)
        if not is_due:
            return False
        with self._service.database.coordinating() as connection:
            taken = self._claim(connection)
        self._queue(taken)
        return bool(taken)

    def run_due(self) -> None:
        """To the end, but for those that another process is working on."""
        while self.take_work(at_once=True) or self.workers.ages():
            self.workers.wait()

    def _revoke_abandoned(self, claims: set[Claim], grace: float) -> bool:
        """A free lock shows that the claimant died, or found a command at work that has ended."""
        now, ours = time.monotonic(), {*self._waiting.copy(), *self.workers.ages()}
        seen = {one: self._of_others.get(one, now) for one in claims if one.name not in ours}
        self._of_others, found = seen, False
        for claim in [one for one, since in seen.items() if now - since >= grace]:
            seen[claim] = now
            with lock_by_name(self._service, claim.name, wait=False) as is_free:
                if is_free:
                    with self._service.database.coordinating() as connection:
                        agenda.revoke(connection, claim)
                    found = True
        return found

    def _claim(self, connection: Connection, leaving: str = "") -> list[Claim]:
        room = self.workers.room(leaving) if self._has_started else 0
        failed = not self.workers.is_crowded(leaving)
        return agenda.claim(connection, room, failed=failed) if room else []

    def _queue(self, claims: list[Claim]) -> None:
        self._waiting.update((claim.name, claim) for claim in claims)
        self.workers.request(claim.name for claim in claims)

    def _run(self, name: str) -> bool:
        part = f"portfolio {name}"
        with self._faults.contained(part):
            outcome = self._run_under_claim(name)
            if outcome.result == "failed":
                raise MinvarError(outcome.message)
            if outcome.result != "busy":
                self._report(outcome)
        return part not in self._faults

    def _run_under_claim(self, name: str) -> Outcome:
        since, rest = self._service.clock(), None
        claim = self._waiting.pop(name, None) or self._claim_unasked(name, since)
        try:
            outcome = run_portfolio(self._service, name, Request(wait=False))
            if outcome.result == "busy":
                # The claim stays open, and so the portfolio is taken up when its lock is free.
                claim = None
            elif outcome.rests_until:
                rest = Rest(since, outcome.rests_until)
            return outcome
        finally:
            with self._service.database.coordinating() as connection:
                if claim:
                    agenda.release(connection, claim, rest)
                following = self._claim(connection, leaving=name)
            self._queue(following)

    def _claim_unasked(self, name: str, now: datetime) -> Claim | None:
        """For a run that a broker's session calls for. Should it be cut short, another follows."""
        with self._service.database.coordinating() as connection:
            agenda.wake(connection, "start", now, [name])
            return next(iter(agenda.claim(connection, 1, names=[name])), None)

    def _report(self, outcome: Outcome) -> None:
        if self._said.get(outcome.portfolio) != outcome.message:
            self._said[outcome.portfolio] = outcome.message
            notes = {"notes": list(outcome.notes)} if outcome.notes else {}
            _log.info(outcome.result, portfolio=outcome.portfolio, detail=outcome.message, **notes)
