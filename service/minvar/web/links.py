"""Addresses. A portfolio's name is one segment of the path, whatever characters it has."""

from typing import Annotated
from urllib.parse import quote, unquote, urlencode

from fastapi import Depends, Path, Request
from starlette.types import Scope

SIGN_IN = "/sign-in"
SIGN_OUT = "/sign-out"
DATA = "/data"
UPLOADS = "/uploads/"

_FOR_PROGRAMS = ("/v1/", "/healthz", "/readyz", "/metrics", "/openapi.json")


def portfolio_link(name: str) -> str:
    return f"/portfolios/{quote(name, safe='')}"


def decision_link(name: str, decision_id: int) -> str:
    return f"{portfolio_link(name)}/decisions/{decision_id}"


def instrument_link(symbol: str) -> str:
    return f"{DATA}/instruments/{quote(symbol, safe='')}"


def upload_link(kind: str, portfolio: str | None = None) -> str:
    return with_query(f"{UPLOADS}{kind}", portfolio=portfolio)


def with_query(link: str, /, **values: object) -> str:
    """Empty values are left out."""
    query = urlencode({name: value for name, value in values.items() if value}, errors="replace")
    return f"{link}{'&' if '?' in link else '?'}{query}" if query else link


def page_link(path: str) -> str:
    """A routable path of the dashboard as a link. Anything else leads to the front page."""
    ours = path.startswith(("/portfolios/", DATA, UPLOADS))
    return quote(path, safe="/%", errors="replace") if ours else "/"


def is_for_programs(request: Request) -> bool:
    """Whether the path answers a program, which wants JSON and no sign-in form."""
    return bool(request.scope["path"].startswith(_FOR_PROGRAMS))


def routable_path(scope: Scope) -> str:
    """The decoded path, but with '/' and '%' inside a segment still escaped."""
    raw = scope.get("raw_path") or quote(scope["path"]).encode()
    segments = map(unquote, raw.partition(b"?")[0].split(b"/"))
    return "/".join(segment.replace("%", "%25").replace("/", "%2F") for segment in segments)


async def _name(name: Annotated[str, Path(description="Percent-encoded, slashes too.")]) -> str:
    return unquote(name)


Name = Annotated[str, Depends(_name)]
