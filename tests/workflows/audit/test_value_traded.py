import json
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

from minvar.store.decisions import decision_summaries, get_decision
from minvar.store.value_traded import value_traded, with_value_traded
from minvar.workflows.approval import approve, reject
from minvar.workflows.explain import explain
from minvar.workflows.export import export
from minvar.workflows.run import send_orders
from tests.cli.invoking import minvar
from tests.desk import REAL_LIMITS, Desk
from tests.workflows.audit.test_explain import explained, words

FILED = REAL_LIMITS | {"broker": "file", "approval": "manual", "strategy.name": "target"}


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock)


def test_it_is_what_was_ordered_until_fills_and_their_corrections_take_its_place(desk):
    desk.create(FILED)
    desk.run()
    first, *_ = orders = desk.orders()
    ordered = float(sum(order.quantity * order.price for order in orders))
    assert desk.read(value_traded, 1) == pytest.approx(ordered / 100_000)
    assert "as ordered" in words(explained(desk.service))["Trading"]

    approve(desk.service, "core", "")
    send_orders(desk.service, "core")
    dearer = first.price + Decimal(3)
    desk.report(desk.fill(first, 50, "wrong", price=first.price + 9))
    for name, shares in (("also wrong", 30), ("right", 10)):
        desk.report(desk.fill(first, shares, name, price=dearer, replaces="wrong"))
    assert desk.read(value_traded, 1) == pytest.approx((ordered + 10 * 3) / 100_000)
    assert "has yet to fill" in words(explained(desk.service))["Trading"]

    desk.next_day(4)
    desk.run()
    assert desk.statuses() == ["incomplete"]
    assert desk.read(value_traded, 1) == pytest.approx(10 * float(dearer) / 100_000)


def test_a_rejected_proposal_traded_nothing(desk):
    desk.create(FILED)
    desk.run()
    assert (reject(desk.service, "core", "no").turnover, desk.read(value_traded, 1)) == (1, 0)


def test_fixed_weights_have_no_turnover_but_trade_to_undo_drift(desk):
    desk.create({"strategy.name": "target"})
    desk.run()
    desk.next_day(5)
    desk.run()
    traded = sum(order.filled * order.price for order in desk.orders()) / desk.decision().equity
    url = f"--database-url {desk.service.database.label}"
    row = json.loads(minvar(f"{url} history core --json").stdout)[-1]
    assert (row["turnover"], row["value_traded"]) == (0, pytest.approx(float(traded)))
    assert f"Value traded: {traded:.4f}." in minvar(f"{url} weights core").stderr
    assert traded > 0.001


def test_lists_views_exports_and_explanations_agree_with_the_standing_fills(told):
    export(told, Path("out"), "filed")
    with told.database.read() as connection:
        rows = with_value_traded(connection, decision_summaries(connection, 3))
        stories = [explain(told, connection, get_decision(connection, row["id"])) for row in rows]
        view = "SELECT value_traded FROM audit_decisions WHERE portfolio = 'filed'"
        viewed = connection.exec_driver_sql(f"{view} ORDER BY decision_id").scalars().all()
    fills = [[each.fill for each in story.fills if each.stands] for story in stories]
    expected = [
        float(sum(fill.quantity * fill.price for fill in standing) / story.equity)
        for story, standing in zip(stories, fills, strict=True)
    ]
    assert [row["value_traded"] for row in rows] == pytest.approx(expected)
    assert [story.value_traded for story in stories] == pytest.approx(expected)
    assert viewed == pytest.approx(expected)
    assert pd.read_csv("out/decisions.csv").value_traded.tolist() == pytest.approx(expected)
