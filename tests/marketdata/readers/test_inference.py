"""Where one reading is possible it is taken and announced; where two are, the advice works."""

import numpy as np
import pandas as pd
import pytest

from minvar.marketdata.generated import generate_prices
from tests.marketdata.readers.reading import days, read, refusal, series

DAYS = pd.bdate_range("2024-01-02", periods=60, name="Date")
PRICES = generate_prices(len(DAYS), 8, seed=1).round(2)
CLOSE = PRICES[:, 0]
OPEN = (np.r_[CLOSE[0], CLOSE[:-1]] + np.random.default_rng(2).normal(0, 0.1, 60)).round(2)
HIGH, LOW = np.maximum(OPEN, CLOSE) + 0.25, np.minimum(OPEN, CLOSE) - 0.25
VOLUME = np.random.default_rng(3).lognormal(12, 0.5, 60).astype(int)


def table_of(header, *columns):
    names = header.split(",")
    return pd.DataFrame(dict(zip(names, columns or PRICES.T, strict=False)), DAYS).to_csv()


def first_rows(text, count):
    return "".join(text.splitlines(keepends=True)[: count + 1])


@pytest.mark.parametrize("rows", [2, 60])
@pytest.mark.parametrize(
    "header",
    [
        "LOW,OPEN,VOL,ALL,ON,PRICE",
        "AAA,PRICE,BBB",
        "HIGH,LOW,AAA,BBB,CCC",
        "MAX,MIN,AAA,BBB,CCC",
        "AAA,BBB,RSI,SMA,MA,CCI",
        "aaa,low,open,vol",
        "Price1,Price2,PriceA",
        "Momentum,Value,Quality,Dividend",
        "COIN,SYM,PRICE,AAA",
        "Gold Price,Oil Price,Alpha Fund",
        "Alpha,Alpha Low Vol,Alpha Value,Beta Steel,Gamma Mining",
    ],
)
def test_tickers_that_are_words_stay_symbols(header, rows):
    table = read(first_rows(table_of(header), rows))
    assert table.symbols == tuple(sorted(header.upper().split(",")))


def test_a_high_below_the_low_shows_that_both_are_tickers():
    table = read(table_of("HIGH,LOW,PRICE", CLOSE, CLOSE * 3, CLOSE * 2))
    assert table.symbols == ("HIGH", "LOW", "PRICE")
    assert "Read as tickers" in table.notes[0]
    assert read(table_of("HIGH,LOW,PRICE", HIGH, LOW, CLOSE), "AAA.csv").symbols == ("AAA",)


@pytest.mark.parametrize(
    "name",
    [
        "Volume",
        "VOLUME",
        "AAA Volume",
        "Volumen",
        "成交量",
        "SMA_20",
        "RSI(14)",
        "MACD",
        "sma",
        "AAA_ret",
    ],
)
def test_a_named_volume_or_indicator_is_no_symbol(name):
    table = read(table_of(f"AAA,BBB,{name}"))
    assert table.symbols == ("AAA", "BBB")
    assert repr(name) in table.notes[0]


@pytest.mark.parametrize("name", ["VOL", "Kappalemäärä"])
def test_a_volume_of_any_name_is_known_by_its_values(name):
    assert read(table_of(f"AAA,{name}", CLOSE, VOLUME)).symbols == ("AAA",)
    assert read(table_of(f"AAA,{name}", CLOSE, (PRICES[:, 1] * 900).astype(int))).symbols[1:]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("order", [(0, 1, 2, 3), (3, 0, 1, 2), (0, 3, 1, 2)])
def test_the_close_is_found_in_an_unknown_language(order, step):
    columns = [(OPEN, HIGH, LOW, CLOSE)[at] for at in order]
    header, *rows = table_of("Első,Második,Harmadik,Negyedik,Darab", *columns, VOLUME).splitlines()
    table = read("\n".join([header, *rows[::step]]).encode("cp1250"), "AAA.csv")
    assert series(table) == {"prices": {"AAA": CLOSE.tolist()}}
    assert "is read as the close" in table.notes[0]


