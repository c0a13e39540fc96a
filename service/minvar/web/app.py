"""The web application: the API under /v1, the dashboard, and the probes."""

from collections.abc import Callable

from fastapi import FastAPI
from fastapi.staticfiles import StaticFiles

from minvar import __version__
from minvar.web import probes
from minvar.web.api import routes
from minvar.web.backend import Backend
from minvar.web.faults import explain_faults
from minvar.web.guard import Guard
from minvar.web.pages import decision, overview, portfolio, sign_in
from minvar.workflows.service import Service


def create_app(
    service: Service,
    *,
    wake: Callable[[], None] | None = None,
    problems: Callable[[], list[str]] | None = None,
) -> FastAPI:
    """`wake` tells the daemon of new work, and `problems` asks for its faults. Neither may block.

    Without a daemon, orders are sent after the response to an approval or a fill.
    """
    # FastAPI's own documentation pages load scripts from a CDN.
    app = FastAPI(
        title="minvar", version=__version__, docs_url=None, redoc_url=None, redirect_slashes=False
    )
    app.state.backend = Backend(service, wake, problems or list)
    app.include_router(routes.router)
    for part in (probes, overview, portfolio, decision, sign_in):
        app.include_router(part.router, include_in_schema=False)
    app.mount("/static", StaticFiles(packages=[("minvar.web", "static")]))
    explain_faults(app)
    app.add_middleware(Guard, service=service)
    return app
