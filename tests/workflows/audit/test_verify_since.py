"""`audit verify --since`: what came after a trusted head is checked, and nothing before."""

from datetime import date
from decimal import Decimal

import pytest
from sqlalchemy import select

from minvar.store import audit
from minvar.store.tables import events, ledger
from minvar.workflows.verify import verify


def newest(table, column="id"):
    return f"{column} = (SELECT max({column}) FROM {table})"


LAST_RETURN = f"{newest('observations', 'batch_id')}"
DEPOSIT = "1, 'deposit', '2024-03-01', NULL, 0, 0, NULL, ''"
AFTER_THE_HEAD = {
    f"UPDATE weights SET delta = 7 WHERE {newest('weights', 'decision_id')}": "was changed",
    f"DELETE FROM fills WHERE {newest('fills')}": "was removed",
    f"UPDATE observations SET rounding = 7 WHERE {LAST_RETURN}": "changed, removed or inserted",
    f"INSERT INTO ledger VALUES (9999, {DEPOSIT})": "Ledger entry 9999 (core, 2024-03-01) was ins",
    "INSERT INTO observations VALUES (999, 'A', '2024-01-17', 0, 1, true, 'good', 0)": "batch 999",
    "INSERT INTO actions VALUES (1, 'A', '2024-01-17', 2, 1, 0, NULL, NULL, NULL)": "was inserted",
    "INSERT INTO weights VALUES (CAST(x'80' AS TEXT), 'A', 0, 0, 0, 0, 0, 0, 0, 0)": "was inserted",
    "INSERT INTO portfolios (id, name, created_at, settings, paused, cash) "
    "SELECT 99, 'x', created_at, settings, 0, 0 FROM portfolios LIMIT 1": "Portfolio 99 (x) was in",
    f"UPDATE events SET actor = 'nobody' WHERE {newest('events')}": "does not match its hash",
    "DELETE FROM events WHERE id = {head} + 1": "was removed",
    "DELETE FROM events WHERE id > {head}": "no event vouches for it",
    "DELETE FROM events WHERE id = {head}": "No event has the hash",
    "UPDATE events SET payload = '[]' WHERE id = {head}": "does not match its hash",
    f"UPDATE events SET hash = '{{hash}}' WHERE {newest('events')}": "does not match its hash",
    f"UPDATE orders SET filled = 1 WHERE {newest('orders')}": "by its fills",
    "UPDATE outbox SET status = 'pending' WHERE id = 1": "is pending",
    "UPDATE portfolios SET paused = false": "The pause flag (filed)",
    "UPDATE portfolios SET cash = 7 WHERE id = 1": "The cash (core) is 7",
    "INSERT INTO positions VALUES (1, 'ZZZ', 5)": "(core, ZZZ) is 5",
}


def early_head(service):
    """That of the first settled rebalance."""
    query = select(events.c.id, events.c.hash).where(events.c.kind == "rebalance_settled")
    with service.database.read() as connection:
        return connection.execute(query.order_by(events.c.id)).first()


def since(service, digest):
    return verify(service, digest, only_new=True)


def test_an_untouched_record_passes_from_an_early_head_and_from_the_newest(told):
    head = early_head(told)
    report = since(told, head.hash)
    assert (report.problems, report.only_new, report.known_head_event) == ([], True, head.id)
    assert since(told, report.head.hash).ok


@pytest.mark.parametrize(("statement", "named"), AFTER_THE_HEAD.items())
def test_tampering_after_the_head_is_caught(on_sqlite, tamper, statement, named):
    head = early_head(on_sqlite)
    tamper(on_sqlite, statement.format(head=head.id, hash=head.hash))
    assert named in since(on_sqlite, head.hash).problems[0].message


def test_so_it_is_on_postgresql(on_postgres, tamper):
    tamper(
        on_postgres,
        f"UPDATE fills SET fee = 7 WHERE {newest('fills')}",
        f"INSERT INTO ledger VALUES (9999, {DEPOSIT})",
    )
    problems = since(on_postgres, early_head(on_postgres).hash).problems
    assert [problem.table for problem in problems] == ["fills", "ledger"]


def test_rows_before_the_head_are_not_read(on_sqlite, tamper, monkeypatch):
    head = verify(on_sqlite).head
    tamper(on_sqlite, "UPDATE weights SET delta = 7 WHERE decision_id = 1")
    assert not verify(on_sqlite, head.hash).ok
    starts, lines = [], audit.ledger_lines

    def noting_the_start(connection, portfolio_id, after=0):
        starts.append(after)
        return lines(connection, portfolio_id, after)

    monkeypatch.setattr(audit, "ledger_lines", noting_the_start)
    assert since(on_sqlite, head.hash).ok
    assert min(starts) > 0


def test_ids_may_have_gaps_and_commit_out_of_order(on_sqlite, tamper, monkeypatch):
    entry = {"portfolio_id": 1, "kind": "deposit", "day": date(2024, 4, 8), "reference": ""}
    entry |= {"shares": Decimal(0), "cash": Decimal(0)}
    heads = []
    for ids in ([9002, 9006], [9001, 9003], [9004]):
        with on_sqlite.database.write("tester") as transaction:
            monkeypatch.setattr(transaction, "_new_ids", lambda *_, ids=ids: ids)
            transaction.append(ledger, [entry] * len(ids))
            transaction.record("cash_deposited", {}, portfolio_id=1)
        heads.append(verify(on_sqlite).head.hash)
    assert all(since(on_sqlite, head).ok for head in heads)
    assert verify(on_sqlite).ok
    tamper(on_sqlite, f"INSERT INTO ledger VALUES (9005, {DEPOSIT})")
    for report in (verify(on_sqlite), *(since(on_sqlite, head) for head in heads)):
        (problem,) = report.problems
        assert "entry 9005" in problem.message
