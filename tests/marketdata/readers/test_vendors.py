"""Vendors' layouts, with invented values."""

import numpy as np
import pandas as pd
import pytest

from minvar.marketdata.readers import read_market
from tests.marketdata.readers.reading import days, read, refusal, series
from tests.support import shared_data

ONE = {"prices": {"AAA": [10.5, 10.6]}}
TWO = {"prices": {"AAA": [10.5, 10.6], "BBB": [20.5, None]}}
TRADED = {"closes": ONE["prices"]}
LSEG = (
    "Alpha Inc | Price History;;;;;\nAAA.OQ;;;;;\nInterval: Daily;;;;;\n;;;;;\nPrice;;;Volume;;\n"
    "High;10,60;03-Jan-2024;Max;1.100;03-Jan-2024\nLow;10,50;02-Jan-2024;Min;1.000;02-Jan-2024\n;;;;;\n"
    "Exchange Date;Close;Net;%Chg;Open;Volume\n"
    "03-Jan-2024;10,60;+0,10;+0,95%;10,50;1.100\n02-Jan-2024;10,50;;;10,00;1.000\n"
)
LAYOUTS = {
    "yfinance": (
        "Price,Close,Close,Volume,Volume\nTicker,AAA,BBB,AAA,BBB\nDate,,,,\n"
        "2024-01-02,10.5,20.5,900,800\n2024-01-03,10.6,,900,\n",
        TWO,
    ),
    "yfinance by ticker": (
        "Ticker,AAA,AAA,BBB,BBB\nPrice,Open,Close,Open,Close\nDate,,,,\n"
        "2024-01-02,9,10.5,19,20.5\n2024-01-03,9,10.6,,\n",
        TWO,
    ),
    "yfinance, one ticker": (
        "Price,Close,Volume\nTicker,DIV,DIV\nDate,,\n2024-01-02,10.5,9\n2024-01-03,10.6,9\n",
        {"prices": {"DIV": [10.5, 10.6]}},
    ),
    "yfinance, index reset": (
        "Date,Close,Close\n,AAA,BBB\n2024-01-02,10.5,20.5\n2024-01-03,10.6,\n",
        TWO,
    ),
    "yfinance history": (
        "Date,Close,Dividends,Stock Splits,Capital Gains\n"
        "2024-01-02 00:00:00-05:00,5.2,0.1,0.0,0.3\n2024-01-03 00:00:00-05:00,5.3,0.0,2.0,0\n",
        {
            "prices": {"AAA": [5.2, 5.3]},
            "dividends": {"AAA": [0.2, 0]},
            "capital_gains": {"AAA": [0.6, 0]},
            "splits": {"AAA": [None, 2]},
        },
    ),
    "joined names": (
        "Date,AAA.Open,AAA.Close,Close_BBB\n2024-01-02,9,10.5,20.5\n2024-01-03,9,10.6,NA\n",
        TWO,
    ),
    "Yahoo": (
        "Date,Open,High,Low,Close,Adj Close,Volume\n2024-01-02,10,11,9,10.5,10.2,900\n"
        "2024-01-03,null,null,null,null,null,null\n",
        {"prices": {"AAA": [10.2, None]}, "closes": {"AAA": [10.5, None]}},
    ),
    "Stooq": ("Date,Open,High,Low,Close\n2024-01-02,10,11,9,10.5\n2024-01-03,10,11,9,10.6\n", ONE),
    "Stooq bulk": (
        "<TICKER>,<PER>,<DATE>,<TIME>,<OPEN>,<CLOSE>,<VOL>\n"
        "AAA.US,D,20240102,000000,10,10.5,900\nAAA.US,D,20240103,000000,10,10.6,900\n",
        ONE,
    ),
    "Nasdaq": (
        "Date,Close/Last,Volume,Open\n01/03/2024,$10.60,800,$10.00\n01/02/2024,$10.50,900,$10.00\n",
        ONE,
    ),
    "Alpha Vantage": (
        "timestamp,close,adjusted_close,dividend_amount,split_coefficient\n"
        "2024-01-03,5.3,5.3,0.0,2.0\n2024-01-02,10.5,5.25,0.0,1.0\n",
        {
            "prices": {"AAA": [5.25, 5.3]},
            "closes": {"AAA": [10.5, 5.3]},
            "dividends": {"AAA": [0, 0]},
            "splits": {"AAA": [1, 2]},
        },
    ),
    "CRSP": (
        "PERMNO,date,TICKER,PRC,RET\n90001,20240102,AAA,10.50,C\n90001,20240103,,-10.71,0.02\n"
        "90002,20240102,AAA,0,-99.0\n90002,20240103,AAA,-66,-66\n",
        {
            "closes": {"90001": [10.5, 10.71], "90002": [None, 66]},
            "returns": {"90001": [None, 0.02], "90002": [None, None]},
        },
    ),
    "French": (
        "Missing data are indicated by -99.99 or -999.\n\n  Average Value Weighted Returns\n"
        ",Food ,Tech\n20240102,   1.25, -99.99\n20240103,  -0.07,   -999\n\n"
        "  Average Equal Weighted Returns\n,Food ,Tech\n20240102,   3.25, 1.00\n\nCopyright 2024\n",
        {"returns": {"FOOD": [0.0125, -0.0007], "TECH": [None, None]}},
    ),
    "Bloomberg blocks": (
        "AAA US Equity,,,BBB US Equity,\nDate,PX_LAST,,Date,PX_LAST\n"
        "45293,10.5,,45294,#N/A N/A\n45294,10.6,,,\n,,,45293,20.5\n",
        TWO,
    ),
    "Bloomberg table": (
        "Security,BBB US Equity\nStart Date,1/2/2024\nEnd Date,1/3/2024\nPeriod,D\nCurrency,USD\n"
        ",\nDate,PX_LAST\n2024-01-02,20.5\n2024-01-03,#N/A N/A\n",
        {"prices": {"BBB": [20.5, None]}},
    ),
    "Bloomberg, shared dates": (
        "Start Date,1/2/2024,\n,AAA US Equity,BBB US Equity\n,Last Price,Last Price\n"
        "Dates,PX_LAST,PX_LAST\n2024-01-02,10.5,20.5\n2024-01-03,10.6,#N/A\n",
        TWO,
    ),
    "yfinance, flattened to tickers": (
        "Price,AAA,BBB\nTicker,AAA,BBB\nDate,,\n2024-01-02,10.5,20.5\n2024-01-03,10.6,\n",
        TWO,
    ),
    "yfinance, flattened to pairs": (
        """"('Date', '')","('Close', 'AAA')","('Close', 'BBB')","('Volume', 'AAA')"\n"""
        "2024-01-02,10.5,20.5,900\n2024-01-03,10.6,,900\n",
        TWO,
    ),
    "yfinance, flattened under old labels": (
        "Price,Close_AAA,Volume_AAA\nTicker,AAA,AAA\nDate,,\n2024-01-02,10.5,9\n2024-01-03,10.6,9\n",
        ONE,
    ),
    "yfinance, saved twice": (
        "Price,Close,Close.1,Volume,Volume.1\nTicker,AAA,BBB,AAA,BBB\nDate,,,,\n"
        "2024-01-02,10.5,20.5,900,800\n2024-01-03,10.6,,900,\n",
        TWO,
    ),
    "quantmod with indicators": (
        "Date,AAA.Close,AAA.Volume,dn,up\n2024-01-02,10.5,9,9.5,11.5\n2024-01-03,10.6,9,9.6,11.6\n",
        ONE,
    ),
    "Alpha Vantage through pandas": (
        "date,1. open,4. close,5. volume\n2024-01-03,10,10.6,900\n2024-01-02,10,10.5,900\n",
        ONE,
    ),
    "Stooq in Polish": (
        "Data,Otwarcie,Najwyzszy,Najnizszy,Zamkniecie,Wolumen\n"
        "2024-01-02,10,11,9,10.5,900\n2024-01-03,10,11,9,10.6,900\n",
        ONE,
    ),
    "Ariva": (
        "Datum;Erster;Hoch;Tief;Schlusskurs;Stuecke;Volumen\n"
        "2024-01-03;10,000;11,000;9,000;10,600;1.200;12.720\n2024-01-02;10;11;9;10,500;;\n\n",
        ONE,
    ),
    "LSEG": (LSEG, ONE),
    "LSEG in another language": (LSEG.replace("Exchange Date", "Handelstag"), ONE),
    "Datastream": (
        "Name,Alpha,Beta\nCode,AAA(P),BBB(P)\nCURRENCY,U$,U$\n2024-01-02,10.5,20.5\n2024-01-03,10.6,NA\n",
        TWO,
    ),
    "Binance": (
        "open_time,open,high,low,close,volume,close_time,count\n"
        "1704153600000,10,11,9,10.5,5,1704239999999,3\n1704240000000,10,11,9,10.6,5,1704326399999,3\n",
        TRADED,
    ),
    "CryptoDataDownload": (
        "https://www.CryptoDataDownload.com\nUnix,Date,Symbol,Close,Volume AAA,Volume USDT\n"
        "1704240000000,2024-01-03,AAA,10.6,5,53\n1704153600000,2024-01-02,AAA,10.5,5,52\n",
        TRADED,
    ),
    "NSE quotes": (
        '"Date ","series ","OPEN ","PREV. CLOSE ","ltp ","close ","VOLUME ","VALUE "\n'
        '"03-Jan-2024","EQ","10.00","10.50","10.70","10.60",900,"1,09,540.00"\n'
        '"03-Jan-2024","BL","10.00","10.50","10.00","10.00",900,"9,000.00"\n'
        '"02-Jan-2024","EQ","10.00","10.00","10.40","10.50",900,"9,450.00"\n',
        TRADED,
    ),
    "NSE bhavcopy": (
        "SYMBOL,SERIES,CLOSE,LAST,PREVCLOSE,TIMESTAMP,ISIN,\nAAA,EQ,10.5,10.4,10,02-JAN-2024,IN1,\n"
        "AAA,N1,1001,1001,1000,02-JAN-2024,IN2,\nAAA,BE,10.6,10.7,10.5,03-JAN-2024,IN1,\n",
        TRADED,
    ),
    "NSE full bhavcopy": (
        "SYMBOL, SERIES, DATE1, PREV_CLOSE, LAST_PRICE, CLOSE_PRICE, DELIV_QTY\n"
        "AAA, EQ, 02-Jan-2024, 10, 10.4, 10.5, -\nAAA, EQ, 03-Jan-2024, 10.5, 10.7, 10.6, 5\n",
        TRADED,
    ),
    "NSE bhavcopy since 2024": (
        "TradDt,BizDt,ISIN,TckrSymb,SctySrs,ClsPric,LastPric,PrvsClsgPric\n"
        "2024-01-02,2024-01-02,IN1,AAA,EQ,10.5,10.4,10\n2024-01-03,2024-01-03,IN1,AAA,EQ,10.6,10.7,10.5\n",
        TRADED,
    ),
    "Quandl": (
        "ticker,date,close,ex-dividend,split_ratio,adj_close,adj_volume\n"
        "AAA,2024-01-02,10.5,0,1,10.4,900\nAAA,2024-01-03,10.6,0.1,1,10.6,900\n",
        {
            "prices": {"AAA": [10.4, 10.6]},
            **TRADED,
            "dividends": {"AAA": [0, 0.1]},
            "splits": {"AAA": [1, 1]},
        },
    ),
    "LSEG's library": (
        ",AAA,AAA,AAA,BBB,BBB,BBB\n,TRDPRC_1,ACVOL_UNS,BID,TRDPRC_1,ACVOL_UNS,BID\nDate,,,,,,\n"
        "2024-01-02,10.5,900,10.4,20.5,800,20.4\n2024-01-03,10.6,900,10.5,,,\n",
        TWO,
    ),
    "names run together": (
        "Date,CloseAAA,CloseBBB,VolumeAAA\n2024-01-02,10.5,20.5,900\n2024-01-03,10.6,,900\n",
        TWO,
    ),
    "closes with indicators": (
        "Date,AAA_Close,AAA_RSI,BBB_Close,sma\n2024-01-02,10.5,50,20.5,9\n2024-01-03,10.6,51,,9\n",
        TWO,
    ),
    "Federal Reserve": ("Time Period,AAA,BBB\n2024-01-02,10.5,20.5\n2024-01-03,10.6,ND\n", TWO),
    "ECB's portal": (
        "DATE,TIME PERIOD,AAA\n2024-01-02,02 Jan 2024,10.5\n2024-01-03,03 Jan 2024,10.6\n",
        ONE,
    ),
    "tushare": (
        ",ts_code,trade_date,close,pre_close,pct_chg,vol\n0,AAA,20240103,10.6,10.5,0.95,9\n"
        "1,AAA,20240102,10.5,10,5,9\n2,BBB,20240102,20.5,20,2.5,9\n",
        TWO,
    ),
    "akshare": (
        "日期,股票代码,开盘,收盘,涨跌幅\n2024-01-02,000001,10,10.5,5\n2024-01-02,000002,20,20.5,2\n"
        "2024-01-03,000001,10,10.6,1\n",
        {"prices": {"000001": [10.5, 10.6], "000002": [20.5, None]}},
    ),
    "actions in columns": (
        "symbol,pay_date,ex_date,amount,ratio\nAAA,2024-02-01,2024-01-02,0.25,\n"
        "AAA,,2024-01-03,,3-for-2\n",
        {"dividends": {"AAA": [0.25, None]}, "splits": {"AAA": [None, 1.5]}},
    ),
    "actions by type": (
        "date,symbol,action,value\n2024-01-02,AAA,Dividend,$0.25\n2024-01-03,AAA,split,1:10\n",
        {"dividends": {"AAA": [0.25, None]}, "splits": {"AAA": [None, 0.1]}},
    ),
}


