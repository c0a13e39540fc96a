"""Folders, and the symbols in the names of files."""

import pytest

from minvar.errors import DataError
from tests.marketdata.readers.reading import days, read, read_folder, refusal, series

BARS = "Date,Open,High,Low,Close\n2024-01-02,10,11,9,10.5\n2024-01-03,10,11,9,10.6\n"
NAMES = {
    "ALPHABANK.csv": "ALPHABANK",
    "alphabank.ns.csv": "ALPHABANK.NS",
    "BAJAJ-AUTO.csv": "BAJAJ-AUTO",
    "M&M.csv": "M&M",
    "NIFTY 50.csv": "NIFTY 50",
    "Alpha Stock Price History.csv": "ALPHA",
    "Alpha Beta A Stock Price History (2).csv": "ALPHA BETA A",
    "AAA Historical Data (1).csv": "AAA",
    "AAA ETF Stock Price History.csv": "AAA ETF",
    "BTC_USD Historical Data.csv": "BTC_USD",
    "Datos históricos de Alfa (AAA).csv": "AAA",
    "AAA Dados Históricos.csv": "AAA",
    "Alpha Historische Daten.csv": "ALPHA",
    "Прошлые данные - AAA.csv": "AAA",
    "AAA历史数据.csv": "AAA",
    "aaa.us.txt": "AAA",
    "aaa_us_d.csv": "AAA",
    "alphabank_d.csv": "ALPHABANK",
    "daily_adjusted_AAA.csv": "AAA",
    "AAAUSDT-1d-2024-01.csv": "AAAUSDT",
    "Quote-Equity-AAA-B-EQ-01-01-2023-to-01-01-2024.csv": "AAA-B",
    "wkn_A0B1C2_historic.csv": "A0B1C2",
    "AAA_2006-01-01_to_2018-01-01.csv": "AAA",
    "AAA_2019.csv": "AAA",
    "ALL_data.csv": "ALL",
    "aaa_stock_data_5y.csv": "AAA",
    "HistoricalData_AAA.csv": "AAA",
    "table_aaa.csv": "AAA",
    "AAA_unadjusted.csv": "AAA",
    "AAA-USD-1-DAY.csv": "AAA-USD",
    "MacroTrends_Data_Download_AAA.csv": "AAA",
    "000001_daily_qfq.csv": "000001",
    "Download Data - STOCK_US_XNAS_AAA.csv": "AAA",
}


@pytest.mark.parametrize(("name", "symbol"), NAMES.items())
def test_a_file_is_named_as_people_and_vendors_name_it(tmp_path, name, symbol):
    assert read(BARS, name).symbols == read_folder(tmp_path, {name: BARS}).symbols == (symbol,)


def test_a_symbol_from_an_odd_name_is_announced():
    assert "ALPHA is taken from the file's name" in read(BARS, "Alpha Price History.csv").notes[0]
    assert read(BARS, "AAA.csv").notes == ()
    assert read(BARS, "Alpha Price History.csv", symbol="AAA").symbols == ("AAA",)


def test_loose_words_name_a_stock_only_in_a_folder(tmp_path):
    assert "--symbol" in refusal(BARS, "Alpha Steel.csv")
    table = read_folder(tmp_path, {"Alpha Steel.csv": BARS, "BBB/prices.csv": BARS}, symbol="X")
    assert table.symbols == ("ALPHA STEEL", "BBB")
    assert "--symbol is not used" in table.notes[-1]


def test_a_ticker_among_plain_words_is_the_symbol():
    table = read(BARS, "AAA_with_indicators.csv")
    assert (table.symbols, "--symbol" in table.notes[0]) == (("AAA",), True)
    assert "--symbol" in refusal(BARS, "AAA_and_BBB.csv")


def test_a_vendor_is_a_symbol_only_in_a_folder(tmp_path):
    assert "--symbol" in refusal(BARS, "nasdaq.csv")
    assert read_folder(tmp_path, {"AAA.csv": BARS, "nasdaq.csv": BARS}).symbols == ("AAA", "NASDAQ")


