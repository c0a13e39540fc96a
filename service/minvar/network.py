"""What brokers and sources share to reach a server: URL checks, the client, and Alpaca's keys.

Nothing here words an error, as each side has its own kind and its own advice.
"""

import functools
import ipaddress
import json
import logging
import os
import ssl
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import httpx

ALPACA_KEY_VARIABLES = {"key_id": "APCA_API_KEY_ID", "secret_key": "APCA_API_SECRET_KEY"}
"""The environment variable that stands in for each of Alpaca's credentials."""


def http_url(text: str) -> httpx.URL | None:
    """The text as an http:// or https:// URL with a host, or None if it is not one."""
    try:
        url = httpx.URL(text)
        valid = url.scheme in ("http", "https") and url.host and 0 <= (url.port or 0) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        return None
    return url if valid else None


def is_loopback(host: str) -> bool:
    """Judged by its spelling alone: no name is looked up."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def is_secure(url: httpx.URL) -> bool:
    """Whether keys and orders may go there: encrypted, or within this machine."""
    return url.scheme == "https" or is_loopback(url.host)


def fits_header(text: str) -> bool:
    """Plain ASCII on one line. httpx would refuse anything else, and quote it in its error."""
    return text.isascii() and text.isprintable()


def open_client(**settings: Any) -> httpx.Client:
    """An httpx client that logs no URL, follows no redirect and repeats no request."""
    # At INFO httpx logs each URL whole, with any secret in it.
    logging.getLogger("httpx").setLevel(logging.WARNING)
    return httpx.Client(follow_redirects=False, verify=_trusted_certificates(), **settings)


def seconds_to_wait(headers: httpx.Headers, now: datetime) -> float | None:
    """What a reply asks for, in Retry-After or as the Unix time in X-RateLimit-Reset."""
    after, reset = (headers.get(name, "") for name in ("retry-after", "x-ratelimit-reset"))
    if after.isascii() and after.isdigit():
        return int(after[:18])
    if reset.isascii() and reset.isdigit() and (left := int(reset[:18]) - now.timestamp()) > 0:
        # The two clocks need not agree, and such limits count requests by the minute.
        return min(left, 60)
    return None


def alpaca_headers(credentials: Mapping[str, str]) -> dict[str, str]:
    """Alpaca's two keys as headers, with "" for a missing one.

    Both come from the credentials or, if there are none, both from the environment, so that the
    keys of two accounts are never paired.
    """
    headers = {}
    for name, variable in ALPACA_KEY_VARIABLES.items():
        key = credentials.get(name, "") if credentials else os.environ.get(variable, "")
        headers[variable.replace("_", "-")] = key.strip()
    return headers


def alpaca_complaint(body: str) -> str:
    """The message of an error in Alpaca's own form. A gateway's page has none."""
    try:
        return " ".join(json.loads(body)["message"].split())[:300]
    except (ValueError, LookupError, TypeError, AttributeError):
        return ""


def alpaca_root(url: str) -> str:
    """What a path is appended to. Alpaca's dashboard shows the address with /v2 at its end."""
    return url.rstrip("/").removesuffix("/v2")


@functools.cache
def _trusted_certificates() -> ssl.SSLContext:
    return httpx.create_ssl_context()
