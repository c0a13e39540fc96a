from datetime import UTC, date, datetime
from decimal import Decimal

import pytest

from minvar.brokers.base import BrokerAccount
from minvar.trading.orders import Fill, OrderStatus
from tests.brokers.samples import ORDERS, batch, order, statuses, submit

SENT = batch().created_at
STILL_OPEN = (
    "new accepted pending_new partially_filled done_for_day pending_cancel pending_replace "
    "pending_review accepted_for_bidding stopped suspended calculated held replaced unheard_of"
)


def fills(reports):
    return [report for report in reports if isinstance(report, Fill)]


def place(alpaca, count):
    orders = [order(number) for number in range(count)]
    for each in orders:
        alpaca.place(
            {"client_order_id": each.client_order_id, "symbol": "AAA", "side": "buy", "qty": "10"}
        )
    return orders


def test_every_status_is_understood(alpaca, broker):
    meanings = dict.fromkeys(STILL_OPEN.split(), OrderStatus.WORKING) | {
        "canceled": OrderStatus.CANCELLED,
        "expired": OrderStatus.EXPIRED,
        "rejected": OrderStatus.REFUSED,
    }
    orders = place(alpaca, len(meanings))
    for each, status in zip(orders, meanings, strict=True):
        alpaca.set_status(each.client_order_id, status)
    reports = broker.poll([*orders, order("never-sent")], SENT)
    assert [report.status for report in reports] == list(meanings.values())


def test_fills_are_dated_in_new_york_and_come_before_the_ending(alpaca, broker, clock):
    submit(broker, batch())
    clock.now = datetime(2024, 7, 2, 0, 30, tzinfo=UTC)
    alpaca.fill("mv-2", 3, "25.01")
    alpaca.fill("mv-3")
    alpaca.fill("mv-2", 4, "25.02")
    alpaca.set_status("mv-2", "expired")
    *parts, ending = broker.poll([ORDERS[1]], SENT)
    assert [
        (f.client_order_id, f.trade_date, f.quantity, f.price, f.cumulative) for f in parts
    ] == [
        ("mv-2", date(2024, 7, 1), 3, Decimal("25.01"), 3),
        ("mv-2", date(2024, 7, 1), 4, Decimal("25.02"), 7),
    ]
    assert ending.status is OrderStatus.EXPIRED


@pytest.mark.parametrize("ending", ["canceled", "filled"])
def test_an_order_does_not_end_while_its_fills_are_missing(alpaca, broker, ending):
    submit(broker, batch([order()]))
    alpaca.fill("mv-1", 3)
    alpaca.fill("mv-1", 7 if ending == "filled" else 3)
    alpaca.set_status("mv-1", ending)
    alpaca.lag = 1
    for reports in (broker.poll([order()], SENT), submit(broker, batch([order()], retry=True))):
        assert statuses(reports) == {"mv-1": OrderStatus.WORKING}
    alpaca.lag = 0
    reports = broker.poll([order()], SENT)
    assert len(fills(reports)) == 2
    assert statuses(reports) == ({} if ending == "filled" else {"mv-1": OrderStatus.CANCELLED})


def test_a_replaced_order_is_followed_to_its_end(alpaca, broker):
    submit(broker, batch([order()]))
    alpaca.fill("mv-1", 2)
    successor = alpaca.replace("mv-1", "5")
    assert statuses(broker.poll([order()], SENT)) == {"mv-1": OrderStatus.WORKING}
    alpaca.fill(successor)
    reports = broker.poll([order()], SENT)
    assert [(f.client_order_id, f.quantity) for f in fills(reports)] == [("mv-1", 2), ("mv-1", 5)]
    assert statuses(reports) == {"mv-1": OrderStatus.CANCELLED}


@pytest.mark.parametrize(("sent", "requests"), [(450, 8), (0, 21)])
def test_polling_450_orders_takes_few_requests(alpaca, broker, sent, requests):
    place(alpaca, sent)
    alpaca.fill_all()
    assert len(fills(broker.poll([order(number) for number in range(450)], SENT))) == sent
    assert len(alpaca.requests) == requests


@pytest.mark.parametrize("size", [1, 2])
def test_small_pages_lose_nothing(alpaca, broker, size):
    orders, alpaca.page_size = place(alpaca, 5), size
    assert broker.account().working == {"AAA": 50}
    alpaca.fill_all()
    assert len(fills(broker.poll(orders, SENT))) == 5


def test_orders_that_share_a_time_at_the_edge_of_a_page_are_all_listed(alpaca, broker):
    place(alpaca, 503)
    for number in (499, 500, 501):
        alpaca.orders[f"mv-{number}"]["submitted_at"] = alpaca.orders["mv-498"]["submitted_at"]
    assert broker.account().working == {"AAA": 5030}


def test_orders_that_the_listing_misses_are_all_looked_up(alpaca, broker, clock):
    clock.advance(days=-3)
    assert len(broker.poll(place(alpaca, 25), SENT)) == 25


def test_a_cancel_is_reported_only_once_confirmed(alpaca, broker):
    submit(broker, batch(ORDERS[:2]))
    alpaca.fill("mv-1")
    alpaca.fill("mv-2", 4)
    alpaca.cancel_to = "pending_cancel"
    assert statuses(broker.cancel(batch(id="c-1"))) == {"mv-2": OrderStatus.WORKING}
    alpaca.cancel_to = "canceled"
    reports = broker.cancel(batch(id="c-1", retry=True))
    assert statuses(reports) == {"mv-2": OrderStatus.CANCELLED}
    assert [fill.quantity for fill in fills(reports)] == [40, 4]


def test_the_account_shows_shorts_cash_and_everyones_open_orders(alpaca, broker):
    submit(broker, batch())
    alpaca.fill("mv-1", 15, 20)
    alpaca.fill("mv-2", price=10)
    alpaca.place({"client_order_id": "theirs", "symbol": "CCC", "side": "sell", "qty": "2.5"})
    assert broker.account() == BrokerAccount(
        Decimal(10_200), {"AAA": -15, "BBB": 10}, {"AAA": -25, "CCC": Decimal("4.5")}
    )
    alpaca.place({"client_order_id": "by-amount", "symbol": "CCC", "side": "buy", "notional": "9"})
    assert broker.account().unsized == ("CCC",)


def test_a_fill_while_the_account_is_read_is_not_counted_twice(alpaca, broker):
    submit(broker, batch([order()]))
    answer = alpaca.answer

    def fill_meanwhile(request):
        if request.path == "/v2/positions":
            alpaca.fill_all()
        return answer(request)

    alpaca.answer = fill_meanwhile
    assert broker.account() == BrokerAccount(Decimal(9_000), {"AAA": 10}, {})
