"""A stand-in for Alpaca's Trading API that follows its documentation and fails on request.

with AlpacaServer(cash=10_000, clock=clock) as alpaca:
    broker = AlpacaBroker(BrokerConfig(alpaca.options, alpaca.credentials, outbox, clock))
"""

import json
import uuid
from collections import Counter
from datetime import UTC, datetime, time
from decimal import Decimal

from minvar.clock import system_clock
from tests.brokers.alpaca_books import FINAL, NEW_YORK, Books
from tests.loopback import LoopbackServer

_CUT_OFFS = {"opg": time(9, 28), "cls": time(15, 50)}
_QUEUE_OPENS = time(19)


class AlpacaServer(LoopbackServer, Books):
    """Besides `down`, `requests` and all that Books has (`accepted`, `prices`, `fill`, ...):

    fill_share    the part of each new order that fills at once: 1, 0 for none, or between
    fail_before   replies (a status, HANG or DROP) for the next POSTs, which are not accepted
    fail_after    the same, for POSTs that are accepted first
    fail_reads    the same, for the next GETs and DELETEs
    on_accept     called with each new order before the reply: the place to kill a client
    refuse        reasons by symbol, given with 403
    check_cash    refuse a buy that costs more than the buying power
    shorting      the account may sell short, given 2,000 of equity
    blocked       the account may not trade
    unique_ids    False takes a repeated client id as a new order, so `accepted` shows resends
    cancel_to     the status after a DELETE
    page_size     the most entries in a page, whatever is asked for
    lag           how many of the newest executions are not listed yet
    retry_after   the header sent with 429; None leaves it out
    rate_limit    requests in each minute of the clock (200 at Alpaca), or None for any number
    """

    def __init__(self, cash=1_000_000, clock=system_clock):
        LoopbackServer.__init__(self)
        Books.__init__(self, cash, clock)
        self.credentials = {"key_id": "stand-in-key", "secret_key": "stand-in-secret"}
        self.fill_share = 1
        self.fail_before, self.fail_after, self.fail_reads = [], [], []
        self.on_accept = lambda order: None
        self.refuse = {}
        self.check_cash = self.blocked = False
        self.unique_ids = self.shorting = True
        self.cancel_to = "canceled"
        self.page_size = 500
        self.lag = 0
        self.retry_after = 0
        self.rate_limit, self._calls = None, Counter()

    @property
    def options(self):
        return {"base_url": self.url}

    def answer(self, request):
        keys = [request.headers.get(f"apca-api-{name}") for name in ("key-id", "secret-key")]
        if keys != [self.credentials["key_id"], self.credentials["secret_key"]]:
            return 403, {"message": "forbidden."}
        minute = int(self.clock().timestamp()) // 60
        self._calls[minute] += 1
        if self.rate_limit and self._calls[minute] > self.rate_limit:
            return 429, {"message": "too many requests."}, {"X-RateLimit-Reset": (minute + 1) * 60}
        if faults := self.fail_before if request.method == "POST" else self.fail_reads:
            return self._fault(faults.pop(0))
        match request.method, request.path.split("/")[1:]:
            case "POST", ["v2", "orders"]:
                return self._post(json.loads(request.body))
            case "GET", ["v2", "orders"]:
                return 200, self._list_orders(request.query)
            case "GET", ["v2", "orders:by_client_order_id"]:
                if order := self.orders.get(request.query["client_order_id"]):
                    return 200, dict(order)
            case method, ["v2", "orders", order_id]:
                for order in self.orders.values():
                    if order["id"] == order_id:
                        return self._cancel(order) if method == "DELETE" else (200, dict(order))
            case "GET", ["v2", "account", "activities", *only]:
                return 200, self._list_activities(request.query, only)
            case "GET", ["v2", "account"]:
                return 200, self._account()
            case "GET", ["v2", "positions"]:
                return 200, [self._position(s, n) for s, n in self.positions.items() if n]
            case "GET", ["v2", "assets"]:
                status = request.query.get("status")
                return 200, [a for a in self.assets.values() if status in (None, a["status"])]
        return 404, {"code": 40410000, "message": "not found"}

    def _account(self):
        return {
            "account_number": self.number,
            "cash": self.cash,
            "equity": self.equity,
            "buying_power": self.buying_power,
            "shorting_enabled": self.shorting,
            "trading_blocked": self.blocked,
            "account_blocked": False,
        }

    def _position(self, symbol, shares):
        return {
            "symbol": symbol,
            "qty": shares,
            "qty_available": self.available(symbol),
            "side": "long" if shares > 0 else "short",
            "avg_entry_price": self.price(symbol),
            "market_value": shares * self.price(symbol),
        }

    def _post(self, ticket):
        ticket.setdefault("client_order_id", str(uuid.uuid4()))
        if self.unique_ids and ticket["client_order_id"] in self.orders:
            return 422, {"code": 40010001, "message": "client_order_id must be unique"}
        if reason := self._malformed(ticket):
            return 422, {"code": 40010001, "message": reason}
        if "notional" in ticket:
            return 200, dict(self.place(ticket))
        if reason := self._against_the_asset(ticket):
            return 422, {"code": 42210000, "message": reason}
        if reason := self._objection(ticket):
            return 403, {"code": 40310000, "message": reason}
        order = self.place(ticket)
        reply = dict(order)
        part = order["qty"] if self.fill_share == 1 else int(float(order["qty"]) * self.fill_share)
        if part:
            self.fill(order["client_order_id"], part)
        self.on_accept(order)
        return self._fault(self.fail_after.pop(0)) if self.fail_after else (200, reply)

    def _malformed(self, ticket):
        sizes = [Decimal(ticket[name]) for name in ("qty", "notional") if name in ticket]
        limit, lasts = Decimal(ticket.get("limit_price", 0)), ticket.get("time_in_force")
        now = self.clock().astimezone(NEW_YORK).time()
        faults = {
            "invalid side or qty": ticket["side"] not in ("buy", "sell")
            or len(sizes) != 1
            or sizes[0] <= 0
            or sizes[0] != round(sizes[0], 9),
            "client_order_id is too long": len(ticket["client_order_id"]) > 128,
            "invalid order type": ticket.get("type") != ("limit" if limit else "market"),
            "invalid time_in_force": lasts not in ("day", "gtc", "ioc", "fok", *_CUT_OFFS),
            "sub-penny limit_price": limit != round(limit, 2 if limit >= 1 else 4),
            "too late for the auction": _CUT_OFFS.get(lasts, time.max) <= now < _QUEUE_OPENS,
        }
        return _first(faults)

    def _against_the_asset(self, ticket):
        symbol, shares = ticket["symbol"], Decimal(ticket["qty"])
        if (asset := self.asset(symbol)) is None:
            return f'asset "{symbol}" not found'
        held, fraction = self.positions.get(symbol, 0), shares % 1
        short = ticket["side"] == "sell" and held <= 0
        status = asset.get("borrow_status")
        easy = status == "easy_to_borrow" if status else asset["easy_to_borrow"]
        closes = shares == abs(held) and (held > 0) == (ticket["side"] == "sell")
        step, tick = (Decimal(asset.get(f"{n}_increment") or 0) for n in ("min_trade", "price"))
        plain = (ticket["type"], ticket["time_in_force"]) == ("market", "day")
        faults = {
            f"asset {symbol} is not tradable": not asset["tradable"] or asset["status"] != "active",
            f"asset {symbol} cannot be sold short": short and not (asset["shortable"] and easy),
            f"asset {symbol} is not fractionable": fraction and not asset["fractionable"],
            "fractional orders cannot be sold short": fraction and short,
            "fractional orders must be market orders for the day": fraction and not plain,
            "qty is below the minimum": not closes
            and shares < Decimal(asset.get("min_order_size", 0)),
            "qty is not a multiple of the increment": not closes and step and shares % step,
            "limit_price is off the increment": tick
            and Decimal(ticket.get("limit_price", 0)) % tick,
            "cost basis must be >= 1": ticket["side"] == "buy" and shares * self.price(symbol) < 1,
        }
        return _first(faults)

    def _objection(self, ticket):
        symbol, buying = ticket["symbol"], ticket["side"] == "buy"
        if self.blocked:
            return "account is blocked"
        if self.crosses_zero(ticket):
            return "insufficient qty available for order"
        short = not buying and self.positions.get(symbol, 0) <= 0
        if short and not (self.shorting and self.equity >= 2000):
            return "account is not allowed to short"
        cost = Decimal(ticket["qty"]) * self.price(symbol)
        if self.check_cash and buying and cost > self.buying_power:
            return "insufficient buying power"
        return self.refuse.get(symbol)

    def _cancel(self, order):
        if order["status"] in FINAL:
            return 422, {"code": 42210000, "message": "order is not cancelable"}
        order["status"] = self.cancel_to
        return 204, b""

    def _list_orders(self, query):
        orders = self.orders.values() if query.get("status") == "all" else self.open_orders()
        listed = _select(orders, query)
        return listed[: min(int(query.get("limit", 50)), 500, self.page_size)]

    def _list_activities(self, query, only):
        fills = self.executions[: max(len(self.executions) - self.lag, 0)]
        if query.get("category") == "non_trade_activity":
            fills = []
        wanted = [a for a in (*fills, *self.activities) if only in ([], [a["activity_type"]])]
        listed = _select(wanted, query)
        if "page_token" in query:
            listed = listed[[entry["id"] for entry in listed].index(query["page_token"]) + 1 :]
        return listed[: min(int(query.get("page_size", 100)), 100, self.page_size)]

    def _fault(self, fault):
        if fault == 429:
            headers = {} if self.retry_after is None else {"retry-after": self.retry_after}
            return 429, {"code": 42910000, "message": "rate limit exceeded"}, headers
        return (fault, b"<html>gateway</html>") if isinstance(fault, int) else fault


def _first(faults):
    return next((reason for reason, found in faults.items() if found), None)


def _select(entries, query):
    """An order whose submitted_at is null comes first, and never after any time."""
    after = datetime.fromisoformat(query.get("after", "1970-01-01T00:00:00Z"))
    later = [dict(entry) for entry in entries if _time(entry) > after or "after" not in query]
    return sorted(later, key=_time, reverse=query.get("direction") != "asc")


def _time(entry):
    names = ("submitted_at", "transaction_time", "created_at", "date")
    written = next(filter(None, map(entry.get, names)), "1970-01-01")
    return datetime.fromisoformat(written).replace(tzinfo=UTC)