@pytest.mark.parametrize("vendor", LAYOUTS)
def test_reads_the_layout(vendor):
    content, expected = LAYOUTS[vendor]
    table = read(content, "AAA.csv")
    assert series(table) == expected
    assert days(table) == ["2024-01-02", "2024-01-03"]
    assert not table.conflicts


@pytest.mark.parametrize(
    ("header", "day", "close"),
    [
        ("Date|Price|Open|High|Low|Vol.|Change %", "03/14/2024", "1,050.25"),
        ("Date|Price|Open|High|Low|Vol.|Change %", "Mar 14, 2024", "1,050.25"),
        ("Datum|Zuletzt|Eröffn.|Hoch|Tief|Vol.|+/- %", "14.03.2024", "1.050,25"),
        ("Date|Dernier|Ouv.| Plus Haut|Plus Bas|Vol.|Variation %", "14/03/2024", "1.050,25"),
        ("Fecha|Último|Apertura|Máximo|Mínimo|Vol.|% var.", "14.03.2024", "1.050,25"),
        ("Data|Ostatnio|Otwarcie|Max.|Min.|Wol.|Zmiana%", "14.03.2024", "1.050,25"),
        ("Tarih|Şimdi|Açılış|Yüksek|Düşük|Hac.|Fark %", "14.03.2024", "1.050,25"),
        ("Дата|Цена|Откр.|Макс.|Мин.|Объём|Изм. %", "14.03.2024", "1.050,25"),
        ("날짜|종가|시가|고가|저가|거래량|변동 %", "2024- 03- 14", "1,050.25"),
        ("日付け|終値|始値|高値|安値|出来高|変化率 %", "2024年03月14日", "1,050.25"),
    ],
)
def test_reads_investing_com_in_many_languages(header, day, close):
    rows = header.split("|"), [day, close, "999", "999", "999", "12K", "1%"]
    table = read("".join('"' + '","'.join(row) + '"\n' for row in rows), "AAA Historical Data.csv")
    assert (days(table), series(table)) == (["2024-03-14"], {"prices": {"AAA": [1050.25]}})


