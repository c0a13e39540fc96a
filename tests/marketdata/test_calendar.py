from datetime import UTC, date, datetime

import pytest

from minvar.errors import SettingsError
from minvar.marketdata.calendar import Calendar
from minvar.marketdata.schedule import Schedule
from tests.marketdata.tables import XNYS


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC)


def test_holidays_and_storms_are_not_sessions():
    assert len(XNYS.sessions(date(2023, 1, 1), date(2023, 12, 31))) == 250
    assert XNYS.after(date(2012, 10, 26)) == date(2012, 10, 31)
    assert XNYS.on_or_before(date(2024, 3, 31)) == date(2024, 3, 28)
    assert XNYS.sessions_between(date(2024, 7, 3), date(2024, 7, 8)) == 2
    assert len(XNYS.sessions(date(2024, 7, 8), date(2024, 7, 3))) == 0


@pytest.mark.parametrize("closing", ["2024-03-08 21:00", "2024-03-11 20:00", "2024-11-29 18:00"])
def test_closes_follow_clock_changes_and_half_days(closing):
    assert XNYS.close(at(closing).date()) == at(closing)


def test_a_session_is_closed_from_the_moment_of_its_close():
    assert XNYS.last_closed(at("2024-07-05 19:59")) == date(2024, 7, 3)
    assert XNYS.last_closed(at("2024-07-05 20:00")) == date(2024, 7, 5)
    assert XNYS.next_close(at("2024-07-05 20:00")) == at("2024-07-08 20:00")
    assert XNYS.local_date(at("2024-07-06 02:00")) == date(2024, 7, 5)


def test_plain_calendars_take_closures_and_never_run_out():
    weekdays = Calendar("Weekday", [date(2024, 7, 5)])
    assert weekdays.after(date(2024, 7, 3), 2) == date(2024, 7, 8)
    assert weekdays.after(date(2070, 1, 3)) == date(2070, 1, 6)
    assert Calendar("24x7").last_closed(at("2024-07-07 23:59")) == date(2024, 7, 6)


def test_names_are_checked():
    assert Calendar("nyse").name == "XNYS"
    with pytest.raises(SettingsError, match="Unknown calendar 'MOON'"):
        Calendar("MOON")


@pytest.mark.parametrize(
    ("every", "made", "due"),
    [
        ("daily", "2024-03-28", "2024-04-01"),
        ("5", "2024-03-25", "2024-04-02"),
        ("weekly", "2024-03-22", "2024-03-28"),
        ("Monthly", "2024-03-04", "2024-03-28"),
        ("monthly", "2024-03-28", "2024-04-30"),
        ("quarterly", "2024-03-28", "2024-06-28"),
        ("yearly", "2022-12-30", "2023-12-29"),
    ],
)
def test_rebalances_fall_on_the_last_trading_day_of_their_period(every, made, due):
    assert str(Schedule.parse(every).next_after(date.fromisoformat(made), XNYS)) == due


@pytest.mark.parametrize(("every", "gap"), [("weekly", 5), ("monthly", 23), (250, 250)])
def test_the_longest_gap_is_known(every, gap):
    assert Schedule.parse(every).longest_gap(XNYS, date(2024, 6, 28)) == gap


@pytest.mark.parametrize("text", ["0", "-1", "1.5", "", "²", "10001", "fortnightly"])
def test_other_schedules_are_refused(text):
    with pytest.raises(SettingsError, match="--every"):
        Schedule.parse(text)


def test_an_exchange_keeps_its_usual_week_and_hours_after_its_known_holidays():
    end = Calendar("XSHG").known_through
    shanghai = Calendar("XSHG", [f"XSHG:{end.year + 1}-01-01", f"XBOM:{end.year + 1}-01-05"])
    week = [date(end.year + 1, 1, number) for number in range(2, 9)]
    days = shanghai.sessions(end, week[-1]).tolist()
    assert [day for day in days if day > end] == [day for day in week if day.weekday() < 5]
    assert shanghai.close(days[-1]) == at(f"{days[-1]} 07:00")