@pytest.mark.parametrize("choice", ["Záró", "záró", "5"])
def test_few_rows_in_an_unknown_language_ask_for_the_close(choice):
    text = first_rows(
        table_of("Nyitó,Legmagasabb,Legalacsonyabb,Záró,Darab", OPEN, HIGH, LOW, CLOSE, VOLUME), 3
    )
    assert "'Záró' (column 5)" in refusal(text, "AAA.csv")
    assert series(read(text, "AAA.csv", close_column=choice)) == {
        "prices": {"AAA": CLOSE[:3].tolist()}
    }


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("Záró,Változás,Nyitó,Felső,Alsó", (CLOSE, CLOSE - OPEN, OPEN, HIGH, LOW)),
        ("NYITO,FELSO,ALSO,ZARO,DB", (OPEN, HIGH, LOW, CLOSE, VOLUME)),
        ("Záróár,Darab", (CLOSE, VOLUME)),
        ("Záróár,Forgalom", (CLOSE, VOLUME * CLOSE / 7)),
    ],
)
def test_one_stock_in_an_unknown_language_is_no_wide_table(header, columns):
    table = read(table_of(header, *columns), "AAA.csv")
    assert series(table) == {"prices": {"AAA": CLOSE.tolist()}}
    assert "is read as the close" in table.notes[0]


@pytest.mark.parametrize(
    ("header", "columns"), [("Záró,Felső,Alsó", (CLOSE, HIGH, LOW)), ("Záró,Nyitó", (CLOSE, OPEN))]
)
def test_part_of_a_bar_asks_for_the_close(header, columns):
    text = table_of(header, *columns)
    assert all(option in refusal(text, "AAA.csv") for option in ("--close-column", "--layout wide"))
    assert series(read(text, "AAA.csv", close_column="Záró")) == {"prices": {"AAA": CLOSE.tolist()}}
    assert len(read(text, layout="wide").symbols) == len(columns)


@pytest.mark.parametrize(("name", "values"), [("Value", VOLUME * CLOSE), ("Adj Close", "-")])
def test_turnover_or_a_blank_column_beside_a_bar_is_not_its_close(name, values):
    text = table_of(f"Open,High,Low,Fin,{name}", OPEN, HIGH, LOW, CLOSE, values)
    assert "'Fin' is read as the close" in (table := read(text, "AAA.csv")).notes[0]
    assert [*series(table).values()].count({"AAA": CLOSE.tolist()}) == 1
    assert "--close-column" in refusal(table_of(f"High,Low,{name}", HIGH, LOW, values), "AAA.csv")
    assert read(table_of("High,Low,Value", HIGH, LOW, CLOSE), "AAA.csv").prices[0, 0] == CLOSE[0]


def test_share_classes_and_cash_stay_assets():
    cash = CLOSE[0] * 1.0002 ** np.arange(60)
    text = table_of("Class A,Class B,Class C,Cash", CLOSE, CLOSE * 1.004, CLOSE * 1.01, cash)
    assert len(read(text).symbols) == 4


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    "study",
    [
        lambda close: close.rolling(10).mean(),
        lambda close: close.ewm(span=20).mean(),
        lambda close: close.pct_change(),
        lambda close: close.diff(5),
    ],
)
def test_an_indicator_of_any_name_is_known_by_its_values(study, step):
    values = study(pd.Series(CLOSE)).to_numpy()
    header, *rows = table_of("AAA,trend", CLOSE, values).splitlines()
    table = read("\n".join([header, *rows[::step]]))
    assert (table.symbols, "'trend'" in table.notes[0]) == (("AAA",), True)


