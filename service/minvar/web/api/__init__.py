"""The API under /v1. Each module has the routes of one subject, with their requests and replies.

The names and docstrings of both go into the OpenAPI document, and so into generated clients.
"""

from fastapi import APIRouter, Depends
from fastapi.security import HTTPBearer

from minvar.web.api import account, data, decisions, events, portfolios
from minvar.web.backend import take_turn
from minvar.web.schemas import Fault

_REFUSALS = {
    400: "The body cannot be parsed, or the request needs an Idempotency-Key.",
    401: "No valid token.",
    403: "The token is read-only, the host or origin is foreign, or the settings forbid it.",
    404: "No such portfolio, decision, symbol or batch.",
    409: "The present state does not allow it.",
    413: "The body is too large.",
    422: "The request is malformed, its data cannot be trusted, or its key was another's.",
    429: "Too many wrong tokens came from this address. See Retry-After.",
    503: "The database is away or busy. Try again.",
}

router = APIRouter(
    prefix="/v1",
    # The first only documents the scheme. The guard has checked the token by now.
    dependencies=[Depends(HTTPBearer(auto_error=False)), Depends(take_turn)],
    responses={status: {"model": Fault, "description": why} for status, why in _REFUSALS.items()},
    generate_unique_id_function=lambda route: route.name,
)
for _subject in (portfolios, decisions, account, data, events):
    router.include_router(_subject.router)
