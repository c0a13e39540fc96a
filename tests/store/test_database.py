from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import func, select
from sqlalchemy.exc import IntegrityError

from minvar.errors import SettingsError, StoreError
from minvar.store import schema, tables
from minvar.store.database import Database
from minvar.store.transaction import seal_rows


@pytest.fixture
def database(database_url, clock):
    opened = Database(database_url, clock, lock_timeout=0.2)
    yield opened
    opened.close()


@pytest.fixture(params=["sqlite", "postgresql"])
def empty_url(request, tmp_path):
    if request.param == "sqlite":
        return str(tmp_path / "new.db")
    return request.getfixturevalue("postgres").new_database(migrated=False)


def add_portfolio(transaction, **changes):
    row = {"name": "a", "created_at": transaction.now, "settings": {}, "paused": False}
    return transaction.append(tables.portfolios, [row | {"cash": Decimal(1)} | changes])


def count(database, table):
    with database.read() as connection:
        return connection.scalar(select(func.count()).select_from(table))


def test_models_and_migrations_agree(database):
    with database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_money_and_time_come_back_exactly(database):
    cash = Decimal("123456789012.1234567891")
    close = datetime(2024, 1, 2, 16, tzinfo=ZoneInfo("America/New_York"))
    with database.write("me") as transaction:
        written = add_portfolio(transaction, cash=cash, created_at=close, as_of=date(2024, 1, 2))
        transaction.record("portfolio_created", {})
    with database.read() as connection:
        row = connection.execute(tables.portfolios.select()).mappings().one()
    assert (row["cash"], row["created_at"]) == (cash, close)
    assert seal_rows(tables.portfolios, [row]) == seal_rows(tables.portfolios, written)


def test_history_without_an_event_is_rolled_back(database):
    with pytest.raises(RuntimeError, match="no event"), database.write("me") as transaction:
        add_portfolio(transaction)
    assert count(database, tables.portfolios) == 0


@pytest.mark.parametrize(
    "statement",
    ["UPDATE events SET actor = 'x'", "DELETE FROM events", "UPDATE portfolios SET name = 'b'"],
)
def test_the_database_refuses_to_change_history(database, statement):
    with database.write("me") as transaction:
        add_portfolio(transaction)
        transaction.record("portfolio_created", {})
    with pytest.raises(IntegrityError, match="append-only"), database.write("me") as transaction:
        transaction.connection.exec_driver_sql(statement)


def test_a_reader_sees_one_state(database):
    events = select(func.count()).select_from(tables.events)
    with database.read() as connection:
        assert connection.scalar(events) == 0
        with database.write("me") as transaction:
            transaction.record("noted", {})
        assert connection.scalar(events) == 0
    assert count(database, tables.events) == 1


def test_a_second_writer_waits_and_then_says_why(database):
    with database.write("me"), pytest.raises(StoreError, match="lock"), database.write("you"):
        pass


def test_a_named_lock_has_one_holder(database):
    with database.lock("portfolio a"):
        with database.lock("portfolio a", wait=False) as same, database.lock("b") as other:
            assert (same, other) == (False, True)
        with pytest.raises(StoreError, match="portfolio a"), database.lock("portfolio a"):
            pass
    with database.lock("portfolio a", wait=False) as held:
        assert held


def test_first_use_by_several_at_once_migrates_once(empty_url):
    databases = [Database(empty_url) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(Database.prepare, databases))
    with databases[0].read() as connection:
        assert schema.stored_revision(connection) == schema.head()
    for database in databases:
        database.close()


def test_an_older_schema_asks_for_an_upgrade(empty_url):
    database = Database(empty_url)
    with database.engine.connect() as connection:
        schema.upgrade(connection, "old", 1, to="0001")
    with pytest.raises(StoreError, match="minvar db upgrade"):
        database.prepare()
    assert database.upgrade() == "0001"
    database.prepare()
    database.close()


def test_a_file_that_is_no_database_is_refused_and_kept(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("date,A\n" * 100)
    with pytest.raises(StoreError, match="not a database"):
        Database(str(path)).prepare()
    assert path.read_text() == "date,A\n" * 100


@pytest.mark.parametrize("url", ["mysql://u:hunter2@127.0.0.1/x", ":memory:", "no/such/folder.db"])
def test_unusable_urls_are_refused_without_their_password(url):
    with pytest.raises(SettingsError) as refusal:
        Database(url)
    assert "hunter2" not in str(refusal.value)
