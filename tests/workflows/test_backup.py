import json
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from minvar.cli.app import app
from minvar.errors import ConflictError, MinvarError, SettingsError, StoreError
from minvar.settings import Settings
from minvar.store import schema
from minvar.store.database import Database
from minvar.workflows.backup import back_up, restore
from minvar.workflows.portfolios import pause_portfolio
from tests.desk import Desk


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    desk = Desk(open_service(sqlite_url), clock)
    desk.create()
    desk.run()
    return desk


def minvar(*arguments):
    return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout


def test_a_restored_backup_is_paused_and_then_makes_the_same_orders(desk, open_service, clock):
    assert "verified" in minvar("db", "backup", "backup.db")
    events = desk.events()
    desk.next_day(5)
    desk.run()
    assert "Paused: core" in minvar("--database-url", "new.db", "db", "restore", "backup.db")
    again = Desk(open_service("new.db"), clock, row=desk.row)
    assert again.events()[: len(events)] == events
    assert again.run().result == "paused"
    pause_portfolio(again.service, "core", False)
    again.run()
    assert [o.as_sent() for o in again.orders()] == [o.as_sent() for o in desk.orders()] != []
    assert again.account() == desk.account()
    assert [path.name for path in Path().glob("*backup*")] == ["backup.db"]


def test_a_backup_under_a_busy_writer_holds_whole_transactions(desk):
    done = threading.Event()

    def write_pairs():
        while not done.is_set():
            with desk.service.database.write("writer") as transaction:
                transaction.record("noted", {})
                transaction.record("noted", {})

    before, writer = len(desk.events()), threading.Thread(target=write_pairs)
    writer.start()
    try:
        added = [back_up(desk.service.settings, Path(f"{n}.db")) - before for n in range(5)]
    finally:
        done.set()
        writer.join()
    assert added[-1] > 0
    assert all(count % 2 == 0 for count in added)


def test_nothing_is_ever_overwritten(desk):
    back_up(desk.service.settings, Path("backup.db"))
    with pytest.raises(ConflictError, match="never overwritten"):
        back_up(desk.service.settings, Path("backup.db"))
    with pytest.raises(ConflictError, match="never overwritten"):
        restore(desk.service.settings, Path("backup.db"), "tester")
    Path("new.db-wal").touch()
    with pytest.raises(ConflictError, match=r"new\.db-wal"):
        restore(Settings(database_url="new.db"), Path("backup.db"), "tester")


@pytest.mark.parametrize("spoil", [lambda b: b"", lambda b: b"junk" * 99, lambda b: b[:-8192]])
def test_a_damaged_backup_restores_nothing(sqlite_url, tmp_path, spoil):
    Path("bad.db").write_bytes(spoil(Path(sqlite_url).read_bytes()))
    (tmp_path / "new").mkdir()
    with pytest.raises(StoreError, match="Nothing was written"):
        restore(Settings(database_url="new/minvar.db"), Path("bad.db"), "tester")
    assert list((tmp_path / "new").iterdir()) == []


def test_a_copy_that_fails_verification_is_not_kept(desk, sqlite_url):
    with closing(sqlite3.connect(sqlite_url)) as connection, connection:
        connection.execute("UPDATE positions SET portfolio_id = 99")
    with pytest.raises(StoreError, match="refers to a missing row"):
        back_up(desk.service.settings, Path("backup.db"))
    assert not Path("backup.db").exists()


def test_a_missing_database_and_postgresql_are_refused():
    with pytest.raises(MinvarError, match="no database file"):
        back_up(Settings(), Path("backup.db"))
    with pytest.raises(SettingsError, match="pg_dump"):
        back_up(Settings(database_url="postgresql:///minvar"), Path("backup.db"))
    assert list(Path().iterdir()) == []


def test_an_older_schema_is_reported_backed_up_and_upgraded():
    with closing(Database("minvar.db")) as old, old.engine.connect() as connection:
        schema.upgrade(connection, old.label, 1, to="0001")
    assert "minvar db upgrade" in json.loads(minvar("doctor", "--json"))[-1]["detail"]
    assert "verified" in minvar("db", "backup", "backup.db")
    assert f"from schema 0001 to {schema.head()}" in minvar("db", "upgrade")
    assert "current schema" in minvar("db", "upgrade")
