"""The fix broker under real runs, each of which logs on, works and logs off."""

import re
import shutil
from contextlib import closing
from datetime import timedelta
from decimal import Decimal
from unittest.mock import patch

import pytest

from minvar.brokers.base import BrokerUnreachedError
from minvar.brokers.fix import broker as fix_broker
from minvar.brokers.fix.broker import FixBroker
from minvar.brokers.fix.connection import Connection
from minvar.errors import MissingExtraError, SettingsError
from minvar.trading.orders import OrderStatus, StatusReport
from minvar.workflows.approval import cancel_rebalance
from minvar.workflows.doctor import examine
from minvar.workflows.fills import FillLine, import_fills
from minvar.workflows.run import send_orders
from tests.brokers.fix_samples import framed, report
from tests.brokers.fix_server import AFTER, BEFORE, PASSWORD, FixServer, make_certificate
from tests.brokers.samples import config
from tests.desk import REAL_LIMITS, Desk, make_prices

PRICES = make_prices(40)
ADDRESS = {"host": "localhost", "port": "1", "sender_comp_id": "A", "target_comp_id": "B"}


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    return make_certificate(tmp_path_factory.mktemp("certificates"))


@pytest.fixture
def server(clock, certificate):
    with FixServer(clock, certificate) as server:
        server.prices = PRICES.iloc[30].to_dict()
        yield server


@pytest.fixture
def open_desk(open_service, sqlite_url, clock, server):
    def open_desk(credentials=server.credentials, waits_for_cash=False, **options):
        desk = Desk(open_service(sqlite_url, credentials={"fix": credentials}), clock, PRICES)
        options = {key: value for key, value in (server.options | options).items() if value}
        mandate = {"broker": "fix", "broker_options": options, "approval": "auto"}
        mandate |= {"strategy.name": "sample", "sizing.wait_for_cash": waits_for_cash}
        desk.create(REAL_LIMITS | mandate)
        return desk

    return open_desk


@pytest.fixture
def desk(open_desk):
    return open_desk()


def names(desk):
    return [order.client_order_id for order in desk.orders()]


def statuses(desk):
    return [order.status for order in desk.orders()]


def lose_journal(desk):
    shutil.rmtree(desk.service.settings.outbox / ".minvar")


def assert_traded_once(desk, server):
    assert desk.statuses() == ["settled"] and set(statuses(desk)) == {"filled"}
    assert server.accepted == dict.fromkeys(names(desk), 1)
    assert desk.account().positions == dict(server.positions)
    assert server.rejected == []


def test_a_rebalance_is_traded_over_tls_and_no_file_has_the_password(open_desk, server, tmp_path):
    desk = open_desk(account="U1", order_tags="21=1", target_sub_id="DESK", locate_required="no")
    assert desk.run().result == "decided"

    assert_traded_once(desk, server)
    assert [fields[35] for fields in server.received] == ["A", "1", *"DDDD", "5"]
    assert {(m[1], m[21], m[57]) for m in server.received if m[35] == "D"} == {("U1", "1", "DESK")}
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert "journal.db" in {path.name for path in files}
    assert not any(PASSWORD.encode() in path.read_bytes() for path in files)


@pytest.mark.parametrize("when", [BEFORE, AFTER])
@pytest.mark.parametrize("mishap", ["none", "lost journal", "reset=logon", "broker's reset"])
def test_an_order_cut_off_on_its_way_arrives_once(open_desk, server, when, mishap):
    desk = open_desk(reset="logon" if mishap == "reset=logon" else None)
    server.fills_at_once, server.drops = False, [("D", when)]
    assert desk.run().result == "failed"
    if mishap == "lost journal":
        lose_journal(desk)
    if mishap == "broker's reset":
        server.new_day()
    assert desk.run().result == "waiting" and set(statuses(desk)) == {"working"}
    if mishap == "reset=logon":
        assert server.accepted == dict.fromkeys(names(desk), 1)
        return
    for name in names(desk):
        server.fill(name, 1)
        server.fill(name)
    desk.run()

    assert_traded_once(desk, server)
    assert not any(fields.get(43) for fields in server.received if fields[35] == "D")


