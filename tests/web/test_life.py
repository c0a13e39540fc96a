"""One portfolio from its creation to its closing, with nothing but HTTP and a clock."""

from datetime import timedelta
from decimal import Decimal
from uuid import uuid4

import schemathesis

from minvar.marketdata.calendar import get_calendar
from tests.desk import make_prices
from tests.web.serving import OPERATOR, bearer, client_of, with_tokens

CORE = "/v1/portfolios/core"


class ExecutionSystem:
    """It sends every write twice, as if an answer were lost, and holds replies to the schema."""

    def __init__(self, service, clock):
        self.client, self.clock = client_of(with_tokens(service)), clock
        self.client.headers.update(bearer(OPERATOR))
        self.schema = schemathesis.openapi.from_dict(self.client.get("/openapi.json").json())
        self.prices, self.row = make_prices(), 0

    def get(self, path):
        return self.checked(self.client.get(path))

    def checked(self, reply):
        assert reply.is_success, reply.text
        operation = self.schema.find_operation_by_path(reply.request.method, reply.url.path)
        operation.validate_response(reply)
        return reply.json()

    def send(self, method, path, body=None, **request):
        request |= {"json": body, "headers": {"Idempotency-Key": str(uuid4())}}
        first, second = (self.client.request(method, path, **request) for _ in range(2))
        assert second.status_code == first.status_code
        return self.checked(first)

    def close_of(self, days, **wrong):
        table = self.prices.iloc[self.row : self.row + days + 1].copy()
        self.row += days
        self.day = self.prices.index[self.row]
        self.clock.now = get_calendar().close(self.day) + timedelta(hours=1)
        for symbol, factor in wrong.items():
            table.loc[self.day, symbol] *= factor
        self.send("POST", "/v1/data/file?prices=traded", content=table.to_csv())

    def approve(self, outcome):
        assert outcome["result"] == "decided", outcome
        decision = f"{CORE}/decisions/{outcome['decision_id']}"
        self.send("POST", f"{decision}/approve")
        return decision

    def fill(self, decision):
        while working := [o for o in self.get(f"{decision}/orders") if o["status"] == "working"]:
            names = ("client_order_id", "quantity", "price")
            fills = [{n: o[n] for n in names} | {"execution_id": "e"} for o in working]
            self.send("POST", f"{CORE}/fills", {"fills": fills})
        assert self.get(decision)["decision"]["status"] == "settled"

    def held(self):
        rows = self.get(f"{CORE}/positions")["positions"]
        return {row["symbol"]: Decimal(row["shares"]) for row in rows if Decimal(row["shares"])}


def test_a_portfolio_lives_from_creation_to_closing_over_http(open_service, sqlite_url, clock):
    oms = ExecutionSystem(open_service(sqlite_url), clock)
    oms.close_of(30)
    mandate = {
        "strategy": {"window": 20, "target": dict.fromkeys(["aaa", "BBB", "CCC", "DDD"], 0.25)},
        "constraints": {"long_only": True, "min_weight": 0.1},
        "limits": {"order_value": "1000000"},
        "every": 5,
        "broker": "file",
        "approval": "manual",
        "method_revision": 1,
    }
    new = {"name": "core", "cash": "0", "mandate": mandate, "paused": True}
    assert oms.send("POST", "/v1/portfolios", new)["mandate"]["strategy"]["target"]["AAA"] == 0.25
    assert oms.send("POST", f"{CORE}/run")["result"] == "paused"

    statement = {"cash": "50000", "positions": [{"symbol": "AAA", "shares": "100"}]}
    oms.send("PUT", f"{CORE}/positions", statement)
    deposit = {"kind": "deposit", "amount": "50000"}
    assert oms.send("POST", f"{CORE}/transfers", deposit) == {"cash": "100000"}
    assert oms.send("POST", f"{CORE}/charges", {"kind": "fee", "amount": "5"}) == {"cash": "99995"}
    oms.send("POST", f"{CORE}/resume")
    preview = oms.send("POST", f"{CORE}/run?dry_run=true")["preview"]
    first = oms.approve(oms.send("POST", f"{CORE}/run"))
    ordered = [(o["symbol"], o["quantity"]) for o in oms.get(f"{first}/orders")]
    assert ordered == [(o["symbol"], o["quantity"]) for o in preview["orders"]]
    oms.fill(first)

    oms.close_of(5, BBB=10)
    assert oms.send("POST", f"{CORE}/run")["result"] == "waiting"
    (doubt,) = oms.get("/v1/data/quarantine")
    assert (doubt["symbol"], doubt["effects"]) == ("BBB", {"core": "waits"})
    ruling = {"kind": "replace", "symbol": "BBB", "date": doubt["day"]}
    oms.send("POST", "/v1/data/rulings", ruling | {"price": str(oms.prices["BBB"][oms.day])})
    assert oms.get("/v1/data/quarantine") == []

    second = oms.approve(oms.send("POST", f"{CORE}/run"))
    assert oms.send("POST", f"{CORE}/cancel", {"reason": "halt"})["status"] == "incomplete"
    unknown = oms.get(f"{CORE}/unconfirmed-orders")
    assert oms.send("POST", f"{CORE}/cancel/confirm") == {"orders": len(unknown)} != {"orders": 0}
    assert {order["status"] for order in oms.get(f"{second}/orders")} == {"cancelled"}

    change = {"upgrade": True, "mandate": {"limits": {"order_value": None}}}
    amended = oms.send("PATCH", CORE, change)
    assert [(c["setting"], c["old"], c["new"]) for c in amended["changes"]] == [
        ("limits.order_value", "1000000", None),
        ("method_revision", 1, 2),
    ]
    assert amended["lost_protections"] == ["--limit-order-value"]
    oms.send("POST", f"{CORE}/transfers", {"kind": "withdrawal", "amount": "20000"})
    oms.fill(oms.approve(oms.send("POST", f"{CORE}/run", {"again": True})))

    before = oms.held()
    oms.prices.loc[oms.prices.index[oms.row + 2 :], "CCC"] /= 2
    oms.close_of(2)
    split = {"kind": "action", "symbol": "CCC", "date": str(oms.day)}
    oms.send("POST", "/v1/data/rulings", split | {"split": "2:1"})
    oms.send("POST", f"{CORE}/run")
    assert oms.held() == before | {"CCC": 2 * before["CCC"]}

    oms.fill(oms.approve(oms.send("POST", f"{CORE}/close")))
    closed = oms.get(CORE)
    assert (closed["closed"], oms.held(), oms.get("/v1/status")["level"]) == (True, {}, 0)
    entries, cursor = [], 0
    while (page := oms.get(f"{CORE}/ledger?limit=7&after={cursor}"))["entries"]:
        entries, cursor = entries + page["entries"], page["next_after"]
    assert sum(Decimal(entry["cash"]) for entry in entries) == Decimal(closed["cash"])
    events = oms.get("/v1/events?limit=1000")["events"]
    assert {event["actor"] for event in events} == {"ops (token)"}
    kinds = [event["kind"] for event in events]
    once = ("portfolio_created", "positions_imported", "cash_withdrawn", "charges_booked")
    assert [kinds.count(kind) for kind in (*once, "rebalance_approved")] == [1, 1, 1, 1, 4]
    assert oms.send("POST", f"{CORE}/reopen")["closed"] is False
