"""What all forms share."""

from typing import Annotated
from urllib.parse import parse_qsl

from fastapi import Depends
from fastapi.responses import RedirectResponse

from minvar.errors import SettingsError
from minvar.web.backend import RawBody
from minvar.web.schemas import LONGEST_REASON


async def _fields(body: RawBody) -> dict[str, str]:
    return dict(parse_qsl(body.decode(errors="replace")))


Form = Annotated[dict[str, str], Depends(_fields)]


async def _reason(form: Form) -> str:
    reason = form.get("reason", "")
    if len(reason) > LONGEST_REASON:
        raise SettingsError(f"Keep the reason within {LONGEST_REASON:,} characters.")
    return reason


Reason = Annotated[str, Depends(_reason)]


def redirect(link: str) -> RedirectResponse:
    """After a form, so that reloading the page does not send it again."""
    return RedirectResponse(link, 303)
