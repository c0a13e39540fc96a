"""The routes that change something: what they take, what they refuse, and their repeats."""

import json
from asyncio import Semaphore
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import pytest

from minvar.cli.mandate_options import as_options, place_of
from minvar.errors import SettingsError
from minvar.store.events import newest_event_id
from minvar.trading.mandate import Mandate
from minvar.web.api.mandates import MandateSettings, naming_fields
from tests.desk import REAL_LIMITS, Desk
from tests.web.serving import OPERATOR, bearer, client_of, with_settings, with_tokens

CORE = "/v1/portfolios/core"
RULINGS = "/v1/data/rulings"
DEPOSIT = {"kind": "deposit", "amount": "5"}
KEY = {"Idempotency-Key": "k"}


class CrashError(Exception):
    pass


def test_what_a_repeat_could_do_twice_needs_a_key(waiting):
    client, head = client_of(waiting.service), waiting.read(newest_event_id)
    for method, path, body in (
        ("POST", f"{CORE}/transfers", DEPOSIT),
        ("POST", f"{CORE}/transfers", DEPOSIT | {"reference": " "}),
        ("POST", f"{CORE}/charges", {"kind": "tax", "amount": "5"}),
        ("POST", f"{CORE}/run", {"again": True}),
        ("POST", f"{CORE}/cancel", None),
        ("POST", f"{CORE}/cancel/confirm", None),
        ("PUT", f"{CORE}/positions", {"positions": [], "cash": "1"}),
        ("PUT", f"{CORE}/positions/file", None),
        ("POST", RULINGS, {"kind": "accept", "symbol": "AAA", "all": True}),
    ):
        reply = client.request(method, path, json=body)
        assert (reply.status_code, "Idempotency-Key" in reply.text) == (400, True), path
    assert waiting.read(newest_event_id) == head
    for _ in range(2):
        client.post(f"{CORE}/transfers", json=DEPOSIT | {"reference": "wire 1"})
        client.post(f"{CORE}/charges", json={"kind": "interest", "amount": "2", "reference": "Q1"})
    assert waiting.account().cash == 100_007


def test_a_key_belongs_to_one_request_of_one_caller(lite):
    lite.create()
    service = with_tokens(lite.service)
    client, keyed = client_of(service), KEY | bearer(OPERATOR)
    first = client.post(f"{CORE}/transfers", json=DEPOSIT, headers=keyed)
    respelled = json.dumps(dict(reversed(DEPOSIT.items())), indent=2)
    as_json = keyed | {"Content-Type": "application/json"}
    again = client.post(f"{CORE}/transfers", content=respelled, headers=as_json)
    assert again.content == first.content
    assert [r.headers.get("Idempotent-Replayed") for r in (first, again)] == [None, "true"]
    other = client_of(with_settings(service, tokens={"other": service.settings.tokens["ops"]}))
    for caller, path, body in (
        (client, f"{CORE}/transfers", DEPOSIT | {"amount": "6"}),
        (client, "/v1/portfolios/second/transfers", DEPOSIT),
        (other, f"{CORE}/transfers", DEPOSIT),
    ):
        assert "another request" in caller.post(path, json=body, headers=keyed).text
    empty = keyed | {"Idempotency-Key": ""}
    assert client.post(f"{CORE}/transfers", json=DEPOSIT, headers=empty).status_code == 422
    assert lite.account().cash == 100_005


def test_a_repeat_after_a_crash_says_that_the_change_stands(lite, monkeypatch):
    def crash(*_):
        raise CrashError

    lite.create()
    lite.run()
    lite.next_day()
    wakes = []
    client = client_of(lite.service, wake=lambda: wakes.append(1))
    with monkeypatch.context() as patch, pytest.raises(CrashError):
        patch.setattr("minvar.workflows.once.set_mark", crash)
        client.post(f"{CORE}/run", json={"again": True}, headers=KEY)
    wakes.clear()
    assert client.post(f"{CORE}/run", json={"again": True}, headers=KEY).status_code == 202
    assert (len(lite.statuses()), wakes) == (2, [1])


def test_replicas_create_a_portfolio_once(open_service, postgres, clock):
    with postgres.empty_database() as url:
        desk = Desk(open_service(url), clock)
        clients = [client_of(desk.service), client_of(open_service(url))]
        body = {"name": "core", "cash": "7", "mandate": {"strategy": {"window": 20}}}
        with ThreadPoolExecutor(2) as pool:
            post = lambda client: client.post("/v1/portfolios", json=body, headers=KEY)  # noqa: E731
            assert {reply.status_code for reply in pool.map(post, clients)} <= {201, 202}
        reply = post(clients[1])
        assert (reply.status_code, reply.headers["Location"]) == (201, CORE)
        assert clients[0].post("/v1/portfolios", json=body).status_code == 409
        assert desk.account().cash == 7


