"""The `http` source: a file at an address, or one for each symbol. Alpaca downloads with it too."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import replace
from datetime import date
from urllib.parse import quote

import httpx

from minvar.errors import DataError
from minvar.marketdata.readers import read_market_bytes, read_options
from minvar.marketdata.readers.cells import quoted_list
from minvar.marketdata.readers.market import merge_tables
from minvar.marketdata.readers.sheets import check_limit
from minvar.marketdata.sources.polling import Poll, TransientError
from minvar.marketdata.table import MarketTable
from minvar.network import fits_header, http_url, is_loopback, open_client, seconds_to_wait

OPTIONS = ()

_MOST_REDIRECTS = 5
_REFUSAL_BYTES = 4096
_MAY_PASS = (408, 425, 429, 500, 502, 503, 504)


class RefusalError(DataError):
    """An answer that trying again will not change. `body` is its start, which may hold secrets."""

    def __init__(self, message: str, status: int, body: str) -> None:
        super().__init__(message)
        self.status, self.body = status, body


class Downloader:
    """GET requests within a poll's deadline and retries, and the readers' limit on bytes."""

    def __init__(self, poll: Poll, headers: Mapping[str, str]) -> None:
        self._poll, self._headers = poll, headers
        self._clients: dict[bool, httpx.Client] = {}
        self._received = 0

    def get(self, url: httpx.URL) -> bytes:
        return self._poll.retrying(lambda: self._follow(url))

    def close(self) -> None:
        for client in self._clients.values():
            client.close()

    def _client(self, url: httpx.URL) -> httpx.Client:
        """A proxy would carry plain http, with its keys, off this machine."""
        remote = not is_loopback(url.host)
        if remote not in self._clients:
            try:
                self._clients[remote] = open_client(trust_env=remote)
            except (OSError, ValueError, ImportError, httpx.InvalidURL) as error:
                raise DataError(
                    f"{self._poll.label}: no connection can be set up ({type(error).__name__}). "
                    "Check the variables SSL_CERT_FILE, HTTPS_PROXY and ALL_PROXY."
                ) from None
        return self._clients[remote]

    def _follow(self, first: httpx.URL) -> bytes:
        url, label = first, self._poll.label
        for _ in range(_MOST_REDIRECTS + 1):
            # Headers hold keys, which are for the configured server alone.
            headers = self._headers if _origin(url) == _origin(first) else {}
            with self._reply(url, headers) as reply:
                if reply.next_request is None:
                    return self._body(reply)
                if url.scheme == "https" != reply.next_request.url.scheme:
                    raise DataError(f"{label} redirects from HTTPS to plain HTTP. Check its url.")
                url = reply.next_request.url
        raise DataError(f"{label} redirects more than {_MOST_REDIRECTS} times. Check its url.")

    @contextmanager
    def _reply(self, url: httpx.URL, headers: Mapping[str, str]) -> Iterator[httpx.Response]:
        label, timeout = self._poll.label, self._poll.timeout()
        try:
            with self._client(url).stream("GET", url, headers=headers, timeout=timeout) as reply:
                yield reply
        except httpx.TimeoutException:
            raise TransientError(f"{label} sent nothing for {timeout:.3g} seconds") from None
        except httpx.ConnectError as error:
            raise TransientError(f"{label} cannot be reached: {error}") from None
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            raise TransientError(f"{label} sent a broken reply: {type(error).__name__}") from None

    def _body(self, reply: httpx.Response) -> bytes:
        label, status = self._poll.label, reply.status_code
        answer = f"{label} answered {status} {httpx.codes.get_reason_phrase(status)}".strip()
        if status in _MAY_PASS:
            raise TransientError(answer, seconds_to_wait(reply.headers, self._poll.moment()) or 0)
        if status != 200:
            suspect = "credentials and subscription" if status in (401, 403) else "settings"
            message = f"{answer} for {reply.url.host}, with no data. Check its {suspect}."
            start = next(reply.iter_bytes(_REFUSAL_BYTES), b"")
            raise RefusalError(message, status, start.decode(errors="replace"))
        check_limit(label, "bytes", _whole_number(reply.headers.get("Content-Length", "")))
        chunks, size = [], self._received
        for chunk in reply.iter_bytes():
            size += len(chunk)
            check_limit(label, "bytes", size)
            self._poll.seconds_left()
            chunks.append(chunk)
        if size == self._received:
            raise TransientError(f"{label} sent an empty reply")
        self._received = size
        return b"".join(chunks)


def fetch(poll: Poll) -> MarketTable:
    """Fill in the url's {since}, {today} and {symbol}, and read each reply as a file."""
    options = read_options(poll.settings.read)
    template = poll.url.replace("{since}", str(poll.since or date(1970, 1, 1)))
    template = template.replace("{today}", str(poll.now.date()))
    source = f"{poll.label} ({_origin(web_address(poll, template))})"
    headers = {name: value.get_secret_value() for name, value in poll.settings.headers.items()}
    with connect(poll, headers) as downloader:
        if "{symbol}" not in template:
            return read_market_bytes(downloader.get(web_address(poll, template)), source, options)
        tables, refusals = [], {}
        for symbol in poll.symbols:
            url = web_address(poll, template.replace("{symbol}", quote(symbol, safe="")))
            named = replace(options, symbol=symbol)
            try:
                content = downloader.get(url)
                tables.append(read_market_bytes(content, f"{source} for {symbol}", named))
            except DataError as error:
                if symbol not in poll.optional:
                    raise
                refusals[symbol] = error
    if not tables:
        raise next(iter(refusals.values()))
    merged = merge_tables(source, tables)
    notes = [f"No prices came for {quoted_list(list(refusals))}."] if refusals else []
    return replace(merged, notes=(*merged.notes, *notes))


@contextmanager
def connect(poll: Poll, headers: Mapping[str, str]) -> Iterator[Downloader]:
    """A downloader that sends `headers` to the server asked, never to one that it redirects to."""
    if not all(fits_header(text) for pair in headers.items() for text in pair):
        raise poll.needs("its headers and keys in plain ASCII, each on one line")
    stripped = {name: value.strip() for name, value in headers.items()}
    with closing(Downloader(poll, stripped)) as downloader:
        yield downloader


def web_address(poll: Poll, text: str) -> httpx.URL:
    """The text as a URL. The error does not quote it, as it may hold a key."""
    url = http_url(text)
    if url is None:
        raise poll.needs("a url that starts with https:// or http://")
    return url


def _origin(url: httpx.URL) -> str:
    """All that is safe to show: keys turn up in paths as well as in queries."""
    return f"{url.scheme}://{url.netloc.decode()}"


def _whole_number(text: str) -> int:
    return int(text[:18]) if text.isascii() and text.isdigit() else 0
