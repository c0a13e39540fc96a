import shutil
from concurrent.futures import BrokenExecutor, Future
from contextlib import closing
from datetime import date
from decimal import Decimal

import pytest
from sqlalchemy import select

from minvar.errors import SettingsError
from minvar.marketdata import calendar_cache, exchanges
from minvar.settings import Settings
from minvar.store import audit, market_seal
from minvar.store.audit import HISTORY
from minvar.store.ledger import post
from minvar.store.tables import decisions, fills, ledger, orders
from minvar.store.transaction import sealed_columns
from minvar.trading.account import Entry, EntryKind
from minvar.trading.instruments import Instrument
from minvar.workflows import verify as workflow
from minvar.workflows.ingest import ingest
from minvar.workflows.service import Service
from minvar.workflows.statements import transfer
from minvar.workflows.verify import MOST_PROBLEMS, processes, state, verify
from minvar.workflows.verify.processes import gather
from tests.desk import describing
from tests.support import FakeClock
from tests.workflows.audit.story import SPLIT_ROW, Market

FIRST = "core, 2024-02-14"
WEIGHT = "decision_id = 1 AND symbol = 'BBB'"
STRAY = "'ZZZ', 0, 0, 0, NULL, NULL, 0, NULL, NULL"
RETURN = "batch_id = 1 AND symbol = 'CCC' AND day = '2024-01-17'"

ALTERATIONS = {
    f"DELETE FROM weights WHERE {WEIGHT}": f"The weight in decision 1 ({FIRST}, BBB) was removed",
    f"INSERT INTO weights VALUES (1, {STRAY})": f"({FIRST}, ZZZ) was inserted",
    f"INSERT INTO weights VALUES (999, {STRAY})": "(ZZZ) was inserted",
    f"DELETE FROM observations WHERE {RETURN}": "CCC on 2024-01-17 in batch 1",
    "INSERT INTO observations VALUES (99, 'AAA', '2024-01-17', 0.5, 1, true, 'good', 0)": (
        "The observation in batch 99 (2024-01-17, AAA) was inserted"
    ),
    "DELETE FROM actions WHERE symbol = 'BBB'": "(2024-03-04, BBB) was removed",
    "UPDATE decisions SET psi = 0.5 WHERE id = 1": f"Decision 1 ({FIRST}) was changed",
    "UPDATE fills SET fee = 1 WHERE id = 1": f"Fill 1 ({FIRST}, ",
    "DELETE FROM fills WHERE id = 2": f"Fill 2 ({FIRST}) was removed",
    "INSERT INTO ledger VALUES (9999, 1, 'deposit', '2024-03-01', NULL, 0, 5, NULL, '')": (
        "Ledger entry 9999 (core, 2024-03-01) was inserted"
    ),
    "UPDATE events SET actor = 'nobody' WHERE id = 9": "Event 9, rebalance_approved, (core",
    "UPDATE events SET hash = 'x' WHERE id = 9": "Event 9, rebalance_approved, (core",
    "DELETE FROM events WHERE id = 9": "Event 9 was removed",
    "DELETE FROM events WHERE id IN (9, 10)": "Events 9 to 10 were removed",
    "UPDATE decisions SET status = 'rejected' WHERE id = 1": (
        f"decision 1 ({FIRST}) is rejected, but by the event log it is settled"
    ),
    "UPDATE orders SET status = 'working' WHERE id = 1": "by the event log it is filled",
    "UPDATE orders SET filled = 1 WHERE id = 1": "is 1, but by its fills it is",
    "UPDATE outbox SET status = 'pending' WHERE id = 1": f"message 1 ({FIRST}) is pending",
    "UPDATE portfolios SET paused = false": "The pause flag (filed) is 0",
    "UPDATE portfolios SET settings = replace(settings, 'manual', 'auto')": "log: approval",
    "UPDATE portfolios SET cash = 7 WHERE id = 1": "The cash (core) is 7, but by the ledger",
    "DELETE FROM positions WHERE portfolio_id = 1 AND symbol = 'AAA'": "(core, AAA) is 0, but",
    "INSERT INTO positions VALUES (1, 'ZZZ', 5)": "(core, ZZZ) is 5, but by the ledger it is 0",
    "INSERT INTO positions VALUES (9, 'ZZZ', 5)": "portfolio 9, which does not exist",
}