def test_lseg_names_the_instrument_where_the_file_name_does_not():
    assert read(LSEG, "Price History_20240104_0915.csv").symbols == ("AAA.OQ",)


def test_flattened_volumes_are_no_prices():
    content = "Price,Volume,Volume\nTicker,AAA,BBB\nDate,,\n2024-01-02,900,800\n"
    assert "no column of closes" in refusal(content)


def test_months_are_dated_by_their_last_weekday():
    assert days(read(",Mkt-RF,RF\n202403,2.8,0.4\n\nAnnual\n,Mkt-RF,RF\n2024,19,5\n")) == [
        "2024-03-29"
    ]


@pytest.mark.parametrize("first_close", [5.25, 10.5])
def test_closes_beside_yfinance_splits_come_out_as_traded(first_close):
    content = f"Date,Close,Adj Close,Stock Splits\n2024-01-02,{first_close},5.2,0\n"
    table = read(content + "2024-01-03,5.3,5.25,2\n", "AAA.csv")
    assert series(table)["closes"] == {"AAA": [10.5, 5.3]}


def test_a_close_is_traded_only_where_that_is_known():
    assert [*read("date,AAA\n2024-01-02,10.5\n", prices="traded").matrices] == ["closes"]
    with_actions = "date,symbol,close,split\n2024-01-02,AAA,10.5,1\n"
    assert [*read(with_actions).matrices] == ["closes", "splits"]
    assert [*read(with_actions, prices="adjusted").matrices] == ["prices", "splits"]


