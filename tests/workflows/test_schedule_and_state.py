from concurrent.futures import ThreadPoolExecutor
from datetime import date, timedelta
from decimal import Decimal

import pytest
from sqlalchemy.exc import IntegrityError

from minvar.errors import ConflictError, InfeasibleError, SettingsError
from minvar.store import tables
from minvar.workflows.portfolios import create_portfolio, pause_portfolio, update_portfolio
from minvar.workflows.run import run_all, run_portfolio
from minvar.workflows.status import all_statuses
from tests.desk import REAL_LIMITS, Desk, make_prices

on_both = pytest.mark.parametrize("database_url", ["sqlite", "postgresql"], indirect=True)


@pytest.fixture
def database_url(request, sqlite_url):
    """The schedule is worked out in Python. Tests that lean on the database run `on_both`."""
    if getattr(request, "param", "sqlite") == "sqlite":
        yield sqlite_url
    else:
        with request.getfixturevalue("postgres").empty_database() as url:
            yield url


@on_both
def test_a_new_portfolio_decides_at_once_and_holds_its_target(desk):
    desk.create()
    assert desk.run().result == "decided"
    assert (desk.decision().day, desk.statuses()) == (desk.day, ["settled"])
    holdings = desk.holdings()
    assert holdings.equity == 100_000
    for held in holdings.positions:
        assert abs(float(held.value) - held.target_weight * 100_000) < held.price


@on_both
def test_running_twice_adds_nothing(desk):
    desk.create()
    desk.run()
    before = desk.events()
    assert desk.run().result == "idle"
    assert desk.events() == before


@on_both
def test_deltas_lead_from_one_target_to_the_next(desk):
    desk.create()
    desk.run()
    first = desk.targets()
    desk.next_day(4)
    assert desk.run().result == "idle"
    desk.next_day()
    desk.run()
    rows = desk.weights()
    assert {symbol: row.previous_weight for symbol, row in rows.items()} == first
    assert all(row.delta == row.target_weight - row.previous_weight for row in rows.values())
    assert desk.decision().turnover == pytest.approx(sum(abs(r.delta) for r in rows.values()))


def test_a_monthly_portfolio_decides_on_the_last_trading_day(desk):
    desk.create({"every": "monthly"})
    decided = []
    while desk.day < date(2024, 4, 3):
        if desk.run().result == "decided":
            decided.append(desk.day)
        desk.next_day()
    # Good Friday closed the exchange on 29 March.
    assert decided == [date(2024, 2, 14), date(2024, 2, 29), date(2024, 3, 28)]


def test_downtime_gives_one_decision_with_the_missed_returns(desk):
    desk.create()
    desk.run()
    desk.next_day(43)
    desk.run()
    assert len(desk.statuses()) == 2
    assert (desk.decision().day, desk.decision().window_rows) == (desk.day, 73)


def test_late_data_means_waiting_and_then_overdue(desk):
    desk.create()
    desk.run()
    desk.next_day(4)
    desk.next_day(feed=False)
    outcome = desk.run()
    assert outcome.result == "waiting"
    assert "late" in outcome.message and "Ingest" in outcome.message
    assert (desk.status().state, desk.status().message) == ("waiting", outcome.message)
    desk.clock.advance(hours=13)
    assert (desk.status().state, desk.status().level) == ("overdue", 2)
    desk.next_day(0)
    assert desk.run().result == "decided"


@pytest.mark.parametrize("comes", [True, False])
def test_data_within_its_lag_is_not_late(desk, comes):
    desk.create({"every": "daily", "data_lag": 1})
    desk.run()
    desk.next_day(feed=False)
    desk.clock.advance(hours=13)
    assert (desk.status().state, desk.status().level) == ("waiting", 0)
    assert desk.run().message.endswith(f"the next decision needs that of {desk.day}.")
    desk.next_day(0 if comes else 1, feed=comes)
    desk.clock.advance(hours=13)
    assert desk.status().state == "overdue"


def test_too_little_history_names_the_day_when_there_is_enough(desk):
    desk.create({"strategy.window": 40})
    assert str(desk.prices.index[40]) in desk.run().message
    desk.next_day(10)
    assert desk.run().result == "decided"


@on_both
def test_a_restart_changes_no_weight(desk, open_service, database_url):
    desk.create()
    create_portfolio(desk.service, "twin", Decimal(100_000), {"strategy.window": 20, "every": "5"})
    for _ in range(3):
        desk.run()
        run_portfolio(open_service(database_url), "twin")
        desk.next_day(5)
    warm = desk.targets()
    desk.name = "twin"
    assert desk.targets() == pytest.approx(warm, abs=1e-12)


@on_both
def test_two_processes_at_once_decide_once(desk, open_service, database_url):
    desk.create()
    services = [open_service(database_url) for _ in range(3)]
    with ThreadPoolExecutor(3) as pool:
        results = [o.result for o in pool.map(lambda s: run_portfolio(s, "core"), services)]
    assert sorted(results) == ["decided", "idle", "idle"]


