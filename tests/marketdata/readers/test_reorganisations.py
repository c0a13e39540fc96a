"""Renames, mergers, spin-offs and delistings as rows of an actions file."""

from datetime import date
from decimal import Decimal
from fractions import Fraction

import pytest

from minvar.marketdata.listings import view_on
from minvar.marketdata.loading import load_files
from minvar.trading.actions import CorporateAction
from tests.marketdata.readers.reading import read, read_folder, refusal, series

DAY, QUARTER = date(2024, 6, 26), (("BBB", Fraction(1, 4)),)
RENAME = CorporateAction("AAA", DAY, renamed_to="BBB")
SPIN_OFF = CorporateAction("AAA", DAY, received=QUARTER)
MERGER = CorporateAction("AAA", DAY, payout=Decimal(0), received=QUARTER)
MIXED = CorporateAction("AAA", DAY, payout=Decimal("7.5"), received=QUARTER)
CASH = CorporateAction("AAA", DAY, payout=Decimal("7.5"))
FULL = "date,symbol,action,new_symbol,ratio,cash"


def listing(header, *rows):
    return "\n".join([header, *(f"{DAY},{row}" for row in rows)])


@pytest.mark.parametrize(
    ("text", "action"),
    [
        (listing(FULL, "AAA,rename,BBB,,"), RENAME),
        (listing(FULL, "AAA,rename,BBB,0,0"), RENAME),
        (listing("date,symbol,action,value", "AAA,Name Change,bbb"), RENAME),
        (listing("process_date,type,old_symbol,new_symbol", "ticker change,AAA,BBB"), RENAME),
        (listing("Date,Old Ticker,New Ticker", "AAA,BBB"), RENAME),
        (listing("date,symbol,action,old symbol", "BBB,symbol_change,AAA"), RENAME),
        (listing("date,from,to", "AAA,BBB"), RENAME),
        (listing(FULL, "AAA,spin-off,BBB,1:4,"), SPIN_OFF),
        (listing(FULL, "AAA,SPINOFF,BBB,1 for 4,"), SPIN_OFF),
        (listing("date,symbol,action,value,child", "AAA,spinoff,0.25,BBB"), SPIN_OFF),
        (listing("ex_date,parent,child,ratio", "AAA,BBB,1/4"), SPIN_OFF),
        (listing("date,symbol,event,child,new rate,old rate", "AAA,demerger,BBB,1,4"), SPIN_OFF),
        (listing(FULL, "AAA,merger,BBB,0.25,"), MERGER),
        (listing("effective date,target,acquirer,ratio,cash", "AAA,BBB,1:4,7.50"), MIXED),
        (listing(FULL, "AAA,stock merger,BBB,1:4,", "AAA,cash merger,,,7.5"), MIXED),
        ("date;symbol;action;acquirer;ratio;cash\n26.06.2024;AAA;merger;BBB;0,25;7,5", MIXED),
        (listing(FULL, "AAA,merger,BBB,,$7.50"), CASH),
        (listing("date,symbol,action,value", "AAA,delisting,7.5"), CASH),
        (listing("date,symbol,action,price", "AAA,cash merger,7.5", "AAA,delist,7.50"), CASH),
        (listing("date,symbol,action", "AAA,worthless"), CorporateAction("AAA", DAY, payout=0)),
    ],
)
def test_a_row_is_read_in_the_usual_spellings(text, action):
    assert read(text).reorganisations == (action,)


def test_splits_and_dividends_share_the_file_and_its_order_of_day_and_month():
    rows = ["03/06/2024,AAA,split,,2:1,", "04/06/2024,AAA,dividend,,,0.5"]
    table = read("\n".join([FULL, *rows, "26/06/2024,AAA,spin-off,BBB,1:4,"]))
    assert table.reorganisations == (SPIN_OFF,)
    assert table.days[0] == date(2024, 6, 3)
    assert series(table) == {
        "splits": {"AAA": [2, None, None]},
        "dividends": {"AAA": [None, 0.5, None]},
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (listing("date,symbol,action,value", "AAA,spinoff,1"), "Add a column child"),
        (listing("date,symbol,action,price", "AAA,merger,125"), "names no acquirer"),
        (listing("date,symbol,action,acquirer,value", "AAA,merger,BBB,125"), "cash or a ratio"),
        (listing("date,target,acquirer,ratio,price,type", "AAA,BBB,1,125,merger"), "has a price"),
        (listing(FULL, "AAA,merger,BBB,$2,"), "is not a ratio"),
        (listing(FULL, "AAA,rename,,,"), "`minvar data rename AAA NEW 2024-06-26`"),
        (listing(FULL, "AAA,rename,BBB,1:2,"), "Call it a merger"),
        (listing(FULL, "AAA,rename,AAA,,"), "names AAA twice"),
        (listing(FULL, "AAA,stock merger,BBB,,5"), "has no ratio"),
        (listing(FULL, "AAA,spin-off,BBB,4-Jan,"), "'4-Jan' is not a ratio"),
        (listing(FULL, "AAA,spin-off,BBB,-1:4,"), "is not a ratio"),
        (listing(FULL, "AAA,delisting,,,"), "no cash per share"),
        (listing(FULL, "AAA,delisting,,,-1"), "zero or more"),
        (listing(FULL, "AAA,delisting,BBB,1:2,3"), "for cash only"),
    ],
)
def test_a_row_with_unclear_terms_is_refused_with_its_line(text, cause):
    message = refusal(text)
    assert cause in message and "line 2" in message


@pytest.mark.parametrize(
    "rows",
    [
        [f"{DAY},AAA,delisting,,,5", f"{DAY},AAA,delisting,,,6"],
        [f"{DAY},AAA,spin-off,BBB,1:4,", "2024-06-27,AAA,spin-off,BBB,1:4,"],
    ],
)
def test_rows_that_contradict_or_double_each_other_are_refused(rows):
    assert "line 3: the action of AAA" in refusal("\n".join([FULL, *rows]))


@pytest.mark.parametrize(
    "text",
    [listing("date,OLD,NEW", "10.5,11.5"), listing("date,symbol,close,event", "AAA,10.5,merger")],
)
def test_prices_are_not_taken_for_actions(text):
    table = read(text)
    assert table.prices is not None and not table.reorganisations


def test_a_column_that_is_not_understood_is_named():
    table = read(listing("date,target,acquirer,ratio,boot", "AAA,BBB,1:4,7.5"))
    assert table.notes == ("Columns not used: 'boot'.",)


def test_a_backtest_sees_the_actions_of_its_files():
    prices = read("date,AAA,BBB\n2024-06-25,100,\n2024-06-26,80,80", prices="traded")
    actions = read(listing(FULL, "AAA,spin-off,BBB,1:4,"))
    for tables in ([prices, actions], [actions, prices]):
        view = view_on(load_files(tables).panel, DAY)
        assert view.returns(["AAA"], prices.days[1:]).tolist() == [[0]]


def test_a_folder_may_hold_prices_and_actions(tmp_path):
    files = {"AAA.csv": listing("date,close", "10"), "a.csv": listing(FULL, "AAA,rename,BBB,,")}
    assert read_folder(tmp_path, files).reorganisations == (RENAME,)