def test_a_journal_that_another_host_has_overtaken_catches_up(desk, server, tmp_path):
    server.drops = [("D", BEFORE)]
    desk.run()
    folder = desk.service.settings.outbox / ".minvar"
    folder.rename(tmp_path / "first host")
    server.drops = [("D", AFTER)]
    desk.run()
    lose_journal(desk)
    (tmp_path / "first host").rename(folder)
    desk.run()
    assert_traded_once(desk, server)


def test_an_order_of_yesterday_is_never_resent(desk, server, clock):
    # A journal that is older than the orders can tell that no report on them was missed.
    list(examine(desk.service.settings, lambda: clock() - timedelta(days=1)))
    server.drops = [("D", BEFORE)]
    desk.run()
    desk.next_day()
    send_orders(desk.service, desk.name)
    send_orders(desk.service, desk.name)

    assert server.count("4") and not server.accepted
    assert {order.reason for order in desk.orders()} == {"never reached the broker"}


def test_orders_that_waited_a_day_are_asked_about_and_sent_like_any_other(open_desk, server):
    desk = open_desk(waits_for_cash=True)
    server.fills_at_once = False
    desk.run()
    assert "planned" in statuses(desk)
    server.new_day()
    desk.next_day()
    server.fill_all()
    server.fills_at_once, server.drops = True, [("D", BEFORE)]
    assert desk.run().result == "failed"
    lose_journal(desk)
    desk.run()
    assert_traded_once(desk, server)


def test_an_order_that_the_broker_drops_in_silence_after_its_day_has_expired(desk, server):
    server.fills_at_once = False
    desk.run()
    server.orders.clear()
    desk.next_day()
    send_orders(desk.service, desk.name)
    assert set(statuses(desk)) == {"expired"}


def test_a_refused_cancel_is_shown(desk, server):
    def refuse(request):
        ids = {tag: request[tag] for tag in (11, 41)}
        server.send({35: "9", 37: "NONE", **ids, 39: "0", 434: 1, 102: 2, 58: "in the auction"})

    server.fills_at_once, server.answers["F"] = False, refuse
    desk.run()
    cancel_rebalance(desk.service, desk.name, "")
    send_orders(desk.service, desk.name)
    assert "refused to cancel it (in the auction)" in send_orders(desk.service, desk.name).message
    assert set(statuses(desk)) == {"cancelling"} and server.count("F") == 4


def test_an_order_that_the_broker_has_forgotten_waits_for_a_person(desk, server):
    server.drops = [("D", AFTER)]
    desk.run()
    first, *others = desk.orders()
    server.new_day(forget=True)
    desk.next_day(5)
    outcome = desk.run()

    assert outcome.result == "failed" and "no longer knows it" in outcome.message
    assert desk.run().result == "failed" and list(server.accepted) == [first.client_order_id]
    desk.report(
        FillLine("", first.client_order_id, first.quantity, first.price),
        *(StatusReport(order.client_order_id, OrderStatus.EXPIRED) for order in others),
    )
    assert desk.run().result == "decided"
    assert desk.account().positions == dict(server.positions)


@pytest.mark.parametrize("reset", [None, "17:30 America/New_York"])
def test_fills_after_the_brokers_daily_reset_are_all_booked(open_desk, server, clock, reset):
    desk = open_desk(reset=reset)
    server.fills_at_once = False
    desk.run()
    server.new_day()
    clock.advance(hours=18)
    # More than the day before, so that its numbers alone do not give the reset away.
    for name in names(desk):
        for shares in (1, 1, None):
            server.fill(name, shares)
    desk.run()

    assert_traded_once(desk, server)
    assert ([m[34] for m in server.received if m[35] == "A"] == ["1", "1"]) == bool(reset)


def test_an_order_whose_fill_was_lost_stays_open_until_that_is_imported(desk, server):
    server.fills_at_once = False
    desk.run()
    first, *others = desk.orders()
    server.fill(first.client_order_id, 3)
    server.end(first.client_order_id, "C")
    server.new_day()
    for order in others:
        server.fill(order.client_order_id)

    assert "the broker counts 3 shares, and has reported 0" in desk.run().message
    assert statuses(desk) == ["working", "filled", "filled", "filled"]
    desk.report(desk.fill(first, 3))
    assert statuses(desk)[0] == "expired" and desk.portfolio().failure is None


