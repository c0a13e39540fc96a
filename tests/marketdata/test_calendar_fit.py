"""Telling a calendar from dates, and loading files by it."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from minvar.errors import DataError, SettingsError
from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.calendar_fit import calendar_of, choose_calendars
from minvar.marketdata.loading import load_files
from minvar.marketdata.readers import read_market, read_market_bytes
from minvar.marketdata.schedule import Schedule
from minvar.marketdata.table import ReadOptions
from tests.marketdata.markets import days_of, traded_on
from tests.marketdata.tables import XNYS
from tests.support import shared_data


def chosen(table, stored=None):
    return choose_calendars(table, XNYS, stored or {})


@pytest.mark.parametrize("name", ["XNYS", "XLON", "XTKS", "XTAE", "weekdays", "sun-thu", "24/7"])
@pytest.mark.parametrize("carried", [False, True])
def test_the_dates_tell_the_calendar(name, carried):
    table = traded_on({"A": days_of(name), "B": days_of("24/7")}, carried=carried)
    assert chosen(table) == {"A": name, "B": "24/7"}


@pytest.mark.parametrize("name", ["XNYS", "XLON", "XTKS"])
@pytest.mark.parametrize("missing", [0.01, 0.3])
def test_halts_and_stray_or_missing_days_change_no_calendar(name, missing):
    random, days = np.random.default_rng(1), days_of(name)
    holidays = np.setdiff1d(days_of("weekdays"), days)
    symbols = {}
    for number in range(20):
        halt = random.integers(len(days) - 60) + np.arange(60)
        kept = np.delete(days, halt)[random.random(len(days) - 60) > missing]
        symbols[f"S{number:02}"] = np.union1d(kept, random.choice(holidays, 1))
    assert set(chosen(traded_on(symbols)).values()) == {name}


def test_an_exchange_is_not_chosen_for_years_before_its_first_known_day():
    days = days_of("sun-thu", "2016-01-01", "2018-12-31")
    assert chosen(traded_on({"A.SR": days})) == {"A.SR": "sun-thu"}


def test_a_suffix_decides_between_exchanges_that_fit_alike_but_not_against_the_dates():
    table = traded_on({"A.AS": days_of("XPAR"), "B.PA": days_of("XPAR"), "C.T": days_of("XNYS")})
    assert chosen(table) == {"A.AS": "XAMS", "B.PA": "XPAR", "C.T": "XNYS"}


def test_a_short_history_follows_its_like_or_else_the_setting():
    london = days_of("XLON")
    short = {"NEW": london[-9:-4]}
    assert chosen(traded_on(short)) == {"NEW": "XNYS"}
    assert chosen(traded_on(short | {"OLD": london}))["NEW"] == "XLON"
    assert chosen(traded_on(short | {"OLD": london[-9:-4]}), {"OLD": "XLON"})["NEW"] == "XLON"
    assert chosen(traded_on(short | {"OLD.L": london}))["NEW"] == "XNYS"
    assert chosen(traded_on({"NEW.L": london[-9:-4]}), {"OLD.L": "XLON"}) == {"NEW.L": "XLON"}


def test_a_seldom_traded_stock_joins_the_market_that_is_open_on_all_its_days():
    london = days_of("XLON")
    seldom = np.union1d(
        np.intersect1d(london, days_of("XNYS"))[::30], [np.datetime64("2023-07-04")]
    )
    symbols = {"A": days_of("XNYS"), "B": days_of("XNYS"), "C": london, "D": seldom}
    assert chosen(traded_on(symbols, carried=True))["D"] == "XLON"


def test_a_named_calendar_that_does_not_fit_names_one_that_does():
    table = traded_on({"A": days_of("XLON"), "B": days_of("24/7")})
    with pytest.raises(DataError, match="does not follow the XNYS") as caught:
        load_files([table], "XNYS")
    advised = re.search(r"`--calendar (\S+)`", str(caught.value))[1]
    assert load_files([table], advised).panel.calendars == {"A": "XLON", "B": "24/7"}


def test_symbols_of_two_exchanges_each_keep_their_holidays():
    loaded = load_files([traded_on({"A": days_of("XLON"), "B": days_of("XNYS")})])
    assert loaded.calendar.name == calendar_of(loaded.panel, ["B", "A"], "24/7") == "XLON+XNYS"
    assert calendar_of(loaded.panel, ["C"], "24x7") == "24/7"
    for symbol, name in loaded.panel.calendars.items():
        assert not np.isnan(loaded.panel.returns([symbol], days_of(name)[1:])).any()
    assert [note.split(":")[0] for note in loaded.notes] == [
        "Calendar XLON for A",
        "Calendar XNYS for B",
    ]


@pytest.mark.parametrize(("last", "due"), [("2024-03-27", "2024-03-28"), ("2024-03-28",) * 2])
def test_own_days_do_not_take_the_last_row_for_the_end_of_a_month(last, due):
    early = days_of("24/7", "2015-01-01", "2016-12-31")
    days = np.union1d(
        early[np.is_busday(early, weekmask="1111110")], days_of("XNYS", "2017-01-01", last)
    )
    loaded = load_files([traded_on({"A": days})])
    calendar, monthly = loaded.calendar, Schedule("monthly")
    assert "own days" in loaded.notes[0]
    assert not np.isnan(loaded.panel.returns(["A"], days[1:])).any()
    assert monthly.next_after(date(2015, 1, 5), calendar) == date(2015, 1, 31)
    assert str(monthly.next_after(date(2024, 2, 29), calendar)) == due
    assert (calendar.days_per_year, loaded.panel.calendars) == (265, {})
    with pytest.raises(SettingsError, match="Unknown calendar"):
        get_calendar(calendar.name)


def test_own_days_leave_a_hole_in_the_data_missing_and_refuse_weekly_rows():
    days = days_of("weekdays")
    shut = np.delete(days, np.r_[5:500:20, 600:640])
    calendar = load_files([traded_on({"A": shut})]).calendar
    assert [calendar.is_session(days[row].item()) for row in (25, 620)] == [False, True]
    with pytest.raises(DataError, match="not daily"):
        load_files([traded_on({"A": days[::5]})])


def test_rows_before_a_calendars_first_day_are_noted_or_kept():
    early = days_of("weekdays", "1996-12-26", "1996-12-30")
    table = traded_on({"A.T": np.union1d(early, days_of("XTKS", "1997-01-01", "1998-12-31"))})
    assert "Left out 3 rows before 1997-01-01" in load_files([table], "XTKS").notes[0]
    assert load_files([table]).panel.first_day == date(1996, 12, 27)


def stamped(*stamps):
    rows = "".join(f"{stamp}:00+00:00,{100 + n}\n" for n, stamp in enumerate(stamps))
    return read_market_bytes(f"date,AAA\n{rows}".encode(), "utc.csv")


@pytest.mark.parametrize(
    ("name", "stamps", "last"),
    [
        ("XETR", ["2024-06-25 22:00"], "2024-06-26"),
        ("XETR", ["2024-06-25 15:30"], "2024-06-25"),
        ("XNYS", ["2024-06-25 22:00"], "2024-06-25"),
        ("XNYS", ["2024-06-26 00:30"], "2024-06-25"),
        ("XASX", ["2024-01-09 23:00"], "2024-01-10"),
        ("XETR", ["2024-06-27 23:59", "2024-06-28 23:59"], "2024-06-28"),
    ],
)
def test_a_utc_stamp_belongs_to_its_day_at_the_exchange(name, stamps, last):
    assert str(load_files([stamped(*stamps)], name).panel.last_day) == last


@pytest.mark.parametrize(
    ("stamps", "fault"),
    [(["2024-06-25 23:59"], "either day"), (["2024-06-25 22:00", "2024-06-26 15:30"], "two rows")],
)
def test_a_utc_stamp_whose_day_is_unsure_is_refused(stamps, fault):
    with pytest.raises(DataError, match=fault):
        load_files([stamped(*stamps)], "XETR")


def test_the_exchange_is_found_from_its_midnights_in_utc():
    days = days_of("XTKS")
    table = replace(traded_on({"A": days - 1}), instants=days - np.timedelta64(9 * 3600, "s"))
    panel = load_files([table]).panel
    assert (panel.calendars, panel.last_day) == ({"A": "XTKS"}, days[-1].item())


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("600519.SH.csv", "XSHG"),
        ("yahoo/1398-HK-1d-bad-div.csv", "XHKG"),
        ("yahoo/4063-T-1d-bad-div.csv", "XTKS"),
        ("yahoo/KEN-TA-1d-bad-div.csv", "XTAE"),
        ("yahoo/LSC-L-1d-bad-div.csv", "XLON"),
        ("yahoo/SSNLF-1d-bad-div.csv", "XNYS"),
    ],
)
def test_real_files_are_recognised_without_their_suffix(file, name):
    table = read_market(shared_data(f"public/{file}"), ReadOptions(symbol="A"))
    assert chosen(table) == {"A": name}


def test_a_century_with_saturdays_goes_by_its_recent_years_or_its_own_days():
    path = shared_data("public/french-10-industries.csv.gz")
    table = read_market(path, ReadOptions(kind="returns", units="percent"))
    assert set(chosen(table).values()) == {"XNYS"}
    calendar = load_files([table]).calendar
    assert len(calendar.sessions(table.days[0].item(), table.days[-1].item())) == len(table.days)
