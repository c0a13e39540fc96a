"""Who is calling: the holder of a named token, or anyone on this machine if there are none."""

import hmac
from base64 import urlsafe_b64encode
from dataclasses import dataclass
from datetime import datetime, timedelta
from hashlib import sha256
from ipaddress import IPv4Address, IPv6Address, ip_address

from minvar.errors import SettingsError
from minvar.formats import name_some, printable
from minvar.settings import Settings, Token

SESSION_LENGTH = timedelta(hours=12)


@dataclass(frozen=True)
class Caller:
    token_name: str | None
    """None when no token is configured."""
    may_act: bool

    @property
    def actor(self) -> str:
        """As the event log names them."""
        name = self.token_name
        return "local web user" if name is None else f"{printable(name)} (token)"


def check_binding(settings: Settings) -> None:
    """Refuse settings under which strangers could call, or a caller could not be named."""
    if not settings.tokens and not is_loopback(settings.host):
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


def as_address(host: str) -> IPv4Address | IPv6Address | None:
    try:
        address = ip_address(host.strip("[]"))
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address


def is_loopback(host: str) -> bool:
    address = as_address(host)
    return address.is_loopback if address else host.lower() == "localhost"


def holder_of(settings: Settings, secret: bytes) -> Caller | None:
    """Compares digests with every token, so the time tells neither a length nor a position."""
    offered = sha256(secret).digest()
    matches = [
        _caller(name, token)
        for name, token in settings.tokens.items()
        if hmac.compare_digest(offered, sha256(_key(token)).digest())
    ]
    return matches[0] if matches else None


def open_session(settings: Settings, token_name: str, now: datetime) -> str:
    """A cookie's value. The token signs it, so any replica accepts it until the token changes."""
    return _session(token_name, settings.tokens[token_name], str(_seconds(now + SESSION_LENGTH)))


def session_holder(settings: Settings, cookie: str, now: datetime) -> Caller | None:
    ends = cookie.partition(".")[0]
    if not (cookie.isascii() and ends.isdigit() and len(ends) < 13 and int(ends) > _seconds(now)):
        return None
    matches = [
        _caller(name, token)
        for name, token in settings.tokens.items()
        if hmac.compare_digest(cookie, _session(name, token, ends))
    ]
    return matches[0] if matches else None


def _session(name: str, token: Token, ends: str) -> str:
    signature = hmac.digest(_key(token), f"minvar session {ends} {name!a}".encode(), "sha256")
    return f"{ends}.{urlsafe_b64encode(signature).decode().rstrip('=')}"


def _caller(name: str, token: Token) -> Caller:
    return Caller(name, token.role == "operator")


def _key(token: Token) -> bytes:
    return token.secret.get_secret_value().encode(errors="replace")


def _seconds(moment: datetime) -> int:
    return int(moment.timestamp())
