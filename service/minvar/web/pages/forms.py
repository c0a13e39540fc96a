"""What all forms share: reading their fields, acting once, and telling what came of it."""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from decimal import Decimal, InvalidOperation
from typing import Annotated, Literal, NamedTuple
from urllib.parse import parse_qsl

from fastapi import Depends, Request
from fastapi.responses import RedirectResponse

from minvar.errors import SettingsError
from minvar.formats import printable
from minvar.web.backend import RawBody, Visit, Visiting
from minvar.web.links import with_query
from minvar.web.schemas import LONGEST_REASON
from minvar.workflows.once import answer_to

Fields = Mapping[str, str]

# Keeps the answers to the API's requests off the pages.
_KEYS = "page:"
_UNFINISHED = "It is still at work, or was cut short. This page shows how things stand."


class Receipt(NamedTuple):
    """What a form did. It is stored with the form's key, so any replica can show it."""

    lines: Sequence[str]
    tone: Literal["good", "busy", "warn", "bad"] = "good"


def read_fields(body: RawBody) -> dict[str, str]:
    """Each on one line, and without blanks around it."""
    pairs = parse_qsl(body.decode(errors="replace"))
    # An upload has megabytes, over which `printable` would take seconds.
    return {name: text.strip() if text.isprintable() else printable(text) for name, text in pairs}


Form = Annotated[dict[str, str], Depends(read_fields)]


async def _reason(form: Form) -> str:
    reason = form.get("reason", "")
    if len(reason) > LONGEST_REASON:
        raise SettingsError(f"Keep the reason within {LONGEST_REASON:,} characters.")
    return reason


Reason = Annotated[str, Depends(_reason)]


def number_in(form: Fields, name: str, *, percent: bool = False) -> Decimal | None:
    """None if empty. Commas are refused: 1,000 is one in some countries."""
    if not (text := form.get(name, "")):
        return None
    digits = text.removesuffix("%") if percent else text
    try:
        number = Decimal(digits)
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite() or abs(number.adjusted()) > 20:
        raise SettingsError(f"{text[:40]!r} is not a number. Write it plainly, as in 1200.50.")
    return number if digits == text else number / 100


def day_in(form: Fields, name: str) -> date | None:
    """None if empty."""
    if not (text := form.get(name, "")):
        return None
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise SettingsError(f"{text[:40]!r} is not a date. Write it as YYYY-MM-DD.") from None
    if not 1900 <= day.year <= 2200:
        raise SettingsError(f"{day} is not between 1900 and 2200.")
    return day


def act_once(
    request: Request, visit: Visit, form: Fields, work: Callable[[Visit], Receipt], then: str
) -> RedirectResponse:
    """Do the work unless this form has been sent before, and lead to a page with its receipt."""
    if not (key := form.get("key", "")):
        raise SettingsError("The form came without its key. Reload the page, and send it again.")
    content = ascii([request.scope["path"], sorted(form.items())]).encode()
    done = visit.once(_KEYS + key, content, work)
    return redirect(with_query(then, done=key, repeat="yes" if done.repeat else None))


def _receipt(visit: Visiting, done: str = "", repeat: str = "") -> Receipt | None:
    if not (done and (found := answer_to(visit.service, _KEYS + printable(done)))):
        return None
    kept = isinstance(found.answer, list)
    first = Receipt(*found.answer) if kept else Receipt([_UNFINISHED], "busy")
    again = ["The form was sent more than once, and carried out once."] if repeat else []
    return Receipt([*first.lines, *again], first.tone)


Received = Annotated[Receipt | None, Depends(_receipt)]


def redirect(link: str) -> RedirectResponse:
    """After a form, so that reloading the page does not send it again."""
    return RedirectResponse(link, 303)
