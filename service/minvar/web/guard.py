"""What every request passes before any route sees it or its body is read."""

from fastapi import HTTPException, Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from minvar.web.access import Caller, as_address, holder_of, session_holder
from minvar.web.faults import refusal
from minvar.web.links import SIGN_IN, SIGN_OUT, is_for_programs, routable_path
from minvar.web.origins import check_host, check_origin
from minvar.workflows.service import Service

MIB = 2**20
BODY_LIMITS = {"/v1/data/file": 64 * MIB, "/v1/": 8 * MIB, "/": MIB // 16}
"""By the first prefix of the path that matches."""

_OPEN = ("/healthz", "/readyz", SIGN_IN, SIGN_OUT)
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; "
        "connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    ),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    # With no-referrer, browsers would send our own forms with the origin "null".
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


class Guard:
    """Closed by default: a new route needs a token, and an operator's unless it only reads."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service = app, service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http":
            await self._serve(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            await self._app(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        scope = {**scope, "path": routable_path(scope), "state": {"caller": None}}
        request, send = Request(scope), _with_headers(send, scope["path"])
        try:
            self._admit(request)
            receive = _limited(request, receive)
        except HTTPException as error:
            await refusal(request, error)(scope, receive, send)
        else:
            await self._app(scope, receive, send)

    def _admit(self, request: Request) -> None:
        check_host(request, self._service.settings)
        check_origin(request)
        caller = request.state.caller = self._identify(request)
        path = request.scope["path"]
        if path in _OPEN or path.startswith("/static/"):
            return
        if caller is None and not self._service.settings.tokens:
            raise HTTPException(
                403, "Without a token in its settings, minvar is for loopback only."
            )
        if caller is None:
            advice = "Send a valid token in the header `Authorization: Bearer SECRET`."
            raise HTTPException(401, advice, {"WWW-Authenticate": "Bearer"})
        if request.method not in ("GET", "HEAD") and not caller.may_act:
            raise HTTPException(403, "This token is read-only. Use an operator's token.")

    def _identify(self, request: Request) -> Caller | None:
        settings = self._service.settings
        if not settings.tokens:
            peer = as_address(request.client.host) if request.client else None
            return Caller(None, may_act=True) if peer is None or peer.is_loopback else None
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return holder_of(settings, secret.strip().encode("latin-1"))
        if is_for_programs(request) and request.method != "GET":
            return None
        cookie = request.cookies.get(cookie_name(request), "")
        return session_holder(settings, cookie, self._service.clock())


def cookie_name(request: Request) -> str:
    """Browsers share cookies among a host's ports, and two servers must not overwrite theirs."""
    port = request.headers["host"].rpartition(":")[2]
    return f"minvar_{port}" if port.isdigit() else "minvar"


def _limited(request: Request, receive: Receive) -> Receive:
    """Counts what arrives, since a chunked body declares no length."""
    path = request.scope["path"]
    limit = next((n for prefix, n in BODY_LIMITS.items() if path.startswith(prefix)), 0)
    too_large = HTTPException(413, f"The body is over {limit:,} bytes. Send it in parts.")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and float(declared) > limit:
        raise too_large
    received = 0

    async def counting() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        if received > limit:
            raise too_large
        return message

    return counting


def _with_headers(send: Send, path: str) -> Send:
    caching = "no-cache" if path.startswith("/static/") else "no-store"

    async def sending(message: Message) -> None:
        if message["type"] == "http.response.start":
            MutableHeaders(scope=message).update(_HEADERS | {"Cache-Control": caching})
        await send(message)

    return sending
