"""A broker's connection over HTTP, with errors that give away no secret."""

import httpx

from minvar.brokers.base import BrokerError
from minvar.errors import SettingsError
from minvar.network import http_url, is_loopback, is_secure, open_client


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
        try:
            return open_client(
                headers={"user-agent": "minvar"},
                timeout=self._timeout,
                # A proxy would carry plain http off this machine.
                trust_env=not is_loopback(self.url.host),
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


def secure_url(text: str, subject: str) -> httpx.URL:
    """The URL, if orders may be sent to it. Errors never quote it, as it may hold a secret."""
    url = http_url(text.strip())
    if url is None:
        raise SettingsError(f"{subject} is not a URL. Write it as https://host/path.")
    if not is_secure(url):
        raise SettingsError(f"{subject} must use https. Plain http is for loopback only.")
    return url
