"""The rules that every broker reached over HTTP keeps."""

import functools
import ipaddress
import logging
import ssl
from collections.abc import Mapping

import httpx

from minvar.brokers.base import BrokerError
from minvar.errors import SettingsError

_LONGEST_TIMEOUT = 300


def secure_url(text: str, subject: str) -> httpx.URL:
    """Errors never quote the URL, which may hold a secret."""
    try:
        url = httpx.URL(text.strip())
        valid = bool(url.host) and 0 <= (url.port or 0) < 2**16
    except (httpx.InvalidURL, UnicodeError):
        valid = False
    if not valid or url.scheme not in ("http", "https"):
        raise SettingsError(f"{subject} is not a URL. Write it as https://host/path.")
    if url.scheme == "http" and not _is_loopback(url.host):
        raise SettingsError(f"{subject} must use https. Plain http is for loopback only.")
    return url


def read_timeout(options: Mapping[str, str]) -> float:
    try:
        seconds = float(options.get("timeout", "15"))
    except ValueError:
        seconds = 0
    if not 0 < seconds <= _LONGEST_TIMEOUT:
        raise SettingsError(
            f"The broker option 'timeout' must be seconds, above 0 and at most {_LONGEST_TIMEOUT}."
        )
    return seconds


class Connection:
    """An HTTP client that opens on first use, never follows a redirect and never retries."""

    def __init__(self, url: httpx.URL, timeout: float) -> None:
        self.url = url
        self.host = url.netloc.decode()
        self._timeout = timeout
        self._client: httpx.Client | None = None

    @property
    def client(self) -> httpx.Client:
        if self._client is None:
            self._client = self._open()
        return self._client

    def _open(self) -> httpx.Client:
        # At INFO httpx logs each URL whole, with any secret in it.
        logging.getLogger("httpx").setLevel(logging.WARNING)
        try:
            return httpx.Client(
                headers={"user-agent": "minvar"},
                timeout=self._timeout,
                follow_redirects=False,
                verify=_trusted_certificates(),
                # A proxy would carry plain http off this machine.
                trust_env=not _is_loopback(self.url.host),
            )
        except (OSError, ValueError, ImportError, httpx.InvalidURL) as error:
            raise BrokerError(
                f"No connection to {self.host} can be set up ({type(error).__name__}). "
                "Check the variables SSL_CERT_FILE, HTTPS_PROXY and ALL_PROXY."
            ) from None

    def describe_failure(self, error: httpx.RequestError) -> str:
        """Only the system's own wording is passed on: httpx's may quote a header."""
        if isinstance(error, httpx.TimeoutException):
            return f"{self.host} did not answer within {self._timeout:g} s"
        cause = error if isinstance(error, httpx.NetworkError) else type(error).__name__
        return f"the connection to {self.host} failed ({cause})"

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None


@functools.cache
def _trusted_certificates() -> ssl.SSLContext:
    return httpx.create_ssl_context()


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
