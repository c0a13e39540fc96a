"""Instruments on the command line."""

import json
from pathlib import Path

import pytest

from minvar.errors import SettingsError
from tests.cli.invoking import minvar
from tests.desk import make_prices

FACTS = "symbol,currency,lot,shortable,alpaca\nAAA,USD,10,yes,A.X\nDDD,JPY,,no,\n"


@pytest.fixture(autouse=True)
def files():
    (make_prices(60) * [1, 1e-7, 1, 1]).to_csv("prices.csv", float_format="%.10f")
    Path("instruments.csv").write_text(FACTS)


def test_the_facts_are_shown_as_a_file_that_reads_back_the_same():
    assert "facts about 2 instruments" in minvar("ingest instruments.csv").stdout
    Path("shown.csv").write_text(minvar("data instruments --csv").stdout)
    assert "nothing new" in minvar("ingest shown.csv").stdout
    assert "A.X" in minvar("data instruments").stdout


def test_a_backtest_heeds_short_bans_and_says_that_it_ignores_exchange_rates():
    options = "--window 20 --strategy sample --every 10 --weights-out w.csv"
    said = minvar(f"backtest prices.csv instruments.csv {options}").stderr
    assert "ignores exchange rates" in said
    header, *rows = (line.split(",") for line in Path("w.csv").read_text().splitlines())
    assert min(float(row[header.index("DDD")]) for row in rows) == 0


def test_lots_by_symbol_merge_and_a_tiny_price_is_not_shown_as_zero():
    minvar("ingest prices.csv")
    minvar("portfolio create p --cash 90000 --window 20 --strategy target --lot aaa=100 --lot 5")
    assert "counts as USD" in minvar("portfolio update p --lot CCC=7 --currency usd").stderr
    settings = json.loads(minvar("portfolio show p --json").stdout)["settings"]
    assert (settings["sizing"]["lot"], settings["sizing"]["lots"]) == (5, {"AAA": 100, "CCC": 7})
    with pytest.raises(SettingsError, match="ZZZ"):
        minvar("portfolio update p --lot ZZZ=7")
    minvar("run --as-of 2024-03-01")
    for table in ("orders", "weights", "positions", "ledger"):
        assert " 0.0000" in minvar(f"{table} p").stdout