def test_an_unknown_name_beside_an_indicator_may_be_another():
    text = table_of("AAA,gain,strength", CLOSE, np.r_[0, np.diff(CLOSE)], PRICES[:, 1])
    assert "'strength' may be indicators" in refusal(text, "AAA.csv")
    assert read(text, "AAA.csv", close_column="AAA").symbols == ("AAA",)


def test_the_equal_prices_of_a_seldom_traded_asset_are_not_four_assets():
    text = table_of("Első,Második,Harmadik,Negyedik", *[CLOSE] * 4)
    assert "--close-column" in refusal(text, "AAA.csv")


def test_assets_rebased_to_100_are_no_bar():
    columns = [100, 102, 103], [100, 101, 101.5], [100, 100.5, 102], [100, 99, 101]
    frame = pd.DataFrame(np.transpose(columns), DAYS[:3], [f"Fund {name}" for name in "ABCD"])
    assert len(read(frame.to_csv()).symbols) == 4


@pytest.mark.parametrize(("header", "close"), [("PRICE,AAA", "PRICE"), ("AAA,SMA,EMA", "AAA")])
def test_one_asset_or_several_is_settled_by_either_option(header, close):
    text = table_of(header)
    assert all(option in refusal(text, "AAA.csv") for option in ("--close-column", "--layout wide"))
    assert read(text, layout="wide").symbols == tuple(sorted(header.split(",")))
    assert series(read(text, "AAA.csv", close_column=close)) == {"prices": {"AAA": CLOSE.tolist()}}


def test_a_value_beside_one_other_column_is_read_with_a_note():
    text = table_of("Value,Growth")
    assert "--layout wide" in read(text, "AAA.csv").notes[0]
    assert read(text, "AAA.csv", layout="wide").symbols == ("GROWTH", "VALUE")


def test_the_file_goes_before_the_options_for_its_layout():
    text = table_of("Open,Close,Volume", OPEN, CLOSE, VOLUME)
    table = read(text, "AAA.csv", layout="wide", close_column="Fin")
    assert series(table) == {"prices": {"AAA": CLOSE.tolist()}}


@pytest.mark.parametrize("symbols", ["asset", "Country"])
def test_an_unknown_close_in_a_long_table_is_named_by_option(symbols):
    text = f"date,{symbols},level\n2024-01-02,AAA,10.5\n2024-01-02,BBB,9.5\n"
    assert "--close-column" in refusal(text)
    assert series(read(text, close_column="level")) == {"prices": {"AAA": [10.5], "BBB": [9.5]}}


@pytest.mark.parametrize(
    ("header", "encoding"),
    [
        ("日期,开盘价,收盘价,成交量", "gbk"),
        ("日期,開盤價,收盤價,成交量", "big5"),
        ("日付,始値,終値,出来高", "shift_jis"),
        ("날짜,시가,종가,거래량", "euc_kr"),
        ("Дата,Откр.,Цена,Объём", "cp1251"),
    ],
)
@pytest.mark.parametrize("given", [None, "cp1252"])
def test_known_names_show_the_code_page(header, encoding, given):
    table = read(f"{header}\n2024-01-02,10,10.5,900\n".encode(encoding), "AAA.csv", encoding=given)
    assert series(table) == {"prices": {"AAA": [10.5]}}
    assert "known names" in table.notes[0]


def test_a_column_of_any_name_that_parts_the_days_holds_the_symbols():
    rows = "".join(f"2024-01-0{day},{name},Steel,{day}.5\n" for name in "AB" for day in (2, 3))
    table = read(f"Date,Emetteur,Secteur,Close\n{rows}")
    assert series(table) == {"prices": {"A": [2.5, 3.5], "B": [2.5, 3.5]}}
    assert "'Emetteur'" in table.notes[0]


def test_row_numbers_are_no_symbols():
    rows = "".join(f"{day},2024-01-0{day},AAA,10.5\n" for day in (2, 3, 4))
    assert read(f"id,date,name,close\n{rows}").symbols == ("AAA",)


