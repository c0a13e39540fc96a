import re
from ipaddress import ip_address

import httpx
import pytest
from fastapi.testclient import TestClient

from minvar.errors import SettingsError
from minvar.settings import Settings
from minvar.web.app import create_app
from minvar.web.guard import BODY_LIMITS, check_binding, open_session
from minvar.web.throttle import Throttle
from tests.web.serving import (
    OPERATOR,
    READER,
    bearer,
    client_of,
    listening,
    with_settings,
    with_tokens,
)

DECISION = "/portfolios/core/decisions/1"
PAGES = ("/", "/portfolios/core", DECISION, "/metrics", "/openapi.json")
FORMS = (f"{DECISION}/approve", f"{DECISION}/reject", "/portfolios/core/pause")


def api_routes(service):
    for path, methods in create_app(service).openapi()["paths"].items():
        for method in methods:
            yield method.upper(), path.format(name="core", decision_id=1)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example"])
def test_an_address_beyond_loopback_needs_a_token(host):
    with pytest.raises(SettingsError, match="add a token"):
        check_binding(Settings(host=host))
    check_binding(Settings(host=host, tokens={"ops": {"secret": OPERATOR}}))


def test_loopback_needs_no_token_and_tokens_share_no_secret():
    for host in ("127.0.0.1", "::1", "[::1]", "localhost"):
        check_binding(Settings(host=host))
    with pytest.raises(SettingsError, match="a, b share"):
        check_binding(Settings(tokens={"a": {"secret": READER}, "b": {"secret": READER}}))


def test_without_tokens_another_machine_is_refused(lite):
    assert client_of(lite.service, peer="192.0.2.1").get("/v1/status").status_code == 403


def test_every_route_needs_a_token_and_every_change_an_operator(waiting):
    client = client_of(with_tokens(waiting.service), stopping=lambda: True)
    routes = [*api_routes(waiting.service), *(("GET", p) for p in PAGES)]
    for method, path in [*routes, *(("POST", path) for path in FORMS)]:
        for headers in ({}, bearer(OPERATOR[:-1]), bearer(""), {"Authorization": b"Bearer \xff"}):
            assert client.request(method, path, headers=headers).status_code == 401, path
        reply = client.request(method, path, headers=bearer(READER))
        assert reply.status_code == (200 if method == "GET" else 403), path
        assert READER not in reply.text
        assert OPERATOR not in reply.text
    assert waiting.statuses() == ["proposed"]
    client.post(f"/v1{DECISION}/approve", headers=bearer(OPERATOR))
    assert [event.actor for event in waiting.events("rebalance_approved")] == ["ops (token)"]


def test_a_session_lasts_until_it_expires_or_its_token_changes(waiting, clock):
    client = client_of(with_tokens(waiting.service))
    assert client.post("/sign-in", data={"token": "wrong"}).status_code == 403
    page = client.post("/sign-in", data={"token": OPERATOR, "destination": DECISION})
    assert (page.status_code, page.url.path) == (200, DECISION)
    cookie = page.history[0].headers["set-cookie"]
    assert "HttpOnly" in cookie
    assert OPERATOR not in cookie
    assert client.post(f"/v1{DECISION}/approve").status_code == 401
    session = cookie.partition(";")[0]

    def status_with(session, secret=OPERATOR):
        replica = client_of(with_tokens(waiting.service, secret))
        return replica.get("/", headers={"Cookie": session}).status_code

    assert status_with(session) == 200
    assert status_with(session.replace("=1", "=2", 1)) == 401
    assert status_with(session, "another-secret-0123456789") == 401
    clock.advance(hours=12)
    assert status_with(session) == 401


def test_a_reader_sees_no_buttons_and_sign_in_leads_nowhere_else(waiting):
    client = client_of(with_tokens(waiting.service))
    form = {"token": READER, "destination": "//elsewhere.example/"}
    assert client.post("/sign-in", data=form, follow_redirects=False).headers["location"] == "/"
    assert re.findall('action="(.*?)"', client.get(DECISION).text) == ["/sign-out"]
    assert client.post(f"{DECISION}/approve").status_code == 403
    assert client.post("/sign-out").status_code == 401
    assert f'value="{DECISION}"' in client.post(f"{DECISION}/approve").text


def test_other_pages_can_neither_read_nor_approve(waiting):
    client = client_of(waiting.service)
    for headers in (
        {"Host": "rebound.example:8000", "Origin": "http://rebound.example:8000"},
        {"Host": "localhost@rebound.example"},
        {"Origin": "https://elsewhere.example"},
        {"Origin": "http://localhost:3000"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "same-site"},
        {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "iframe"},
    ):
        for prefix in ("", "/v1"):
            assert client.get(prefix + DECISION, headers=headers).status_code == 403
            assert client.post(f"{prefix}{DECISION}/approve", headers=headers).status_code == 403
    navigation = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "document"}
    assert client.post(f"{DECISION}/approve", headers=navigation).status_code == 403
    assert waiting.statuses() == ["proposed"]
    linked = client.get(DECISION, headers=navigation)
    assert linked.status_code == 200
    assert "frame-ancestors 'none'" in linked.headers["content-security-policy"]


