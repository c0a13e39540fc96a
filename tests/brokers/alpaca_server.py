"""A stand-in for Alpaca's Trading API that follows its documentation and fails on request.

with AlpacaServer(cash=10_000, clock=clock) as alpaca:
    broker = AlpacaBroker(BrokerConfig(alpaca.options, alpaca.credentials, outbox, clock))
"""

import json
from datetime import datetime
from decimal import Decimal

from minvar.clock import system_clock
from tests.brokers.alpaca_books import FINAL, Books
from tests.loopback import LoopbackServer


class AlpacaServer(LoopbackServer, Books):
    """Besides `down`, `requests` and all that Books has (`accepted`, `prices`, `fill`, ...):

    fill_share    the part of each new order that fills at once: 1, 0 for none, or between
    fail_before   replies (a status, HANG or DROP) for the next POSTs, which are not accepted
    fail_after    the same, for POSTs that are accepted first
    fail_reads    the same, for the next GETs and DELETEs
    on_accept     called with each new order before the reply: the place to kill a client
    refuse        reasons by symbol, given with 403
    check_cash    refuse a buy that costs more than the cash
    blocked       the account may not trade
    unique_ids    False takes a repeated client id as a new order, so `accepted` shows resends
    cancel_to     the status after a DELETE
    page_size     the most entries in a page, whatever is asked for
    lag           how many of the newest executions are not listed yet
    retry_after   the header sent with 429; None leaves it out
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
        self.unique_ids = True
        self.cancel_to = "canceled"
        self.page_size = 500
        self.lag = 0
        self.retry_after = 0

    @property
    def options(self):
        return {"base_url": self.url}

    def answer(self, request):
        keys = [request.headers.get(f"apca-api-{name}") for name in ("key-id", "secret-key")]
        if keys != [self.credentials["key_id"], self.credentials["secret_key"]]:
            return 403, {"message": "forbidden."}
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
            case "GET", ["v2", "account", "activities", "FILL"]:
                return 200, self._list_executions(request.query)
            case "GET", ["v2", "account"]:
                return 200, {"cash": self.cash, "trading_blocked": self.blocked}
            case "GET", ["v2", "positions"]:
                return 200, [
                    {"symbol": symbol, "qty": shares, "side": "long" if shares > 0 else "short"}
                    for symbol, shares in self.positions.items()
                    if shares
                ]
        return 404, {"code": 40410000, "message": "not found"}

    def _post(self, ticket):
        if self.unique_ids and ticket["client_order_id"] in self.orders:
            return 422, {"code": 40010001, "message": "client_order_id must be unique"}
        if ticket["side"] not in ("buy", "sell") or Decimal(ticket["qty"]) <= 0:
            return 422, {"code": 40010001, "message": "invalid side or qty"}
        if reason := self._objection(ticket):
            return 403, {"code": 40310000, "message": reason}
        order = self.place(ticket)
        reply = dict(order)
        part = order["qty"] if self.fill_share == 1 else int(float(order["qty"]) * self.fill_share)
        if part:
            self.fill(order["client_order_id"], part)
        self.on_accept(order)
        return self._fault(self.fail_after.pop(0)) if self.fail_after else (200, reply)

    def _objection(self, ticket):
        if self.blocked:
            return "account is blocked"
        if self.crosses_zero(ticket):
            return "insufficient qty available for order"
        cost = Decimal(ticket["qty"]) * Decimal(str(self.prices[ticket["symbol"]]))
        if self.check_cash and ticket["side"] == "buy" and cost > self.cash:
            return "insufficient buying power"
        return self.refuse.get(ticket["symbol"])

    def _cancel(self, order):
        if order["status"] in FINAL:
            return 422, {"code": 42210000, "message": "order is not cancelable"}
        order["status"] = self.cancel_to
        return 204, b""

    def _list_orders(self, query):
        orders = self.orders.values() if query.get("status") == "all" else self.open_orders()
        listed = _select(orders, "submitted_at", query)
        return listed[: min(int(query.get("limit", 50)), self.page_size)]

    def _list_executions(self, query):
        visible = self.executions[: max(len(self.executions) - self.lag, 0)]
        listed = _select(visible, "transaction_time", query)
        if "page_token" in query:
            listed = listed[[entry["id"] for entry in listed].index(query["page_token"]) + 1 :]
        return listed[: min(int(query.get("page_size", 100)), 100, self.page_size)]

    def _fault(self, fault):
        if fault == 429:
            headers = {} if self.retry_after is None else {"retry-after": self.retry_after}
            return 429, {"code": 42910000, "message": "rate limit exceeded"}, headers
        return (fault, b"<html>gateway</html>") if isinstance(fault, int) else fault


def _select(entries, time_field, query):
    after = datetime.fromisoformat(query.get("after", "1970-01-01T00:00:00Z"))
    later = [dict(e) for e in entries if datetime.fromisoformat(e[time_field]) > after]
    return sorted(later, key=lambda e: e[time_field], reverse=query.get("direction") != "asc")