def test_a_folder_is_not_told_to_give_a_symbol(tmp_path):
    with pytest.raises(DataError, match="name the file after it") as caught:
        read_folder(tmp_path, {"prices.csv": BARS})
    assert "--symbol" not in str(caught.value)
    (tmp_path / "prices.csv").rename(tmp_path / "ALPHABANK.csv")
    assert read_folder(tmp_path, {}).symbols == ("ALPHABANK",)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("README.txt", '"Prices" from a vendor\n2024-01-02 10.5 was the first\n'),
        ("LICENSE", "Free to use"),
        ("about.txt", '"Prices" of two stocks, saved on 2024-01-04.\n'),
        ("metadata.csv", "Company Name,Industry,Symbol\nAlpha Ltd.,Steel,AAA\n"),
        ("companies.csv", "Symbol,Name,Date added,CIK\nAAA,Alpha,2001-03-04,66740\n"),
        (
            "firms.csv",
            "Firma,Notiert,Personal\nAlpha,2001-03-04,70\nBeta,1998-05-06,9\nGamma,2010-01-04,5\n",
        ),
        ("members.csv", "symbol,from,to\nAAA,2020-01-02,\n"),
        ("GONE.csv", "Date,Open,High,Low,Close\n"),
        ("empty.us.txt", ""),
    ],
)
def test_other_files_are_passed_over_with_a_note(tmp_path, name, text):
    table = read_folder(tmp_path, {"AAA.csv": BARS, name: text})
    assert table.symbols == ("AAA",)
    assert name in table.notes[0]


@pytest.mark.parametrize(
    "text",
    [BARS[:-9], BARS.partition("\n")[2], BARS.replace("Close", "Fin"), '{"Note": "Rate limit"}'],
)
def test_a_damaged_file_of_prices_stops_the_folder(tmp_path, text):
    with pytest.raises(DataError, match=r"BBB\.csv"):
        read_folder(tmp_path, {"AAA.csv": BARS, "BBB.csv": text})


def test_months_of_traded_closes_are_joined(tmp_path):
    def month(start, unit, close):
        return f"{start}{unit},10,12,9,{close},5,{start + 86399}{'9' * len(unit)},50,3,2,20,0\n"

    files = {
        "AAAUSDT-1d-2024-12.csv": month(1735603200, "000", 10.5),
        "AAAUSDT-1d-2025-01.csv": month(1735689600, "000000", 11.5),
    }
    table = read_folder(tmp_path, files)
    assert series(table) == {"closes": {"AAAUSDT": [10.5, 11.5]}}
    assert (days(table), table.instants) == (["2024-12-31", "2025-01-01"], None)


def test_files_of_one_symbol_are_joined_if_their_shared_days_agree(tmp_path):
    later = "Date,Close\n2024-01-03,10.6\n2024-01-04,10.7\n"
    table = read_folder(tmp_path, {"AAA.csv": BARS, "AAA (1).csv": later})
    assert series(table) == {"prices": {"AAA": [10.5, 10.6, 10.7]}}
    with pytest.raises(DataError, match="adjusted differently"):
        read_folder(tmp_path, {"AAA (1).csv": later.replace("10.", "5.")})


def test_files_that_share_no_day_are_joined_as_traded_closes(tmp_path):
    files = {"AAA_2023.csv": "Date,Close\n2023-12-29,10.4\n", "AAA_2024.csv": BARS}
    with pytest.raises(DataError, match="--prices traded"):
        read_folder(tmp_path, files)
    table = read_folder(tmp_path, files, prices="traded")
    assert series(table) == {"closes": {"AAA": [10.4, 10.5, 10.6]}}


def test_an_unknown_name_for_the_close_is_given_for_all_files(tmp_path):
    files = {
        f"{name}.csv": f"Date,Fin\n2024-01-02,{close}\n" for name, close in (("A", 5), ("B", 6))
    }
    with pytest.raises(
        DataError, match="If FIN is the column of closes, name it with --close-column"
    ):
        read_folder(tmp_path, files)
    assert series(read_folder(tmp_path, files, close_column="FIN")) == {
        "prices": {"A": [5], "B": [6]}
    }


def test_stamps_of_several_exchanges_keep_their_written_days(tmp_path):
    def stamped(time):
        return f"Date,Close\n2024-01-02 {time}:00+00:00,10.5\n"

    table = read_folder(tmp_path, {"AAA.csv": stamped("23:00"), "BBB.csv": stamped("23:00")})
    assert table.instants.astype(str).tolist() == ["2024-01-02T23:00:00"]
    table = read_folder(tmp_path, {"BBB.csv": stamped("05:00")})
    assert table.instants is None
    assert "different times in UTC" in table.notes[0]
