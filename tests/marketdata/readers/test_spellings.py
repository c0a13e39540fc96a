"""However a table is saved or typed, it reads as the clean one, or is refused by name."""

import gzip
from datetime import date, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st

from minvar.errors import SettingsError
from minvar.formats import to_csv
from minvar.marketdata.readers import read_options
from minvar.marketdata.table import Conflict, ReadOptions
from tests.marketdata.readers.reading import days, read, refusal, series

HEADER, FIRST, SECOND = "date,AAA,BBB\n", "2024-01-12,1010.5,20.25\n", "2024-01-16,1011,20.5\n"
CLEAN = HEADER + FIRST + SECOND
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page in a title": f"Clôtures\n{CLEAN}".replace("20.5", "20.5 €").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "old line ends": CLEAN.replace("\n", "\r"),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ",").replace("1011", "1.011"),
    "spaces": CLEAN.replace(",", "   "),
    "markdown": "| date |AAA|BBB|\n|--|--|--|\n|2024-01-12|1010.5|20.25|\n|2024-01-16|1011|20.5|",
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "money": CLEAN.replace("1010.5", '"$1,010.50"').replace("1011", "USD 1'011"),
    "case and order": "bbb ,DATE, aaa\n20.5,2024-01-16,1011\n20.25,2024-01-12,1010.5\n",
    "title and blanks": f"Closes, January\nAs of,2024-01-31\n,,\n{HEADER}{FIRST}\n \n{SECOND},,\n",
    "groups and units": f"Details,Values,\n{HEADER},USD,USD\n{FIRST}{SECOND}",
    "total and footnote": f"{CLEAN}Total,2021.5,40.75\nSource: a vendor\n",
    "fence": f"```csv\n{CLEAN}```\n",
    "two pasted exports": HEADER + FIRST + HEADER + FIRST + SECOND,
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "text column": "date,AAA,BBB,Who\n2024-01-12,1010.5,20.25,desk\n2024-01-16,1011,20.5,desk\n",
    "units in names": CLEAN.replace("AAA,BBB", "AAA (USD),BBB (USD)"),
    "time column": "date,time,AAA,BBB\n2024-01-12,16:00,1010.5,20.25\n2024-01-16,,1011,20.5\n",
    "row numbers": f",{HEADER}0,{FIRST}1,{SECOND}",
    "title like a date name": "Data\n" + CLEAN.removeprefix("date"),
    "unnamed dates": CLEAN.removeprefix("date"),
    "foreign date name": CLEAN.replace("date", "Дата"),
    "long": "Ticker,Date,Price\naaa,2024-01-12,1010.5\nBBB,2024-01-12,20.25\n"
    "AAA,2024-01-16,1011\nBBB,2024-01-16,20.5\n",
}


@pytest.mark.parametrize("form", SAME)
def test_reads_as_the_clean_file(form):
    table = read(SAME[form])
    assert days(table) == ["2024-01-12", "2024-01-16"]
    assert series(table) == {"prices": {"AAA": [1010.5, 1011], "BBB": [20.25, 20.5]}}
    assert not table.conflicts


@pytest.mark.parametrize(
    "text",
    [
        *("2024/1/16", "20240116", "16/01/2024", "1/16/24", "16.01.2024", "16-Jan-24", "45307"),
        *("16JAN2024", '"Tuesday, January 16th, 2024"', "2024年1月16日", "1705363200000"),
        *("2024-01-16 23:00:00-05:00", "2024-01-16T00:00:00+09:00", "1/16/2024 4:00:00 PM"),
    ],
)
def test_keeps_the_written_day(text):
    assert days(read(f"date,AAA\n{text},10.5\n")) == ["2024-01-16"]


def test_day_or_month_first_needs_evidence_or_the_option():
    unclear = "date,AAA\n01/02/2024,10.5\n"
    assert "--date-order" in refusal(unclear)
    assert days(read(unclear, date_order="mdy")) == ["2024-01-02"]
    assert days(read(unclear + "13/02/2024,11\n", date_order="mdy"))[0] == "2024-02-01"
    assert "month first" in refusal(unclear + "13/02/2024,11\n02/14/2024,11\n")


def test_short_years_in_front_are_not_taken_for_days():
    assert "four digits" in refusal("date,AAA\n24-01-02,10.5\n24-01-03,10.6\n")


def test_thousands_or_decimals_needs_evidence_or_the_option():
    unclear = "date;AAA\n2024-01-02;1.234\n"
    assert "line 2, column 'AAA': '1.234'" in refusal(unclear)
    assert "--decimal" in refusal('date,AAA\n2024-01-02,"1,234"\n')
    assert read(unclear, decimal="comma").prices[0, 0] == 1234
    assert read(unclear + "2024-01-03;1.25\n", decimal="comma").prices[0, 0] == 1.234
    assert "one decimal mark" in refusal(unclear + "2024-01-03;1,25\n2024-01-04;1.25\n")


def test_a_code_page_matters_only_in_what_is_kept():
    content = "date,NESTLÉ\n2024-01-02,10.5\n".encode("cp1252")
    assert "--encoding" in refusal(content)
    assert read(content, encoding="cp1252").symbols == ("NESTLÉ",)
    assert read(content.decode("cp1252"), encoding="cp1252").symbols == ("NESTLÉ",)


