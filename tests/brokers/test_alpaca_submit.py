import json
from contextlib import closing
from decimal import Decimal

import pytest

from minvar.brokers.alpaca import AlpacaBroker
from minvar.brokers.base import BrokerError
from minvar.errors import SettingsError
from minvar.trading.orders import OrderStatus, Side
from tests.brokers.samples import ORDERS, batch, config, order, statuses, submit
from tests.loopback import DROP, HANG

ONCE_EACH = {"mv-1": 1, "mv-2": 1, "mv-3": 1}
ALL_WORKING = dict.fromkeys(ONCE_EACH, OrderStatus.WORKING)
KEYS = {"key_id": "k", "secret_key": "s"}


def test_an_order_is_posted_as_documented(alpaca, broker):
    limit = order(1, "AAA", Side.SELL_SHORT, "1E+1", limit_price=Decimal("25.10"))
    (report,) = submit(broker, batch([limit]))
    assert report.broker_order_id == alpaca.orders["mv-1"]["id"]
    assert json.loads(alpaca.requests[0].body) == {
        "client_order_id": "mv-1",
        "symbol": "AAA",
        "side": "sell",
        "qty": "10",
        "type": "limit",
        "limit_price": "25.1",
        "time_in_force": "day",
    }


@pytest.mark.parametrize("fault", [500, 504, DROP, HANG])
def test_an_order_accepted_without_a_reply_is_found_and_not_resent(alpaca, fault):
    alpaca.fail_after = [fault]
    settings = config(credentials=alpaca.credentials, timeout="1", **alpaca.options)
    with closing(AlpacaBroker(settings)) as broker:
        assert statuses(submit(broker, batch())) == ALL_WORKING
    assert alpaca.accepted == ONCE_EACH


@pytest.mark.parametrize("fault", [503, DROP, 403, 404, 307, 200])
def test_an_unknown_fate_is_an_error_and_the_retry_completes_the_batch(alpaca, broker, fault):
    alpaca.on_accept = lambda o: o["symbol"] == "AAA" and alpaca.fail_before.append(fault)
    with pytest.raises(BrokerError):
        submit(broker, batch())
    assert statuses(submit(broker, batch(retry=True))) == ALL_WORKING
    assert alpaca.accepted == ONCE_EACH


def test_an_outage_just_after_acceptance_doubles_nothing(alpaca, broker):
    alpaca.fail_after, alpaca.fail_reads = [504], [DROP, 503]
    for retry in (False, True):
        with pytest.raises(BrokerError):
            submit(broker, batch(retry=retry))
    submit(broker, batch(retry=True))
    assert alpaca.accepted == ONCE_EACH


def test_a_duplicate_id_means_success_and_is_never_a_refusal(alpaca, broker):
    alpaca.unique_ids = True
    submit(broker, batch())
    assert statuses(submit(broker, batch())) == ALL_WORKING
    alpaca.fail_reads = [404]
    with pytest.raises(BrokerError, match="must be unique"):
        submit(broker, batch())


@pytest.mark.parametrize("other", [{"symbol": "ZZZ"}, {"side": Side.SELL}, {"quantity": "11"}])
def test_another_order_under_our_id_is_neither_adopted_nor_cancelled(alpaca, broker, clock, other):
    submit(broker, batch([order(**other)]))
    alpaca.fill("mv-1", 1)
    (report,) = submit(broker, batch([order()], retry=True))
    assert report.status is OrderStatus.REFUSED and "another order" in report.reason
    assert broker.poll([order()], clock()) == broker.cancel(batch([order()])) == [report]
    assert alpaca.orders["mv-1"]["status"] == "partially_filled"


def test_the_rate_limit_is_waited_out_but_not_for_ever(alpaca, broker, waits):
    alpaca.retry_after, alpaca.fail_before = None, [429] * 9
    with pytest.raises(BrokerError, match="429"):
        submit(broker, batch())
    assert waits == [1, 2, 4, 8, 16, 32]
    alpaca.retry_after = 86400
    submit(broker, batch(retry=True))
    assert waits[6:] == [32, 32] and alpaca.accepted == ONCE_EACH


def test_the_caller_can_stop_after_any_order_or_wait(alpaca, broker):
    alpaca.on_accept = lambda _: alpaca.fail_before.append(429)
    sending = broker.submit(batch())
    assert len(next(sending)) == 1 and not next(sending)
    assert alpaca.accepted == {"mv-1": 1}


def test_refusals_carry_their_reason_and_hold_up_no_other_order(alpaca, broker):
    alpaca.positions["AAA"] = Decimal(5)
    alpaca.refuse["BBB"] = "insufficient buying power"
    reports = submit(broker, batch())
    assert {r.client_order_id: r.reason for r in reports if r.status is OrderStatus.REFUSED} == {
        "mv-1": "insufficient qty available for order",
        "mv-2": "insufficient buying power",
    }
    assert alpaca.accepted == {"mv-3": 1}


def test_a_refusal_that_a_retry_could_overturn_is_not_reported(alpaca, broker):
    alpaca.refuse["AAA"] = "insufficient buying power"
    alpaca.on_accept = lambda _: setattr(alpaca, "down", True)
    heard = []
    with pytest.raises(BrokerError):
        for reports in broker.submit(batch()):
            heard += reports
    assert statuses(heard) == {"mv-2": OrderStatus.WORKING}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"blocked": True}, "trading_blocked"),
        ({"credentials": KEYS}, "Check the keys"),
        ({"down": True}, "no answer"),
    ],
)
def test_a_fault_of_the_account_refuses_no_order(alpaca, broker, clock, fault, message):
    assert "may trade" in broker.check()
    vars(alpaca).update(fault)
    for call in (broker.check, lambda: next(broker.submit(batch(ORDERS)))):
        with pytest.raises(BrokerError, match=message) as failure:
            call()
        assert "stand-in-secret" not in str(failure.value)


def test_the_paper_endpoint_is_the_default(monkeypatch):
    monkeypatch.setenv("APCA_API_BASE_URL", "https://api.alpaca.markets")
    assert AlpacaBroker(config(credentials=KEYS)).endpoint == "https://paper-api.alpaca.markets"
    live = AlpacaBroker(config(credentials=KEYS, live="true"))
    assert live.endpoint == "https://api.alpaca.markets"


def test_alpacas_variables_serve_only_when_there_are_no_credentials(alpaca, monkeypatch):
    for name, key in alpaca.credentials.items():
        monkeypatch.setenv(f"APCA_API_{name.upper()}", key)
    with closing(AlpacaBroker(config(base_url=f"{alpaca.url}/v2/"))) as broker:
        assert broker.account().cash == 10_000
    with pytest.raises(SettingsError, match="both key_id and secret_key"):
        AlpacaBroker(config(credentials={"key_id": "k"}))


@pytest.mark.parametrize(
    "options",
    [
        {"live": "perhaps"},
        {"base_url": "http://a.invalid"},
        {"live": "no", "base_url": "https://a"},
    ],
)
def test_an_unclear_endpoint_is_refused(options):
    with pytest.raises(SettingsError, match=r"base_url|live"):
        AlpacaBroker(config(credentials=KEYS, **options))
