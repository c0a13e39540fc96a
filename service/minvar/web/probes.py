"""Liveness, readiness and metrics, for whatever watches the service."""

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST

from minvar.formats import printable
from minvar.web.backend import Visiting, backend_of
from minvar.workflows.operations.health import readiness
from minvar.workflows.operations.metrics import render_metrics

router = APIRouter()


# Asynchronous, so that it answers even while every worker thread waits for the database.
@router.api_route("/healthz", methods=["GET", "HEAD"])
async def healthz(request: Request) -> Response:
    return _verdict(request, backend_of(request).problems())


@router.api_route("/readyz", methods=["GET", "HEAD"])
def readyz(request: Request) -> Response:
    backend = backend_of(request)
    return _verdict(request, [*backend.problems(), *readiness(backend.service)])


@router.get("/metrics")
def metrics(visit: Visiting) -> Response:
    return Response(render_metrics(visit.service), media_type=CONTENT_TYPE_LATEST)


def _verdict(request: Request, problems: list[str]) -> Response:
    detail = {"problems": [*map(printable, problems)]} if request.state.caller else {}
    verdict = {"status": "not ok" if problems else "ok"}
    return JSONResponse(verdict | detail, 503 if problems else 200)
