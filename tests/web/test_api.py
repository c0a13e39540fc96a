import gzip
import json
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from urllib.parse import quote

import pytest

from minvar.formats import decimal_text
from minvar.store.events import newest_event_id
from tests.desk import REAL_LIMITS, SYMBOLS
from tests.loopback import in_turn, serving
from tests.web.serving import MANUAL, client_of

CORE = "/v1/portfolios/core"


def rows_of(day, values):
    return [{"date": str(day), "symbol": s, "value": value} for s, value in values.items()]


def test_reads_agree_with_the_store_and_decimals_are_strings(waiting):
    client = client_of(waiting.service)
    status = client.get("/v1/status").json()
    assert (status["level"], status["portfolios"][0]["state"]) == (1, "approval")
    assert client.get("/v1/portfolios").json() == [client.get(CORE).json()]
    assert client.get(CORE).json()["cash"] == "100000"
    weights = client.get(f"{CORE}/decisions/1/weights").json()
    assert {row["symbol"]: row["target_weight"] for row in weights} == waiting.targets()
    orders = client.get(f"{CORE}/decisions/1/orders").json()
    assert [o["price"] for o in orders] == [decimal_text(o.price) for o in waiting.orders()]
    one = client.get(f"{CORE}/decisions/1").json()
    assert one["decision"]["psi"] == one["explanation"]["estimate"]["psi"] == waiting.decision().psi
    assert "is proposed" in one["sections"][0]["lines"][0]


def test_an_approval_sends_the_orders_once_however_often_it_is_posted(desk):
    desk.create(MANUAL)
    desk.run()
    client = client_of(desk.service)
    with ThreadPoolExecutor(3) as pool:
        replies = list(pool.map(client.post, [f"{CORE}/decisions/1/approve"] * 3))
    assert [reply.status_code for reply in replies] == [200] * 3
    assert desk.statuses() == ["settled"]
    assert len(desk.events("rebalance_approved")) == 1
    held = {
        p["symbol"]: Decimal(p["shares"])
        for p in client.get(f"{CORE}/positions").json()["positions"]
    }
    assert held == {order.symbol: order.side.sign * order.quantity for order in desk.orders()}
    assert client.post(f"{CORE}/decisions/1/reject", json={"reason": "late"}).status_code == 409


def test_with_a_daemon_an_approval_only_wakes_it(waiting):
    seen = []
    client = client_of(waiting.service, wake=lambda: seen.append(waiting.statuses()))
    client.post(f"{CORE}/decisions/1/approve")
    assert seen == [["approved"]]
    assert waiting.account().positions == {}


def test_approving_an_old_id_never_approves_the_newer_proposal(waiting):
    client = client_of(waiting.service)
    waiting.next_day()
    expired = client.post(f"{CORE}/decisions/1/approve")
    assert (expired.status_code, "newer prices" in expired.text) == (409, True)
    waiting.run()
    assert client.post(f"{CORE}/decisions/1/approve").status_code == 409
    assert waiting.statuses() == ["expired", "proposed"]


def test_a_decision_is_not_reached_through_another_portfolio(waiting):
    waiting.name = "other"
    waiting.create()
    reply = client_of(waiting.service).post("/v1/portfolios/other/decisions/1/approve")
    assert reply.status_code == 404


def test_reject_pause_and_resume_are_safe_to_repeat(waiting):
    client = client_of(waiting.service)
    assert client.post(f"{CORE}/decisions/1/reject", json={"reason": " "}).status_code == 422
    for path in ["decisions/1/reject"] * 2 + ["pause"] * 2 + ["resume"] * 2:
        assert client.post(f"{CORE}/{path}", json={"reason": "holiday"}).status_code == 200
    kinds = ("rebalance_rejected", "portfolio_paused", "portfolio_resumed")
    assert tuple(event.kind for event in waiting.events(*kinds)) == kinds


