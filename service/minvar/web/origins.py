"""Keeping out other web pages that are open in the operator's browser."""

import re

from fastapi import HTTPException, Request

from minvar.settings import Settings
from minvar.web.access import as_address, is_loopback

_AUTHORITY = re.compile(r"(?P<name>\[[0-9a-f:.]+\]|[a-z0-9._-]+)(:[0-9]{1,5})?")


def check_host(request: Request, settings: Settings) -> None:
    """A page whose own name was rebound to this address still sends that name."""
    name = _host_name(request.headers.get("host", ""))
    allowed = {_host_name(host) for host in (settings.host, *settings.allowed_hosts)}
    # An address cannot be rebound, and probes call a container by its address.
    by_address = settings.tokens and as_address(name)
    if not name or not (is_loopback(name) or name in allowed or by_address):
        raise HTTPException(
            403, "This server does not go by that host name. Add it to the allowed_hosts setting."
        )


def check_origin(request: Request) -> None:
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
