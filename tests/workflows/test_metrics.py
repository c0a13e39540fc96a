import re
from datetime import UTC, datetime

from prometheus_client.parser import text_string_to_metric_families

from minvar.workflows.metrics import render_metrics
from tests.support import ROOT


def figures(service):
    families = text_string_to_metric_families(render_metrics(service).decode())
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_every_replica_tells_how_a_portfolio_stands(desk, open_service, database_url):
    desk.create({"approval": "manual"})
    desk.run()
    desk.next_day(2, feed=False)
    found = figures(desk.service)
    assert found == figures(open_service(database_url))
    assert found["minvar_approvals_waiting", "core"] == 1
    assert found["minvar_portfolio_state", "core", "approval"] == 1
    assert found["minvar_data_age_trading_days", "core"] == 2
    following = found["minvar_next_rebalance_timestamp_seconds", "core"]
    assert datetime.fromtimestamp(following, UTC).date() == desk.prices.index[35]
    assert ("minvar_last_rebalance_timestamp_seconds", "core") not in found


def test_failures_and_the_backlog_are_counted(desk):
    desk.create({"broker": "file", "approval": "auto"})
    desk.service.settings.outbox.write_text("in the way")
    desk.run()
    found = figures(desk.service)
    assert found["minvar_outbox_backlog", "core"] == 1
    assert found["minvar_failures_total", "delivery_failed"] == 1
    assert found["minvar_portfolio_level", "core"] == 2


def test_the_alert_rules_and_the_manual_name_the_metrics_that_exist(open_service, sqlite_url):
    exposed = set(re.findall(r"# TYPE (\w+)", render_metrics(open_service(sqlite_url)).decode()))
    alerts, manual = (
        set(re.findall(r"\bminvar_\w+", (ROOT / name).read_text()))
        for name in ("deploy/alerts.yml", "docs/monitoring.md")
    )
    assert set() < alerts <= exposed == manual