def test_pages_of_decisions_give_each_once_newest_first(lite):
    lite.create({"every": "daily"})
    for _ in range(4):
        lite.run()
        lite.next_day()
    client = client_of(lite.service)
    first = client.get(f"{CORE}/decisions?limit=2").json()
    second = client.get(f"{CORE}/decisions?limit=2&before={first['next_before']}").json()
    assert [row["id"] for row in first["decisions"] + second["decisions"]] == [4, 3, 2, 1]
    assert second["next_before"] is None
    assert client.get(f"{CORE}/decisions?limit=1001").status_code == 422


@pytest.mark.parametrize("fee", ["1.25", "-1.25"])
def test_fills_and_endings_are_recorded_whole_and_once(lite, fee):
    lite.create(REAL_LIMITS | {"broker": "file", "strategy.name": "target"})
    lite.run()
    client, (first, *others) = client_of(lite.service), lite.orders()
    fill = {"client_order_id": first.client_order_id, "execution_id": "x", "fee": fee}
    fill |= {"quantity": str(first.quantity), "price": "100.123456789012"}
    endings = [{"client_order_id": o.client_order_id, "status": "refused"} for o in others]
    for wrong in ({"client_order_id": "nobody"}, {"price": 100.1}, {"side": "sell"}, {"fees": "1"}):
        reply = client.post(f"{CORE}/fills", json={"fills": [fill, fill | wrong]})
        assert (reply.status_code, lite.account().positions) == (422, {})
    body = {"fills": [fill], "endings": endings}
    replies = [client.post(f"{CORE}/fills", json=body).json() for _ in range(2)]
    assert [(reply["fills"], reply["repeats"]) for reply in replies] == [(1, 0), (0, 1)]
    cost = first.quantity * Decimal("100.123456789012") + Decimal("1.25")
    assert (lite.account().cash, lite.statuses()) == (100_000 - cost, ["incomplete"])
    (listed,) = client.get(f"{CORE}/decisions").json()["decisions"]
    assert listed["value_traded"] == pytest.approx(float(first.quantity) * 100.123456789012 / 1e5)
    assert client.get(f"{CORE}/decisions/1").json()["decision"] == listed


def test_posted_returns_are_stored_exactly_and_once_and_wake_the_daemon(lite):
    wakes = []
    client = client_of(lite.service, wake=lambda: wakes.append(1))
    values = {"A;B": 0.1 / 7, 'C,"D"': -1e-7, "=E": 0.0, "NA": 0.01, "TOTAL": 0.02, "<I>/?%": 0.03}
    body = {"rows": rows_of(lite.day, values)}
    assert client.post("/v1/data/returns?dry_run=true", json=body).json()["batch_id"] is None
    assert not wakes
    first, second = (client.post("/v1/data/returns", json=body).json() for _ in range(2))
    assert (first["counts"]["new"], second["seen_before"], bool(wakes)) == (6, True, True)
    day = lite.service.calendar().sessions(lite.day, lite.day)
    stored = lite.read(lite.service.market.current).returns(list(values), day)
    assert stored.tolist() == [list(values.values())]


@pytest.mark.parametrize("form", ["json", "file"])
def test_posted_prices_lead_to_the_next_rebalance(lite, form):
    lite.create({"every": "daily"})
    lite.run()
    lite.next_day(feed=False)
    client, table = client_of(lite.service), lite.prices.iloc[lite.row - 1 : lite.row + 1]
    if form == "json":
        rows = [row for day, closes in table.iterrows() for row in rows_of(day, closes.map(str))]
        reply = client.post("/v1/data/prices", json={"rows": rows})
    else:
        packed = gzip.compress(table.to_csv(sep=";", decimal=",").encode())
        reply = client.post("/v1/data/file?filename=closes.csv.gz&decimal=comma", content=packed)
    assert reply.json()["symbols"] == list(SYMBOLS)
    assert lite.run().result == "decided"
    assert float(lite.weights()["AAA"].price) == table["AAA"].iloc[-1]


