import base64
import logging
from contextlib import closing
from datetime import timedelta, timezone

import pytest

from minvar.brokers.base import BrokerError, BrokerGoneError
from minvar.brokers.webhook import WebhookBroker, sign
from minvar.clock import system_clock
from minvar.errors import SettingsError
from minvar.trading.orders import OrderStatus
from tests.brokers.samples import batch, config, order, statuses, submit
from tests.brokers.webhook_server import SECRET, WebhookReceiver
from tests.loopback import DROP, HANG

OTHER_SECRET = "whsec_" + base64.b64encode(b"x" * 32).decode()


@pytest.fixture
def receiver():
    with WebhookReceiver() as server:
        yield server


def connect(receiver, clock=system_clock, timeout="15", **credentials):
    settings = config(credentials=receiver.credentials | credentials, clock=clock, timeout=timeout)
    return closing(WebhookBroker(settings))


def test_the_signature_matches_the_known_vector():
    signature = sign(b"0123456789abcdef01234567", "m1", 1700000000, b"{}")
    assert signature == "v1,e3myr/tnEmkfWVuCGwpiaZR1lXlXY0yOkf8En/HIPMQ="


def test_the_reference_library_accepts_orders_cancels_and_pings(receiver):
    with connect(receiver) as broker:
        reports = submit(broker, batch(portfolio="Fünd\r\nX-Evil: 1"))
        assert not broker.cancel(batch([order()], id="c-1"))
        assert "signed ping" in broker.check()
    assert list(statuses(reports).values()) == [OrderStatus.WORKING] * 3
    kinds = [message["type"] for message in receiver.messages.values()]
    assert kinds == ["orders.submit", "orders.cancel", "ping"]
    assert receiver.messages["b-1"]["data"]["portfolio"] == "Fünd\r\nX-Evil: 1"


@pytest.mark.parametrize("fault", [500, DROP])
def test_a_retry_has_the_same_id_and_bytes_and_a_new_timestamp(receiver, clock, fault):
    receiver.clock, receiver.fail_after = clock, [fault]
    reloaded = clock().astimezone(timezone(timedelta(hours=2)))
    with connect(receiver, clock) as broker:
        with pytest.raises(BrokerError):
            submit(broker, batch([order(quantity="10")]))
        clock.advance(hours=1)
        submit(broker, batch([order(quantity="10.00")], retry=True, created_at=reloaded))
    first, second = receiver.requests
    assert first.body == second.body
    assert first.headers["webhook-timestamp"] < second.headers["webhook-timestamp"]
    assert receiver.accepted == {"mv-1": 1}


@pytest.mark.parametrize("known", [SECRET, OTHER_SECRET])
def test_during_rotation_either_key_verifies(receiver, known):
    receiver.secret = known
    with connect(receiver, secret=f"{OTHER_SECRET} {SECRET}") as broker:
        submit(broker, batch())
    assert len(receiver.accepted) == 3


def test_a_wrong_key_delivers_nothing_and_no_secret_is_told(receiver, caplog):
    caplog.set_level(logging.INFO)
    with (
        connect(receiver, secret=OTHER_SECRET, url=f"{receiver.url}/hunter2") as broker,
        pytest.raises(BrokerError, match="401") as failure,
    ):
        submit(broker, batch())
    assert not receiver.messages
    assert "hunter2" not in f"{failure.value} {caplog.text}"


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [
        (307, BrokerError, "Redirects are not followed"),
        (410, BrokerGoneError, "means stop"),
        (429, BrokerError, "429"),
        (HANG, BrokerError, "did not answer within"),
    ],
)
def test_only_success_counts_as_delivery(receiver, fault, error, message):
    receiver.fail_before = [fault]
    with (
        connect(receiver, timeout="0.2" if fault == HANG else "15") as broker,
        pytest.raises(BrokerError, match=message) as failure,
    ):
        submit(broker, batch())
    assert type(failure.value) is error
    assert not receiver.messages


@pytest.mark.parametrize(
    ("credentials", "options", "message"),
    [
        ({}, {}, "has no URL"),
        ({"url": "https://a.invalid"}, {"url": "https://b.invalid"}, "two different URLs"),
        ({}, {"url": "http://desk.invalid"}, "must use https"),
        ({}, {"url": "http://127.0.0.1.invalid"}, "must use https"),
        ({}, {"url": "desk.invalid/orders"}, "not a URL"),
        ({}, {"url": "https://desk.invalid:99999"}, "not a URL"),
        ({"secret": ""}, {"url": "https://desk.invalid"}, "no signing key"),
        ({"secret": "whsec_c2hvcnQ="}, {"url": "https://desk.invalid"}, "24 to 64 bytes"),
        ({"secret": "ü" * 40}, {"url": "https://desk.invalid"}, "24 to 64 bytes"),
        ({}, {"url": "https://desk.invalid", "timeout": "nan"}, "timeout"),
    ],
)
def test_wrong_settings_are_refused_before_anything_is_sent(credentials, options, message):
    with pytest.raises(SettingsError, match=message):
        WebhookBroker(config(credentials={"secret": SECRET} | credentials, **options))
