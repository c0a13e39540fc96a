"""No request chooses a path, an address, an account or credentials, unless the settings let it."""

from pathlib import Path

import pytest

from minvar.brokers import registry
from minvar.brokers.paper import PaperBroker
from minvar.settings import load_settings
from minvar.store.events import newest_event_id
from tests.brokers.alpaca_server import AlpacaServer
from tests.daemon.driving import Receiver
from tests.desk import REAL_LIMITS, Desk
from tests.web.serving import client_of, with_settings

CORE = "/v1/portfolios/core"
LIMITS = {"limits": {"order_value": "1000000", "turnover": 9, "gross": 9}}
KEYS = {"key_id": "id", "secret_key": "secret"}


class DeskBroker(PaperBroker):
    option_names = None


@pytest.fixture
def plug_in(monkeypatch):
    point = registry.EntryPoint("desk", f"{__name__}:DeskBroker", "minvar.brokers")
    monkeypatch.setattr(registry, "_plug_in", lambda name: point)
    monkeypatch.setattr(registry, "_has_fix_plug_in", lambda: True)


def allowing(desk, toml):
    Path("minvar.toml").write_text(toml)
    return client_of(with_settings(desk.service, allowed_brokers=load_settings().allowed_brokers))


def choose(client, broker, **options):
    mandate = LIMITS | {"broker": broker, "broker_options": options}
    return client.patch(CORE, json={"mandate": mandate}).status_code


def test_destinations_are_refused_before_anything_is_sent_to_them(open_service, sqlite_url, clock):
    desk = Desk(open_service(sqlite_url, credentials={"alpaca": KEYS}), clock, name="other")
    # With another account about, a new one is asked who it is.
    desk.create({"broker": "file"})
    desk.name = "core"
    desk.create()
    client, head = client_of(desk.service), desk.read(newest_event_id)
    with Receiver() as ours:
        port = ours.url.rpartition(":")[2].strip("/")
        parties = {"sender_comp_id": "A", "target_comp_id": "B"}
        for broker, options in (
            ("file", {"folder": "elsewhere"}),
            ("file", {"account": "U2", "format": "ibkr"}),
            ("file", {"order_tags": "115=OTHER", "format": "fix"}),
            ("webhook", {"url": ours.url}),
            ("webhook", {"credentials": "alpaca"}),
            ("alpaca", {"base_url": ours.url}),
            ("fix", {"host": "127.0.0.1", "port": port, "ca_file": "ca.pem", **parties}),
        ):
            mandate = LIMITS | {"broker": broker, "broker_options": options}
            new = {"name": "new", "cash": "1", "mandate": mandate}
            for query in ("", "?dry_run=true"):
                assert client.post(f"/v1/portfolios{query}", json=new).status_code == 403
                assert client.patch(CORE + query, json={"mandate": mandate}).status_code == 403
        assert ours.requests == []
    secret = {"broker": "webhook", "broker_options": {"secret": "whsec_hunter2"}}
    reply = client.patch(CORE, json={"mandate": secret})
    assert (reply.status_code, "hunter2" in reply.text) == (422, False)
    assert desk.read(newest_event_id) == head
    assert choose(client, "file", format="json") == 200


def test_options_set_on_the_server_stay_but_cannot_be_changed_in_part(lite):
    options = {"folder": "desk", "account": "U1"}
    lite.create(REAL_LIMITS | {"broker": "file", "broker_options": options})
    client = client_of(lite.service)
    assert choose(client, "file", format="json", **options) == 200
    assert choose(client, "file", account=None) == choose(client, "file", ACCOUNT=None) == 403
    assert lite.portfolio().mandate.broker_options == options | {"format": "json"}
    assert choose(client, "paper") == 200
    assert choose(client, "file", **options) == 403


def test_the_settings_allow_whole_sets_of_options(lite):
    lite.create()
    client = allowing(
        lite,
        """
        [allowed_brokers]
        a = { broker = "file", options = { folder = "a", account = 1 } }
        b = { broker = "file", options = { folder = "b", account = "*", exchange = "ARCA" } }
        """,
    )
    for options in ({"folder": "a"}, {"folder": "a", "account": "2"}, {"folder": "a/../c"}):
        assert choose(client, "file", **options) == 403
    assert choose(client, "file", folder="a", account=1, format="json") == 200
    assert choose(client, "file", exchange="ARCA") == 403
    assert choose(client, "file", folder="b", account="2", exchange="ARCA") == 200
    assert choose(client, "file", account=None) == 200


@pytest.mark.usefixtures("plug_in")
def test_a_plug_in_and_each_of_its_options_need_the_settings(lite):
    lite.create()
    client = allowing(lite, "")
    assert choose(client, "desk") == choose(client, "fix", timeout="5") == 403
    client = allowing(lite, 'allowed_brokers.d = { broker = "desk", options = { book = "*" } }')
    assert choose(client, "desk", book="x", login_from="DESK_LOGIN") == 403
    assert choose(client, "desk", book="x") == 200


def test_an_account_at_an_allowed_address_is_taken_over_from_the_broker(
    open_service, sqlite_url, clock
):
    with AlpacaServer(cash=5_000, clock=clock) as alpaca:
        alpaca.positions["AAA"] = 7
        allowed = {"paper": {"broker": "alpaca", "options": alpaca.options}}
        keys = {"alpaca": alpaca.credentials}
        desk = Desk(open_service(sqlite_url, credentials=keys, allowed_brokers=allowed), clock)
        desk.create()
        client = client_of(desk.service)
        assert choose(client, "alpaca", **alpaca.options) == 200
        key = {"Idempotency-Key": "k"}
        client.put(f"{CORE}/positions", json={"from_broker": True}, headers=key)
    assert (desk.account().cash, desk.account().positions) == (5_000, {"AAA": 7})
    assert desk.portfolio().mandate.approval == "manual"