TICKERS = (
    "0700",
    "600519",
    "BRK.B",
    "DAY",
    "DIV",
    "LOW",
    "NA",
    "NAN",
    "OPEN",
    "SYM",
    "TRUE",
    "YEAR",
)


def test_tickers_stay_text():
    wide = f"date,{','.join(TICKERS)}\n2024-01-02{',45000.5' * len(TICKERS)}\n"
    long = "date,symbol,close\n" + "".join(f"2024-01-02,{name},10.5\n" for name in TICKERS)
    assert read(wide).symbols == read(long).symbols == TICKERS


@given(st.lists(st.floats(-0.09, 0.09), min_size=1, max_size=15))
def test_an_export_reads_back_bit_for_bit(values):
    rows = [(date(2024, 1, 1) + timedelta(n), value) for n, value in enumerate(values)]
    table = read(to_csv(["date", "=A"], rows), kind="returns")
    assert series(table) == {"returns": {"=A": values}}


def test_percent_is_rounded_once():
    assert 0.07 / 100 != 0.0007
    signed = read("date,A,B\n2024-01-02,0.07%,(1.1%)\n")
    bare = read("date,A,B\n2024-01-02,0.07,-1.1\n", kind="returns", units="percent")
    for header in ("date,A (%),B (%)", "date,A,B\n,%,%"):
        assert series(read(f"{header}\n2024-01-02,0.07,-1.1\n")) == series(signed)
    assert series(signed) == series(bare) == {"returns": {"A": [0.0007], "B": [-0.011]}}


@pytest.mark.parametrize("cell", ["about 12", "1_000", "1e999", "1.2.3", "--5"])
def test_a_cell_that_is_no_number_is_named(cell):
    message = refusal(CLEAN.replace("20.5", cell))
    assert f"prices.csv, line 3, column 'BBB': '{cell}' is not a number" in message


@pytest.mark.parametrize(
    "cell", ["inf", "-inf", "-Infinity", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!"]
)
def test_a_failed_calculation_is_an_infinite_value(cell):
    infinite = float("-inf" if cell.startswith("-") else "inf")
    assert series(read(CLEAN.replace("20.5", cell)))["prices"]["BBB"] == [20.25, infinite]
    returns = read(f"date,A,B,C\n2024-01-02,0.01,{cell},{cell}\n", kind="returns")
    assert returns.returns.tolist() == [[0.01, infinite, infinite]]
    actions = read(f"date,symbol,dividend,split\n2024-01-02,A,{cell},{cell}\n")
    assert series(actions) == {"dividends": {"A": [infinite]}, "splits": {"A": [infinite]}}


def test_doubtful_values_are_passed_on():
    table = read(f"{CLEAN}2024-01-13,null,#N/A\n2024-01-17,0,-20\n2024-01-16,1012,20.5\n")
    expected = {"AAA": [1010.5, None, 1012, 0], "BBB": [20.25, None, 20.5, -20]}
    assert series(table) == {"prices": expected}
    assert table.conflicts == (
        Conflict("AAA", date(2024, 1, 16), (1011, 1012), "prices.csv, line 6", "prices"),
    )


@pytest.mark.parametrize(
    ("content", "options", "way_out"),
    [
        ("date,A,B\n2024-01-02,0.01,-0.02\n", {}, "--kind returns"),
        ("date,A,B\n2024-01-02,0.01,0.02\n", {}, "--kind prices"),
        (CLEAN, {"kind": "returns"}, "--kind prices"),
        (CLEAN, {"kind": "returns", "units": "percent"}, "--kind prices"),
        ("date,A,B\n2024-01-02,1.2,-0.8\n", {"kind": "returns"}, "--units percent"),
        ("date,symbol,return\n2024-01-02,A,1.2\n", {}, "--units percent"),
        (CLEAN.replace("20.5", "2%"), {}, "--"),
        ("date,A,B\n2024-01-02,1.2%,-0.8\n", {}, "--units"),
        (CLEAN, {"kind": "actions"}, "--kind actions"),
    ],
)
def test_values_of_the_wrong_kind_name_the_option(content, options, way_out):
    assert way_out in refusal(content, **options)


def test_penny_prices_and_crash_days_get_through():
    assert read("date,A\n2024-01-02,0.01\n", kind="prices").prices[0, 0] == 0.01
    assert read("date,A,B\n2020-03-16,-0.12,-0.2\n", kind="returns").returns[0, 1] == -0.2


def test_the_file_goes_before_options_meant_for_other_files():
    options = {"kind": "returns", "units": "percent", "symbol": "ZZZ", "sheet": "Other"}
    table = read("date,symbol,adj close\n2024-01-02,AAA,10.5\n", prices="traded", **options)
    assert series(table) == {"prices": {"AAA": [10.5]}}


def test_options_are_checked():
    assert read_options({"kind": "Returns", "sheet": None}) == ReadOptions(kind="returns")
    for wrong in ({"kind": "quotes"}, {"encoding": "base64"}, {"colour": "red"}):
        with pytest.raises(SettingsError, match=next(iter(wrong))):
            read_options(wrong)
