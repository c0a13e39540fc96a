import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from minvar.cli.app import app
from minvar.errors import DataError, NotFoundError, SettingsError

PRICES = "date,B,A\n2024-03-04,30,100\n2024-03-05,31,50.5\n2024-03-06,32,51\n"


@pytest.fixture
def minvar(sqlite_url):
    Path("prices.csv").write_text(PRICES)

    def run(command):
        arguments = ["--database-url", sqlite_url, *command.split()]
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    return run


def test_export_has_full_precision_and_leaves_quarantined_cells_empty(minvar):
    assert "1 quarantined" in minvar("ingest prices.csv")
    assert minvar("data export").splitlines() == [
        "date,A,B",
        f"2024-03-05,,{31 / 30 - 1!r}",
        f"2024-03-06,{51 / 50.5 - 1!r},{32 / 31 - 1!r}",
    ]


def test_a_dry_run_shows_what_was_understood(minvar):
    assert "2 symbols (A, B) on 3 days" in minvar("ingest prices.csv --dry-run")
    assert json.loads(minvar("ingest prices.csv --dry-run --json"))[0]["rows"] == 6
    assert minvar("data export") == "date\n"


@pytest.mark.parametrize(
    ("ruling", "expected"),
    [
        ("accept A 2024-03-05", -0.495),
        ("accept --all", -0.495),
        ("action A 2024-03-05 --split 2:1", 0.01),
        ("replace A 2024-03-05 --return -1.5%", -0.015),
        ("replace A 2024-03-05 --price 70", -0.3),
    ],
)
def test_each_ruling_empties_the_quarantine(minvar, ruling, expected):
    minvar("ingest prices.csv")
    assert "A,2024-03-05,jump,-0.495,50.5,100.0" in minvar("data quarantine --csv")
    minvar(f"data {ruling} --reason checked")
    assert minvar("data quarantine") == "Nothing is in quarantine.\n"
    found = minvar("data export --symbols A").splitlines()[1].split(",")[1]
    assert float(found) == pytest.approx(expected)
    assert "checked" in minvar("data batches --last 1")


def test_a_held_dividend_is_listed_until_all_is_accepted(minvar, tmp_path):
    minvar("ingest prices.csv")
    (tmp_path / "paid.csv").write_text("date,symbol,dividend\n2024-03-05,B,40\n")
    assert "Needs a ruling" in minvar("ingest paid.csv --dry-run")
    minvar("ingest paid.csv")
    assert "B,2024-03-05,unsupported dividend,," in minvar("data quarantine --csv")
    assert "dividend 40" in minvar("data accept --all")
    assert minvar("data quarantine") == "Nothing is in quarantine.\n"


def test_the_list_shows_coverage_and_delistings(minvar):
    minvar("ingest prices.csv")
    minvar("data delist B 2024-03-07")
    assert minvar("data list --csv").splitlines()[1:] == [
        "A,2024-03-04,2024-03-06,1,0,0,1,51,True,",
        "B,2024-03-04,2024-03-06,2,0,0,0,32,True,2024-03-07",
    ]


def test_a_bad_path_stops_the_rest_and_says_what_was_stored(minvar):
    Path("bad.csv").write_text("<html>quota exceeded</html>")
    with pytest.raises(DataError, match=r"Ingested: prices.csv.\nNot stored: bad.csv, later.csv"):
        minvar("ingest prices.csv bad.csv later.csv")
    assert len(json.loads(minvar("data batches --json"))) == 1


@pytest.mark.parametrize("command", ["accept", "accept A", "replace A 2024-03-05", "fetch"])
def test_incomplete_commands_say_what_is_needed(minvar, command):
    with pytest.raises(SettingsError, match=r"Give|Add"):
        minvar(f"data {command}")


def test_export_takes_csv_like_the_other_commands(minvar):
    minvar("ingest prices.csv")
    assert minvar("data export --csv") == minvar("data export")


def test_the_ways_out_after_a_dropped_close_lead_to_whole_data(minvar):
    Path("today.csv").write_text("date,A\n2024-03-07,7.4\n")
    Path("next.csv").write_text("date,A\n2024-03-08,7.77\n")
    minvar("ingest prices.csv today.csv")
    assert "--price" in minvar("data replace A 2024-03-07 --return 0.016")
    assert "No return for A on 2024-03-08" in minvar("ingest next.csv")
    minvar("data action A 2024-03-07 --split 7:1")
    minvar("data replace A 2024-03-07 --price 7.4")
    found = [float(row.split(",")[1]) for row in minvar("data export").splitlines()[-2:]]
    assert found == pytest.approx([7.4 * 7 / 51 - 1, 0.05])


def test_a_database_without_events_is_not_called_intact(minvar):
    with pytest.raises(NotFoundError, match="no events"):
        minvar("audit verify")


@pytest.mark.parametrize(
    ("name", "content"),
    [("minvar.toml", b"calendar = XNYS"), ("minvar.toml", b"# \xe9"), (".env", b"A=\xe9")],
)
def test_unreadable_settings_name_their_file(minvar, name, content):
    Path(name).write_bytes(content)
    with pytest.raises(SettingsError, match=f"^{name} cannot be read"):
        minvar("data list")