def test_melted_fields_are_no_symbols():
    frame = pd.DataFrame({"Close": CLOSE, "Volume": VOLUME}, DAYS).reset_index().melt("Date")
    assert "Keep only the rows of closes" in refusal(frame.to_csv(index=False))


def test_values_of_which_many_are_negative_are_returns():
    percent = (100 * (PRICES[1:] / PRICES[:-1] - 1)).round(2)
    percent[0, 0] = -99.99
    text = pd.DataFrame(percent, DAYS[1:], list("ABCDEFGH")).to_csv()
    table = read(text)
    assert series(table) == series(read(text, kind="returns", units="percent"))
    np.testing.assert_allclose(table.returns[1:], percent[1:] / 100)
    assert np.isnan(table.returns[0, 0])
    for note, words in zip(table.notes, ("missing", "Read as returns", "in percent"), strict=True):
        assert words in note
    assert "--kind returns" in refusal(text, kind="prices")


def test_returns_that_may_be_fractions_or_percent_ask_which():
    def returns(size):
        return table_of("A,B", *np.resize([size, -size], (2, 60)))

    assert read(returns(0.01)).returns[0, 0] == 0.01
    assert "--units percent" in refusal(returns(0.5))
    assert read(returns(0.5), units="percent").returns[0, 0] == 0.005
    assert read(returns(0.5), units="fraction").returns[0, 0] == 0.5


def test_small_values_that_are_never_negative_are_prices():
    table = read(table_of("A,B", *PRICES.T[:2] / 1e5))
    assert table.prices[0, 0] == CLOSE[0] / 1e5
    assert "Read as prices" in table.notes[0]


def dated(*texts):
    return "date,AAA\n" + "".join(f"{text},10.5\n" for text in texts)


@pytest.mark.parametrize(
    ("texts", "last"),
    [
        (["03/07/2024", "03/08/2024", "03/11/2024"], "2024-03-11"),
        (["07/03/2024", "08/03/2024", "11/03/2024"], "2024-03-11"),
        (["11/01/2023", "12/01/2023", "01/01/2024"], "2024-01-01"),
    ],
)
def test_the_order_that_alone_gives_regular_dates_is_taken(texts, last):
    table = read(dated(*texts))
    assert days(table)[-1] == last
    assert "first" in table.notes[0]


@pytest.mark.parametrize(
    "texts", [["03/07/2024", "03/08/2024"], ["01/02/2024", "01/03/2024", "01/04/2024"]]
)
def test_two_dates_or_first_days_of_months_leave_the_order_open(texts):
    assert "--date-order" in refusal(dated(*texts))


def test_other_columns_settle_the_decimal_mark():
    text = 'Tanggal,Terakhir,Perubahan%\n13/03/2024,1.050,"0,48%"\n14/03/2024,995,"-5,24%"\n'
    assert series(read(text, "AAA.csv")) == {"prices": {"AAA": [1050, 995]}}


@pytest.mark.parametrize(
    "text",
    [
        "date,symbol,action,value\n2024-01-02,AAA,tender,125\n",
        "date,symbol,type,value\n2024-01-02,AAA,Abspaltung,125\n",
        "date,symbol,event,price\n2024-01-02,AAA,buyback,125\n",
        "ex_date,symbol,value\n2024-01-02,AAA,125\n",
    ],
)
def test_the_value_of_an_unknown_action_is_no_close(text):
    assert "--close-column" in refusal(text)
    column = text.partition("\n")[0].rpartition(",")[2]
    assert series(read(text, close_column=column)) == {"prices": {"AAA": [125]}}


def test_a_type_of_asset_or_a_rare_event_leaves_prices_alone():
    assert read("date,symbol,type,value\n2024-01-02,AAA,ETF,125\n").prices[0, 0] == 125
    assert read("date,price,event\n2024-01-02,125,\n2024-01-03,9,results\n", "A.csv").prices[1] == 9