@pytest.fixture(scope="module")
def small_story(migrated_sqlite, tmp_path_factory):
    """One rebalance, after a split, and a quiet day: a row in every table."""
    url, clock = str(shutil.copy(migrated_sqlite, tmp_path_factory.mktemp("small"))), FakeClock()
    with closing(Service.open(Settings(database_url=url), "tester", clock)) as service:
        market = Market(service, clock, SPLIT_ROW)
        ingest(service, describing(Instrument("AAA", sector="Energy")))
        market.create({"strategy.name": "adaptive", "every": "auto"})
        market.run()
        market.next_day()
        market.run()
    return url


@pytest.fixture
def small(small_story, open_service, tmp_path):
    return open_service(str(shutil.copy(small_story, tmp_path)))


def test_an_untouched_record_passes(told):
    report = verify(told)
    assert (report.ok, report.problems, report.warnings) == (True, [], [])


def test_a_weight_altered_in_its_last_digits_is_named(told, tamper):
    tamper(told, f"UPDATE weights SET target_weight = target_weight + 1e-15 WHERE {WEIGHT}")
    report = verify(told)
    (problem,) = report.problems
    assert not report.ok
    where = problem.table, problem.portfolio, problem.day, problem.symbol
    assert where == ("weights", "core", "2024-02-14", "BBB")
    assert "triggers" in report.warnings[0]


def test_a_return_altered_in_its_last_digits_is_named(told, tamper):
    tamper(told, f"UPDATE observations SET simple_return = simple_return + 1e-16 WHERE {RETURN}")
    (problem,) = verify(told).problems
    assert "CCC on 2024-01-17 in batch 1" in problem.message


@pytest.mark.parametrize(("statement", "named"), ALTERATIONS.items())
def test_each_alteration_is_named_once(on_sqlite, tamper, statement, named):
    tamper(on_sqlite, statement)
    (problem,) = verify(on_sqlite).problems
    assert named in problem.message


def test_postgresql_names_altered_state_and_values_that_python_lacks(on_postgres, tamper):
    tamper(on_postgres, "UPDATE orders SET filled = 'NaN' WHERE id = 1")
    assert "is NaN, but by its fills" in verify(on_postgres).problems[0].message
    tamper(
        on_postgres,
        "UPDATE events SET at = 'infinity' WHERE id = 9",
        "UPDATE ledger SET day = 'infinity', cash = 'NaN' WHERE id = 1",
        f"UPDATE weights SET delta = 'NaN' WHERE {WEIGHT}",
    )
    assert [p.table for p in verify(on_postgres).problems] == ["ledger", "weights", "events"]


@pytest.mark.parametrize("table", HISTORY, ids=lambda table: table.name)
def test_garbage_in_any_sealed_column_is_found_without_a_crash(small, tamper, table):
    garbage = ["'\x1b[2J{'", "x'ff00'", "CAST(x'ff' AS TEXT)", "9e999"]
    key = ", ".join(column.name for column in table.primary_key)
    first = f"({key}) IN (SELECT {key} FROM {table.name} ORDER BY {key} LIMIT 1)"
    tamper(small, f"CREATE TABLE kept AS SELECT * FROM {table.name} WHERE {first}")
    for number, column in enumerate(c.name for c in sealed_columns(table) if not c.primary_key):
        change = f'UPDATE {table.name} SET "{column}" = {{}} WHERE {first}'
        tamper(small, change.format(garbage[number % len(garbage)]))
        problem = verify(small).problems[0]
        assert (problem.table, problem.message.isprintable()) == (table.name, True), column
        tamper(small, change.format(f'(SELECT "{column}" FROM kept)'))


@pytest.mark.parametrize(
    ("statement", "table"),
    [
        (f"UPDATE weights SET decision_id = 'one' WHERE {WEIGHT}", "weights"),
        (f"UPDATE observations SET batch_id = 1.5 WHERE {RETURN}", "observations"),
        ("UPDATE portfolios SET settings = x'ff', cash = 'much'", "portfolios"),
        ("UPDATE positions SET symbol = x'ff', shares = 'few' WHERE symbol = 'AAA'", "positions"),
        ("UPDATE events SET seal = '{\"weights\": {}}' WHERE id = 9", "events"),
        ("DROP TABLE fills", "fills"),
    ],
)
def test_garbage_in_keys_and_state_is_found_without_a_crash(on_sqlite, tamper, statement, table):
    tamper(on_sqlite, statement)
    assert {problem.table for problem in verify(on_sqlite).problems} == {table}


