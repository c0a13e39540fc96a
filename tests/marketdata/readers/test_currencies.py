"""The currency of a file's prices, and what happens when it changes."""

from datetime import date
from decimal import Decimal

import pytest

from minvar.decision.instruments import check_currency
from minvar.errors import DataError, SettingsError
from minvar.marketdata.listings import view_on
from minvar.marketdata.loading import load_files
from tests.marketdata.readers.reading import read, read_folder, refusal, series


def dated(header, *rows, first=24):
    return "\n".join([header, *(f"2024-06-{first + n},{row}" for n, row in enumerate(rows))])


def units(table):
    return {facts.symbol: facts.currency for facts in table.instruments}


def stored(*texts):
    return view_on(load_files([read(text, prices="traded") for text in texts]).panel, date.max)


@pytest.mark.parametrize(
    ("cell", "unit"),
    [
        *[(cell, "GBX") for cell in ("12.5p", "GBX 12.5", "12.5 GBp", "12.5 pence")],
        *[("£12.5", "GBP"), ("€12.5", "EUR"), ("12.5 USD", "USD"), ("HK$12.5", "HKD")],
        *[("12.5 ZAc", "ZAC"), ("ILA 12.5", "ILA"), ("$12.5", "$"), ("¥12.5", "¥")],
    ],
)
def test_a_cells_mark_names_the_unit_and_leaves_the_number(cell, unit):
    table = read(dated("date,AAA,BBB", f"{cell},1.5"))
    assert units(table) == {"AAA": unit}
    assert series(table)["prices"]["AAA"] == [12.5]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (dated("date,symbol,close,currency", "A,6.5,GBp", "B,5.5,GBP"), {"A": "GBX", "B": "GBP"}),
        (dated("date,symbol,close,ccy", "A,$6.5,cad", "B,5.5,"), {"A": "CAD"}),
        (dated("date,symbol,close (GBp)", "A,6.5"), {"A": "GBX"}),
        ("date,A,B\nCurrency,USD,EUR\n2024-06-24,1.5,2.5", {"A": "USD", "B": "EUR"}),
        (dated("date,symbol,close,currency", "A,6.5,Local"), {}),
    ],
)
def test_a_column_or_a_header_names_the_unit(text, expected):
    assert units(read(text)) == expected


def test_rows_in_pounds_among_pence_are_converted():
    rows = ["A,601.5,,GBp", "A,6.0166,0.12,GBP", "A,603,£0.05,GBp"]
    table = read(dated("date,symbol,close,dividend,currency", *rows))
    assert units(table) == {"A": "GBX"}
    assert series(table) == {
        "closes": {"A": [601.5, 601.66, 603]},
        "dividends": {"A": [None, 12, 5]},
    }
    assert "GBP to GBX" in table.notes[0]


def test_the_files_of_a_folder_come_to_one_unit(tmp_path):
    files = {"1.csv": dated("date,A", "601p"), "2.csv": dated("date,A", "£6.05", first=25)}
    table = read_folder(tmp_path, files, prices="traded")
    assert (units(table), series(table)["closes"]["A"]) == ({"A": "GBX"}, [601, 605])


def test_a_change_of_currency_is_refused_with_its_place():
    message = refusal(dated("date,A", "€12.5", "€12.6", "$13.5"))
    assert "line 4 has A in $" in message and "line 2 has it in EUR" in message


def test_later_files_are_converted_to_the_stored_unit():
    dividend = dated("ex_date,symbol,dividend", "A,£0.12", first=26)
    view = stored(dated("date,A", "601p"), dated("date,A", "£6.05", first=25), dividend)
    assert view.instruments["A"].currency == "GBX"
    assert view.quotes(["A"], date.max)["A"].price == 605
    assert view.actions(date.min, date.max)[0].dividend == Decimal(12)


def test_the_unit_of_a_dividend_says_nothing_of_the_prices():
    assert not stored(
        dated("date,A", "6.01"), dated("ex_date,symbol,dividend", "A,12p")
    ).instruments


@pytest.mark.parametrize("cells", [("$10.5", "10.6 CAD"), ("10.5 CAD", "$10.6")])
def test_a_code_says_more_than_a_sign(cells):
    view = stored(dated("date,A", cells[0]), dated("date,A", cells[1], first=25))
    assert view.instruments["A"].currency == "CAD"


def test_another_currency_than_the_stored_one_is_refused():
    with pytest.raises(DataError, match=r"A in EUR on 2024-06-25, but it is stored in \$"):
        stored(dated("date,A", "$10.5"), dated("date,A", "€9.8", first=25))


def test_a_sign_fits_any_currency_that_uses_it_and_no_other():
    view = stored(dated("date,A,B,C", "$10.5,10.5 CAD,€10.5"))
    assert check_currency("CAD", view, ["A", "B"]) == check_currency(None, view, ["A"]) == []
    for currency, symbols in ((None, ["A", "C"]), ("EUR", ["A"])):
        with pytest.raises(SettingsError, match=r"\$ \(A\)"):
            check_currency(currency, view, symbols)