@pytest.mark.parametrize(
    ("name", "symbol"),
    [
        ("brk.b.csv.gz", "BRK.B"),
        ("aaa_us_d.csv", "AAA"),
        ("daily_adjusted_AAA (1).csv", "AAA"),
        ("0700.HK.CSV", "0700.HK"),
    ],
)
def test_a_lone_series_is_named_after_its_file(name, symbol):
    assert read(LAYOUTS["Stooq"][0], name).symbols == (symbol,)


@pytest.mark.parametrize("name", ["prices.csv", "HistoricalData_1700000000.csv", "2024-01-03.csv"])
def test_a_file_name_that_is_no_symbol_asks_for_one(name):
    assert "--symbol" in refusal(LAYOUTS["Stooq"][0], name)
    assert read(LAYOUTS["Stooq"][0], name, symbol="aaa").symbols == ("AAA",)


def test_real_prices_agree_with_pandas():
    wide, long = shared_data("sp500-200.csv.gz"), shared_data("sp500-30-actions.csv.gz")
    frame = pd.read_csv(wide, index_col=0)
    np.testing.assert_allclose(read_market(wide).prices, frame.sort_index(axis=1), rtol=1e-15)
    frame, table = pd.read_csv(long), read_market(long)
    for matrix, name in ((table.closes, "close"), (table.splits, "split_coefficient")):
        expected = frame.pivot(index="date", columns="symbol", values=name)
        np.testing.assert_allclose(matrix, expected, rtol=1e-15)


@pytest.mark.parametrize(
    ("name", "symbols", "fields"),
    [
        ("600519.SH.csv", 1, "prices"),
        ("quantmod-with-indicators.csv", 1, "prices closes"),
        ("etfs-flattened-header.csv", 20, "prices"),
        ("french-10-industries.csv.gz", 10, "returns"),
        ("plotly-long.csv", 5, "prices closes dividends splits"),
        ("pypfopt-stock-prices.csv", 20, "prices"),
        ("riskfolio-assets.xlsx", 19, "prices"),
    ],
)
def test_public_files_need_no_option(name, symbols, fields):
    table = read_market(shared_data(f"public/{name}"))
    assert (len(table.symbols), list(table.matrices)) == (symbols, fields.split())
    if table.returns is not None:
        assert 0.001 < np.median(np.abs(table.returns)) < 0.01
