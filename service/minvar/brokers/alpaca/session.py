"""Requests to Alpaca: the endpoint, the keys, the rate limit, and replies that went wrong."""

import functools
import os
from collections.abc import Callable, Generator, Mapping
from typing import Any, TypeVar

import httpx
from pydantic import TypeAdapter, ValidationError

from minvar.brokers.base import BrokerConfig, BrokerError
from minvar.brokers.options import read_flag
from minvar.brokers.transport import Connection, read_timeout, secure_url
from minvar.errors import SettingsError

PAPER_URL = "https://paper-api.alpaca.markets"
LIVE_URL = "https://api.alpaca.markets"
# Seconds. Together they outlast the minute over which Alpaca counts requests.
_WAITS = (1, 2, 4, 8, 16, 32)
_KEYS_ADVICE = "Check the keys: those of a paper account and of a live one differ."

T = TypeVar("T")
Sleep = Callable[[float], None]


class NoAnswerError(BrokerError):
    """The request may or may not have arrived."""


class Session:
    def __init__(self, config: BrokerConfig, sleep: Sleep) -> None:
        self.connection = Connection(_endpoint(config.options), read_timeout(config.options))
        self._headers = _key_headers(config.credentials)
        self._sleep = sleep

    def request(self, method: str, path: str, **content: Any) -> httpx.Response:
        attempts = self.attempts(method, path, **content)
        while True:
            try:
                next(attempts)
            except StopIteration as finished:
                response: httpx.Response = finished.value
                return response

    def attempts(
        self, method: str, path: str, **content: Any
    ) -> Generator[tuple[()], None, httpx.Response]:
        """Yield after each wait on the rate limit, so that the caller can decline to go on."""
        response = self._send(method, path, content)
        for wait in _WAITS:
            if response.status_code != httpx.codes.TOO_MANY_REQUESTS:
                break
            asked = response.headers.get("retry-after", "")
            self._sleep(min(int(asked), max(_WAITS)) if asked.isdecimal() else wait)
            yield ()
            response = self._send(method, path, content)
        return response

    def get(self, shape: type[T], path: str, **query: str | int) -> T:
        return parse(shape, self.request("GET", path, params=query))

    def _send(self, method: str, path: str, content: Mapping[str, Any]) -> httpx.Response:
        url = str(self.connection.url).rstrip("/").removesuffix("/v2") + path
        try:
            return self.connection.client.request(method, url, headers=self._headers, **content)
        except httpx.RequestError as error:
            raise NoAnswerError(
                f"Alpaca gave no answer to {method} {path}: "
                f"{self.connection.describe_failure(error)}."
            ) from None


def parse(shape: type[T], response: httpx.Response) -> T:
    if not response.is_success:
        raise failure(response)
    try:
        parsed: T = _adapter(shape).validate_json(response.content)  # type: ignore[arg-type]
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "body"
        raise BrokerError(
            f"Alpaca's reply to {_call(response)} cannot be read ({place}: {fault['msg']}). "
            "Check the base_url option."
        ) from None
    return parsed


def failure(response: httpx.Response) -> BrokerError:
    said = complaint(response).rstrip(".") or response.reason_phrase
    advice = f" {_KEYS_ADVICE}" if response.status_code in (401, 403) else ""
    return BrokerError(
        f"Alpaca answered {_call(response)} with {response.status_code}: {said}.{advice}"
    )


def complaint(response: httpx.Response) -> str:
    """The message of an error in Alpaca's own form. A gateway's page has none."""
    try:
        return " ".join(response.json()["message"].split())[:300]
    except (ValueError, LookupError, TypeError, AttributeError):
        return ""


@functools.cache
def _adapter(shape: type) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def _call(response: httpx.Response) -> str:
    return f"{response.request.method} {response.request.url.path}"


def _endpoint(options: Mapping[str, str]) -> httpx.URL:
    live = read_flag(options, "live")
    if live is not None and "base_url" in options:
        raise SettingsError("Give the alpaca broker either the option 'live' or 'base_url'.")
    url = options.get("base_url", LIVE_URL if live else PAPER_URL)
    return secure_url(url, "The broker option 'base_url'")


def _key_headers(credentials: Mapping[str, str]) -> dict[str, str]:
    """Both halves come from one place, so that those of two accounts are never paired."""
    if credentials:
        keys = [credentials.get(name, "").strip() for name in ("key_id", "secret_key")]
    else:
        keys = [os.environ.get(f"APCA_API_{name}", "").strip() for name in ("KEY_ID", "SECRET_KEY")]
    if not all(key and key.isascii() and key.isprintable() for key in keys):
        raise SettingsError(
            "The alpaca broker needs both key_id and secret_key, in plain ASCII, under "
            "[credentials.alpaca] in minvar.toml, or else APCA_API_KEY_ID and APCA_API_SECRET_KEY."
        )
    return dict(zip(("APCA-API-KEY-ID", "APCA-API-SECRET-KEY"), keys, strict=True))
