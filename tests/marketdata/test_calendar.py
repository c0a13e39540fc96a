from datetime import UTC, date, datetime, timedelta

import numpy as np
import pytest

from minvar.errors import SettingsError
from minvar.marketdata import exchanges
from minvar.marketdata.calendar import Calendar, ending_notice, get_calendar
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
    assert [Calendar(name).name for name in ("XNSE", "nse", "XSHE")] == ["XBOM", "XBOM", "XSHG"]
    assert get_calendar("nyse + LSE+XNAS").name == "XLON+XNYS"
    with pytest.raises(SettingsError, match="Unknown calendar 'MOON'"):
        get_calendar("XNYS+MOON")
    with pytest.raises(SettingsError, match="closures: Unknown calendar 'MOON'"):
        Calendar("weekdays", ["MOON:2024-01-02"]).after(date(2024, 1, 1))


def test_a_joint_calendar_is_open_when_any_member_is_and_closes_with_the_last():
    joint = get_calendar("XLON+XNYS")
    assert joint.after(date(2024, 3, 28)) == date(2024, 4, 1)
    assert joint.last_closed(at("2024-07-03 16:00")) == date(2024, 7, 2)
    assert joint.next_close(at("2024-07-03 17:00")) == at("2024-07-04 15:30")
    assert joint.next_close(at("2024-07-04 15:30")) == at("2024-07-05 20:00")
    assert joint.local_date(at("2024-07-06 02:00")) == date(2024, 7, 5)
    assert joint.days_per_year == 257


def test_a_closure_may_name_its_exchange_and_is_recorded_as_the_day_it_closes():
    given = (date(2024, 7, 1), "XLON:2024-07-02", "LSE:2024-07-04")
    joint = get_calendar("XLON+XNYS", given)
    week = date(2024, 7, 1), date(2024, 7, 5)
    assert [day.day for day in joint.sessions(*week).tolist()] == [2, 3, 5]
    assert joint.members[1].closures == (date(2024, 7, 1),)
    replayed = get_calendar(joint.name, joint.closures)
    assert replayed.sessions(*week).tolist() == joint.sessions(*week).tolist()


@pytest.mark.parametrize("name", ["XNYS", "XLON", "XBOM", "XTAE", "XTKS"])
def test_the_quick_look_at_holidays_agrees_with_the_calendar(name):
    days = np.arange("2019-01-01", "2026-12-31", dtype="datetime64[D]")
    sessions = get_calendar(name).sessions(days[0].item(), days[-1].item())
    assert days[exchanges.is_open(name, days)].tolist() == sessions.tolist()


def test_the_end_of_known_holidays_is_announced_60_days_ahead_and_ever_after():
    joint, end = get_calendar("XNYS+XSHG"), Calendar("XSHG").known_through
    noon = at(f"{end} 12:00")
    assert ending_notice(joint, noon - timedelta(days=60)) is None
    assert f"XSHG are known only to {end}" in ending_notice(joint, noon - timedelta(days=59))
    assert ending_notice(XNYS, noon) is None
    listed = Calendar("XSHG", [f"XSHG:{end.year + 1}-01-01"])
    assert "less 1 day in the `closures`" in ending_notice(listed, noon + timedelta(days=90))
    assert f"each holiday of {end.year + 2}" in ending_notice(listed, noon + timedelta(days=330))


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


@pytest.mark.parametrize(
    ("every", "day", "expected"),
    [
        ("month-start", "2024-05-01", "2024-06-03"),
        ("month-start", "2024-12-31", "2025-01-02"),
        ("monday", "2024-05-20", "2024-05-28"),
        ("monday", "2024-05-28", "2024-06-03"),
        ("Friday", "2024-03-28", "2024-04-01"),
        ("friday", "2024-04-01", "2024-04-05"),
        ("auto", "2024-03-28", "2024-04-01"),
    ],
)
def test_a_named_day_that_is_a_holiday_moves_to_the_next_trading_day(every, day, expected):
    following = Schedule.parse(every).next_after(date.fromisoformat(day), get_calendar())
    assert following.isoformat() == expected
