import json
import sys
from dataclasses import replace

import pytest

from minvar.daemon.loop import Daemon
from minvar.errors import MissingExtraError, SettingsError
from minvar.settings import Settings
from minvar.workflows.notices import digest, open_senders, send_news
from tests.brokers.webhook_server import WebhookReceiver
from tests.daemon.driving import Receiver, eventually, logged, settle
from tests.desk import REAL_LIMITS


class Phone(Receiver):
    def address(self, query=""):
        return f"{self.url.replace('http', 'json')}/hunter2{query}"

    @property
    def messages(self):
        return [json.loads(request.body)["message"] for request in self.requests]


class Chat(Receiver):
    """Stands in for Mattermost, which Apprise knows to take 4,000 characters."""

    limit = 4000

    def __init__(self):
        super().__init__()
        self.messages = []

    def address(self):
        return f"{self.url.replace('http', 'mmost')}/hunter2"

    def answer(self, request):
        text = json.loads(request.body)["text"]
        if len(text) > self.limit:
            return 400, b"too long"
        self.messages.append(text)
        return 200, b"ok"


@pytest.fixture
def phone():
    with Phone() as server:
        yield server


@pytest.fixture
def desk(make_desk, phone):
    return make_desk(notify_urls=[phone.address()])


def reject_files(desk, *names, reason="It is junk."):
    with desk.service.database.write("tester") as transaction:
        for name in names:
            transaction.record("file_rejected", {"file": name, "reason": reason})


def test_the_running_daemon_asks_for_approval(desk, phone, start):
    start(desk.service)
    desk.create({"approval": "manual"})
    (message,) = eventually(lambda: phone.messages)
    assert "core: a rebalance needs approval" in message
    assert "`minvar approve core`" in message


def test_a_new_address_hears_neither_history_nor_routine(desk, phone):
    reject_files(desk, "old.csv")
    desk.create()
    Daemon(desk.service).tick()
    assert (desk.statuses(), phone.messages) == (["settled"], [])


def test_a_block_is_told_once_across_restarts_and_replicas(make_desk, database_url, phone):
    desk = make_desk(database_url, notify_urls=[phone.address()])
    desk.create({"limits.order_value": 1})
    for _ in range(2):
        Daemon(desk.service).tick()
    (message,) = phone.messages
    assert "a rebalance is blocked" in message


def test_what_happened_while_it_was_down_comes_as_one_short_message(desk, phone):
    Daemon(desk.service)
    reject_files(desk, *(f"{number}.csv" for number in range(50)))
    with desk.service.database.lock("notices:1"):
        send_news(desk.service, 1, *open_senders(desk.service.settings))
    assert phone.messages == []
    Daemon(desk.service).tick()
    (message,) = phone.messages
    assert message.startswith("49.csv: a file was rejected")
    assert "and 30 more" in message.splitlines()[20]


def test_a_notice_past_the_limit_of_its_service_comes_in_parts(make_desk):
    with Chat() as chat:
        desk = make_desk(notify_urls=[chat.address()])
        daemon, names = Daemon(desk.service), [f"{number}.csv" for number in range(8)]
        reject_files(desk, *names, reason="It is junk. " * 60)
        daemon.tick()
    assert len(chat.messages) == 2
    assert all(" ".join(chat.messages).count(name) == 1 for name in names)


def test_a_service_with_little_room_gets_the_newest_news_and_a_count_of_the_rest(desk):
    reject_files(desk, *"abcdefgh", reason="It is junk. " * 25)
    with desk.service.database.read() as connection:
        *two, rest = digest(connection, 0, room=800).splitlines()
        cut, others = digest(connection, 0, room=100).splitlines()
    assert [line[0] for line in two] == ["h", "g"] and "and 6 more" in rest
    assert len(cut) == 100 and "and 7 more" in others


def test_a_notice_that_is_always_refused_holds_up_no_later_one(make_desk, logs):
    with Chat() as chat:
        chat.limit = 150
        desk = make_desk(notify_urls=[chat.address()])
        daemon = Daemon(desk.service)
        reject_files(desk, "long.csv", reason="It is junk. " * 20)
        daemon.tick()
        assert chat.messages == []
        daemon.tick()
        reject_files(desk, "later.csv")
        daemon.tick()
    short, later = chat.messages
    assert "could not be sent" in short and "later.csv" in later
    (entry,) = logged(logs, "notice refused, and a short one sent instead")
    assert "long.csv" in entry["notice"]


def test_an_address_that_is_down_catches_up_and_troubles_no_other(make_desk, phone, logs):
    with Phone() as broken:
        desk = make_desk(notify_urls=[broken.address(), phone.address()])
        daemon, broken.down = Daemon(desk.service), True
        (desk.service.settings.inbox / "bad.csv").write_text("junk\n")
        settle(daemon, desk.clock)
        daemon.tick()
        broken.down = False
        daemon.tick()
    assert len(phone.messages) == 1
    assert broken.messages == phone.messages
    assert len(logged(logs, "failing")) == 1
    assert "hunter2" not in str(logs)


def test_a_failed_delivery_is_one_line_however_often_it_is_tried(make_desk, phone, clock):
    with WebhookReceiver(clock=clock) as broker:
        broker.fail_before = [500] * 2
        desk = make_desk(notify_urls=[phone.address()], credentials={"webhook": broker.credentials})
        desk.create({"broker": "webhook", "approval": "auto", **REAL_LIMITS})
        daemon = Daemon(desk.service)
        daemon.tick()
        daemon.tick()
    (message,) = phone.messages
    assert message.count("500") == 1


def test_an_overfill_and_an_incomplete_rebalance_are_told(desk, phone):
    desk.create({"broker": "file", "approval": "auto"})
    daemon = Daemon(desk.service)
    daemon.tick()
    order = desk.orders()[0]
    desk.report(desk.fill(order, order.quantity + 1))
    desk.next_day(4)
    daemon.tick()
    assert "a fill is flagged" in phone.messages[0]
    assert "ended incomplete" in phone.messages[0]


def test_an_overdue_portfolio_is_told_once_for_each_missed_rebalance(desk, phone):
    desk.create({"every": "1"})
    daemon = Daemon(desk.service)
    for count in (1, 2):
        daemon.tick()
        desk.next_day(feed=False)
        daemon.tick()
        assert len(phone.messages) == count - 1
        for hours in (12, 1):
            desk.clock.advance(hours=hours)
            daemon.tick()
        assert len(phone.messages) == count
        desk.next_day(0)
    assert "core: a rebalance is overdue" in phone.messages[-1]


def test_users_text_stays_text(make_desk, phone):
    desk = make_desk(notify_urls=[phone.address("?format=html")])
    daemon = Daemon(desk.service)
    reject_files(desk, "<b>x</b>\nfake line")
    daemon.tick()
    assert "&lt;b&gt;" in phone.messages[0]
    assert "<" not in phone.messages[0]


def test_a_wrong_address_or_a_missing_extra_is_an_error_at_the_start(desk, monkeypatch):
    settings = Settings(notify_urls="nowhere://hunter2")
    with pytest.raises(SettingsError, match="Address 1 of notify_urls") as caught:
        Daemon(replace(desk.service, settings=settings))
    assert "hunter2" not in str(caught.value)
    monkeypatch.setitem(sys.modules, "apprise", None)
    with pytest.raises(MissingExtraError, match=r"\[notify\]"):
        Daemon(desk.service)
