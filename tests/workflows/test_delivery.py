from decimal import Decimal

import pytest

from minvar.workflows.approval import cancel_rebalance
from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.statements import broker_statement, import_positions
from tests.brokers.alpaca_server import AlpacaServer
from tests.brokers.webhook_server import WebhookReceiver
from tests.desk import REAL_LIMITS, Desk
from tests.loopback import DROP

UNATTENDED = REAL_LIMITS | {"approval": "auto"}


@pytest.fixture
def alpaca(clock):
    with AlpacaServer(100_000, clock) as server:
        server.unique_ids = False
        yield server


@pytest.fixture
def receiver(clock):
    with WebhookReceiver(clock=clock) as server:
        yield server


@pytest.fixture
def at_alpaca(open_service, database_url, clock, alpaca):
    desk = Desk(open_service(database_url, credentials={"alpaca": alpaca.credentials}), clock)
    desk.create(UNATTENDED | {"broker": "alpaca", "broker_options": alpaca.options})
    return desk


@pytest.fixture
def at_webhook(open_service, sqlite_url, clock, receiver):
    desk = Desk(open_service(sqlite_url, credentials={"webhook": receiver.credentials}), clock)
    desk.create(UNATTENDED | {"broker": "webhook"})
    return desk


def once_each(desk):
    """All but the buys that wait for a short sale, or did so in vain."""
    sent = [order for order in desk.orders() if order.status not in ("planned", "cancelled")]
    return {order.client_order_id: 1 for order in sent}


def test_orders_arrive_once_when_the_broker_is_back(at_webhook, receiver):
    receiver.fail_before, receiver.fail_after = [503], [DROP]
    assert [at_webhook.run().result for _ in range(2)] == ["failed", "failed"]
    assert (at_webhook.status().outbox_backlog, at_webhook.status().level) == (1, 2)
    at_webhook.run()
    assert receiver.accepted == once_each(at_webhook)
    assert at_webhook.status().state == "working"


def test_orders_that_went_stale_while_the_broker_was_down_are_not_sent(at_webhook, receiver):
    receiver.down = True
    at_webhook.run()
    at_webhook.next_day()
    receiver.down = False
    at_webhook.run()
    # The request was dropped without a reply, so for all we know the orders are working.
    assert (receiver.messages, at_webhook.statuses()) == ({}, ["submitted"])
    at_webhook.next_day(2)
    at_webhook.run()
    assert (receiver.messages, at_webhook.statuses()) == ({}, ["incomplete"])


def test_stale_orders_that_could_not_even_connect_end_at_once(at_webhook, receiver):
    receiver.__exit__(None, None, None)
    at_webhook.run()
    at_webhook.next_day()
    at_webhook.run()
    assert at_webhook.statuses() == ["incomplete"]
    assert "never sent" in at_webhook.decision().reason


def test_a_receiver_that_is_gone_pauses_the_portfolio(at_webhook, receiver):
    receiver.fail_before = [410]
    at_webhook.run()
    assert at_webhook.portfolio().paused


def test_books_follow_the_brokers_through_several_rebalances(at_alpaca, alpaca):
    alpaca.fail_after = [504]
    for _ in range(4):
        alpaca.prices.update(at_alpaca.prices.loc[at_alpaca.day].to_dict())
        at_alpaca.run()
        at_alpaca.next_day(5)
    assert at_alpaca.statuses() == ["settled"] * 4
    assert set(alpaca.accepted.values()) == {1}
    assert at_alpaca.account().positions == {s: n for s, n in alpaca.positions.items() if n}
    assert at_alpaca.account().cash == alpaca.cash


def test_after_an_outage_the_broker_says_which_stale_orders_had_arrived(at_alpaca, alpaca):
    alpaca.on_accept = lambda order: setattr(alpaca, "down", True)
    assert at_alpaca.run().result == "failed"
    at_alpaca.next_day()
    at_alpaca.run()
    alpaca.down = False
    at_alpaca.run()
    statuses = [order.status for order in at_alpaca.orders()]
    assert statuses == ["filled", "expired", "expired", "cancelled"]
    assert (len(alpaca.accepted), at_alpaca.statuses()) == (1, ["incomplete"])


def test_pause_stops_a_delivery_between_two_orders(at_alpaca, alpaca):
    alpaca.on_accept = lambda order: pause_portfolio(at_alpaca.service, "core")
    at_alpaca.run()
    assert len(alpaca.accepted) == 1
    alpaca.on_accept = lambda order: None
    pause_portfolio(at_alpaca.service, "core", False)
    at_alpaca.run()
    assert (alpaca.accepted, at_alpaca.statuses()) == (once_each(at_alpaca), ["settled"])


def test_a_refusal_ends_the_rebalance_incomplete_with_the_reason(at_alpaca, alpaca):
    alpaca.refuse = {"AAA": "asset is not tradable"}
    at_alpaca.run()
    assert at_alpaca.statuses() == ["incomplete"]
    assert "not tradable" in at_alpaca.decision().reason


def test_orders_that_never_fill_are_cancelled_at_the_broker(at_alpaca, alpaca):
    alpaca.fill_share = 0.5
    at_alpaca.run()
    at_alpaca.next_day(3)
    at_alpaca.run()
    assert (alpaca.open_orders(), at_alpaca.statuses()) == ([], ["incomplete"])
    assert {order.status for order in at_alpaca.orders()} == {"cancelled"}


def test_positions_that_disagree_with_the_brokers_block_until_taken_over(at_alpaca, alpaca):
    alpaca.positions["BBB"] = Decimal(25)
    assert "BBB (0 here, 25 there)" in at_alpaca.run().message
    assert not alpaca.accepted
    import_positions(at_alpaca.service, "core", broker_statement(at_alpaca.service, "core"))
    at_alpaca.run(again=True)
    assert at_alpaca.statuses() == ["blocked", "settled"]


def test_orders_whose_reply_was_lost_are_not_bought_again_and_can_be_cancelled(
    at_webhook, receiver
):
    receiver.fail_after = [DROP]
    at_webhook.run()
    at_webhook.next_day()
    at_webhook.run(again=True)
    assert (receiver.accepted, at_webhook.statuses()) == (once_each(at_webhook), ["submitted"])
    cancel_rebalance(at_webhook.service, "core", "stop")
    at_webhook.run()
    assert [message["type"] for message in receiver.messages.values()][1] == "orders.cancel"


def test_a_cancellation_passes_a_pause_and_reaches_an_order_whose_reply_was_lost(at_alpaca, alpaca):
    alpaca.fill_share, alpaca.fail_after = 0, [504]
    alpaca.on_accept = lambda order: alpaca.fail_reads.append(503)
    assert at_alpaca.run().result == "failed"
    pause_portfolio(at_alpaca.service, "core")
    cancel_rebalance(at_alpaca.service, "core", "stop")
    at_alpaca.run()
    assert (len(alpaca.accepted), alpaca.open_orders()) == (1, [])


def test_somebody_elses_open_order_blocks(at_alpaca, alpaca):
    alpaca.place({"client_order_id": "by hand", "symbol": "AAA", "side": "buy", "qty": "500"})
    assert "AAA (0 here, 500 there)" in at_alpaca.run().message
    assert at_alpaca.statuses() == ["blocked"]