def test_a_late_repeat_undoes_nothing_that_came_after_it(lite):
    lite.create()
    client, statement = client_of(lite.service), {"positions": [], "cash": "9000"}
    client.put(f"{CORE}/positions", json=statement, headers=KEY)
    client.post(f"{CORE}/pause", headers={"Idempotency-Key": "p"})
    client.post(f"{CORE}/resume")
    lite.run()
    account = lite.account()
    client.put(f"{CORE}/positions", json=statement, headers=KEY)
    client.post(f"{CORE}/pause", headers={"Idempotency-Key": "p"})
    assert (lite.account(), lite.portfolio().paused) == (account, False)
    assert account.positions


def test_a_dry_run_stores_nothing_and_is_never_taken_for_the_real_thing(waiting):
    client, head = client_of(waiting.service), waiting.read(newest_event_id)
    on_aaa = {"symbol": "AAA", "date": str(waiting.day)}
    for method, path, body, status in (
        ("POST", "/v1/portfolios", {"name": "new", "cash": "1"}, 201),
        ("PATCH", CORE, {"remove": ["AAA"]}, 200),
        ("POST", f"{CORE}/run", {"again": True}, 200),
        ("PUT", f"{CORE}/positions", {"positions": [], "cash": "1"}, 200),
        ("POST", RULINGS, on_aaa | {"kind": "replace", "simple_return": 0.01}, 200),
        ("POST", RULINGS, {"kind": "revert", "batch_id": 1}, 200),
        ("POST", f"{CORE}/transfers", DEPOSIT, 422),
        *(("POST", f"{CORE}/{p}", {}, 422) for p in ("close", "pause", "decisions/1/approve")),
    ):
        reply = client.request(method, f"{path}?dry_run=true", json=body, headers=KEY)
        assert reply.status_code == status, reply.text
        misplaced = client.request(method, path, json=body | {"dry_run": True}, headers=KEY)
        assert misplaced.status_code == 422
    assert (waiting.read(newest_event_id), waiting.statuses()) == (head, ["proposed"])
    assert client.post(f"{CORE}/transfers", json=DEPOSIT, headers=KEY).status_code == 200


def test_writes_take_turns_but_a_pause_and_a_read_never_wait(lite):
    lite.create()
    client = client_of(with_settings(lite.service, lock_timeout_seconds=0.01))
    client.app.state.turns = Semaphore(1)
    assert client.post(f"{CORE}/transfers", data=DEPOSIT).json()["detail"].startswith("Send the")
    assert client.post(f"{CORE}/reopen").status_code == 409
    assert client.post(f"{CORE}/resume").status_code == 200
    client.app.state.turns = Semaphore(0)
    assert client.post(f"{CORE}/run").status_code == 503
    assert client.post(f"{CORE}/pause").status_code == client.get(CORE).status_code == 200
    for form in ("/portfolios/core/run", "/data/confirm", "/uploads/prices/preview"):
        # The test client has a new event loop for each request.
        client.app.state.turns = Semaphore(0)
        assert client.post(form).status_code == 503
    assert client.post("/portfolios/core/pause").status_code == 200


def test_a_request_has_every_setting_of_a_portfolio():
    stored, offered = Mandate().model_dump(), MandateSettings().model_dump()
    assert offered.keys() == stored.keys()
    for section in ("strategy", "constraints", "sizing", "limits"):
        assert offered[section].keys() == stored[section].keys()
    for option in as_options(stored):
        with pytest.raises(SettingsError) as raised, naming_fields():
            raise SettingsError(f"Give --{option}.")
        assert str(raised.value).endswith(f"--{option} is mandate.{place_of(option)}.")


def test_an_update_merges_resets_and_takes_back_an_edited_reply(lite):
    bounds = {"AAA": (0, 0.9), "BBB": (0, 0.9)}
    lite.create(REAL_LIMITS | {"constraints.bounds": bounds, "sizing.lots": {"AAA": 5, "BBB": 2}})
    client = client_of(lite.service)
    mandate = client.get(CORE).json()["mandate"]
    assert client.patch(CORE, json={"mandate": mandate}).json()["changes"] == []
    copy = client.post("/v1/portfolios", json={"name": "b", "cash": "1", "mandate": mandate})
    assert copy.json()["mandate"] == mandate
    change = {
        "constraints": {"bounds": {"aaa": None, "CCC": [None, 0.5]}},
        "sizing": {"lots": {"AAA": None}, "cash_buffer": 0.1},
        "members": [["aaa", None, None], ["BBB", "2024-01-02", None], ["CCC", None, None]],
        "every": None,
    }
    reply = client.patch(CORE, json={"mandate": change}).json()
    assert reply["lost_protections"] == ["--bound AAA"]
    now = lite.portfolio().mandate
    assert now.constraints.bounds == {"BBB": (0, 0.9), "CCC": (None, 0.5)}
    assert (now.sizing.lots, now.sizing.cash_buffer) == ({"BBB": 2}, Decimal("0.1"))
    assert (now.every, now.members[0], now.limits.gross) == ("monthly", ("AAA", None, None), 10)


