import json

import pytest
from sqlalchemy import select

from minvar.errors import StoreError
from minvar.store.market_data import load_panel
from minvar.store.market_seal import check_observations
from minvar.store.tables import events
from minvar.workflows.ingest import ingest
from tests.marketdata.tables import prices, table

CELL = "WHERE symbol = 'B' AND day = '2024-03-05'"
CHANGES = [
    *("simple_return = simple_return + 1e-15", "simple_return = NULL", "close = 11.0001"),
    *("traded = TRUE", "quality = 'accepted'", "quality = 'fine'", "rounding = 7", "rounding = -1"),
    *("symbol = 'Z'", "day = '2024-03-09'", "batch_id = 2", "close = 'NaN'"),
]
GARBAGE = [
    "close = x'00'",
    "traded = 2",
    "rounding = 1.5",
    "day = '2024-03-05 '",
    "quality = x'01'",
]


@pytest.fixture
def seals(service):
    ingest(service, prices(A=[100, 101, 102], B=[10, 11, 12], c=[None, 5, 5]))
    ingest(service, table(9, dividends={"A": [1]}))
    with service.database.read() as connection:
        found = connection.scalars(select(events.c.seal).order_by(events.c.id))
        return [json.loads(seal)["observations"] for seal in found]


def after(service, statement, look):
    """What `look` finds once the guards are off and the statement has run. It is rolled back."""
    with service.database.engine.connect() as connection:
        connection.exec_driver_sql("BEGIN")
        on_table = "" if service.database.is_sqlite else " ON observations"
        for guard in ("update", "delete"):
            connection.exec_driver_sql(f"DROP TRIGGER observations_no_{guard}{on_table}")
        connection.exec_driver_sql(statement)
        return look(connection)


def test_untouched_batches_pass(service, seals):
    with service.database.read() as connection:
        assert [check_observations(connection, seal) for seal in seals] == [None, None]


def test_a_change_to_any_column_is_located(service, seals):
    changes = CHANGES + GARBAGE * service.database.is_sqlite
    statements = [f"UPDATE observations SET {change} {CELL}" for change in changes]
    for statement in [*statements, f"DELETE FROM observations {CELL}"]:
        found = after(service, statement, lambda c: check_observations(c, seals[0]))
        assert all(part in found for part in ("of B", "on 2024-03-05", "batch 1")), statement


def test_a_row_slipped_into_a_batch_is_located_and_never_loaded(service, seals):
    insert = "INSERT INTO observations VALUES (2, 'B', '2024-03-07', 0.1, NULL, FALSE, 'good', 0)"
    found = after(service, insert, lambda connection: check_observations(connection, seals[1]))
    assert "B on 2024-03-07 in batch 2" in found
    with pytest.raises(StoreError, match="audit verify"):
        after(service, insert, load_panel)