def test_wholesale_damage_gives_the_oldest_few(on_postgres, tamper):
    tamper(on_postgres, "UPDATE weights SET delta = 7")
    problems = verify(on_postgres).problems
    assert len(problems) == MOST_PROBLEMS
    assert f"({FIRST}, " in problems[0].message


def test_a_sealed_trade_in_the_ledger_without_a_fill_is_found(on_sqlite):
    day = date(2024, 4, 8)
    with on_sqlite.database.write("tester") as transaction:
        post(transaction, 1, [Entry(EntryKind.FILL, day, "AAA", Decimal(1))])
        transaction.record("fills_recorded", {}, portfolio_id=1)
    (problem,) = verify(on_sqlite).problems
    assert (problem.table, problem.portfolio, problem.symbol) == ("ledger", "core", "AAA")


def test_a_fill_sealed_twice_is_found(told):
    with told.database.write("tester") as transaction:
        first = transaction.connection.execute(select(fills).where(fills.c.id == 1)).one()
        transaction.append(fills, [first._asdict() | {"execution_id": "again"}])
        transaction.record("fills_recorded", {}, portfolio_id=1)
    assert "but by its fills" in verify(told).problems[0].message


def test_whole_fills_are_summed_without_reading_each(told, monkeypatch):
    monkeypatch.setattr(state, "_ROWS_PER_PAGE", 1)
    read, standing_fills = [], audit.standing_fills
    monkeypatch.setattr(audit, "standing_fills", lambda *a: read.append(a) or standing_fills(*a))
    assert verify(told).ok
    with told.database.read() as connection:
        assert len(read) < audit.count_rows(connection, decisions) / 2


def test_fills_and_ledger_read_one_by_one_come_to_the_same(told, monkeypatch):
    monkeypatch.setattr(audit, "simple_fills", lambda *_: None)
    monkeypatch.setattr(state, "_follows_from_totals", lambda *_: False)
    assert verify(told).ok


def test_a_sound_ledger_is_summed_by_symbol_over_several_pages(told, monkeypatch):
    monkeypatch.setattr(audit, "_PAGE", 3)
    monkeypatch.setattr(audit, "ledger_lines", lambda *_: pytest.fail("read one by one"))
    assert verify(told).ok


@pytest.mark.parametrize("version", [(3, 40), (3, 45)])
def test_columns_fetched_as_arrays_give_the_digests_of_their_rows(small, monkeypatch, version):
    monkeypatch.setattr(audit, "sqlite_version_info", version)
    with small.database.read() as connection:
        for reader in map(audit.SealedRows, (fills, ledger, orders)):
            digests = reader.digests(reader.between(connection, 1, 99))
            assert reader.quick_digests(connection, 1, 99) == digests != []


@pytest.mark.parametrize("symbol", ["CAST(symbol AS BLOB)", "symbol || char(0)", "symbol || ','"])
def test_a_symbol_that_only_looks_the_same_is_found(small, tamper, symbol):
    tamper(small, f"UPDATE orders SET symbol = {symbol}")
    assert {problem.table for problem in verify(small).problems} == {"orders"}


def test_sound_observations_are_read_once(small, monkeypatch):
    monkeypatch.setattr(market_seal, "_parse", lambda _: pytest.fail("read again"))
    assert verify(small).ok


@pytest.mark.parametrize(
    "change",
    [
        "day = day || char(0)",
        "day = day || ',2024-01-18'",
        "symbol = CAST(symbol AS BLOB)",
        "close = CAST(printf('%!.17g', close) AS BLOB)",
        "quality = CAST(quality AS BLOB)",
        "rounding = rounding + 0.001",
        "rounding = rounding + 4294967296",
        "rounding = rounding - 1, traded = traded + 2",
    ],
)
def test_an_observation_that_only_looks_the_same_is_found(small, tamper, change):
    tamper(small, f"UPDATE observations SET {change} WHERE {RETURN}")
    assert [problem.table for problem in verify(small).problems] == ["observations"]