def test_any_printable_name_is_one_segment_of_the_path(lite):
    client = client_of(lite.service)
    for lite.name in ("a/b", "a%2Fb", "a/positions", "../x", "50% ?#&+", "<i>é\\", "/"):
        lite.create()
        assert client.get(f"/v1/portfolios/{quote(lite.name, '')}").json()["name"] == lite.name


def test_odd_input_is_refused_and_writes_nothing(desk):
    desk.create(MANUAL)
    desk.run()
    client, head = client_of(desk.service), desk.read(newest_event_id)
    row = {"date": str(desk.day), "symbol": "X", "value": 0.01}
    odd_rows = [{"value": v} for v in (float("nan"), float("inf"), 10**400, True, "1e999")]
    odd_rows += [{"date": d} for d in ("9999-12-31", "0001-01-01", "2024-02-30", 0)]
    odd_rows += [{"symbol": s} for s in ("a\0", "\ud800", " ", "x" * 100)]
    bodies = [json.dumps({"rows": [row | odd]}) for odd in odd_rows]
    for body in [*bodies, "[" * 100_000, "9" * 5_000, b"\xff\xfe\0", '{"\\ud800": 1}']:
        headers = {"content-type": "application/json"}
        reply = client.post("/v1/data/returns", content=body, headers=headers)
        assert reply.status_code in (400, 422), body[:80]
    for query in ("", "?calendar=nowhere", "?filename=%00", "?encoding=hex", "?encoding=idna"):
        assert client.post(f"/v1/data/file{query}", content=b"\0\xff,").status_code == 422
    for path in ("/v1/portfolios/", "/portfolios/", "/static/", "/v1/events?portfolio="):
        for name in ("%00", "%ED%A0%80", "x" * 5_000):
            assert client.get(path + name).status_code == 404
    assert client.get(f"{CORE}/decisions/{10**30}").status_code == 404
    assert client.get(f"/v1/events?after={10**30}").status_code == 422
    assert desk.read(newest_event_id) == head


def test_a_busy_database_is_a_503(waiting):
    waiting.service.database.lock_timeout = 0.01
    with waiting.service.database.lock("portfolio core"):
        reply = client_of(waiting.service).post(f"{CORE}/decisions/1/approve")
    assert (reply.status_code, waiting.statuses()) == (503, ["proposed"])


def test_the_feed_skips_no_event_while_others_write(open_service, database_url):
    writers = [open_service(database_url) for _ in range(4)]
    client = client_of(open_service(database_url))

    def write(writer):
        for number in range(25):
            with writers[writer].database.write("writer") as transaction:
                transaction.record("counted", {"mark": [writer, number]})
                # The others get their turn while this event is written and not committed.
                client.get("/healthz")

    marks, cursor = [], 0
    with ThreadPoolExecutor(4) as pool:
        writing = [pool.submit(write, writer) for writer in range(4)]
        while True:
            done = all(future.done() for future in writing)
            page = client.get(f"/v1/events?after={cursor}&limit=7").json()
            marks += [event["payload"]["mark"] for event in page["events"]]
            cursor = page["next_after"]
            if done and not page["events"]:
                break
    assert sorted(marks) == [[writer, number] for writer in range(4) for number in range(25)]


def test_a_fetch_polls_the_configured_sources_and_reports_each(open_service, sqlite_url):
    prices = (200, "date,AAA\n2024-06-26,10\n2024-06-27,10.1\n")
    with serving(in_turn(prices)) as good, serving(in_turn((500, "down"))) as bad:
        named = {"bad": bad, "good": good}
        sources = {n: {"type": "http", "url": s.url, "retries": 0} for n, s in named.items()}
        client = client_of(open_service(sqlite_url, sources=sources))
        failed, worked = client.post("/v1/data/fetch").json()
        assert client.post("/v1/data/fetch", json={"sources": [good.url]}).status_code == 404
    assert ("500" in failed["error"], worked["report"]["batch_id"]) == (True, 1)
