"""Requests to Alpaca's Trading API: the keys, the rate limit, and reading its replies."""

import functools
from collections.abc import Callable, Generator, Mapping
from datetime import UTC, datetime
from typing import Any, TypeVar
from zoneinfo import ZoneInfo

import httpx
from pydantic import BaseModel, TypeAdapter, ValidationError

from minvar.brokers.base import BrokerConfig, BrokerError
from minvar.brokers.options import read_flag, read_timeout
from minvar.brokers.transport import Connection, secure_url
from minvar.errors import SettingsError
from minvar.network import (
    alpaca_complaint,
    alpaca_headers,
    alpaca_root,
    fits_header,
    seconds_to_wait,
)

NEW_YORK = ZoneInfo("America/New_York")
Sleep = Callable[[float], None]

_PAPER_URL = "https://paper-api.alpaca.markets"
_LIVE_URL = "https://api.alpaca.markets"
# Seconds. Together they outlast the minute over which Alpaca counts requests.
_WAITS = (1, 2, 4, 8, 16, 32)
_ACTIVITIES_PER_PAGE = 100
_KEYS_ADVICE = "Check the keys: those of a paper account and of a live one differ."


class Listed(BaseModel):
    """An entry of the account's activities."""

    id: str


class NoAnswerError(BrokerError):
    """The request may or may not have arrived."""


_T = TypeVar("_T")
_L = TypeVar("_L", bound=Listed)


class Session:
    """Requests that carry the account's keys, and wait out the rate limit."""

    def __init__(self, config: BrokerConfig, sleep: Sleep) -> None:
        self.connection = Connection(_endpoint(config.options), read_timeout(config.options))
        self._headers = _key_headers(config.credentials)
        self.key_id = self._headers["APCA-API-KEY-ID"]
        self._sleep, self._clock = sleep, config.clock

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
            asked = seconds_to_wait(response.headers, self._clock())
            self._sleep(wait if asked is None else min(asked, max(_WAITS)))
            yield ()
            response = self._send(method, path, content)
        return response

    def get(self, shape: type[_T], path: str, **query: str | int) -> _T:
        return parse(shape, self.request("GET", path, params=query))

    def activities(self, page: type[list[_L]], path: str, **query: str) -> list[_L]:
        """From all pages, oldest first."""
        found: dict[str, _L] = {}
        while True:
            entries = self.get(page, path, **query, direction="asc", page_size=_ACTIVITIES_PER_PAGE)
            if all(entry.id in found for entry in entries):
                return list(found.values())
            found |= {entry.id: entry for entry in entries}
            query["page_token"] = entries[-1].id

    def _send(self, method: str, path: str, content: Mapping[str, Any]) -> httpx.Response:
        url = alpaca_root(str(self.connection.url)) + path
        try:
            return self.connection.client.request(method, url, headers=self._headers, **content)
        except httpx.RequestError as error:
            raise NoAnswerError(
                f"Alpaca gave no answer to {method} {path}: "
                f"{self.connection.describe_failure(error)}."
            ) from None


def timestamp(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def _endpoint(options: Mapping[str, str]) -> httpx.URL:
    live = read_flag(options, "live")
    if live is not None and "base_url" in options:
        raise SettingsError("Give the alpaca broker either the option 'live' or 'base_url'.")
    url = options.get("base_url", _LIVE_URL if live else _PAPER_URL)
    return secure_url(url, "The broker option 'base_url'")


def _key_headers(credentials: Mapping[str, str]) -> dict[str, str]:
    headers = alpaca_headers(credentials)
    if not all(key and fits_header(key) for key in headers.values()):
        raise SettingsError(
            "The alpaca broker needs both key_id and secret_key, in plain ASCII, under "
            "[credentials.alpaca] in minvar.toml, or else APCA_API_KEY_ID and APCA_API_SECRET_KEY."
        )
    return headers


def parse(shape: type[_T], response: httpx.Response) -> _T:
    if not response.is_success:
        raise failure(response)
    try:
        parsed: _T = _adapter(shape).validate_json(response.content)  # type: ignore[arg-type]
    except ValidationError as error:
        fault = error.errors()[0]
        place = ".".join(map(str, fault["loc"])) or "body"
        raise BrokerError(
            f"Alpaca's reply to {_call(response)} cannot be read ({place}: {fault['msg']}). "
            "Check the base_url option."
        ) from None
    return parsed


@functools.cache
def _adapter(shape: type) -> TypeAdapter[Any]:
    return TypeAdapter(shape)


def failure(response: httpx.Response) -> BrokerError:
    said = alpaca_complaint(response.text).rstrip(".") or response.reason_phrase
    advice = f" {_KEYS_ADVICE}" if response.status_code in (401, 403) else ""
    return BrokerError(
        f"Alpaca answered {_call(response)} with {response.status_code}: {said}.{advice}"
    )


def _call(response: httpx.Response) -> str:
    return f"{response.request.method} {response.request.url.path}"
