"""Workbooks, Parquet, archives and folders; damaged and oversized files."""

import gzip
import io
import sys
import zipfile
from contextlib import suppress
from datetime import date

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from minvar.errors import DataError, MissingExtraError
from minvar.marketdata.readers import read_market
from minvar.marketdata.readers.sheets import LIMITS
from tests.marketdata.readers.reading import days, read, refusal, series

CLEAN = "date,AAA,BBB\n2024-01-02,10.5,20.5\n2024-01-03,10.6,20.6\n"
LONG = "symbol,date,close\nAAA,2024-01-02,10.5\nAAA,2024-01-03,10.6\n"


def workbook(formats=None, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        page = book.create_sheet(name)
        for row in rows:
            page.append(row)
        for cell, shown in (formats or {}).items():
            page[cell].number_format = shown
    book.save(out := io.BytesIO())
    return out.getvalue()


def archive(**files):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in files.items():
            file.writestr(name, content)
    return out.getvalue()


def test_a_workbook_keeps_what_its_cells_show():
    rows = [["date", 700, "B"], [date(2024, 1, 2), 0.0007, None]]
    table = read(workbook({"B1": "0000", "B2": "0.00%"}, Data=rows))
    assert series(table) == {"returns": {"0700": [0.0007], "B": [None]}}


def test_typed_numbers_ignore_the_decimal_option():
    content = workbook(Data=[["date", "A"], [date(2024, 1, 2), 1.234]])
    assert read(content, decimal="comma").prices[0, 0] == 1.234
    frame = pd.DataFrame({"date": [date(2024, 1, 2)], "A": [1.234]})
    assert read(frame.to_parquet(), decimal="comma").prices[0, 0] == 1.234


def test_several_tables_in_a_workbook_need_a_choice():
    first, second = ([["date", name], [date(2024, 1, 2), 10.5]] for name in "AB")
    assert read(workbook(Cover=[["Closes"]], Data=first)).symbols == ("A",)
    table = read(workbook(Sectors=[["symbol", "sector"], ["A", "Steel"]], Data=first))
    assert "Only the sheet 'Data' has dates" in table.notes[0]
    assert "--sheet" in refusal(workbook(One=first, Two=second))
    assert read(workbook(One=first, Two=second), sheet="two").symbols == ("B",)


def test_a_workbook_may_have_a_sheet_for_each_stock():
    first, second = ([["Date", "Close"], [date(2024, 1, 2), close]] for close in (10.5, 20.5))
    table = read(workbook(Notes=[["a", "b"]], AAA=first, BBB=second), "stocks.xlsx")
    assert series(table) == {"prices": {"AAA": [10.5], "BBB": [20.5]}}
    assert "Each sheet" in table.notes[0]
    assert "--sheet" in refusal(workbook(AAA=first, BBB=second), "AAA.xlsx")
    assert "--sheet" in refusal(workbook(**{"2023": first, "2024": second}), "stocks.xlsx")
    wide = [["Date", "AAA", "BBB"], [date(2024, 1, 2), 10.5, 20.5]]
    assert "--sheet" in refusal(workbook(US=wide, UK=wide), "stocks.xlsx")


def test_a_formula_without_a_value_is_not_a_blank():
    content = workbook(Data=[["date", "A", "B"], [date(2024, 1, 2), 10.5, "=B2*2"]])
    assert "row 2, column 'B': '=B2*2'" in refusal(content)


def test_frames_saved_by_pandas_keep_their_local_days():
    columns = pd.MultiIndex.from_product([["Close", "Volume"], ["AAA", "BBB"]])
    index = pd.DatetimeIndex(["2024-01-02"])
    frame = pd.DataFrame([[0.5 + 2**-30, 20.5, 9, 8]], index, columns)
    frame.to_excel(excel := io.BytesIO())
    for content in (excel.getvalue(), frame.tz_localize("Asia/Tokyo").to_parquet()):
        table = read(content)
        assert series(table) == {"prices": {"AAA": [0.5 + 2**-30], "BBB": [20.5]}}
        assert days(table) == ["2024-01-02"]


def test_parquet_without_pyarrow_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(MissingExtraError, match="parquet"):
        read(b"PAR1")


def test_an_archive_must_hold_one_file():
    assert series(read(archive(a=CLEAN))) == series(read(CLEAN))
    assert "Unpack it" in refusal(archive(a=CLEAN, b=CLEAN))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("date,AAA\n", "no rows"),
        ("ex_date,symbol,dividend\n", "no rows"),
        (CLEAN.partition("\n")[2], "no header"),
        (CLEAN[:-6], "line 3 has 2 cells"),
        (CLEAN[:-15], "'2024-0' is not a date"),
        (LONG[:-18], "line 3 has 1 cells"),
        (LONG[:-21] + "\n,2024-01-03,10.6\n", "line 3: the symbol is missing"),
        (CLEAN.replace("20.6", "20,6"), "line 3 has 4 cells"),
        (CLEAN.replace("20.5", '"20.5'), "quotes"),
        (CLEAN.replace("2024-01-02", "2024-02-30"), "'2024-02-30' is not a date"),
        (CLEAN.replace("2024-01-02", "yesterday"), "line 2: 'yesterday' is not a date"),
        ("date,AAA\nfirst,10\n2024-01-03,11\n", "line 2: 'first' is not a date"),
        (CLEAN.replace("2024-01-03", ""), "line 3: '' is not a date"),
        (CLEAN.replace("AAA", ""), "column 2 has numbers but no name"),
        (CLEAN + "date,BBB,AAA\n2024-01-04,20.7,10.7\n", "line 4 has no date"),
        ("date,AAA,BBB\n2024-01-02,10.5,halted\n", "'halted' is not a number"),
        ("date,asset,level\n2024-01-02,AAA,10.5\n2024-01-02,BBB,9.5\n", "no column of closes"),
        ("date,close\n" + "".join(f"{45293 + n // 2},{n}.5\n" for n in range(20)), "named symbol"),
        (LONG.replace("AAA", "AAA.", 1), "both 'AAA' and 'AAA.'"),
        ("Date,Open,High,Low\n2024-01-02,10,11,9\n", "no column of closes"),
        ("symbol,2024-01-02,2024-01-03,2024-01-04\nAAA,1.5,1.6,1.7\n", "Transpose"),
        ("date,symbol,type,value\n2024-01-02,A,split,2\n2024-01-03,A,tender,1\n", "'tender'"),
        (f"<!DOCTYPE html>\n<pre>\n{CLEAN}", "web page"),
        ('{\n "Information": "Rate limit"\n}', "JSON"),
        ("Exceeded the daily hits limit", "Exceeded the daily hits limit"),
        (CLEAN + "\0\0\0", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-6], "cut off"),
        (b"PK\x03\x04cut", "cut off"),
        (b"PAR1cut", "not a readable Parquet"),
        (b"\xd0\xcf\x11\xe0", ".xls"),
    ],
)
def test_damage_is_named(content, cause):
    assert cause in refusal(content, symbol="AAA")


