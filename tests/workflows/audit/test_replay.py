from dataclasses import replace
from decimal import Decimal

import pytest

from minvar.decision import decide
from minvar.errors import NotFoundError, StoreError
from minvar.estimation.spec import STRATEGIES
from minvar.store.decisions import decision_summaries
from minvar.workflows.approval import cancel_rebalance
from minvar.workflows.replay import replay
from minvar.workflows.verify import verify
from tests.desk import REAL_LIMITS, Desk
from tests.workflows.audit.story import CONSTRAINED, live_through


@pytest.mark.long
def test_every_strategy_replays_after_corrections_splits_imports_and_changes(
    open_service, sqlite_url, clock
):
    paper = {name: {"strategy.name": name} for name in STRATEGIES}
    paper |= {f"{name} capped": settings | CONSTRAINED for name, settings in paper.items()}
    live_through(open_service(sqlite_url), clock, paper)
    later = open_service(sqlite_url)
    report = replay(later)
    assert (report.mismatches, report.decisions) == ([], 6 * len(paper) + 9)
    assert verify(later).ok


def test_decisions_of_any_status_replay(told):
    with told.database.read() as connection:
        statuses = [row["status"] for row in decision_summaries(connection, 3)]
    assert {"rejected", "expired", "blocked", "incomplete", "settled"} <= set(statuses)
    steps = []
    assert replay(told, "filed", lambda *step: steps.append(step)).ok
    assert steps == [(done + 1, len(statuses)) for done in range(len(statuses))]
    with pytest.raises(NotFoundError):
        replay(told, "nobody")


def test_orders_that_were_still_working_count_as_they_did_then(open_service, sqlite_url, clock):
    desk = Desk(open_service(sqlite_url), clock)
    desk.create(REAL_LIMITS | {"broker": "file", "unreported_orders": "unfilled"})
    desk.run()
    cancel_rebalance(desk.service, desk.name, "")
    desk.next_day()
    desk.run(again=True)
    assert desk.decision().details["working"]
    desk.next_day(5)
    desk.run()
    assert replay(desk.service).ok


@pytest.mark.parametrize(
    ("statement", "field"),
    [
        (
            "UPDATE weights SET target_weight = target_weight + 1e-8 WHERE symbol = 'BBB' AND",
            "weights[BBB][target_weight]",
        ),
        (
            "UPDATE weights SET model_weight = 9e999 WHERE symbol = 'BBB' AND",
            "weights[BBB][model_weight]",
        ),
        ("DELETE FROM weights WHERE symbol = 'BBB' AND", "weights[BBB]"),
        ("UPDATE decisions SET psi = psi + 1e-8 WHERE", "psi"),
        ("UPDATE decisions SET relative_loss = NULL WHERE", "relative_loss"),
        ("UPDATE decisions SET k = 2 WHERE", "k"),
        ("UPDATE decisions SET beta0 = 2 WHERE", "beta0"),
        ("UPDATE decisions SET window_start = '2024-01-04' WHERE", "window_start"),
        ("UPDATE decisions SET equity = equity + 0.01 WHERE", "equity"),
    ],
)
def test_the_decision_and_field_that_differ_are_named(on_sqlite, tamper, statement, field):
    key = "id" if "decisions" in statement else "decision_id"
    last = "(SELECT max(id) FROM decisions WHERE portfolio_id = 1)"
    tamper(on_sqlite, f"{statement} {key} = {last}")
    (mismatch,) = replay(on_sqlite, "core").mismatches
    assert (mismatch.portfolio, mismatch.day) == ("core", "2024-04-12")
    assert [difference.field for difference in mismatch.differences] == [field]


def test_an_order_that_the_weights_do_not_call_for_is_named(on_sqlite, tamper):
    tamper(
        on_sqlite,
        "UPDATE orders SET quantity = quantity + 1 WHERE id = 1",
        "UPDATE decisions SET version = '0.0.1'",
    )
    (mismatch,) = replay(on_sqlite, "core").mismatches
    (difference,) = mismatch.differences
    assert difference.field.endswith("[quantity]")
    assert Decimal(difference.stored) == Decimal(difference.recomputed) + 1
    assert "0.0.1" in mismatch.note


def test_rounding_that_tips_a_fraction_of_a_share_is_no_mismatch(on_sqlite, monkeypatch):
    def as_on_another_machine(*arguments, **options):
        found = constrain(*arguments, **options)
        return replace(found, weights=found.weights * (1 + 4e-10))

    constrain = decide.constrain
    monkeypatch.setattr(decide, "constrain", as_on_another_machine)
    assert replay(on_sqlite, "capped").mismatches == []


def test_an_altered_return_shows_in_the_decisions_that_saw_it(on_sqlite, tamper):
    tamper(on_sqlite, "UPDATE observations SET simple_return = 0.04 WHERE quality = 'replaced'")
    report = replay(on_sqlite, "core")
    assert [m.day for m in report.mismatches][:1] == ["2024-02-27"]
    assert not report.ok
    tamper(on_sqlite, "DELETE FROM observations WHERE quality = 'replaced'")
    with pytest.raises(StoreError, match="audit verify"):
        replay(on_sqlite)


def test_a_record_that_cannot_be_read_is_a_mismatch(on_sqlite, tamper):
    tamper(on_sqlite, "UPDATE decisions SET settings = '{' WHERE id = 1")
    mismatch = replay(on_sqlite, "core").mismatches[0]
    assert (mismatch.decision_id, "cannot be read" in mismatch.note) == (1, True)
