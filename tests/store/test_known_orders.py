"""Transactions hand on the orders that they have read. What they hand on must be what is stored."""

import pytest

from minvar.brokers.paper import PaperBroker
from minvar.errors import DataError
from minvar.store.orders import find_orders_to_change, move_orders, orders_of, orders_to_change
from minvar.trading.orders import OrderStatus
from minvar.workflows.access import take_snapshot
from minvar.workflows.delivery import OrderDispatcher
from minvar.workflows.reconcile import record_reports
from minvar.workflows.service import open_broker
from tests.workflows.scenes import FILED, HALVES


@pytest.fixture
def decision_id(desk):
    desk.create(FILED)
    return desk.run().decision_id


def write(desk):
    return desk.service.database.write("tester")


def test_orders_are_handed_on_with_their_changes(desk, decision_id):
    with write(desk) as first:
        known = orders_to_change(first, decision_id)
        move_orders(first, known[:1], OrderStatus.CANCELLING, "asked")
    with write(desk) as second:
        second.follow(first)
        handed_on = orders_to_change(second, decision_id)
    assert handed_on[0] is known[0]
    assert handed_on == desk.orders()


def test_orders_are_read_again_after_anyone_else_has_written(desk, decision_id):
    with write(desk) as first:
        known = orders_to_change(first, decision_id)
    desk.report(desk.fill(known[0]))
    with write(desk) as second:
        second.follow(first)
        assert [o.status for o in orders_to_change(second, decision_id)] == ["filled", "working"]


def test_saving_another_copy_of_an_order_outdates_the_known_one(desk, decision_id):
    with write(desk) as transaction:
        orders_to_change(transaction, decision_id)
        copies = orders_of(transaction.connection, decision_id)
        move_orders(transaction, copies, OrderStatus.EXPIRED)
        assert orders_to_change(transaction, decision_id) == copies


def test_known_orders_are_not_found_for_another_portfolio(desk, decision_id):
    with write(desk) as transaction:
        order, _ = orders_to_change(transaction, decision_id)
        ids = [order.client_order_id]
        assert find_orders_to_change(transaction, order.portfolio_id, ids) == {ids[0]: order}
        assert find_orders_to_change(transaction, order.portfolio_id + 1, ids) == {}


def test_a_courier_forgets_what_a_failed_transaction_did_to_its_orders(desk, decision_id):
    snapshot = desk.read(lambda connection: take_snapshot(desk.service, connection, "core"))
    good, bad = desk.orders()
    with open_broker(desk.service, snapshot.mandate) as broker:
        courier = OrderDispatcher(desk.service, snapshot, broker)
        courier.work()
        with pytest.raises(DataError, match="above zero"), courier._write() as transaction:
            record_reports(transaction, snapshot.portfolio, [desk.fill(good), desk.fill(bad, -1)])
        with courier._write() as transaction:
            assert orders_to_change(transaction, decision_id) == [good, bad]


def test_a_broker_gets_each_number_spelled_as_a_retry_would_read_it(desk, monkeypatch):
    submit, sent = PaperBroker.submit, []

    def noting(broker, batch):
        sent.extend(batch.orders)
        return submit(broker, batch)

    monkeypatch.setattr(PaperBroker, "submit", noting)
    desk.prices.iloc[desk.row + 1] = 100.0
    desk.next_day()
    desk.create(HALVES | {"sizing.fractional": True, "sizing.price_band": 0})
    desk.run()
    assert len(sent) == 2
    assert repr(sent) == repr([order.as_sent() for order in desk.orders()])


def test_a_courier_sees_fills_that_were_recorded_during_its_call(desk, monkeypatch):
    submit = PaperBroker.submit

    def recorded_meanwhile(broker, batch):
        for reports in submit(broker, batch):
            with desk.service.database.write("other") as transaction:
                record_reports(transaction, desk.portfolio(), reports)
            yield []

    monkeypatch.setattr(PaperBroker, "submit", recorded_meanwhile)
    desk.create(HALVES)
    desk.run()
    assert desk.statuses() == ["settled"]
    assert desk.account().positions == {order.symbol: order.quantity for order in desk.orders()}
