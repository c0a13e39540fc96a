"""Ingest by each symbol's calendar, and portfolios that outlive an exchange's known holidays."""

from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import pandas as pd
import pytest
from pytest import approx

from minvar.daemon.loop import Daemon
from minvar.errors import DataError
from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.readers import read_market_bytes
from minvar.marketdata.table import ReadOptions
from minvar.store.decisions import decision_summaries
from minvar.store.market_data import list_batches
from minvar.store.portfolios import get_portfolio
from minvar.workflows.access import find_decision
from minvar.workflows.doctor import examine
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.replay import replay
from tests.daemon.driving import settle
from tests.desk import make_prices
from tests.marketdata.markets import days_of, traded_on
from tests.marketdata.tables import table
from tests.workflows.test_ingest import current, sizes


@pytest.fixture
def service(open_service, sqlite_url):
    return open_service(sqlite_url)


def two_markets():
    return traded_on({"A": days_of("XLON"), "B": days_of("XNYS")})


def test_a_table_of_two_exchanges_is_stored_as_two_batches_and_seen_once(service):
    report = ingest(service, two_markets())
    with service.database.read() as connection:
        london, new_york = list_batches(connection)
    assert (london["calendar"], new_york["calendar"]) == ("XLON", "XNYS")
    assert london["fingerprint"] == new_york["fingerprint"]
    assert report.counts.new == len(days_of("XLON")) + len(days_of("XNYS"))
    assert "1 (XLON), 2 (XNYS)" in "".join(report.lines())
    assert ingest(service, two_markets()).seen_before


def test_no_batch_is_stored_if_the_second_fails(service):
    calls = []

    def fail_second(done, total):
        calls.append(done)
        if len(calls) == 2:
            raise DataError("cut short")

    with pytest.raises(DataError, match="cut short"):
        ingest(service, two_markets(), progress=fail_second)
    assert sizes(service) == [0, 0, 0, 0]


def test_a_table_once_stored_by_the_setting_still_counts_as_seen(service):
    ingest(service, two_markets(), calendar="XNYS")
    ingest(service, traded_on({"A": days_of("XLON")}), calendar="XLON", again=True)
    assert ingest(service, two_markets()).seen_before


@pytest.mark.parametrize("calendar", [None, "XLON+XNYS"])
def test_a_day_is_taken_once_the_symbols_own_exchange_has_closed(service, clock, calendar):
    ingest(service, two_markets())
    today = table(days=["2024-06-24"], closes={"A": [100], "B": [100]})
    clock.now = datetime(2024, 6, 24, 16, tzinfo=UTC)
    ingest(service, today, calendar=calendar)
    assert [current(service).newest_day([s], date.max).day for s in "AB"] == [24, 21]
    clock.advance(hours=4)
    assert ingest(service, today, calendar=calendar).counts.new == 1


def test_daily_files_go_by_the_stored_calendar(service):
    ingest(service, table(days=["2024-02-09"], closes={"BTC": [100]}), calendar="24/7")
    days = days_of("24/7", "2024-02-10", "2024-02-12")
    for day, close in zip(days, [105, 110, 110], strict=True):
        ingest(service, table(days=[day], closes={"BTC": [close]}))
    assert current(service).returns(["BTC"], days)[:, 0] == approx([0.05, 110 / 105 - 1, 0])


def test_a_short_file_moves_to_its_suffixs_exchange_as_advised(service):
    week = traded_on({"A.L": days_of("XLON")[-14:-9]})
    assert "give `--calendar XLON`" in "".join(ingest(service, week).lines())
    assert "Moved A.L" in "".join(ingest(service, week, calendar="XLON").lines())
    assert current(service).calendars == {"A.L": "XLON"}


