"""A stand-in for Alpaca's Market Data API, with the list of assets that the source also reads."""

from datetime import date

from tests.desk import make_prices
from tests.loopback import LoopbackServer

_ADJUSTMENTS = ("raw", "split", "dividend", "spin-off", "all")


class AlpacaData(LoopbackServer):
    """Besides `down` and `requests`:

    prices     traded closes, by day and symbol
    adjusted   those for any adjustment but raw, which is the default; None for the same
    actions    the corporate actions by type, past and announced
    invalid    symbols that each fail a whole request
    page_size  the most bars in a page, whatever is asked for
    resets     a Unix time for each of the next requests, which are over the rate limit
    assets     the reply to /v2/assets
    """

    def __init__(self):
        super().__init__()
        self.prices, self.adjusted, self.actions = make_prices(), None, {}
        self.invalid, self.page_size, self.resets = set(), 10_000, []
        self.assets = 200, [{"symbol": "AAA", "fractionable": True, "shortable": False}]

    def answer(self, request):
        if self.resets:
            return 429, {"message": "too many requests."}, {"X-RateLimit-Reset": self.resets.pop(0)}
        if request.path == "/v2/assets":
            return self.assets
        symbols = request.query["symbols"].split(",")
        for symbol in self.invalid.intersection(symbols):
            return 400, {"message": f"invalid symbol: {symbol}"}
        if request.path == "/v1/corporate-actions":
            return 200, {"corporate_actions": self.actions, "next_page_token": None}
        return self._bars(symbols, {"adjustment": "raw", "feed": "sip"} | request.query)

    def first_days(self):
        return {r.query["start"] for r in self.requests if r.path == "/v2/stocks/bars"}

    def _bars(self, symbols, query):
        limit, first = int(query.get("limit", 1000)), int(query.get("page_token", 0))
        known = query["adjustment"] in _ADJUSTMENTS and query["feed"] in ("sip", "iex")
        if not known or query["timeframe"] != "1Day" or limit > 10_000:
            return 400, {"message": "invalid adjustment, feed, timeframe or limit"}
        raw = query["adjustment"] == "raw" or self.adjusted is None
        start, end = (date.fromisoformat(query[edge][:10]) for edge in ("start", "end"))
        prices = (self.prices if raw else self.adjusted).loc[start:end]
        every = [
            (symbol, day, close)
            for symbol in sorted(set(symbols).intersection(prices))
            for day, close in prices[symbol].dropna().items()
        ]
        stop, bars = first + min(limit, self.page_size), {}
        for symbol, day, close in every[first:stop]:
            figures = dict.fromkeys(("o", "h", "l", "c", "vw"), close) | {"v": 100, "n": 1}
            bars.setdefault(symbol, []).append({"t": f"{day}T05:00:00Z"} | figures)
        return 200, {"bars": bars, "next_page_token": str(stop) if stop < len(every) else None}
