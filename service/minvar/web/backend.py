"""What a route works with: the service under the caller's name, and the daemon if there is one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated

import structlog
from fastapi import BackgroundTasks, Depends, Request

from minvar.errors import MinvarError
from minvar.workflows.run import send_orders
from minvar.workflows.service import Service

_log = structlog.get_logger()


@dataclass(frozen=True)
class Backend:
    service: Service
    wake: Callable[[], None] | None
    problems: Callable[[], list[str]]


@dataclass(frozen=True)
class Visit:
    service: Service
    wake: Callable[[], None] | None
    afterwards: BackgroundTasks

    def deliver(self, name: str) -> None:
        """Have queued orders sent, without making the caller wait for a broker."""
        if self.wake:
            self.wake()
        else:
            self.afterwards.add_task(_send, self.service, name)


def backend_of(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


async def _visit(request: Request, afterwards: BackgroundTasks) -> Visit:
    backend = backend_of(request)
    return Visit(backend.service.acting_as(request.state.caller.actor), backend.wake, afterwards)


def _send(service: Service, name: str) -> None:
    try:
        send_orders(service, name)
    except MinvarError as error:
        _log.warning("orders stay in the outbox", portfolio=name, reason=str(error))


Visiting = Annotated[Visit, Depends(_visit)]