@pytest.mark.parametrize("days", [0, 5])
@on_both
def test_the_database_allows_no_second_live_decision_on_the_same_books(desk, days):
    desk.create()
    desk.run()
    desk.next_day(days)
    desk.run()
    with pytest.raises(IntegrityError), desk.service.database.write("me") as transaction:
        row = transaction.connection.execute(tables.decisions.select()).mappings().all()[-1]
        transaction.append(tables.decisions, [{**row, "attempt": 2}])


@on_both
def test_as_of_sees_no_later_data_and_goes_only_forward(desk):
    desk.next_day(40)
    desk.create()
    days = desk.prices.index
    desk.run(as_of=days[25])
    assert (desk.decision().day, desk.decision().window_rows) == (days[25], 25)
    desk.run(as_of=days[28])
    with pytest.raises(ConflictError, match="backward"):
        desk.run(as_of=days[27])
    with pytest.raises(ConflictError, match="still to come"):
        desk.run(as_of=desk.day + timedelta(days=7))
    desk.run()
    assert (desk.decision().day, desk.portfolio().as_of) == (desk.day, None)


def test_as_of_never_reaches_a_real_account(open_service, database_url, clock):
    secrets = {"alpaca": {"key_id": "k", "secret_key": "s"}}
    desk = Desk(open_service(database_url, credentials=secrets), clock)
    broker = {"broker": "alpaca", "broker_options": {"base_url": "http://127.0.0.1:1"}}
    with pytest.raises(SettingsError, match="--limit-order-value, --limit-turnover, --limit-gross"):
        desk.create(broker)
    assert desk.create(broker | REAL_LIMITS).mandate.approval == "manual"
    with pytest.raises(ConflictError, match="real account"):
        desk.run(as_of=desk.day)


def test_as_of_leaves_a_file_portfolio_in_live_use_alone(desk):
    desk.create({"broker": "file"})
    desk.run()
    desk.next_day(20)
    with pytest.raises(ConflictError, match="live use"):
        desk.run(as_of=desk.prices.index[40])


@on_both
def test_a_dry_run_shows_the_orders_and_stores_nothing(desk):
    desk.create()
    before = desk.events()
    preview = desk.run(dry_run=True).draft.proposal.orders
    assert desk.events() == before
    desk.run()
    assert preview == [order.as_sent() for order in desk.orders()]


@on_both
def test_a_paused_portfolio_decides_nothing(desk):
    desk.create()
    pause_portfolio(desk.service, "core")
    assert (desk.run().result, desk.statuses()) == ("paused", [])
    pause_portfolio(desk.service, "core", False)
    assert desk.run().result == "decided"


@on_both
def test_returns_alone_give_weights_and_say_why_there_are_no_orders(service, clock):
    desk = Desk(service, clock, feed=False)
    desk.feed(desk.prices.pct_change().iloc[1:31], kind="returns")
    desk.create()
    assert "No share orders" in desk.run().notes[0]
    assert sum(desk.targets().values()) == pytest.approx(1)
    assert (desk.orders(), desk.statuses()) == ([], ["settled"])


@on_both
def test_one_failing_portfolio_holds_up_no_other(service, clock):
    prices = make_prices().assign(TWIN=lambda frame: frame["AAA"])
    desk = Desk(service, clock, prices, name="bad")
    desk.create()
    desk.name = "good"
    desk.create({"symbols": ["AAA", "BBB"]})
    for _ in range(2):
        bad, good = run_all(service)
    assert bad.result == "failed" and "AAA" in bad.message and "TWIN" in bad.message
    assert (good.result, desk.statuses()) == ("idle", ["settled"])
    assert len(desk.events("run_failed")) == 1
    update_portfolio(service, "bad", {}, remove=["TWIN"])
    assert run_portfolio(service, "bad").result == "decided"
    assert len(desk.events("run_recovered")) == 1


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"strategy.name": "non-overlapping", "every": "4"}, "at most 4 .* 4 assets"),
        ({"strategy.formula": "published"}, "refused for live"),
        ({"symbols": ["AAA", "aaa"]}, "no data or holding for aaa"),
        ({"constraints.do_not_trade": ["ZZZ"]}, "ZZZ"),
        ({"constraints.max_weight": 0.2}, "max"),
        ({"sizing.cash_buffer": "1.5"}, "cash_buffer"),
        ({"limits.turnover": float("nan")}, "turnover"),
        ({"every": "often"}, "not a schedule"),
        ({"broker": "pigeon"}, "Unknown broker"),
    ],
)
def test_settings_that_cannot_work_are_refused_at_creation(desk, settings, words):
    with pytest.raises((SettingsError, InfeasibleError), match=words):
        desk.create(settings)
    assert desk.events("portfolio_created") == []


@on_both
def test_a_name_is_taken_once(desk):
    desk.create()
    with pytest.raises(ConflictError, match="exists"):
        desk.create()


def test_status_announces_a_calendar_that_ends(desk):
    desk.create()
    create_portfolio(desk.service, "shanghai", Decimal(1), {"calendar": "XSHG"})
    desk.clock.advance(days=20 * 365)
    core, shanghai = all_statuses(desk.service)
    assert "closures" not in core.message
    assert "XSHG" in shanghai.message and "`closures` setting" in shanghai.message
