import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from minvar.cli.app import app


@pytest.fixture
def minvar(on_sqlite):
    def run(command, exit_code=0):
        arguments = ["--database-url", on_sqlite.database.label, *command.split()]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == exit_code, result.output
        return result

    return run


def test_explain_takes_a_day_or_an_id(minvar):
    assert "(attempt 2), is settled" in minvar("explain filed --date 2024-02-14").stdout
    assert json.loads(minvar("explain filed --decision 3 --json").stdout)["status"] == "rejected"


def test_an_altered_weight_fails_both_checks(minvar, on_sqlite, tamper):
    head = minvar("audit verify").stdout.split()[-1]
    assert minvar("audit replay core").stdout.startswith("OK: 6 of 6")
    assert "that of event" in minvar(f"audit verify --head {head}").stdout
    assert "0 new events" in minvar(f"audit verify --since {head}").stdout
    tamper(on_sqlite, "UPDATE weights SET delta = 0.5 WHERE decision_id = 1 AND symbol = 'BBB'")
    failed = minvar("audit verify", 1)
    assert "weights: The weight in decision 1 (core, 2024-02-14, BBB) was changed" in failed.stdout
    assert "Warning: The triggers" in failed.stderr
    assert "weights[BBB][delta]: 0.5 on record" in minvar("audit replay core", 1).stdout
    for command in ("verify", "replay core"):
        assert json.loads(minvar(f"audit {command} --json", 1).stdout)["ok"] is False


def test_export_needs_no_options_and_says_when_a_period_is_empty(minvar):
    assert "decisions.csv" in minvar("audit export").stdout
    assert list(Path().glob("minvar-audit-*/manifest.json"))
    empty = minvar("audit export core --from 2001-01-01 --to 2001-12-31 --out old --json")
    assert "No decision" in empty.stderr
    assert {file["rows"] for file in json.loads(empty.stdout)["files"].values()} == {0}
