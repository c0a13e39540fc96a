"""Orders of unknown fate, and orders that fail or are reported late."""

from decimal import Decimal

import pytest

from minvar.errors import ConflictError
from minvar.trading.orders import OrderStatus, StatusReport
from minvar.workflows.approval import approve, cancel_rebalance, confirm_cancellations
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.replay import replay
from minvar.workflows.statements import Statement, import_positions
from minvar.workflows.verify import verify
from tests.cli.invoking import minvar
from tests.desk import Desk
from tests.workflows.scenes import FILED, start_with_one_sell_and_two_held_buys
from tests.workflows.venue import Venue

SHORTING = FILED | {
    "symbols": ["AAA", "BBB", "CCC"],
    "strategy.target": {"AAA": 0.8, "BBB": 0.7, "CCC": -0.5},
}
OPTED_OUT = {"unreported_orders": "unfilled"}


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock)


def start(desk, settings=FILED):
    desk.create(settings)
    desk.run()
    return desk.orders()


def ended(order, status=OrderStatus.REFUSED):
    return StatusReport(order.client_order_id, status, "no")


def state(desk, day=None):
    statement = Statement("broker", {"AAA": Decimal(5)}, Decimal(99_000))
    import_positions(desk.service, "core", statement, day)


WAYS_OUT = {
    "fills": lambda desk: desk.report(*map(desk.fill, desk.orders())),
    "statuses": lambda desk: desk.report(*(ended(o, OrderStatus.EXPIRED) for o in desk.orders())),
    "statement": state,
    "word": lambda desk: confirm_cancellations(desk.service, "core"),
}


@pytest.mark.parametrize("way_out", WAYS_OUT)
def test_unreported_orders_hold_up_the_next_rebalance_until_they_are_settled(desk, way_out):
    start(desk)
    desk.next_day(5)
    assert "the fate of 2 orders (AAA, BBB) is unknown" in desk.run().message
    assert [concern.kind for concern in desk.status().concerns] == ["unconfirmed"]
    desk.clock.advance(hours=13)
    assert (desk.status().state, len(desk.statuses())) == ("overdue", 1)
    WAYS_OUT[way_out](desk)
    assert desk.run().result == "decided"
    assert verify(desk.service).ok


def test_neither_a_partial_fill_nor_a_statement_from_before_the_session_settles_them(desk):
    first, second = start(desk)
    desk.next_day(5)
    desk.run()
    state(desk, first.day)
    desk.report(desk.fill(first, 5, trade_date=desk.day), ended(second))
    assert "the fate of 1 order (AAA)" in desk.run().message


def test_an_unconfirmed_cancellation_is_not_taken_for_a_holding(desk):
    start(desk)
    cancel_rebalance(desk.service, "core", "wrong day")
    with pytest.raises(ConflictError, match=r"open orders.*cancel core --confirm"):
        state(desk)
    desk.next_day()
    assert "`minvar cancel core --confirm`" in desk.run(again=True).message
    assert confirm_cancellations(desk.service, "core") == 2
    desk.run()
    assert sum(order.quantity * order.price for order in desk.orders()) > 99_000


def test_who_opts_out_gets_all_orders_at_once_and_is_never_held_up(desk):
    assert {order.status for order in start(desk, SHORTING | OPTED_OUT)} == {"working"}
    desk.next_day(3)
    desk.run()
    assert "--again" not in desk.status().message
    desk.next_day(2)
    assert "was incomplete" in desk.run().notes[0]
    assert desk.statuses() == ["incomplete", "submitted"]


def test_orders_from_before_the_wait_count_until_a_later_rebalance_is_reported(service, clock):
    desk = Desk(service, clock)
    start(desk, FILED | OPTED_OUT)
    desk.next_day(5)
    desk.run()
    update_portfolio(service, "core", {"unreported_orders": "wait"})
    assert desk.status().concerns[0].kind == "unconfirmed"
    desk.fill_all()
    assert desk.status().state == "ok"


