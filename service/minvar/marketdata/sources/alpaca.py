"""The `alpaca` source: daily bars, raw and adjusted, corporate actions, and facts about assets."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from decimal import Decimal
from math import inf
from typing import Annotated, Any, TypeVar

import httpx
from pydantic import AwareDatetime, BaseModel, Field, TypeAdapter, ValidationError

from minvar.errors import DataError
from minvar.formats import name_some, printable
from minvar.marketdata.readers import read_market_bytes
from minvar.marketdata.readers.cells import quoted_list
from minvar.marketdata.sources.alpaca_actions import Entries, Listed, read_entries
from minvar.marketdata.sources.polling import Poll, described, last_finished_day
from minvar.marketdata.sources.web import Downloader, RefusalError, connect, web_address
from minvar.marketdata.table import MarketTable
from minvar.network import (
    ALPACA_KEY_VARIABLES,
    alpaca_complaint,
    alpaca_headers,
    alpaca_root,
    is_secure,
)
from minvar.trading.actions import CorporateAction
from minvar.trading.instruments import Instrument

OPTIONS = ("feed", "actions", "assets", "trading_url")

_HOST = "https://data.alpaca.markets"
_LIVE_HOST, _PAPER_HOST = "https://api.alpaca.markets", "https://paper-api.alpaca.markets"
_FIRST_DAY = date(2016, 1, 1)
_SYMBOLS_PER_REQUEST = 200
# Actions are selected by the day they are processed, which for a dividend is when it is paid.
_PROCESSING_LAG = timedelta(days=120)
_Step = Annotated[Decimal, Field(ge=0)]
_Values = dict[tuple[date, str], float]


class _Bar(BaseModel):
    t: AwareDatetime
    """Midnight in New York, which is the same date in UTC."""
    c: float | None = None


class _Asset(BaseModel):
    symbol: str
    fractionable: bool | None = None
    shortable: bool | None = None
    min_trade_increment: _Step | None = None
    price_increment: _Step | None = None


class _Page(BaseModel):
    next_page_token: str | None = None


class _BarPage(_Page):
    bars: dict[str, list[_Bar]] | None


class _ActionPage(_Page):
    corporate_actions: Entries


_P = TypeVar("_P", bound=_Page)


def fetch(poll: Poll) -> MarketTable:
    """Closes up to the last finished trading day, and actions as far as they are announced."""
    wants_actions, wants_assets = poll.says_yes("actions"), poll.says_yes("assets")
    headers, listed = _key_headers(poll), Listed()
    with connect(poll, headers) as downloader:
        feed = _Feed(poll, downloader)
        columns, on_bars = _both_closes(poll, feed)
        if wants_actions:
            listed = read_entries(feed.actions(), poll.symbols, feed.first, columns["close"])
            columns |= _action_columns([a for a in listed.amounts if a.day <= feed.last])
    rows = (
        (*slot, *(column.get(slot) for column in columns.values()))
        for slot in sorted(set().union(*columns.values()))
    )
    table = read_market_bytes(poll.as_csv(["date", "symbol", *columns], rows), poll.label)
    notes = [*table.notes, *on_bars, *listed.notes, *feed.refusals()]
    assets = {}
    try:
        assets = _assets(poll.for_extras(), headers) if wants_assets else {}
    except DataError as error:
        notes.append(
            f"Alpaca's list of assets was not read, so its facts stay as they were: {error}"
        )
    table = replace(
        table,
        reorganisations=listed.reorganisations,
        announced=tuple(action for action in listed.amounts if action.day > feed.last),
        instruments=tuple(_facts(assets.get(s, _Asset(symbol=s))) for s in table.symbols),
        notes=tuple(notes),
    )
    actions = ", corporate actions" if wants_actions else " only"
    return described(poll, table, "Alpaca", f"adjusted and traded closes{actions}")


def _both_closes(poll: Poll, feed: "_Feed") -> tuple[dict[str, _Values], list[str]]:
    """Of the days that have a raw and an adjusted close above 0, and a note on the others."""
    raw, adjusted = feed.closes("raw"), feed.closes("all")
    sound = {slot for slot in raw if 0 < raw[slot] < inf and 0 < adjusted.get(slot, 0) < inf}
    notes = []
    if faulty := sorted({*raw, *adjusted} - sound):
        days = name_some(f"{symbol} {day}" for day, symbol in faulty)
        notes.append(f"Left out the bars that lack a raw or an adjusted close: {days}.")
    if not sound:
        why = " ".join([*feed.refusals(), *notes]) or "Check the symbols, or try later."
        raise DataError(f"{poll.label}: Alpaca sent no bars. {why}")
    columns = {"close": raw, "adjusted_close": adjusted}
    return {name: {slot: closes[slot] for slot in sound} for name, closes in columns.items()}, notes


def _action_columns(actions: Sequence[CorporateAction]) -> dict[str, _Values]:
    return {
        "dividend": {(a.day, a.symbol): float(a.dividend) for a in actions if a.dividend},
        "split": {(a.day, a.symbol): float(a.ratio) for a in actions if a.ratio != 1},
    }


class _Feed:
    def __init__(self, poll: Poll, downloader: Downloader) -> None:
        self._poll, self._downloader = poll, downloader
        self._base = _root(poll, poll.url if poll.settings.url else _HOST)
        self.first, self.last = poll.since or _FIRST_DAY, last_finished_day(poll)
        self._refused: dict[str, str] = {}

    def refusals(self) -> list[str]:
        """A note on the symbols that were left out, with Alpaca's word on the first."""
        if not (symbols := sorted(self._refused)):
            return []
        return [f"Alpaca does not know {quoted_list(symbols)} ({self._refused[symbols[0]]})."]

    def closes(self, adjustment: str) -> _Values:
        query = {
            "timeframe": "1Day",
            "adjustment": adjustment,
            "feed": self._poll.settings.options.get("feed", "sip"),
            "start": str(self.first),
            # A bare date would reach into the last minutes, which need a subscription.
            "end": f"{self.last}T12:00:00Z",
            "limit": "10000",
        }
        return {
            (bar.t.date(), symbol): bar.c or 0.0
            for page in self._pages("/v2/stocks/bars", query, _BarPage)
            for symbol, series in (page.bars or {}).items()
            for bar in series
            if bar.t.date() <= self.last
        }

    def actions(self) -> Iterator[Entries]:
        """Of every type, so that one that cannot be booked is at least reported."""
        query = {
            "start": str(self.first - _PROCESSING_LAG),
            "end": str(self.last + _PROCESSING_LAG),
            "limit": "1000",
        }
        for page in self._pages("/v1/corporate-actions", query, _ActionPage):
            yield page.corporate_actions

    def _pages(self, path: str, query: dict[str, str], model: type[_P]) -> Iterator[_P]:
        symbols, label = self._poll.symbols, self._poll.label
        for start in range(0, len(symbols), _SYMBOLS_PER_REQUEST):
            some, asked, tokens = symbols[start : start + _SYMBOLS_PER_REQUEST], dict(query), set()
            while content := self._get(path, asked, some):
                try:
                    page = model.model_validate_json(content)
                except ValidationError as error:
                    fault = error.errors()[0]["msg"]
                    raise DataError(
                        f"{label}: the reply to {path} is not Alpaca's ({fault}). Check the url."
                    ) from None
                yield page
                if not page.next_page_token:
                    break
                if page.next_page_token in tokens:
                    raise DataError(f"{label}: the pages of {path} go in a circle. Try later.")
                tokens.add(page.next_page_token)
                asked["page_token"] = page.next_page_token

    def _get(self, path: str, query: dict[str, str], symbols: Sequence[str]) -> bytes | None:
        """One invalid symbol fails a request, so it goes again without. None if none is left."""
        while wanted := [symbol for symbol in symbols if symbol not in self._refused]:
            try:
                return self._ask(path, query, wanted)
            except RefusalError as refusal:
                invalid = self._invalid(path, query, wanted, refusal)
                if not invalid:
                    said = printable(alpaca_complaint(refusal.body)).rstrip(".")
                    raise DataError(
                        f"{refusal} Alpaca says: {said}." if said else str(refusal)
                    ) from None
                self._refused |= invalid
        return None

    def _ask(self, path: str, query: dict[str, str], symbols: Sequence[str]) -> bytes:
        url = httpx.URL(self._base + path, params=query | {"symbols": ",".join(symbols)})
        return self._downloader.get(url)

    def _invalid(
        self, path: str, query: dict[str, str], symbols: Sequence[str], refusal: RefusalError
    ) -> dict[str, str]:
        """Those that the refusal names, with its words. If it names none, halving finds them."""
        said = printable(alpaca_complaint(refusal.body)).rstrip(".")
        _, about_symbols, rest = said.upper().partition("SYMBOL")
        if refusal.status not in (400, 404, 422) or not about_symbols:
            return {}
        # It may also echo the whole list, or go on in words that are tickers too.
        named = re.fullmatch(r"""S?(?:\(S\))?[:\s]+["']?([^\s,"']+)["']?""", rest)
        if named and named[1] in symbols:
            return {named[1]: said}
        if len(symbols) == 1:
            return {symbols[0]: said}
        found: dict[str, str] = {}
        for half in (symbols[: len(symbols) // 2], symbols[len(symbols) // 2 :]):
            try:
                self._ask(path, query | {"limit": "1"}, half)
            except RefusalError as again:
                found |= self._invalid(path, query, half, again)
        return found


def _assets(poll: Poll, headers: Mapping[str, str]) -> dict[str, _Asset]:
    """From the trading API. Keys go to Alpaca's own host only if they go to its data host too."""
    url = alpaca_root(poll.url) if poll.settings.url else _HOST
    if url == _HOST:
        url = _PAPER_HOST if headers["APCA-API-KEY-ID"].startswith("PK") else _LIVE_HOST
    base = _root(poll, poll.settings.options.get("trading_url", url))
    query = {"status": "active", "asset_class": "us_equity"}
    with connect(poll, headers) as downloader:
        content = downloader.get(httpx.URL(f"{base}/v2/assets", params=query))
    try:
        entries = TypeAdapter(list[dict[str, Any]]).validate_json(content)
        wanted = (entry for entry in entries if entry.get("symbol") in poll.symbols)
        return {asset.symbol: asset for asset in map(_Asset.model_validate, wanted)}
    except ValidationError as error:
        raise DataError(f"the reply is not Alpaca's ({error.errors()[0]['msg']}).") from None


def _facts(asset: _Asset) -> Instrument:
    # An increment below one share says no more than that fractions are allowed.
    step = asset.min_trade_increment
    return Instrument(
        asset.symbol,
        currency="USD",
        lot=step if step and step > 1 else None,
        tick=asset.price_increment or None,
        fractional=asset.fractionable,
        shortable=asset.shortable,
    )


def _key_headers(poll: Poll) -> dict[str, str]:
    given = {name: key for name in ALPACA_KEY_VARIABLES if (key := poll.credentials.get(name))}
    headers = alpaca_headers(given)
    if not all(headers.values()):
        raise DataError(
            f"{poll.label} has no Alpaca keys. Set key_id and secret_key in [credentials.alpaca], "
            f"or {' and '.join(ALPACA_KEY_VARIABLES.values())}."
        )
    return headers


def _root(poll: Poll, url: str) -> str:
    base = alpaca_root(url)
    if not is_secure(web_address(poll, base)):
        raise poll.needs("an https:// url, as its keys travel with each request")
    return base
