"""The web application: the API under /v1, the dashboard, and the probes."""

from asyncio import Semaphore
from collections.abc import Callable
from typing import Any

from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.responses import JSONResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST

from minvar import __version__
from minvar.formats import printable
from minvar.web import api, dashboard
from minvar.web.backend import MOST_AT_ONCE, Backend, Visiting, backend_of
from minvar.web.feed import Feed
from minvar.web.guard import Guard
from minvar.web.rendering import explain_faults
from minvar.web.throttle import Throttle
from minvar.workflows.health import readiness
from minvar.workflows.metrics import render_metrics
from minvar.workflows.service import Service

_probes = APIRouter()


def create_app(
    service: Service,
    *,
    wake: Callable[[], None] | None = None,
    problems: Callable[[], list[str]] | None = None,
    stopping: Callable[[], bool] = lambda: False,
) -> FastAPI:
    """`wake` tells the daemon of new work, and `problems` asks for its faults. Neither may block.

    Without a daemon, orders are sent after the response to an approval or a fill. Streams of
    events end once `stopping` is true, which a server that waits for its responses needs.
    """
    # FastAPI's own documentation pages load scripts from a CDN.
    app = _App(
        title="minvar", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False
    )
    app.state.backend = Backend(service, wake, problems or list)
    app.state.feed = Feed(service.database, stopping)
    app.state.turns = Semaphore(MOST_AT_ONCE)
    app.state.throttle = Throttle(service.clock)
    app.include_router(api.router)
    for part in (_probes, dashboard.router):
        app.include_router(part, include_in_schema=False)
    app.mount("/static", StaticFiles(packages=[("minvar.web", "static")]))
    explain_faults(app)
    app.add_middleware(Guard, service=service)
    return app


# Asynchronous, so that it answers even while every worker thread waits for the database.
@_probes.api_route("/healthz", methods=["GET", "HEAD"])
async def healthz(request: Request) -> Response:
    return _verdict(request, backend_of(request).problems())


@_probes.api_route("/readyz", methods=["GET", "HEAD"])
def readyz(request: Request) -> Response:
    backend = backend_of(request)
    return _verdict(request, [*backend.problems(), *readiness(backend.service)])


@_probes.get("/metrics")
def metrics(visit: Visiting) -> Response:
    return Response(render_metrics(visit.service), media_type=CONTENT_TYPE_LATEST)


def _verdict(request: Request, problems: list[str]) -> Response:
    detail = {"problems": [*map(printable, problems)]} if request.state.caller else {}
    verdict = {"status": "not ok" if problems else "ok"}
    return JSONResponse(verdict | detail, 503 if problems else 200)


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema is None:
            self.openapi_schema = _as_released(super().openapi())
        return self.openapi_schema


def _as_released(node: Any) -> Any:
    """Generated clients know `DataBatch` as `Batch`, and pydantic names a schema by its class."""
    match node:
        case dict():
            return {_as_released(key): _as_released(value) for key, value in node.items()}
        case list():
            return [_as_released(item) for item in node]
        case "DataBatch" | "#/components/schemas/DataBatch":
            return node.replace("DataBatch", "Batch")
    return node
