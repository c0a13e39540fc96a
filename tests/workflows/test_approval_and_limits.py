from decimal import Decimal

import pytest

from minvar.errors import ConflictError
from minvar.workflows.approval import approve, reject
from minvar.workflows.portfolios import pause_portfolio, update_portfolio
from minvar.workflows.rulings import Rulings
from minvar.workflows.run import send_orders
from minvar.workflows.statements import transfer
from tests.desk import Desk


@pytest.fixture
def waiting(desk):
    desk.create({"approval": "manual"})
    desk.run()
    return desk


def test_nothing_is_sent_before_approval_and_the_approver_is_recorded(waiting):
    assert (waiting.run().result, waiting.status().state) == ("waiting", "approval")
    assert waiting.account().positions == {}
    approve(waiting.service.acting_as("ada"), "core", "looks right")
    send_orders(waiting.service, "core")
    (event,) = waiting.events("rebalance_approved")
    assert (event.actor, event.at, event.payload["reason"]) == (
        "ada",
        waiting.clock(),
        "looks right",
    )
    assert waiting.statuses() == ["settled"]


def test_approving_a_named_decision_twice_changes_nothing(waiting):
    decision = approve(waiting.service, "core", decision_id=waiting.decision().id)
    before = waiting.events()
    approve(waiting.service, "core", decision_id=decision.id)
    assert waiting.events() == before
    with pytest.raises(ConflictError, match="does not wait"):
        reject(waiting.service, "core", "too late")


def test_a_rejection_leaves_the_recursion_untouched_and_skips_to_the_next_date(waiting):
    reject(waiting.service, "core", "earnings week")
    assert {order.status for order in waiting.orders()} == {"cancelled"}
    waiting.next_day(4)
    assert waiting.run().result == "idle"
    waiting.next_day()
    waiting.run()
    assert waiting.decision().previous_id is None
    assert waiting.decision().k == 1


def test_a_rejected_day_can_be_proposed_again_under_new_order_ids(waiting):
    first, targets = {order.client_order_id for order in waiting.orders()}, waiting.targets()
    reject(waiting.service, "core", "not now")
    waiting.run(again=True)
    assert waiting.statuses() == ["rejected", "proposed"]
    assert waiting.targets() == targets
    assert first.isdisjoint(order.client_order_id for order in waiting.orders())


CHANGES = {
    "newer prices": lambda desk: desk.next_day(),
    "closed again": lambda desk: desk.next_day(feed=False),
    "positions or cash": lambda desk: transfer(desk.service, "core", Decimal(5)),
    "was changed": lambda desk: desk.feed(f"date,AAA\n{desk.day},0.05\n", kind="returns"),
    "delisting": lambda desk: Rulings(desk.service).delist("AAA", desk.day, Decimal(1)),
    "settings": lambda desk: update_portfolio(desk.service, "core", {"sizing.lot": 10}),
}


@pytest.mark.parametrize("cause", CHANGES)
def test_an_outdated_proposal_cannot_be_approved(waiting, cause):
    CHANGES[cause](waiting)
    with pytest.raises(ConflictError, match=cause):
        approve(waiting.service, "core")
    assert (waiting.statuses(), waiting.account().positions) == (["expired"], {})


def test_a_run_replaces_an_expired_proposal(waiting):
    stale = waiting.decision().id
    waiting.next_day()
    waiting.run()
    assert waiting.statuses() == ["expired", "proposed"]
    with pytest.raises(ConflictError, match="expired"):
        approve(waiting.service, "core", decision_id=stale)


def test_a_proposal_made_as_of_a_past_date_can_be_approved(desk):
    desk.next_day(20)
    desk.create({"approval": "manual"})
    desk.run(as_of=desk.prices.index[30])
    approve(desk.service, "core")
    send_orders(desk.service, "core")
    assert desk.statuses() == ["settled"]


def test_pause_holds_approved_orders_until_they_are_stale(waiting):
    approve(waiting.service, "core")
    pause_portfolio(waiting.service, "core")
    waiting.run()
    assert waiting.statuses() == ["approved"]
    waiting.next_day()
    pause_portfolio(waiting.service, "core", False)
    waiting.run()
    assert (waiting.statuses(), waiting.account().positions) == (["incomplete"], {})


@pytest.mark.parametrize(
    ("limit", "value", "words"),
    [
        ("order_value", 1000, "order value limit of 1,000: the largest order, buy AAA"),
        ("turnover", 0.5, "turnover limit of 0.5"),
        ("gross", 0.9, "gross exposure limit of 0.9"),
        ("price_age", 0, "1 trading days old"),
    ],
)
def test_a_limit_blocks_until_it_is_raised_and_the_day_is_proposed_again(
    open_service, sqlite_url, clock, limit, value, words
):
    desk = Desk(open_service(sqlite_url), clock)
    desk.create({f"limits.{limit}": value, "data_lag": 1})
    desk.next_day(feed=False)
    assert words in desk.run().message
    assert desk.run().result != "decided"
    assert (desk.statuses(), desk.status().level, desk.account().positions) == (["blocked"], 2, {})
    update_portfolio(desk.service, "core", {f"limits.{limit}": None})
    assert "The next rebalance needs approval" in desk.status().message
    desk.run(again=True)
    approve(desk.service, "core")
    desk.run()
    assert desk.statuses() == ["blocked", "settled"]