CELLS = ["date", "symbol", "close", "Ticker", "A", "", "2024-01-02", "45293", "1.5", "1,5", "2%"]


@settings(max_examples=300)
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=5))
def test_any_jumble_is_a_table_or_a_message(rows):
    with suppress(DataError):
        table = read("\n".join(map(";".join, rows)), "AAA.csv")
        assert {m.shape for m in table.matrices.values()} == {(len(table.days), len(table.symbols))}


@pytest.mark.parametrize(
    ("measure", "limit", "content"),
    [
        ("bytes", 20, CLEAN),
        ("bytes", 2000, gzip.compress(CLEAN.encode() * 100)),
        ("bytes", 2000, archive(a=CLEAN * 100)),
        ("bytes in a line", 8, CLEAN),
        ("lines", 2, CLEAN),
        ("columns", 2, CLEAN),
        ("values", 3, LONG.replace("AAA", "BBB", 1)),
    ],
    ids=range(7),
)
def test_limits_are_enforced(monkeypatch, measure, limit, content):
    monkeypatch.setitem(LIMITS, measure, limit)
    assert f"more than {limit:,} {measure}" in refusal(content)


def test_a_folder_is_one_table(tmp_path):
    (tmp_path / "nyse").mkdir()
    (tmp_path / "AAA.csv").write_text("Date,Close\n2024-01-02,10.5\n2024-01-03,10.6\n")
    (tmp_path / "nyse" / "bbb.us.txt").write_text("Date;Close\n2024-01-03;20,5\n")
    (tmp_path / "notes.md").write_text("Bought in May")
    (tmp_path / ".AAA.csv").write_text("an editor's copy")
    table = read_market(tmp_path)
    assert series(table) == {"prices": {"AAA": [10.5, 10.6], "BBB": [None, 20.5]}}
    assert "files not read: 'notes.md'" in table.understood
    (tmp_path / "AAA (1).csv").write_text("Date,Close\n2024-01-04,5.3\n")
    with pytest.raises(DataError, match="both have prices of AAA"):
        read_market(tmp_path)


def test_an_empty_folder_and_a_wrong_path_are_named(tmp_path):
    with pytest.raises(DataError, match="has no CSV"):
        read_market(tmp_path)
    with pytest.raises(DataError, match=r"absent\.csv cannot be read"):
        read_market(tmp_path / "absent.csv")
