"""All routes of the API, with what they share in the OpenAPI document."""

from fastapi import APIRouter, Depends
from fastapi.security import HTTPBearer

from minvar.web.api import data, decisions, events, fills, portfolios
from minvar.web.api.replies import Fault

_REFUSALS = {
    400: "The body cannot be parsed.",
    401: "No valid token.",
    403: "The token is read-only, or the host or origin is not this server's.",
    404: "No such portfolio or decision.",
    409: "The present state does not allow it.",
    413: "The body is too large.",
    422: "The request is malformed, or its data cannot be trusted.",
    503: "The database is away or busy. Try again.",
}

router = APIRouter(
    prefix="/v1",
    # This only documents the scheme. The guard has checked the token by now.
    dependencies=[Depends(HTTPBearer(auto_error=False))],
    responses={status: {"model": Fault, "description": why} for status, why in _REFUSALS.items()},
    generate_unique_id_function=lambda route: route.name,
)
for _part in (portfolios, decisions, fills, data, events):
    router.include_router(_part.router)
