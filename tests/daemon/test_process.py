import csv
import logging
import signal
import socket
from dataclasses import replace
from datetime import date
from decimal import Decimal

import httpx
import pytest

from minvar.clock import system_clock
from minvar.daemon.process import serve
from minvar.errors import SettingsError
from minvar.logs import forward_library_logs
from minvar.marketdata.calendar import get_calendar
from minvar.workflows.portfolios import create_portfolio
from tests.brokers.webhook_server import WebhookReceiver
from tests.daemon.driving import eventually, serving
from tests.desk import REAL_LIMITS, SYMBOLS, make_prices
from tests.loopback import HANG


def prices_up_to_today():
    calendar, prices = get_calendar(), make_prices(60)
    days = calendar.sessions(date(2024, 1, 1), calendar.last_closed(system_clock()))
    return prices.set_axis(days[-60:].tolist()).rename_axis("date")


@pytest.fixture(autouse=True)
def _own_log_handlers(monkeypatch):
    monkeypatch.setattr(logging.root, "handlers", [])
    yield
    logging.captureWarnings(False)


def test_a_file_dropped_in_the_inbox_becomes_orders_in_the_outbox(
    tmp_path, open_service, sqlite_url
):
    service = replace(open_service(sqlite_url), clock=system_clock)
    # A day's lag, in case the exchange closes during the test.
    settings = {"strategy.window": 20, "broker": "file", "approval": "auto", "data_lag": 1}
    create_portfolio(service, "core", Decimal(100_000), settings | {"sizing.wait_for_cash": False})
    with serving(tmp_path, env={"MINVAR_INBOX_QUIET_SECONDS": "0.2"}) as daemon:
        (tmp_path / "inbox" / "bad.csv").write_text("not a table\n")
        prices_up_to_today().to_csv(tmp_path / "inbox" / "prices.csv")
        (orders,) = eventually(lambda: list(tmp_path.glob("outbox/*.orders.csv")))
        rows = list(csv.DictReader(orders.read_text().splitlines()))
        assert sorted(row["symbol"] for row in rows) == list(SYMBOLS)
        assert all(float(row["quantity"]) > 0 for row in rows)
        with httpx.Client(base_url=daemon.address, trust_env=False) as client:
            assert client.get("/healthz").status_code == client.get("/readyz").status_code == 200
            assert 'minvar_failures_total{kind="file_rejected"} 1.0' in client.get("/metrics").text
            with client.stream("GET", "/v1/events/stream", timeout=30) as stream:
                daemon.send_signal(signal.SIGTERM)
                # This raises if the stream is cut off, and not ended.
                assert b"rebalance_approved" in stream.read()
        assert daemon.wait(30) == 0
    assert (tmp_path / "inbox/processed/prices.csv").exists()
    assert "header" in (tmp_path / "inbox/rejected/bad.csv.reason.txt").read_text()
    assert [entry["event"] for entry in daemon.log() if entry["level"] != "info"] == ["rejected"]
    assert daemon.log()[-1]["event"] == "stopped"


def test_a_broker_that_hangs_does_not_keep_the_daemon_from_stopping(tmp_path, make_desk):
    with WebhookReceiver() as broker:
        broker.fail_before = [HANG]
        desk = make_desk(credentials={"webhook": broker.credentials})
        old_data = {"data_lag": 10_000, "limits.price_age": 10_000}
        desk.create({"broker": "webhook", "approval": "auto", **old_data, **REAL_LIMITS})
        env = {f"MINVAR_CREDENTIALS__WEBHOOK__{k}": v for k, v in broker.credentials.items()}
        with serving(tmp_path, "--no-web", env=env | {"MINVAR_STOP_SECONDS": "0.2"}) as daemon:
            assert daemon.address is None
            eventually(lambda: broker.requests)
            daemon.send_signal(signal.SIGINT)
            assert daemon.wait(20) == 0
    assert daemon.log()[-2]["steps"] == ["core"]
    assert broker.secret not in str(daemon.log())


def test_a_port_that_is_taken_is_an_error_before_anything_is_decided(make_desk):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        desk = make_desk(port=taken.getsockname()[1])
        desk.create()
        with pytest.raises(SettingsError, match=r"port \d+: Address already in use\. Choose"):
            serve(desk.service)
    assert desk.statuses() == []


def test_libraries_warnings_are_logged_without_their_urls_and_chatter(logs):
    forward_library_logs()
    logging.getLogger("httpx").info("GET https://vendor.example/?key=hunter2")
    logging.getLogger("apprise").warning("Failed to send with hunter2")
    logging.getLogger("uvicorn.error").error("Bad https://vendor.example/?key=%s", "hunter2")
    assert logs == [{"library": "uvicorn.error", "event": "Bad https://***", "log_level": "error"}]
