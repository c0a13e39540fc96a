import pandas as pd
import pytest

from tests.marketdata.readers.reading import read, refusal, series

DAYS = pd.to_datetime(["2024-03-04", "2024-03-05"]).rename("date")
FRAME = pd.DataFrame({"AAA": [10.5, 11.0], "BBB": [20.0, 21.5]}, DAYS)


@pytest.mark.parametrize(
    "text",
    [
        FRAME.stack().to_csv(),
        FRAME.stack().rename("close").to_csv(),
        FRAME.stack().reset_index().to_csv(),
        FRAME.rename_axis(index=None).stack().to_csv(),
        FRAME.rename_axis(columns="Ticker").stack().to_csv(),
        FRAME.reset_index().melt("date").to_csv(),
        FRAME.reset_index().melt("date").to_csv(index=False),
    ],
)
def test_stacked_and_melted_frames_read_as_the_wide_one(text):
    assert series(read(text)) == {"prices": FRAME.to_dict("list")}


@pytest.mark.parametrize("name", ["timestamp", "date", ""])
@pytest.mark.parametrize(
    "stamp", ["1709589600000", "2024-03-04 22:00:00+00:00", "2024-03-04T22:00Z"]
)
def test_a_time_of_day_in_utc_is_kept_for_the_calendar(name, stamp):
    table = read(f"{name},AAA\n{stamp},10.5\n2024-03-06T00:00Z,11.5\n2024-03-07 22:00-05:00,11\n")
    assert table.days.astype(str).tolist() == ["2024-03-04", "2024-03-06", "2024-03-07"]
    assert table.instants.astype(str).tolist() == ["2024-03-04T22:00:00", "NaT", "NaT"]
    assert read(FRAME.tz_localize("UTC").to_csv()).instants is None


@pytest.mark.parametrize("day", ["0001-07-02", "13/07/0001", "2 Jul 0001"])
def test_the_year_one_is_not_2001(day):
    assert "is not a date" in refusal(f"date,AAA\n{day},10.5\n")


@pytest.mark.parametrize("label", ["{} ({})", "{}[{}]", "('{}', '{}')", "({}, {})"])
@pytest.mark.parametrize("fields", [["Close"], ["Volume", "Close"]])
def test_a_symbol_may_stand_in_brackets_beside_its_field(label, fields):
    columns = {label.format(field, s): FRAME[s] * len(field) for field in fields for s in FRAME}
    expected = {"AAA": [52.5, 55.0], "BBB": [100.0, 107.5]}
    assert series(read(pd.DataFrame(columns).to_csv())) == {"prices": expected}


@pytest.mark.parametrize("pair", [("USD", "EUR"), ("BID", "ASK"), ("old", "new")])
def test_a_currency_or_a_kind_of_price_in_brackets_is_no_symbol(pair):
    text = FRAME.set_axis([f"Close ({word})" for word in pair], axis=1).to_csv()
    assert "--symbol" in refusal(text)