def test_a_long_file_of_a_stored_symbol_moves_it_as_advised(service):
    history = traded_on({"A": days_of("XLON")})
    ingest(service, history.between(date(2024, 6, 20), None))
    with pytest.raises(DataError, match="`--calendar XLON --again`"):
        ingest(service, history)
    ingest(service, history, calendar="XLON", again=True)
    assert current(service).calendars == {"A": "XLON"}


def test_a_holiday_that_was_not_listed_in_time_is_mended_as_advised(
    open_service, sqlite_url, clock
):
    market = get_calendar("XSHG")
    before = market.on_or_before(market.known_through)
    holiday, after = market.after(before), market.after(before, 2)
    clock.now = market.close(after)
    around = table(days=[before, after], closes={"A": [100, 101]})
    report = ingest(open_service(sqlite_url), around, calendar="XSHG")
    assert f'"XSHG:{holiday.year}-MM-DD"' in "".join(report.lines())
    service = open_service(sqlite_url, closures=f"XSHG:{holiday}")
    ingest(service, around, again=True)
    assert current(service).returns(["A"], around.days[1:]) == approx(0.01)


@pytest.mark.parametrize("name", ["XSHG", "XBOM"])
def test_the_daemon_goes_on_past_the_known_holidays(open_service, sqlite_url, clock, name):
    end = get_calendar(name).known_through
    holiday = get_calendar(name).after(end)
    closures = (f"{name}:{holiday}",)
    market = get_calendar(name, closures)
    days = market.sessions(end - timedelta(days=400), end + timedelta(days=40))
    prices = make_prices(len(days)).set_axis(pd.Index(days, name="date"))
    now = end - timedelta(days=10)

    service = open_service(sqlite_url)
    clock.now = market.close(market.on_or_before(now)) + timedelta(hours=1)
    history = prices[: str(now)].to_csv().encode()
    ingest(service, read_market_bytes(history, "history.csv", ReadOptions(prices="traded")))
    schedules = {"monthly": 3, "yearly": 2, "10": 3}
    for every in schedules:
        settings = {"calendar": name, "every": every, "strategy.window": 20}
        create_portfolio(service, f"p{every}", Decimal(100_000), settings)
    Daemon(service).tick()
    found = {finding.check: finding for finding in examine(service.settings, clock)}
    assert f'"{name}:{holiday.year}-MM-DD"' in found[f"calendar {name}"].detail
    assert all(finding.ok for finding in found.values())

    service = open_service(sqlite_url, closures=closures)
    daemon, january = Daemon(service), market.on_or_before(date(end.year + 1, 1, 31))
    first = market.on_or_before(now)
    tenth_days = market.after(first, 10), market.after(first, 20)
    for day in sorted({market.on_or_before(end), *tenth_days, january}):
        clock.now = market.close(day) + timedelta(hours=1)
        service.settings.inbox.mkdir(exist_ok=True)
        prices[: str(day)].to_csv(service.settings.inbox / f"{day}.csv")
        settle(daemon, clock)
    for every, count in schedules.items():
        with service.database.read() as connection:
            made = decision_summaries(connection, get_portfolio(connection, f"p{every}").id)
            newest = find_decision(connection, f"p{every}", None)
        assert [row["status"] for row in made] == ["settled"] * count
        assert (newest.details["restarted"], newest.details["replayed"]) == (False, [])
    assert replay(open_service(sqlite_url)).mismatches == []


def test_a_crash_on_one_exchange_moves_no_symbol_of_another_to_its_calendar(service):
    ingest(service, table(closes={"A": [100, 50]}), calendar="XLON")
    ingest(service, table(closes={"B": [10, 9.2], "C": [10, 9.1]}), calendar="XNYS")
    assert current(service).calendars == {"A": "XLON", "B": "XNYS", "C": "XNYS"}


def test_a_note_from_reading_is_printed_once(service):
    report = ingest(service, replace(table(closes={"A": [100, 101]}), notes=("Read as cp1252.",)))
    assert "\n".join(report.lines()).count("cp1252") == 1
