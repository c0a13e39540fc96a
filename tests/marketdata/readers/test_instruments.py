"""Instruments files."""

from decimal import Decimal
from pathlib import Path

import pytest

from minvar.errors import DataError
from minvar.marketdata.readers import read_market, read_market_bytes
from minvar.trading.instruments import Instrument


def read(text):
    return read_market_bytes(text.encode(), "i.csv")


def test_every_fact_is_read_under_a_usual_heading():
    table = read(
        "Our instruments\nTicker;Name;CCY;MIC;Lot Size;Tick size;Fractionable;Shortable;"
        "GICS Sector;ISIN;IBKR symbol;Date added\n"
        "bp.l;BP;GBp;xlon;100;0,05;N;TRUE;Energy;gb0007980591;BP.;2001-02-03\n"
        "NA;Other;;;;;;-;;;;2001-02-03\n"
    )
    facts = "GBX", "XLON", Decimal(100), Decimal("0.05"), False, True, "Energy", "GB0007980591"
    assert table.instruments == (Instrument("BP.L", *facts, {"ibkr": "BP."}), Instrument("NA"))
    assert table.notes == ("Columns not used: 'Name', 'Date added'.",)


@pytest.mark.parametrize(
    ("text", "broker"),
    [
        ("symbol,alpaca\nXYZ-B,XYZ.B", "alpaca"),
        ("symbol,broker_alpaca\nXYZ-B,XYZ.B", "alpaca"),
        ("symbol,broker:my-own\nXYZ-B,XYZ.B", "my-own"),
        ("symbol,Broker Name\nXYZ-B,XYZ.B", "broker"),
        ("symbol,broker,broker_symbol\nXYZ-B,IB,XYZ.B", "ibkr"),
    ],
)
def test_a_column_says_whose_names_it_holds(text, broker):
    assert read(text).instruments[0].broker_names == {broker: "XYZ.B"}


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("isin", "US0378331006", "check digit"),
        ("isin", "037833100", "2 letters"),
        ("currency", "$", "ISO code"),
        ("calendar", "Narnia", "Unknown calendar"),
        ("lot", "0", "above 0"),
        ("lot", "2.5", "whole number"),
        ("tick", "fine", "not a number"),
        ("shortable", "maybe", "neither yes nor no"),
    ],
)
def test_a_bad_cell_is_refused_with_its_place(column, cell, cause):
    with pytest.raises(DataError, match=f"i.csv, line 3, column '{column}': .*{cause}"):
        read(f"symbol,{column}\nAAA,\nBBB,{cell}\n")


def test_rows_of_one_symbol_must_agree():
    with pytest.raises(DataError, match="line 3: AAA is listed again"):
        read("symbol,lot\nAAA,1\nAAA,100\n")


def test_prices_with_a_sector_are_still_prices_also_beside_an_instruments_file():
    Path("data").mkdir()
    Path("data/instruments.csv").write_text("symbol,lot\nAAA,100\n")
    Path("data/prices.csv").write_text(
        "date,symbol,close,sector\n2024-01-02,AAA,10.5,Energy\n2024-01-03,AAA,10.6,Energy\n"
    )
    table = read_market(Path("data"))
    assert (len(table.days), table.instruments) == (2, (Instrument("AAA", lot=Decimal(100)),))
