"""What a route works with: the service under the caller's name, and the daemon if there is one."""

import asyncio
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any

import structlog
from fastapi import BackgroundTasks, Depends, HTTPException, Request
from starlette.requests import ClientDisconnect

from minvar.decision.snapshot import Decision
from minvar.errors import MinvarError, StoreError
from minvar.workflows import approval
from minvar.workflows.once import Done, once
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.run import send_orders
from minvar.workflows.service import Service

MOST_AT_ONCE = 6
"""On PostgreSQL a write holds one pooled connection for its lock, and needs another to read. If
they and the daemon's workers took all fifteen for locks, none could go on."""

_log = structlog.get_logger()


@dataclass(frozen=True)
class Backend:
    """What `create_app` was given. `wake` is None when no daemon runs."""

    service: Service
    wake: Callable[[], None] | None
    problems: Callable[[], list[str]]


@dataclass(frozen=True)
class Visit(Backend):
    """The backend for one request, acting under the caller's name."""

    afterwards: BackgroundTasks

    def once(self, key: str, request: bytes, work: Callable[["Visit"], Any]) -> Done:
        """Act once for this key. `work` must act through the visit that it is given."""
        return once(self.service, key, request, lambda keyed: work(replace(self, service=keyed)))

    def approve(self, name: str, decision_id: int, reason: str) -> Decision:
        try:
            return approval.approve(self.service, name, reason, decision_id)
        finally:
            # Also when the proposal turns out to have expired, so that the daemon makes another.
            self.deliver(name)

    def cancel(self, name: str, reason: str, decision_id: int | None) -> Decision:
        cancelled = approval.cancel_rebalance(self.service, name, reason, decision_id)
        self.deliver(name)
        return cancelled

    def confirm_cancellations(self, name: str) -> int:
        confirmed = approval.confirm_cancellations(self.service, name)
        self.deliver(name)
        return confirmed

    def resume(self, name: str, reason: str) -> None:
        pause_portfolio(self.service, name, False, reason)
        self.deliver(name)

    def wake_daemon(self) -> None:
        """After a change that may make a portfolio due."""
        if self.wake:
            self.wake()

    def deliver(self, name: str) -> None:
        """Have queued orders sent, without making the caller wait for a broker."""
        if self.wake:
            self.wake()
        else:
            self.afterwards.add_task(_send, self.service, name)


def backend_of(request: Request) -> Backend:
    """For routes that need no caller. The others take a `Visiting` parameter."""
    backend: Backend = request.app.state.backend
    return backend


async def _visit(request: Request, afterwards: BackgroundTasks) -> Visit:
    backend = backend_of(request)
    service = backend.service.acting_as(request.state.caller.actor)
    return Visit(service, backend.wake, backend.problems, afterwards)


async def raw_body(request: Request) -> bytes:
    try:
        return await request.body()
    except ClientDisconnect:
        raise HTTPException(400, "The body was cut off. Nothing was stored.") from None


async def take_turn(request: Request) -> AsyncIterator[None]:
    """Have a write wait, without a thread, while many are at work. A pause never waits."""
    if request.method == "GET" or request.scope["route"].name == "pause":
        yield
        return
    await raw_body(request)
    turns: asyncio.Semaphore = request.app.state.turns
    try:
        async with asyncio.timeout(backend_of(request).service.settings.lock_timeout_seconds):
            await turns.acquire()
    except TimeoutError:
        raise StoreError("Too many changes are at work. Nothing was changed; try again.") from None
    try:
        yield
    finally:
        turns.release()


def _send(service: Service, name: str) -> None:
    try:
        send_orders(service, name)
    except MinvarError as error:
        _log.warning("orders stay in the outbox", portfolio=name, reason=str(error))


Visiting = Annotated[Visit, Depends(_visit)]
RawBody = Annotated[bytes, Depends(raw_body)]
