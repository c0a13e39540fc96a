import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from typer.testing import CliRunner

from minvar.cli.app import app
from minvar.settings import Settings
from minvar.workflows.doctor import examine
from minvar.workflows.health import readiness
from tests.brokers.webhook_server import WebhookReceiver
from tests.daemon.driving import Receiver
from tests.desk import REAL_LIMITS, Desk


def faults(settings, clock):
    return {found.check: found.detail for found in examine(settings, clock) if not found.ok}


def test_a_new_folder_is_healthy_and_stays_empty():
    result = CliRunner().invoke(app, ["doctor"])
    assert (result.exit_code, list(Path().iterdir())) == (0, [])
    assert "will be set up at first use" in result.stdout


@pytest.mark.parametrize(
    ("variable", "value", "message"),
    [
        ("MINVAR_POLL_SECONDS", "soon", "FAULT  settings: Wrong setting: poll_seconds"),
        ("MINVAR_POL_SECONDS", "5", "FAULT  settings: These name no setting: MINVAR_POL_SECONDS"),
        ("MINVAR_HOST", "0.0.0.0", "FAULT  web"),
    ],
)
def test_a_wrong_setting_gives_exit_code_one(variable, value, message):
    result = CliRunner().invoke(app, ["doctor"], env={variable: value})
    assert result.exit_code == 1
    assert message in result.stdout


def test_one_fault_hides_no_other(clock):
    Path("file").write_text("not a folder, nor a database")
    settings = Settings(
        calendar="MARS",
        inbox="file/inbox",
        outbox="file",
        database_url="file",
        notify_urls="nowhere://",
        sources={"vendor": {"type": "http"}},
    )
    expected = {"calendar", "inbox", "outbox", "notices", "source vendor", "database"}
    assert faults(settings, clock).keys() == expected


def test_a_trigger_that_is_gone_is_found(service, clock):
    assert faults(service.settings, clock) == {}
    sqlite = service.database.is_sqlite
    with service.database.write("tester") as transaction:
        change = "DROP" if sqlite else "ALTER TABLE fills DISABLE"
        transaction.connection.exec_driver_sql(f"{change} TRIGGER fills_no_delete")
    assert "fills_no_delete." in faults(service.settings, clock)["triggers"]


def test_a_database_that_cannot_be_written_is_found(postgres, clock):
    url = postgres.new_database() + "&options=-cdefault_transaction_read_only%3Don"
    assert "read-only" in faults(Settings(database_url=url), clock)["write access"]


def test_a_damaged_page_is_found(sqlite_url, clock):
    with closing(sqlite3.connect(sqlite_url)) as connection:
        query = "SELECT rootpage FROM sqlite_master WHERE name = 'fills'"
        (page,) = connection.execute(query).fetchone()
        (size,) = connection.execute("PRAGMA page_size").fetchone()
    with Path(sqlite_url).open("r+b") as file:
        file.seek((page - 1) * size)
        file.write(b"\xff" * size)
    assert "damaged" in faults(Settings(), clock)["integrity"]


def test_another_versions_schema_is_not_ready(service):
    assert readiness(service) == []
    with service.database.write("tester") as transaction:
        transaction.connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    assert "schema" in readiness(service)[0]


def test_brokers_and_sources_are_tried_and_nothing_is_sent_or_stored(
    open_service, sqlite_url, clock
):
    with WebhookReceiver(clock=clock) as broker, Receiver() as vendor:
        sources = {"vendor": {"type": "http", "url": vendor.url, "retries": 0}}
        credentials = {"webhook": broker.credentials}
        desk = Desk(open_service(sqlite_url, credentials=credentials, sources=sources), clock)
        desk.create({"broker": "webhook", "approval": "auto", **REAL_LIMITS})
        events, vendor.body = desk.events(), desk.prices.to_csv().encode()
        assert faults(desk.service.settings, clock) == {}
        broker.fail_before, vendor.status = [401], 403
        assert faults(desk.service.settings, clock).keys() == {"broker of core", "source vendor"}
    assert (desk.events(), broker.accepted) == (events, {})
