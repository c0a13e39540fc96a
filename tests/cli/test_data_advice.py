"""Doubtful files through the command line, and each piece of advice followed."""

import json
import re
from pathlib import Path

import pytest
from pytest import approx

from minvar.errors import ConflictError
from tests.cli.invoking import minvar
from tests.marketdata.tables import DAYS
from tests.support import shared_data

YAHOO = "Date,Open,High,Low,Close,Adj Close,Volume,Dividends,Stock Splits"


@pytest.fixture(autouse=True)
def database(sqlite_url, monkeypatch):
    monkeypatch.setenv("MINVAR_DATABASE_URL", sqlite_url)


def ingest(header, rows, options="", first=0):
    lines = [f"{day},{row}" for day, row in zip(DAYS[first:], rows, strict=False)]
    Path("A.csv").write_text("\n".join([header, *lines]))
    return minvar(f"ingest A.csv {options}").stdout


def yahoo(*rows):
    return ingest(YAHOO, [f"1,1,1,{close},{adjusted},9,{cash},0" for close, adjusted, cash in rows])


def follow(report, advice):
    """Run a command that the report names, for A's second day."""
    named = re.sub(r" (--\w+) [\d.:]+$", r" \1", advice)
    assert f"`minvar data {named}" in report
    minvar("data " + advice.replace("SYMBOL", "A").replace("DATE", str(DAYS[1])))


def returns():
    assert minvar("data quarantine").stdout == "Nothing is in quarantine.\n"
    return [float(line.split(",")[1]) for line in minvar("data export").stdout.split()[1:]]


@pytest.mark.parametrize(
    ("rows", "advice", "expected"),
    [
        ([(20, 20, 0), (12.2, 12.2, 8)], "accept SYMBOL DATE", 0.01),
        ([(20, 19.4, 0), (19, 19, 60)], "action SYMBOL DATE --dividend 0.6", -0.02),
        ([(20, 10, 0), (10.1, 10.1, 0)], "action SYMBOL DATE --split 2:1", 0.01),
        ([(20, 10, 0), (10.1, 10.1, 0)], "accept SYMBOL DATE", 0.01),
        ([(20, 20, 0), (40.4, 20.2, 0)], "replace SYMBOL DATE --price 20.2", 0.01),
        ([(20, 20, 0), ("-inf", "-inf", 0)], "replace SYMBOL DATE --price 20.2", 0.01),
        ([(20, 20, 0), (20.2, 20.2, 1e20)], "action SYMBOL DATE --dividend 0.2", 0.02),
    ],
)
def test_the_ruling_that_a_report_names_settles_the_value(rows, advice, expected):
    report = yahoo(*rows)
    assert "1 quarantined" in report
    assert "Infinity" not in minvar("data quarantine --json").stdout
    follow(report, advice)
    assert returns() == approx([expected])
    yahoo(*rows, (*[rows[-1][1] if rows[-1][1] != "-inf" else 20.2] * 2, 0))
    assert float(minvar("data export").stdout.split()[1].split(",")[1]) == approx(expected)


def test_a_corrected_file_settles_a_contradiction():
    assert "adjusted close disagrees" in yahoo((20, 20, 0), (12.2, 12.2, 8))
    yahoo((20, 12, 0), (12.2, 12.2, 8))
    assert returns() == approx([0.2 / 12])


def test_closes_that_ignore_their_dividend_can_be_called_adjusted():
    file = "date,symbol,close,dividends", ["A,95,0", "A,95,5", "A,96,0"]
    assert "again with `--prices adjusted`" in ingest(*file)
    ingest(*file, "--prices adjusted")
    assert returns() == approx([0, 1 / 95])


def test_zero_prices_can_be_accepted_as_a_halt_once_prices_resume():
    report = ingest("date,A", [100, 0, 0], "--kind prices")
    with pytest.raises(ConflictError, match="once prices have resumed"):
        follow(report, "accept SYMBOL --all")
    ingest("date,A", [110], first=3)
    follow(report, "accept SYMBOL --all")
    assert returns() == approx([0, 0, 0.1])


@pytest.mark.parametrize(("advice", "close"), [("accept SYMBOL DATE", 2020), ("revert 2", 20.2)])
def test_another_unit_can_be_accepted_or_reverted(advice, close):
    ingest("date,A", [20, 20.2])
    follow(ingest("date,A", [2000, 2020]), advice)
    assert returns() == approx([0.01])
    assert float(json.loads(minvar("data list --json").stdout)[0]["last_close"]) == close


def test_a_file_that_revises_much_names_the_way_back():
    ingest("date,A", range(100, 120))
    right = returns()
    follow(ingest("date,A", range(200, 180, -1)), "revert 2")
    assert returns() == right
    with pytest.raises(ConflictError, match="reverted already") as caught:
        minvar("data revert 2")
    follow(str(caught.value), "revert 3")
    assert returns()[0] == approx(-0.005)


def test_a_century_of_returns_gives_a_short_report():
    path = shared_data("public/french-10-industries.csv.gz")
    report = minvar(f"ingest {path} --kind returns --units percent --dry-run").stdout
    assert len(report) < 2000
