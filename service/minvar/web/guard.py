"""Who may call: the checks that each request passes before a route sees it or its body is read.

They cover its host and origin, its token or session cookie, and its size.
"""

import hmac
import re
from base64 import urlsafe_b64encode
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from hashlib import sha256
from ipaddress import IPv4Address, IPv6Address, ip_address

from fastapi import HTTPException, Request
from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from minvar.errors import SettingsError
from minvar.formats import name_some, printable
from minvar.settings import Settings, Token
from minvar.web.backend import backend_of
from minvar.web.links import SIGN_IN, SIGN_OUT, UPLOADS, is_for_programs, routable_path
from minvar.web.rendering import refusal
from minvar.web.throttle import Throttle
from minvar.workflows.service import Service

SESSION_LENGTH = timedelta(hours=12)

_MIB = 2**20
BODY_LIMITS = {"/v1/data/file": 64 * _MIB, "/v1/": 8 * _MIB, UPLOADS: 22 * _MIB, "/": _MIB // 16}
"""By the first prefix of the path that matches."""

_OPEN = ("/healthz", "/readyz", SIGN_IN, SIGN_OUT)
_AUTHORITY = re.compile(r"(?P<name>\[[0-9a-f:.]+\]|[a-z0-9._-]+)(:[0-9]{1,5})?")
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


@dataclass(frozen=True)
class Caller:
    """Who made a request. `may_act` is false for a read-only token."""

    token_name: str | None
    """None when no token is configured."""
    may_act: bool
    ends: datetime | None = None
    """Of a session, so that no stream outlives it."""

    @property
    def actor(self) -> str:
        """As the event log names them."""
        name = self.token_name
        return "local web user" if name is None else f"{printable(name)} (token)"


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
        _check_host(request, self._service.settings)
        _check_origin(request)
        path = request.scope["path"]
        if path in _OPEN or path.startswith("/static/"):
            # These tell a known caller more, so a throttled one must count as unknown.
            with suppress(HTTPException):
                request.state.caller = self._identify(request)
            return
        caller = request.state.caller = self._identify(request)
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
            peer = _peer(request)
            return Caller(None, may_act=True) if peer is None or peer.is_loopback else None
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return holder_of(request, secret.strip().encode("latin-1"))
        if is_for_programs(request) and request.method != "GET":
            return None
        return _session_holder(request, settings, self._service.clock())


def check_binding(settings: Settings) -> None:
    """Refuse settings under which strangers could call, or a caller could not be named."""
    if not settings.tokens and not _is_loopback(settings.host):
        raise SettingsError(
            f"Listening on {settings.host or 'every address'} would let other machines approve "
            "trades. Listen on 127.0.0.1, or add a token: set MINVAR_TOKENS__NAME__SECRET to 16 "
            "or more random characters and MINVAR_TOKENS__NAME__ROLE to operator or read-only."
        )
    secrets = [token.secret for token in settings.tokens.values()]
    if twins := [name for name, t in settings.tokens.items() if secrets.count(t.secret) > 1]:
        raise SettingsError(
            f"The tokens {name_some(twins)} share a secret, so the event log could not tell "
            "them apart. Give each its own."
        )


def holder_of(request: Request, secret: bytes) -> Caller | None:
    """Compares digests with every token, so the time tells neither a length nor a position.

    Raises a 429 if too many wrong secrets have come from the request's address.
    """
    settings, offered = backend_of(request).service.settings, sha256(secret).digest()
    matches = [
        _caller(name, token)
        for name, token in settings.tokens.items()
        if hmac.compare_digest(offered, sha256(_key(token)).digest())
    ]
    return _throttled(request, secret, matches)


def open_session(settings: Settings, token_name: str, now: datetime) -> str:
    """A cookie's value. The token signs it, so any replica accepts it until the token changes."""
    return _session(token_name, settings.tokens[token_name], str(_seconds(now + SESSION_LENGTH)))


def cookie_name(request: Request) -> str:
    """Browsers share cookies among a host's ports, and two servers must not overwrite theirs."""
    port = request.headers["host"].rpartition(":")[2]
    return f"minvar_{port}" if port.isdigit() else "minvar"


def _check_host(request: Request, settings: Settings) -> None:
    """A page whose own name was rebound to this address still sends that name."""
    name = _host_name(request.headers.get("host", ""))
    allowed = {_host_name(host) for host in (settings.host, *settings.allowed_hosts)}
    # An address cannot be rebound, and probes call a container by its address.
    by_address = settings.tokens and _as_address(name)
    if not name or not (_is_loopback(name) or name in allowed or by_address):
        raise HTTPException(
            403, "This server does not go by that host name. Add it to the allowed_hosts setting."
        )


def _check_origin(request: Request) -> None:
    """Another page, even on another port of this host, may link here and do nothing else."""
    headers = request.headers
    origin = headers.get("origin")
    ours = [f"{scheme}://{headers.get('host', '').lower()}" for scheme in ("http", "https")]
    followed_link = request.method == "GET" and headers.get("sec-fetch-dest") == "document"
    foreign = headers.get("sec-fetch-site", "none") not in ("same-origin", "none")
    if (foreign and not followed_link) or (origin is not None and origin.lower() not in ours):
        raise HTTPException(403, "Requests from other web pages are refused.")


def _host_name(authority: str) -> str:
    found = _AUTHORITY.fullmatch(authority.lower())
    return found["name"] if found else ""


def _as_address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(host.strip("[]"))
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def _is_loopback(host: str) -> bool:
    address = _as_address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def _peer(request: Request) -> IPv4Address | IPv6Address | None:
    return _as_address(request.client.host) if request.client else None


def _throttled(request: Request, secret: bytes, matches: list[Caller]) -> Caller | None:
    caller = matches[0] if matches else None
    throttle: Throttle = request.app.state.throttle
    if wait := throttle.seconds_to_wait(
        _peer(request), secret, caller.token_name if caller else None
    ):
        advice = f"Too many wrong tokens have come from this address. Try again in {wait} s."
        raise HTTPException(429, advice, {"Retry-After": str(wait)})
    return caller


def _session_holder(request: Request, settings: Settings, now: datetime) -> Caller | None:
    """A cookie can be made from a guess at a token, so a wrong one is throttled too."""
    cookie = request.cookies.get(cookie_name(request), "")
    ends = cookie.partition(".")[0]
    if not (cookie.isascii() and ends.isdigit() and len(ends) < 13 and int(ends) > _seconds(now)):
        return None
    left = timedelta(seconds=int(ends) - _seconds(now))
    matches = [
        replace(_caller(name, token), ends=now + min(left, SESSION_LENGTH))
        for name, token in settings.tokens.items()
        if hmac.compare_digest(cookie, _session(name, token, ends))
    ]
    return _throttled(request, cookie.encode(), matches)


def _session(name: str, token: Token, ends: str) -> str:
    signature = hmac.digest(_key(token), f"minvar session {ends} {name!a}".encode(), "sha256")
    return f"{ends}.{urlsafe_b64encode(signature).decode().rstrip('=')}"


def _caller(name: str, token: Token) -> Caller:
    return Caller(name, token.role == "operator")


def _key(token: Token) -> bytes:
    return token.secret.get_secret_value().encode(errors="replace")


def _seconds(moment: datetime) -> int:
    return int(moment.timestamp())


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