def test_a_fill_that_was_recorded_by_hand_is_not_booked_again(desk, server):
    server.fills_at_once = False
    desk.run()
    first = desk.orders()[0]
    server.fill(first.client_order_id)
    import_fills(desk.service, desk.name, [desk.fill(first, execution_id="by hand")])

    assert "so they were not booked" in desk.run().message
    assert desk.run().result == "waiting" and desk.account().positions == dict(server.positions)


def test_each_kind_of_reject_refuses_its_own_order(desk, server):
    def refuse(request):
        server.answer(request, {150: "8", 39: "8", 37: "NONE", 14: 0, 151: 0, 58: "no locate"})

    answers = [
        lambda request: server.send({35: "3", 45: request[34], 371: 55, 58: "bad symbol"}),
        lambda request: server.send({35: "j", 372: "D", 379: request[11], 380: 6, 58: "barred"}),
        refuse,
        server.take_order,
    ]
    server.answers["D"] = lambda request: answers.pop(0)(request)
    desk.run()
    assert [(order.status, order.reason) for order in desk.orders()] == [
        ("refused", "bad symbol, tag 55"),
        ("refused", "barred"),
        ("refused", "no locate"),
        ("filled", ""),
    ]


def test_the_stand_in_does_validate(open_desk):
    desk = open_desk(order_tags="21=9")
    desk.run()
    assert desk.orders()[0].reason == "Value is incorrect (out of range) for this tag, tag 21"


@pytest.mark.parametrize("answer", ["rejected", "silence", "to an earlier request"])
def test_without_a_status_no_order_is_sent_again(open_desk, server, answer):
    desk = open_desk()
    server.drops = [("D", BEFORE)]
    desk.run()
    server.answers["H"] = {
        "rejected": lambda m: server.send({35: "j", 45: m[34], 372: "H", 380: 3}),
        "silence": lambda _: None,
        "to an earlier request": lambda m: server.tell_status(m | {790: "old"}),
    }[answer]
    wait = Connection.wait

    def wait_briefly(connection, condition, seconds=None):
        in_vain = answer != "rejected" and condition.__name__ == "all_answered"
        return wait(connection, condition, 0.1 if in_vain else seconds)

    with patch.object(Connection, "wait", wait_briefly):
        outcome = desk.run()
    assert outcome.result == "failed" and "status" in outcome.message and not server.accepted


def test_a_cancel_that_is_cut_off_is_repeated_and_a_fill_that_beat_it_is_booked(desk, server):
    server.fills_at_once = False
    desk.run()
    server.fill(names(desk)[0])
    server.fill(names(desk)[1], 2)
    cancel_rebalance(desk.service, desk.name, "")
    server.drops = [("F", BEFORE)]
    assert send_orders(desk.service, desk.name).result == "failed"
    send_orders(desk.service, desk.name)

    assert statuses(desk) == ["filled", "cancelled", "cancelled", "cancelled"]
    assert desk.account().positions == dict(server.positions) and server.rejected == []


def test_a_bust_and_a_commission_are_booked_after_the_order_has_ended(desk, server):
    server.fills_at_once = False
    desk.run()
    for name in names(desk):
        server.fill(name, changes={17: name, 12: 1})
    desk.run()
    (first, second, *_), before = desk.orders(), desk.account()
    server.report(first.client_order_id, "B", {39: "B", 12: "3.5"})
    desk.run()
    assert desk.account().cash == before.cash - Decimal("2.5")
    server.report(second.client_order_id, "H", {19: second.client_order_id, 14: 0, 39: "3"})
    desk.run()
    assert second.symbol not in desk.account().positions


def test_repeating_groups_strange_tags_and_other_peoples_orders_lose_no_fill(desk, server):
    def with_more(frame):
        body = frame[frame.index(b"35=") : frame.rindex(b"10=")].decode()
        more = "136=2\x01137=1\x01137=0.5\x019999=Zürich\x01"
        return framed(body + more) if "150=F" in body else frame

    server.rewrite = with_more
    server.send({35: "8", 11: "theirs", 37: "T1", 150: "K", 39: "2"})
    desk.run()
    assert_traded_once(desk, server)
    traded = sum(order.side.sign * order.quantity * order.price for order in desk.orders())
    assert desk.account().cash == 100_000 - traded - 6