def test_wrong_settings_are_refused_by_name_and_no_file_is_read(lite, tmp_path):
    lite.create()
    (tmp_path / "w.csv").write_text("symbol,weight\nAAA,1\nBBB,0\nCCC,0\nDDD,0\n")
    client, head = client_of(lite.service), lite.read(newest_event_id)
    for mandate, named in (
        ({"strategy": {"target": "w.csv"}}, "no file is read"),
        ({"strategy": {"target": {"AAA": 1, "aaa": 0}}}, "once: AAA"),
        ({"strategy": {"target": {"AAA": 0.5}}}, "sum to 0.5"),
        ({"members": "w.csv"}, "members"),
        ({"members": [["AAA", "2024-02-01", "2024-01-01"]]}, "earlier"),
        ({"constraints": {"max_weigth": 0.5}}, "max_weigth"),
        ({"constraints": {"max_weight": 0.1}}, "0.1"),
        ({"strategy": {"window": True}}, "window"),
        ({"strategy": {"window": 1}}, "--window is mandate.strategy.window"),
        ({"closed": True}, "close and reopen"),
        ({"currency": "dollars?"}, "not a currency"),
    ):
        for reply in (
            client.patch(CORE, json={"mandate": mandate}),
            client.post("/v1/portfolios", json={"name": "b", "cash": "1", "mandate": mandate}),
        ):
            assert (reply.status_code, named in reply.text) == (422, True), reply.text
    assert lite.read(newest_event_id) == head


def test_a_statement_and_fills_are_taken_as_files(lite):
    lite.create({"broker": "file", "sizing.wait_for_cash": False})
    client = client_of(lite.service)
    path = f"{CORE}/positions/file?cash=90000&decimal=comma&filename=../june.csv"
    client.put(path, content="symbol;shares\nAAA;10,5\n", headers=KEY).raise_for_status()
    assert (lite.account().cash, lite.account().positions) == (90_000, {"AAA": Decimal("10.5")})
    assert lite.ledger()[-1].reference == "june.csv"
    lite.run()
    rows = "".join(f"{o.client_order_id},{o.quantity},{o.price}\n" for o in lite.orders())
    content, count = f"client_order_id,quantity,price\n{rows}", len(lite.orders())
    queries = ("?dry_run=true", "", "")
    replies = [client.post(f"{CORE}/fills/file{q}", content=content).json() for q in queries]
    assert [(r["fills"], r["repeats"]) for r in replies] == [(count, 0), (count, 0), (0, count)]
    assert lite.statuses() == ["settled"]


def test_each_corporate_action_is_recorded_once_and_can_be_reverted(lite):
    lite.create({"strategy.name": "target"})
    lite.run()
    before, client = lite.account(), client_of(lite.service)
    lite.next_day(feed=False)
    rulings = [
        {"kind": "spin-off", "symbol": "AAA", "child": "kid", "ratio": "1:1"},
        {"kind": "rename", "symbol": "BBB", "new": "NEW"},
        {"kind": "merger", "symbol": "CCC", "acquirer": "AAA", "ratio": "2:1", "cash": "3"},
        {"kind": "delist", "symbol": "DDD", "price": "7"},
    ]
    for ruling in rulings:
        body = ruling | {"date": str(lite.day), "reason": "notice"}
        replies = [client.post(RULINGS, json=body).json()["reports"][0] for _ in range(2)]
        assert [reply["batch_id"] is None for reply in replies] == [False, True]
    lite.next_day(0)
    lite.run()
    a, b, c, d = before.positions.values()
    assert lite.account().positions == {"AAA": a + 2 * c, "KID": a, "NEW": b}
    assert lite.account().cash == before.cash + 3 * c + 7 * d
    newest = client.get("/v1/data/batches?limit=2").json()[1]
    assert (newest["reason"], newest["actor"]) == ("notice", "local web user")
    revert = {"kind": "revert", "batch_id": newest["id"]}
    assert [client.post(RULINGS, json=revert).status_code for _ in range(2)] == [200, 409]
    stored = {row["symbol"]: row["delisted"] for row in client.get("/v1/data/symbols").json()}
    assert (stored["CCC"], stored["DDD"]) == (str(lite.day), None)
    assert client.post(RULINGS, json={"kind": "accept"}, headers=KEY).status_code == 422
