"""The dashboard: its pages under one router, and signing in to them."""

from fastapi import APIRouter, Depends, Request, Response

from minvar.web.backend import backend_of, take_turn
from minvar.web.guard import SESSION_LENGTH, cookie_name, holder_of, open_session
from minvar.web.links import SIGN_IN, SIGN_OUT, page_link
from minvar.web.pages import data, decision, operations, overview, portfolio, rulings, uploads
from minvar.web.pages.forms import Form, redirect
from minvar.web.rendering import render

router = APIRouter()
for _part in (overview, portfolio, decision, operations, data, rulings, uploads):
    router.include_router(_part.router, dependencies=[Depends(take_turn)])


@router.get(SIGN_IN)
def sign_in_page() -> Response:
    """Every page shows the form to whoever is not signed in."""
    return redirect("/")


@router.post(SIGN_IN)
def sign_in(request: Request, form: Form) -> Response:
    service, destination = backend_of(request).service, form.get("destination", "/")
    caller = holder_of(request, form.get("token", "").strip().encode())
    if caller is None or caller.token_name is None:
        return render(request, "sign_in.html", 403, destination=destination)
    response = redirect(page_link(destination))
    response.set_cookie(
        cookie_name(request),
        open_session(service.settings, caller.token_name, service.clock()),
        max_age=int(SESSION_LENGTH.total_seconds()),
        httponly=True,
        # The origin tells of HTTPS even when a proxy has ended it.
        secure=request.headers.get("origin", request.url.scheme).startswith("https"),
        # Strict would show the form to someone who follows the link in a notification.
        samesite="lax",
    )
    return response


@router.post(SIGN_OUT)
def sign_out(request: Request) -> Response:
    response = redirect("/")
    response.delete_cookie(cookie_name(request))
    return response
