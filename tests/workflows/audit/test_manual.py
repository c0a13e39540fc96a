"""What docs/audit.md shows is run here, from the page itself."""

import re
from pathlib import Path

import pytest
from sqlalchemy import inspect

from minvar.store.decisions import weights_of
from minvar.store.events import read_events
from minvar.store.tables import metadata
from minvar.workflows.export import export
from tests.support import ROOT

PAGE = (ROOT / "docs" / "audit.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_queries_give_the_right_answers(told):
    with told.database.read() as connection:
        answers = [connection.exec_driver_sql(query).all() for query in blocks("sql")]
        before_second = {row.symbol: row.held_shares for row in weights_of(connection, 5)}
        # Every fill in the story is at the price of its order.
        ordered = connection.exec_driver_sql(
            "SELECT sum(filled * price) FROM audit_orders WHERE portfolio = 'filed'"
        ).scalar()
    approvals, weights, unfilled, costs, positions, seen, changes = answers
    assert [row.approved_by for row in approvals[:4]] == ["operator", "operator", None, "approver"]
    assert [w.previous_weight for w in weights] == [0, *(w.target_weight for w in weights[:-1])]
    assert {row.portfolio for row in unfilled} >= {"filed"}
    filed = next(row for row in costs if row.portfolio == "filed")
    assert (filed.traded, filed.fees, filed.slippage) == (pytest.approx(ordered), 0, 0)
    assert dict(positions) == before_second
    assert [row.simple_return == 0.05 for row in seen] == [False] + [True] * 5
    assert {row.portfolio for row in changes} == {"core", "capped", "filed"}


def test_the_recipe_checks_an_export_and_catches_a_change(told):
    (recipe,) = blocks("python")
    export(told, Path("export"), "filed")
    exec(recipe, {})
    events = Path("export/events.csv")
    events.write_text(events.read_text().replace("approver", "somebody"))
    with pytest.raises(AssertionError):
        exec(recipe, {})


def test_every_table_view_and_kind_of_event_is_listed(on_sqlite):
    with on_sqlite.database.read() as connection:
        kinds = {event.kind for event in read_events(connection)}
        names = {*metadata.tables, *inspect(connection).get_view_names(), *kinds}
    assert {name for name in names if f"`{name}`" not in PAGE} == set()
