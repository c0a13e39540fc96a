"""A file at an HTTP(S) address, or one for each symbol."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from datetime import date
from urllib.parse import quote

import httpx

from minvar.errors import DataError
from minvar.marketdata.readers import read_market_bytes, read_options
from minvar.marketdata.readers.market import merge_tables
from minvar.marketdata.readers.sheets import check_limit
from minvar.marketdata.sources.polling import Job, TransientError
from minvar.marketdata.table import MarketTable

_MOST_REDIRECTS = 5
_MAY_PASS = (408, 425, 429, 500, 502, 503, 504)


class Transport:
    def __init__(self, job: Job, client: httpx.Client, headers: Mapping[str, str]) -> None:
        self._job, self._client, self._headers = job, client, headers
        self._received = 0

    def get(self, url: httpx.URL) -> bytes:
        return self._job.retrying(lambda: self._follow(url))

    def _follow(self, first: httpx.URL) -> bytes:
        url, label = first, self._job.label
        for _ in range(_MOST_REDIRECTS + 1):
            # Headers hold keys, which are for the configured server alone.
            headers = self._headers if origin(url) == origin(first) else {}
            with self._reply(url, headers) as reply:
                if reply.next_request is None:
                    return self._body(reply)
                if url.scheme == "https" != reply.next_request.url.scheme:
                    raise DataError(f"{label} redirects from HTTPS to plain HTTP. Check its url.")
                url = reply.next_request.url
        raise DataError(f"{label} redirects more than {_MOST_REDIRECTS} times. Check its url.")

    @contextmanager
    def _reply(self, url: httpx.URL, headers: Mapping[str, str]) -> Iterator[httpx.Response]:
        label, timeout = self._job.label, self._job.timeout()
        try:
            with self._client.stream("GET", url, headers=headers, timeout=timeout) as reply:
                yield reply
        except httpx.TimeoutException:
            raise TransientError(f"{label} sent nothing for {timeout:.3g} seconds") from None
        except httpx.ConnectError as error:
            raise TransientError(f"{label} cannot be reached: {error}") from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise TransientError(f"{label} sent a broken reply: {type(error).__name__}") from None

    def _body(self, reply: httpx.Response) -> bytes:
        label, status = self._job.label, reply.status_code
        answer = f"{label} answered {status} {httpx.codes.get_reason_phrase(status)}".strip()
        if status in _MAY_PASS:
            raise TransientError(answer, _whole_number(reply.headers.get("Retry-After", "")))
        if status != 200:
            suspect = "credentials and subscription" if status in (401, 403) else "settings"
            raise DataError(f"{answer} for {reply.url.host}, with no data. Check its {suspect}.")
        check_limit(label, "bytes", _whole_number(reply.headers.get("Content-Length", "")))
        chunks, size = [], self._received
        for chunk in reply.iter_bytes():
            size += len(chunk)
            check_limit(label, "bytes", size)
            self._job.seconds_left()
            chunks.append(chunk)
        if size == self._received:
            raise TransientError(f"{label} sent an empty reply")
        self._received = size
        return b"".join(chunks)


@contextmanager
def connect(job: Job, headers: Mapping[str, str]) -> Iterator[Transport]:
    if not all(text.isascii() and text.isprintable() for pair in headers.items() for text in pair):
        raise job.needs("its headers and keys in plain ASCII, each on one line")
    # At level INFO httpx logs each address, keys included.
    logging.getLogger("httpx").setLevel(logging.WARNING)
    with httpx.Client() as client:
        yield Transport(job, client, {name: value.strip() for name, value in headers.items()})


def web_address(job: Job, text: str) -> httpx.URL:
    try:
        url = httpx.URL(text)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise job.needs("a url that starts with https:// or http://")
    return url


def origin(url: httpx.URL) -> str:
    """All that is safe to show: keys turn up in paths as well as in queries."""
    return f"{url.scheme}://{url.netloc.decode()}"


def _whole_number(text: str) -> int:
    return int(text[:18]) if text.isascii() and text.isdigit() else 0


OPTIONS = ()


def fetch(job: Job) -> MarketTable:
    options = read_options(job.settings.read)
    template = job.url.replace("{since}", str(job.since or date(1970, 1, 1)))
    template = template.replace("{today}", str(job.now.date()))
    source = f"{job.label} ({origin(web_address(job, template))})"
    headers = {name: value.get_secret_value() for name, value in job.settings.headers.items()}
    with connect(job, headers) as transport:
        if "{symbol}" not in template:
            return read_market_bytes(transport.get(web_address(job, template)), source, options)
        tables = []
        for symbol in job.symbols:
            url = web_address(job, template.replace("{symbol}", quote(symbol, safe="")))
            named = replace(options, symbol=symbol)
            tables.append(read_market_bytes(transport.get(url), f"{source} for {symbol}", named))
    return merge_tables(source, tables)