def test_allowed_hosts_names_the_server(lite):
    client = client_of(with_settings(lite.service, allowed_hosts=["Desk.example"]))
    assert client.get("/", headers={"Host": "desk.example:443"}).status_code == 200
    assert client.get("/", headers={"Host": "my.desk.example"}).status_code == 403


def test_probes_need_no_token_and_give_strangers_no_detail(lite):
    problems = []
    client = client_of(with_tokens(lite.service), problems=lambda: problems)
    for probe in ("/healthz", "/readyz"):
        problems.clear()
        assert client.get(probe, headers={"Host": "192.0.2.7:8000"}).status_code == 200
        problems.append("the loop is stuck")
        reply = client.get(probe)
        assert (reply.status_code, reply.json()) == (503, {"status": "not ok"})
        assert client.get(probe, headers=bearer(READER)).json()["problems"] == problems


def test_an_unknown_schema_is_alive_but_not_ready(lite):
    with lite.service.database.engine.begin() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = 'later'")
    client = client_of(lite.service)
    assert [client.get(probe).status_code for probe in ("/healthz", "/readyz")] == [200, 503]


def test_bodies_are_limited_whether_or_not_they_declare_a_length(lite, monkeypatch):
    for prefix in BODY_LIMITS:
        monkeypatch.setitem(BODY_LIMITS, prefix, 1_000)
    with listening(create_app(lite.service)) as address, httpx.Client(base_url=address) as client:
        for path in ("/v1/data/file", "/v1/data/returns", "/sign-in"):
            assert client.post(path, content=b" " * 1_001).status_code == 413
            assert client.post(path, content=iter([b" " * 600] * 2)).status_code == 413
            assert client.post(path, content=iter([b" " * 500] * 2)).status_code != 413


def guess(client, count, start=0):
    numbers = range(start, start + count)
    return [client.get("/v1/status", headers=bearer(f"guess-{n}")).status_code for n in numbers]


def test_guesses_are_throttled_at_every_door_until_the_clock_moves_on(lite, clock):
    service = with_tokens(lite.service)
    client = client_of(service)
    session = open_session(service.settings, "ops", clock())
    for number in range(3):
        assert client.post("/sign-in", data={"token": f"form-{number}"}).status_code == 403
        forged = {"Cookie": f"minvar_8000={session}{number}"}
        assert client.get("/", headers=forged).status_code == 401
        client.get("/healthz", headers=bearer(f"probe-{number}"))
    clock.advance(seconds=20)
    assert guess(client, 2) == [401, 429]
    # The right one too, or the answer would tell a guesser that it is right.
    refused = client.get("/v1/status", headers=bearer(OPERATOR))
    assert (refused.status_code, refused.headers["Retry-After"]) == (429, "40")
    assert client.post("/sign-in", data={"token": OPERATOR}).status_code == 429
    assert client.get("/", headers={"Cookie": f"minvar_8000={session}"}).status_code == 429
    assert client.get("/healthz", headers=bearer(OPERATOR)).json() == {"status": "ok"}
    clock.advance(seconds=40)
    assert client.get("/v1/status", headers=bearer(OPERATOR)).status_code == 200


def test_a_strangers_guesses_shut_out_no_other_client(lite):
    client = client_of(with_tokens(lite.service))
    elsewhere = TestClient(client.app, client.base_url, client=("192.0.2.1", 1))
    assert client.get("/v1/status", headers=bearer(READER)).status_code == 200
    assert {guess(client, 1)[0] for _ in range(12)} == {401}
    assert guess(client, 11)[-2:] == [401, 429]
    assert client.get("/v1/status", headers=bearer(READER)).status_code == 200
    assert guess(client, 1, start=99) == [429]
    assert elsewhere.get("/v1/status", headers=bearer(OPERATOR)).status_code == 200


def test_the_throttle_takes_a_network_of_ipv6_for_one_client_and_forgets_the_oldest(
    clock, monkeypatch
):
    monkeypatch.setattr("minvar.web.throttle.MOST_ADDRESSES", 3)
    throttle = Throttle(clock)

    def wait(address, number=0):
        return throttle.seconds_to_wait(ip_address(address), b"%d" % number, None)

    assert [wait(f"2001:db8::{number}", number) for number in range(11)] == [0] * 10 + [60]
    assert [wait(f"2001:db8:{number}::") for number in (1, 2, 3)] == [0] * 3
    assert wait("2001:db8::") == 0
