"""Pages from templates, with their filters for numbers and dates, and errors as pages or JSON."""

import re
from collections.abc import Iterable
from datetime import date, datetime
from decimal import Decimal
from http import HTTPStatus
from typing import Any, get_args
from uuid import uuid4

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, JSONResponse
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup, escape
from starlette.exceptions import HTTPException

from minvar import __version__
from minvar.errors import ConflictError, ForbiddenError, MinvarError, NotFoundError, StoreError
from minvar.estimation.calibration import BAND
from minvar.formats import counted, decimal_text, name_some, price_text, printable
from minvar.web import links
from minvar.web.advice import step_for
from minvar.web.links import is_for_programs
from minvar.web.schemas import LONGEST_REASON
from minvar.workflows.concerns import Kind

_TONES = {
    "good": ("ok", "settled", "filled"),
    "busy": ("due", "working", "approved", "submitted", "queued", "cancelling"),
    "warn": (
        *("approval", "proposed", "incomplete", "frozen", "ruling", "not booked"),
        *get_args(Kind),
    ),
    "bad": ("blocked", "overdue", "failed", "refused", "waits"),
}
_LABELS = {
    "ok": "On schedule",
    "approval": "Needs approval",
    "proposed": "Needs approval",
    "frozen": "Partly frozen",
    "ruling": "Needs a ruling",
    "unconfirmed": "Orders unconfirmed",
    "mismatched": "Differs from broker",
    "unvalued": "Value unknown",
    "overdrawn": "Negative cash",
    "uninvested": "Idle cash",
    "portfolio_rebalance_requested": "Rebalance requested",
    "charges_booked": "Fees, interest or tax booked",
    "activities_booked": "Broker's activity booked",
}
_STATUSES = {ForbiddenError: 403, NotFoundError: 404, ConflictError: 409, StoreError: 503}
_FAULTS_NAMED = 10
_LONGEST_MESSAGE = 2_000
_SENTENCE = re.compile(r"(?:`[^`]*`|.)+?(?:\.(?= [A-Z])|$)", re.DOTALL)
_LONGEST_NOTICE, _MOST_COMMANDS = 480, 2


def render(
    request: Request,
    template: str,
    status: int = 200,
    error: Exception | None = None,
    **values: Any,
) -> HTMLResponse:
    """Besides `values`, every template gets `caller`, `now`, `http_status` and `error`.

    `error` is why a form was refused, and sets the status.
    """
    message = ""
    if error:
        status, message = _status_and_message(error)
    page = _templates.get_template(template).render(
        caller=request.state.caller,
        now=request.app.state.backend.service.clock(),
        http_status=HTTPStatus(status),
        error=printable(message[:_LONGEST_MESSAGE]),
        **values,
    )
    # An undecodable byte in a stored file name must not take the page down.
    return HTMLResponse(page.encode(errors="replace"), status)


def explain_faults(app: FastAPI) -> None:
    """Have the application answer every foreseen error with a `refusal`."""
    for kind in (MinvarError, RequestValidationError, HTTPException):
        app.add_exception_handler(kind, refusal)


def refusal(request: Request, error: Exception) -> Response:
    """An error as JSON for a program, and as a page or the sign-in form for a person."""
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
        if isinstance(error.body, bytes):
            return 422, "Send the body as JSON, with the header `Content-Type: application/json`."
        # Without the values: they may be secrets, or have no JSON form.
        faults = error.errors()[:_FAULTS_NAMED]
        return 422, "; ".join(f"{'.'.join(map(str, f['loc']))}: {f['msg']}" for f in faults)
    return next((n for kind, n in _STATUSES.items() if isinstance(error, kind)), 422), str(error)


def _number(value: float | Decimal | None, spec: str = ",.2f") -> str:
    return "–" if value is None or value != value else format(value, spec).replace("-", "−")


def _percent(value: float | None, digits: int = 2, sign: str = "") -> str:
    absurd = value is not None and abs(value) > 1e9
    return _number(value, f"{sign}.3g" if absurd else f"{sign}z,.{digits}%")


def _price(value: Decimal | float | None) -> str:
    if value is None or not abs(float(value)) < 1e15:
        return _number(value, ".3g")
    return price_text(Decimal(str(value))).replace("-", "−")


def _shares(value: Decimal | None) -> str:
    return _number(None if value is None else Decimal(decimal_text(value)), ",f")


def _day(value: date | None) -> str:
    return "–" if value is None else f"{value.day} {value:%b %Y}"


def _moment(value: datetime | str) -> str:
    value = datetime.fromisoformat(value) if isinstance(value, str) else value
    return f"{_day(value)}, {value:%H:%M} UTC"


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def _prose(text: str, portfolio: str | None = None) -> Markup:
    """A message as text. Its commands, in backticks, link to the pages that do the same."""
    parts = text.split("`")
    if len(parts) % 2 == 0:
        return escape(text)
    return Markup().join(_command(p, portfolio) if i % 2 else p for i, p in enumerate(parts))


def _command(text: str, portfolio: str | None) -> Markup:
    code, step = Markup("<code>{}</code>").format(text), step_for(text, portfolio)
    return Markup('<a href="{}">{}</a>').format(step.link, code) if step else code


def _gist(text: str) -> str:
    """Of a message too long to take in at once, the first sentences that name no command."""
    if len(text) <= _LONGEST_NOTICE and text.count("`") <= 2 * _MOST_COMMANDS:
        return text
    gist = ""
    for sentence in _SENTENCE.findall(text):
        if not gist or ("`" not in sentence and len(gist + sentence) <= _LONGEST_NOTICE):
            gist += sentence
    return gist


def _pairs(names: Iterable[str]) -> list[tuple[str, str]]:
    """As the options of a choice."""
    return [(name, name) for name in names]


def _tone(state: str) -> str:
    return next((tone for tone, states in _TONES.items() if state in states), "quiet")


def _label(state: str) -> str:
    return _LABELS.get(state) or _sentence(state.replace("_", " ").replace("-", " "))


_templates = Environment(
    loader=PackageLoader("minvar.web"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_FILTERS = (_number, _percent, _price, _shares, _day, _moment, _sentence, _prose, _tone, _label)
_templates.filters.update({function.__name__.lstrip("_"): function for function in _FILTERS})
_templates.filters.update(counted=counted, name_some=name_some, gist=_gist, pairs=_pairs)
_templates.globals.update(
    links=links, version=__version__, longest_reason=LONGEST_REASON, band_chance=BAND, new_key=uuid4
)
