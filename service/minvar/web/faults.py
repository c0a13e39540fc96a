"""Errors as responses: JSON for programs, a page for people."""

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from minvar.errors import ConflictError, MinvarError, NotFoundError, StoreError
from minvar.formats import printable
from minvar.web.links import is_for_programs
from minvar.web.pages.rendering import render

_STATUSES = {NotFoundError: 404, ConflictError: 409, StoreError: 503}
_FAULTS_NAMED = 10
_LONGEST_MESSAGE = 2_000


def explain_faults(app: FastAPI) -> None:
    for kind in (MinvarError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, refusal)


def refusal(request: Request, error: Exception) -> Response:
    status, message = _status_and_message(error)
    message = printable(message[:_LONGEST_MESSAGE])
    headers = error.headers if isinstance(error, HTTPException) else None
    if is_for_programs(request):
        return JSONResponse({"detail": message}, status, headers)
    if status == 401:
        # A form sent after the session ended is not repeated: signing in leads back to its page.
        path = request.scope["path"]
        page = path if request.method == "GET" else path.rpartition("/")[0]
        response = render(request, "sign_in.html", status, destination=page)
    else:
        response = render(request, "refusal.html", status, message=message)
    response.headers.update(headers or {})
    return response


def _status_and_message(error: Exception) -> tuple[int, str]:
    if isinstance(error, HTTPException):
        return error.status_code, error.detail
    if isinstance(error, RequestValidationError):
        # Without the values: they may be secrets, or have no JSON form.
        faults = error.errors()[:_FAULTS_NAMED]
        return 422, "; ".join(f"{'.'.join(map(str, f['loc']))}: {f['msg']}" for f in faults)
    return next((n for kind, n in _STATUSES.items() if isinstance(error, kind)), 422), str(error)