def test_a_proposal_that_rests_on_unreported_orders_cannot_be_approved(desk, monkeypatch):
    start(desk)
    update_portfolio(desk.service, "core", {"approval": "manual"})
    desk.next_day(5)
    with monkeypatch.context() as earlier_version:
        earlier_version.setattr("minvar.workflows.rebalance.why_unconfirmed", lambda *_: None)
        desk.run()
    with pytest.raises(ConflictError, match="fate of earlier orders"):
        approve(desk.service, "core")


def test_cancelling_says_how_to_confirm(desk):
    start(desk)
    assert "`minvar cancel core --confirm`" in minvar("cancel core").stderr
    assert "confirmed: 2" in minvar("cancel core --confirm").stdout


def test_a_broker_that_is_gone_for_good_can_be_left(desk, monkeypatch):
    venue = Venue(100_000).plug_in(monkeypatch)
    start(desk, FILED | {"broker": "polled"})
    venue.down = True
    cancel_rebalance(desk.service, "core", "the account is closed")
    assert desk.run().result == "failed"
    with pytest.raises(ConflictError, match="cancel core --confirm"):
        cancel_rebalance(desk.service, "core", "")
    confirm_cancellations(desk.service, "core")
    update_portfolio(desk.service, "core", {"broker": "file"})
    assert desk.run(again=True).result == "decided"


def test_a_sell_that_is_reported_after_its_last_close_still_releases_the_buys(desk):
    start_with_one_sell_and_two_held_buys(desk, {"order_days": 1})
    desk.run()
    desk.next_day()
    desk.run()
    desk.report(desk.fill(desk.orders()[0]))
    assert [order.status for order in desk.orders()] == ["filled", "working", "working"]


def test_a_fill_that_comes_later_still_is_counted_and_its_cash_is_not_left_idle(desk):
    start_with_one_sell_and_two_held_buys(desk, {"order_days": 1})
    desk.run()
    desk.next_day(2)
    desk.run()
    desk.report(desk.fill(desk.orders()[0]))
    status = desk.status()
    assert "2 of 3 orders did not fill" in status.message and "is idle" in status.message


def test_buys_wait_for_the_short_sale_that_pays_for_them_and_shrink_without_it(desk):
    short, *buys = start(desk, SHORTING)
    assert [order.status for order in buys] == ["working", "planned"]
    desk.report(ended(short))
    desk.fill_all()
    assert 0 <= desk.account().cash < 200
    assert "`minvar portfolio update core --bound CCC=0:`" in desk.status().message


@pytest.mark.parametrize(("refused", "sides"), [(0, ["sell"]), (2, ["buy_to_cover"])])
def test_what_went_at_once_with_a_refused_order_is_traded_back(desk, refused, sides):
    orders = start(desk, SHORTING | {"sizing.wait_for_cash": False})
    desk.report(ended(orders.pop(refused)), *map(desk.fill, orders))
    assert [order.side for order in desk.orders()[3:]] == sides
    desk.fill_all()
    assert 0 <= desk.account().cash < 21_000 and "were traded back" in desk.decision().reason
    assert verify(desk.service).ok and not replay(desk.service).mismatches


def test_a_buy_that_is_refused_every_day_is_told_of_and_costs_one_round_trip(desk, monkeypatch):
    venue = Venue(100_000).plug_in(monkeypatch)
    venue.refuses = {"BBB"}
    start(desk, SHORTING | {"broker": "polled", "every": "daily"})
    for _ in range(3):
        while venue.live:
            ticket = venue.live[0]
            venue.fill(ticket, ticket.left, ticket.order.price, desk.day)
            desk.run()
        desk.next_day()
        desk.run()
        assert desk.status().level == 1 and "--do-not-trade BBB" in desk.status().message
    covers = [t.order for t in venue.tickets.values() if t.order.side == "buy_to_cover"]
    assert sum(order.quantity * order.price > 40_000 for order in covers) == 1