def test_only_a_known_head_shows_that_the_tail_was_cut_off(told, tamper):
    earlier = verify(told).head
    cash = transfer(told, "core", Decimal(1)) - 1
    latest = verify(told, earlier.hash.upper())
    assert (latest.ok, latest.known_head_event) == (True, earlier.event_id)
    tamper(
        told,
        f"DELETE FROM events WHERE id > {earlier.event_id}",
        "DELETE FROM ledger WHERE id = (SELECT max(id) FROM ledger)",
        f"UPDATE portfolios SET cash = '{cash.normalize():f}' WHERE name = 'core'",
    )
    assert verify(told).ok
    (problem,) = verify(told, latest.head.hash).problems
    assert "cut off" in problem.message


def test_changes_made_meanwhile_are_not_seen(told):
    def deposit(done, total):
        if done == 1:
            transfer(told, "core", Decimal(1))

    report = verify(told, progress=deposit)
    assert report.ok
    assert verify(told).head.event_id == report.head.event_id + 1


def test_an_empty_database_passes_with_a_warning(open_service, sqlite_url):
    service = open_service(sqlite_url)
    report = verify(service)
    assert "no events" in report.warnings[0]
    assert verify(service, report.head.hash).ok
    with pytest.raises(SettingsError, match="not a hash"):
        verify(service, "abc")


@pytest.fixture
def short_stretches(monkeypatch):
    monkeypatch.setattr(workflow, "_EVENTS_PER_STRETCH", 3)


@pytest.mark.usefixtures("short_stretches")
@pytest.mark.parametrize("change", ["actor = 'nobody'", "hash = 'x'"])
def test_an_event_is_named_once_wherever_in_a_stretch_it_lies(small, tamper, change):
    tamper(small, "CREATE TABLE kept AS SELECT * FROM events")
    for number in (4, 5, 6):
        tamper(small, f"UPDATE events SET {change} WHERE id = {number}")
        (problem,) = verify(small).problems
        assert problem.message.startswith(f"Event {number},")
        tamper(small, "REPLACE INTO events SELECT * FROM kept")


@pytest.mark.usefixtures("short_stretches")
def test_another_process_finds_what_this_one_does(on_sqlite, tamper, monkeypatch):
    tamper(on_sqlite, f"UPDATE weights SET delta = 7, held_shares = 'x' WHERE {WEIGHT}")
    tamper(on_sqlite, "UPDATE fills SET price = 'x' WHERE id = (SELECT max(id) FROM fills)")
    tamper(on_sqlite, f"INSERT INTO weights VALUES (999, {STRAY})")
    alone = verify(on_sqlite)
    assert [problem.table for problem in alone.problems] == ["weights", "fills", "weights"]
    monkeypatch.setattr(Future, "cancel", lambda _: False)
    monkeypatch.setattr(workflow, "check_events", lambda *_: pytest.fail("checked here"))
    assert verify(on_sqlite, processes=2) == alone


def test_what_another_process_has_not_begun_or_has_lost_is_checked_here():
    handed = {(number, number): Future() for number in (1, 2, 3)}
    handed[1, 1].set_exception(BrokenExecutor())
    found = gather([*handed, (4, 4)], handed, lambda first, _: first)
    assert list(found) == [1, 2, 3, 4]


@pytest.mark.usefixtures("short_stretches")
def test_a_machine_that_starts_no_process_verifies_in_one(on_sqlite, monkeypatch):
    def refuse(*_):
        raise OSError("no semaphores")

    monkeypatch.setattr(processes, "process_pool", refuse)
    assert verify(on_sqlite, processes=2).ok


def test_a_forged_calendar_on_disk_is_named(small, tmp_path, monkeypatch):
    monkeypatch.setattr(calendar_cache, "_folder", tmp_path / "calendars")
    exchanges._rules("XNYS")
    assert verify(small).ok
    [path] = tmp_path.glob("calendars/*/*")
    text = path.read_bytes().partition(b"\n")[2].replace(b"16:00", b"15:00")
    path.write_bytes(calendar_cache._checksum(text) + b"\n" + text)
    (problem,) = verify(small).problems
    assert str(path) in problem.message