@pytest.mark.parametrize(
    ("garble", "fault"),
    [
        (lambda frame: frame.replace(b"150=F", b"150=0"), "checksum"),
        (lambda _: report({34: "1.5"}), "no sequence number"),
    ],
)
def test_a_garbled_fill_is_resent(desk, server, garble, fault):
    server.rewrite = lambda frame: garble(frame) if b"150=F" in frame else frame
    assert fault in desk.run().message
    server.rewrite = lambda frame: frame
    desk.run()
    assert_traded_once(desk, server)


def test_a_logout_that_is_out_of_turn_skips_no_fill(desk, server):
    server.fills_at_once = False
    desk.run()
    for name in names(desk):
        server.fill(name)
    with patch("tests.brokers.fix_server.PASSWORD", "changed"):
        assert "refused the logon" in desk.run().message
    desk.run()
    assert_traded_once(desk, server)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({}, "fix: logged on to localhost"),
        ({"ca_file": None}, "is not trusted: self-signed"),
        ({"host": "127.0.0.1"}, "is not trusted: IP address mismatch"),
        ({"ca_file": "absent.pem"}, "absent.pem cannot be read"),
        ({"ca_file": None, "tls": "false"}, "at the logon. Check the CompIDs, `tls`"),
        ({"credentials": {"password": "hunter2"}}, "refused the logon: .*wrong password \\*\\*\\*"),
    ],
)
def test_the_doctor_logs_on_and_sends_nothing(open_desk, server, clock, changes, message):
    desk = open_desk(**changes)
    *_, finding = examine(desk.service.settings, clock)
    assert finding.ok == (not changes) and re.search(message, finding.detail)
    assert {fields[35] for fields in server.received} <= {"A", "1", "5"}
    assert bool(server.received) == (not changes or "credentials" in changes)


def test_tls_never_falls_back_and_a_client_certificate_is_shown(clock, certificate, tmp_path):
    def check(server, credentials, **options):
        settings = config(tmp_path, server.credentials | credentials, **server.options | options)
        with closing(FixBroker(settings)) as broker:
            return broker.check()

    with FixServer(clock) as plain, pytest.raises(BrokerUnreachedError, match="not agree on TLS"):
        check(plain, {}, tls="true", timeout="0.1")
    assert plain.received == []
    with FixServer(clock, certificate, client_certificate=certificate) as strict:
        with pytest.raises(BrokerUnreachedError):
            check(strict, {})
        files = dict(zip(("certificate", "private_key"), map(str, certificate), strict=True))
        assert "over TLS" in check(strict, files)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"host": ""}, "--broker-option host="),
        ({"host": "fix.example.com:9880"}, "a name or an address alone"),
        ({"port": "70000"}, "from 1 to 65535"),
        ({"heartbeat": "0"}, "from 1 to 3600"),
        ({"sender_comp_id": "A\x0156=C"}, "cannot carry"),
        ({"reset": "17:00"}, "a time and its zone"),
        ({"reset": "25:00 UTC"}, "a time and its zone"),
        ({"reset": "17:00 ../Mars"}, "a time and its zone"),
        ({"order_tags": "38=1000"}, "cannot set tag 38"),
        ({"order_tags": "HandlInst=1"}, "as in 21=1"),
        ({"tls": "no", "ca_file": "ca.pem"}, "no certificate is used"),
        ({"password": "hunter2"}, "looks like a secret"),
    ],
)
def test_a_wrong_option_is_explained(options, message):
    with pytest.raises(SettingsError, match=message):
        FixBroker(config(**ADDRESS | options))


def test_without_the_extra_it_says_what_to_install(monkeypatch):
    monkeypatch.setattr(fix_broker, "find_spec", lambda _: None)
    with pytest.raises(MissingExtraError, match=r"pip install '\.\[fix\]'"):
        FixBroker(config(**ADDRESS))
