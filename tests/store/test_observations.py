"""However SQLite's statements are put together, the table holds the rows that were given."""

import numpy as np
import pytest
from sqlalchemy import event
from sqlalchemy.exc import IntegrityError

from minvar.marketdata.cells import Quality, Rows, blank_cells
from minvar.store.market_data import Origin, add_batch, all_rows, newest_batch
from minvar.workflows.verify import verify

SYMBOLS = tuple(f"S'{number:02}" for number in range(70))
DAYS = np.arange("1969-10-01", "1970-04-01", dtype="datetime64[D]")


@pytest.fixture
def service(open_service, sqlite_url):
    return open_service(sqlite_url)


def ragged_rows():
    """Most symbols have every day. Some start late or have a gap, and some cells are odd."""
    random = np.random.default_rng(0)
    cells = blank_cells(len(DAYS), len(SYMBOLS))
    cells["simple_return"][1:] = random.normal(0, 0.01, cells[1:].shape)
    cells["close"], cells["rounding"] = random.uniform(1, 99, (2, *cells.shape))
    cells["quality"] = Quality.GOOD
    cells["quality"][5, ::7], cells["traded"][-1, ::3] = Quality.JUMP, True
    given = np.ones(cells.shape, bool)
    given[:100, 0] = given[20, 30:33] = given[-1, -1] = False
    return Rows.of(cells, given, SYMBOLS, DAYS)


def store(service, rows, progress=None):
    with service.database.write("tester", large_batch=True) as transaction:
        add_batch(transaction, Origin("file", "XNYS"), rows, [], progress)
        transaction.record("data_ingested", {})


def test_symbols_with_common_days_and_with_their_own_are_stored_alike(service):
    statements, shown, rows = [], [], ragged_rows()
    event.listen(
        service.database.engine, "before_cursor_execute", lambda *given: statements.append(given[2])
    )
    store(service, rows, lambda *state: shown.append(state))
    inserts = [statement for statement in statements if "INTO observations" in statement]
    assert {"'19" in statement for statement in inserts} == {True, False}
    assert shown[-1] == (len(rows), len(rows))
    with service.database.read() as connection:
        found = all_rows(connection)[0].by_symbol_and_day()
    assert found.symbols == SYMBOLS
    np.testing.assert_array_equal(found.columns, rows.columns)
    np.testing.assert_array_equal(found.days, rows.days)
    for name in rows.cells.dtype.names:
        np.testing.assert_array_equal(found.cells[name], rows.cells[name])
    assert not verify(service).problems


def test_a_large_batch_that_fails_half_way_leaves_nothing_and_foreign_keys_on(service):
    rows = ragged_rows()
    with pytest.raises(IntegrityError):
        store(service, rows.followed_by(rows[:1]))
    with service.database.write("tester") as transaction:
        ask = transaction.connection.exec_driver_sql
        assert newest_batch(transaction.connection) == 0
        assert ask("SELECT count(*) FROM observations").scalar() == 0
        assert ask("PRAGMA foreign_keys").scalar() == 1
