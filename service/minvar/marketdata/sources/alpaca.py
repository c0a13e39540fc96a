"""The `alpaca` source: daily bars, raw and adjusted, and the list of splits and cash dividends."""

from collections.abc import Iterator
from datetime import date, timedelta
from decimal import Decimal
from typing import Annotated, TypeVar

import httpx
from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from minvar.errors import DataError
from minvar.marketdata.readers import read_market_bytes
from minvar.marketdata.sources.polling import Poll, described, last_finished_day
from minvar.marketdata.sources.web import Downloader, connect, web_address
from minvar.marketdata.table import MarketTable
from minvar.network import ALPACA_KEY_VARIABLES, alpaca_headers, alpaca_root, is_secure

OPTIONS = ("feed", "actions")

_HOST = "https://data.alpaca.markets"
_FIRST_DAY = date(2016, 1, 1)
_SYMBOLS_PER_REQUEST = 200
# Actions are selected by the day they are processed, which for a dividend is when it is paid.
_PROCESSING_LAG = timedelta(days=120)
_Rate = Annotated[Decimal, Field(gt=0)]
_Values = dict[tuple[date, str], Decimal | float]


class _Bar(BaseModel):
    t: AwareDatetime
    """Midnight in New York, which is the same date in UTC."""
    c: float = Field(allow_inf_nan=False)


class _Action(BaseModel):
    symbol: str
    ex_date: date


class _Split(_Action):
    new_rate: _Rate
    old_rate: _Rate


class _Dividend(_Action):
    rate: Decimal


class _Actions(BaseModel):
    forward_splits: list[_Split] = []
    reverse_splits: list[_Split] = []
    cash_dividends: list[_Dividend] = []


class _Page(BaseModel):
    next_page_token: str | None = None


class _BarPage(_Page):
    bars: dict[str, list[_Bar]] | None


class _ActionPage(_Page):
    corporate_actions: _Actions


_P = TypeVar("_P", bound=_Page)


def fetch(poll: Poll) -> MarketTable:
    """Closes and actions up to the last finished trading day."""
    wants_actions = poll.settings.options.get("actions", "yes")
    if wants_actions not in ("yes", "no"):
        raise poll.needs("yes or no for options.actions")
    with connect(poll, _key_headers(poll)) as downloader:
        feed = _Feed(poll, downloader)
        columns = {"close": feed.closes("raw"), "adjusted_close": feed.closes("all")}
        if not columns["close"] or columns["close"].keys() != columns["adjusted_close"].keys():
            fault = "raw and adjusted bars of different days" if columns["close"] else "no bars"
            raise DataError(f"{poll.label}: Alpaca sent {fault}. Check the symbols, or try later.")
        if wants_actions == "yes":
            columns["dividend"], columns["split"] = feed.actions()
    rows = (
        (*slot, *(column.get(slot) for column in columns.values()))
        for slot in sorted(set().union(*columns.values()))
    )
    table = read_market_bytes(poll.as_csv(["date", "symbol", *columns], rows), poll.label)
    actions = ", dividends, splits" if wants_actions == "yes" else " only"
    return described(poll, table, "Alpaca", f"adjusted and traded closes{actions}")


class _Feed:
    def __init__(self, poll: Poll, downloader: Downloader) -> None:
        self._poll, self._downloader, self._base = poll, downloader, _base_url(poll)
        self._first, self._last = poll.since or _FIRST_DAY, last_finished_day(poll)

    def closes(self, adjustment: str) -> _Values:
        query = {
            "timeframe": "1Day",
            "adjustment": adjustment,
            "feed": self._poll.settings.options.get("feed", "sip"),
            "start": str(self._first),
            # A bare date would reach into the last minutes, which need a subscription.
            "end": f"{self._last}T12:00:00Z",
            "limit": "10000",
        }
        return {
            (bar.t.date(), symbol): bar.c
            for page in self._pages("/v2/stocks/bars", query, _BarPage)
            for symbol, series in (page.bars or {}).items()
            for bar in series
            if bar.t.date() <= self._last
        }

    def actions(self) -> tuple[_Values, _Values]:
        query = {
            "types": "forward_split,reverse_split,cash_dividend",
            "start": str(self._first - _PROCESSING_LAG),
            "end": str(self._last + _PROCESSING_LAG),
            "limit": "1000",
        }
        dividends: dict[tuple[date, str], Decimal] = {}
        splits: _Values = {}
        for page in self._pages("/v1/corporate-actions", query, _ActionPage):
            found = page.corporate_actions
            for paid in filter(self._is_wanted, found.cash_dividends):
                slot = paid.ex_date, paid.symbol  # A special dividend may share a regular one's.
                dividends[slot] = dividends.get(slot, Decimal(0)) + paid.rate
            for split in filter(self._is_wanted, found.forward_splits + found.reverse_splits):
                splits[split.ex_date, split.symbol] = split.new_rate / split.old_rate
        return {**dividends}, splits

    def _is_wanted(self, action: _Action) -> bool:
        return self._first <= action.ex_date <= self._last and action.symbol in self._poll.symbols

    def _pages(self, path: str, query: dict[str, str], model: type[_P]) -> Iterator[_P]:
        symbols, label = self._poll.symbols, self._poll.label
        for start in range(0, len(symbols), _SYMBOLS_PER_REQUEST):
            asked = query | {"symbols": ",".join(symbols[start : start + _SYMBOLS_PER_REQUEST])}
            tokens = set()
            while True:
                content = self._downloader.get(httpx.URL(self._base + path, params=asked))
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


def _key_headers(poll: Poll) -> dict[str, str]:
    given = {name: key for name in ALPACA_KEY_VARIABLES if (key := poll.credentials.get(name))}
    headers = alpaca_headers(given)
    if not all(headers.values()):
        raise DataError(
            f"{poll.label} has no Alpaca keys. Set key_id and secret_key in [credentials.alpaca], "
            f"or {' and '.join(ALPACA_KEY_VARIABLES.values())}."
        )
    return headers


def _base_url(poll: Poll) -> str:
    base = alpaca_root(poll.url if poll.settings.url else _HOST)
    if not is_secure(web_address(poll, base)):
        raise poll.needs("an https:// url, as its keys travel with each request")
    return base
