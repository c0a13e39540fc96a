"""What is read of an Alpaca account besides our orders."""

from datetime import date, timedelta
from decimal import Decimal

import pytest

from minvar.brokers.base import AssetTerms, BrokerError
from minvar.trading.orders import OrderStatus, Side
from tests.brokers.samples import batch, order, statuses, submit


def test_assets_give_their_terms_under_the_names_asked_for(alpaca, broker):
    alpaca.list_assets("OLD", borrow_status=None, easy_to_borrow=False)
    alpaca.list_assets("NEW", easy_to_borrow=False)
    alpaca.list_assets("BRK.B", shortable=False, fractionable=False)
    alpaca.list_assets("ODD", tradable="perhaps")
    alpaca.shorting = False
    terms = broker.terms(["OLD", "NEW", "BRK-B", "NONE"])
    assert terms.assets == {
        "OLD": AssetTerms(shortable=False),
        "NEW": AssetTerms(),
        "BRK-B": AssetTerms(shortable=False, fractional=False),
        "NONE": AssetTerms(tradable=False),
    }
    assert "shorting is off" in terms.why_no_shorts
    with pytest.raises(BrokerError, match=r"asset ODD cannot be read \(tradable"):
        broker.terms(["ODD"])


def test_without_a_list_of_assets_nothing_is_forbidden_and_that_is_said(broker):
    terms = broker.terms(["AAA"])
    assert not terms.assets and "lists no assets" in terms.notes[0]


def test_activities_are_read_over_pages_and_by_kind(alpaca, broker, clock):
    submit(broker, batch())
    alpaca.fill_all()
    alpaca.page_size = 2
    alpaca.pay_dividend("BBB", "0.5", withheld="0.3")
    alpaca.book("DIV", 0, "BBB", 1, activity_sub_type="SDIV", date="2024-06-27T00:00:00Z")
    alpaca.book("JNLC", -9, qty="", symbol="")
    alpaca.book("JNLC", 50, status="pending")
    alpaca.book("ACATS", 0, "ZZZ", 4, net_amount=None)
    read = broker.activities(clock() - timedelta(days=1))
    assert [(a.kind, a.symbol, a.shares, a.cash) for a in read] == [
        ("dividend", "BBB", 0, 5),
        ("tax", "BBB", 0, Decimal("-1.5")),
        ("split", "BBB", 1, 0),
        ("withdrawal", None, 0, -9),
        (None, "ZZZ", 4, 0),
    ]
    assert {activity.day for activity in read} == {date(2024, 6, 28)}


@pytest.mark.parametrize("without_time", [["mv-2"], ["mv-1", "mv-2", "mv-3"]])
def test_an_order_may_have_no_time_of_submission(alpaca, broker, clock, without_time):
    submit(broker, batch())
    for name in without_time:
        alpaca.orders[name]["submitted_at"] = None
    assert broker.account().working == {"AAA": -40, "BBB": 10, "CCC": 7}
    assert len(statuses(broker.poll(batch().orders, clock()))) == 3


def test_the_rate_limit_is_waited_out_until_its_reset(alpaca, broker, clock, waits):
    alpaca.rate_limit, clock.now = 2, clock.now + timedelta(seconds=45)
    sending = broker.submit(batch())
    assert [len(next(sending)) for _ in range(3)] == [1, 1, 0] and waits == [15]
    clock.now += timedelta(seconds=15)
    assert next(sending)


def test_a_fraction_left_by_a_split_does_not_stop_a_limit_order(alpaca, broker, clock):
    alpaca.positions["AAA"], alpaca.fill_share = Decimal("10.5"), 1
    sales = [
        order(number, "AAA", Side.SELL, shares, limit_price=Decimal(25))
        for number, shares in enumerate(["10.5", "0.5"])
    ]
    submit(broker, batch(sales))
    assert [(o["qty"], o["type"]) for o in alpaca.orders.values()] == [
        (10, "limit"),
        (Decimal("0.5"), "market"),
    ]
    assert statuses(broker.poll(sales, clock())) == {"mv-0": OrderStatus.CANCELLED}
