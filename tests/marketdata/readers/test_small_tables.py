from datetime import date
from decimal import Decimal

import pytest

from minvar.errors import DataError
from minvar.marketdata.readers import read_members, read_weights
from minvar.marketdata.readers.records import records_in
from minvar.marketdata.readers.sheets import open_sheet
from minvar.marketdata.table import NO_OPTIONS

COLUMNS = {"symbol": ["ticker"], "quantity": ["qty"], "price": [], "date": [], "fee": []}


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "fills.csv").write_text(text, "utf-8")
        return path

    return write


def records(path):
    sheet = open_sheet(path.read_bytes(), path.name, NO_OPTIONS)
    return records_in(sheet, COLUMNS, ["symbol", "quantity"], NO_OPTIONS)


def test_records_are_exact_and_know_their_place(file):
    first, second = records(
        file(
            "Account 7\n\nTicker;QTY;Price (EUR);Date\n"
            "NA;1.200;123456789012,1234567891;01/02/2024\n\n0700;(5);;13/02/2024\nTotal;1.195;;\n"
        )
    )
    assert (first.place, first.text("symbol"), first.text("fee")) == ("fills.csv, line 4", "NA", "")
    assert first.decimal("quantity") == 1200
    assert first.decimal("price") == Decimal("123456789012.1234567891")
    assert first.day("date") == date(2024, 2, 1)
    assert (second.decimal("quantity"), second.decimal("price")) == (-5, None)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("symbol,amount\nAAA,1\n", "no column 'quantity'.*qty"),
        ("symbol,qty,qty\nAAA,1,2\n", "twice"),
        ("symbol,qty\nAAA,ten\n", "line 2, column 'quantity': 'ten'"),
        ("symbol,qty\nAAA,5%\n", "percentage"),
        ('symbol,qty\nAAA,"1,200"\n', "--decimal"),
        ("symbol,qty\nAAA,1,200\n", "3 cells"),
        ("symbol,qty,date\nAAA,1,01/02/2024\n", "--date-order"),
        ("symbol,qty,date\nAAA,1,soon\n", "'soon' is not a date"),
    ],
)
def test_faulty_records_are_named(file, text, cause):
    with pytest.raises(DataError, match=cause):
        [(record.decimal("quantity"), record.day("date")) for record in records(file(text))]


@pytest.mark.parametrize(
    "text",
    [
        "symbol,weight\n0700,0.75\nna,0.25\n",
        "0700,0.75\nNA,0.25\n",
        "My target\n\nHolding;Share\n0700;75,0 %\nNA;25%\nTotal;100%\n",
        "Name,Weight (%),Ticker\nOne,75,0700\nTwo,25,NA\n",
        "symbol,previous_weight,target_weight\n0700,0.5,0.75\nNA,0.5,0.25\n",
        ",0\n0700,0.75\nNA,0.25\n",
        "sep=,\n0700,NA\n-,-\n0.75,0.25\n",
        "0700,NA\n0.75,0.25\n",
        "date,0700,NA\n2024-01-02,0.75,0.25\n",
    ],
)
def test_weights_read_in_each_form(file, text):
    assert read_weights(file(text)) == {"0700": 0.75, "NA": 0.25}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("AAA,0.5\naaa,0.5\n", "line 2: AAA has a weight already"),
        ("AAA,\nBBB,0.5\nCCC,0.5\n", "line 1: AAA has no weight"),
        ("AAA,about 0.5\nBBB,0.25\nCCC,0.25\n", "'about 0.5' is not a number"),
        ("AAA,inf\nBBB,0.25\nCCC,0.25\n", "'inf' is not a number"),
        ("symbol,weight\n", "no weights"),
        ("date,A,B\n2024-01-02,0.5,0.5\n2024-01-03,0.4,0.6\n", "only one row"),
    ],
)
def test_faulty_weights_are_named(file, text, cause):
    with pytest.raises(DataError, match=cause):
        read_weights(file(text))


def test_a_numbered_row_is_not_a_comment(file):
    found = records(file("id,symbol,qty\n# Monday\n# 1,AAA,5\n"))
    assert [record.text("symbol") for record in found] == ["AAA"]


@pytest.mark.parametrize(
    "header", ["symbol,from,to", "Ticker,Start Date,End Date", "tic,added,removed"]
)
def test_members_have_open_ends_and_several_spells(file, header):
    found = read_members(file(f"{header}\naaa,,2020-06-30\nAAA,2022-01-03,\nNA,,\n"))
    assert found == (
        ("AAA", None, date(2020, 6, 30)),
        ("AAA", date(2022, 1, 3), None),
        ("NA", None, None),
    )


@pytest.mark.parametrize("slip", ["AAA.", "**AAA**", "<b>AAA</b>&nbsp;"])
def test_a_member_spelled_two_ways_is_named(file, slip):
    with pytest.raises(DataError, match="Spell the symbol one way"):
        read_members(file(f"symbol,from,to\nAAA,,2020-01-02\n{slip},2021-01-04,\n"))


def test_a_spell_that_ends_before_it_starts_is_named(file):
    with pytest.raises(DataError, match="line 3: BBB is a member from 2021-01-04 to 2020-01-02"):
        read_members(file("symbol,from,to\nAAA,,\nBBB,2021-01-04,2020-01-02\n"))


def test_one_column_of_members_settles_the_date_order_of_the_other(file):
    found = read_members(
        file("symbol,from,to\nA,01/02/2020,13/02/2020\nB,,present\nC,,9999-12-31\n")
    )
    assert found == (
        ("A", date(2020, 2, 1), date(2020, 2, 13)),
        ("B", None, None),
        ("C", None, None),
    )


def test_an_end_of_unknown_name_does_not_pass_for_an_open_one(file):
    text = "symbol,from,gone\nAAA,2020-01-02,2021-01-04\n"
    with pytest.raises(DataError, match=r"'gone'.*from or to"):
        read_members(file(text))
    assert read_members(file(text.replace("gone", "to")))[0][2] == date(2021, 1, 4)
