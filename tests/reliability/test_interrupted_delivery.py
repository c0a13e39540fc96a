"""The narrow gaps that random kills found, each hit on purpose."""

from pathlib import Path

import pytest

from minvar.workflows.fills import import_fills
from tests.brokers.webhook_server import WebhookReceiver
from tests.desk import REAL_LIMITS, Desk


class Killed(BaseException):
    pass


@pytest.fixture
def cut_short(open_service, sqlite_url, clock, monkeypatch):
    """The orders' file is out and has been traded, and the batch's JSON file is not out."""
    desk = Desk(open_service(sqlite_url), clock)
    desk.create({"broker": "file"})
    replace = Path.replace

    def die_after_the_orders(source, target):
        replace(source, target)
        if target.name.endswith("orders.csv"):
            raise Killed

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Path, "replace", die_after_the_orders)
        desk.run()
    import_fills(desk.service, "core", [desk.fill(order) for order in desk.orders()])
    return desk


def endings(desk):
    return sorted(path.name.partition(".")[2] for path in desk.service.settings.outbox.glob("c*"))


def test_the_rest_of_a_batch_appears_although_its_orders_have_filled(cut_short):
    assert endings(cut_short) == ["orders.csv", "weights.csv"]
    cut_short.run()
    assert endings(cut_short) == ["orders.csv", "orders.json", "weights.csv"]
    assert cut_short.statuses() == ["settled"]


def test_a_delivery_that_failed_but_was_traded_settles_in_one_run(open_service, sqlite_url, clock):
    with WebhookReceiver(clock=clock) as receiver:
        desk = Desk(open_service(sqlite_url, credentials={"webhook": receiver.credentials}), clock)
        desk.create(REAL_LIMITS | {"broker": "webhook", "approval": "auto"})
        receiver.fail_after = [500]
        assert desk.run().result == "failed"
        import_fills(desk.service, "core", [desk.fill(order) for order in desk.orders()])
        desk.run()
    assert (desk.statuses(), len(receiver.requests)) == (["settled"], 1)
