"""A panel is the same from packed copies as from the rows, whatever has become of the copies."""

from dataclasses import fields
from datetime import date

import numpy as np
import pytest
from sqlalchemy import select
from typer.testing import CliRunner

from minvar.cli.app import app
from minvar.marketdata.cells import Quality, Rows, blank_cells
from minvar.marketdata.panel import Panel
from minvar.store import market_data, packed_batches
from minvar.store.market_data import Origin, add_batch, advance_panel, load_panel
from minvar.store.tables import packed_batches as parts
from minvar.workflows.verify import verify

SYMBOLS = ("A", "AB", "B", "a", "Ä")
DAYS = np.arange("1969-09-01", "1970-06-01", dtype="datetime64[D]")
BLOCK = "part = '1970-01-01' AND batch_id = 1"


@pytest.fixture(autouse=True)
def _small_batches_count_as_large(monkeypatch):
    monkeypatch.setattr(packed_batches, "_WORTH_PACKING", 100)
    monkeypatch.setattr(packed_batches, "_WORTH_SPLITTING", 100)


def random_rows(random, size):
    """Cells of every quality, in any order, on any of the days."""
    places = random.choice(len(DAYS) * len(SYMBOLS), size, replace=False)
    cells = blank_cells(size)
    cells["quality"] = np.where(random.random(size) < 0.8, 3, random.integers(0, 16, size))
    cells["simple_return"] = random.choice([np.nan, -0.0, *random.normal(0, 0.01, 8)], size)
    cells["simple_return"][cells["quality"] == Quality.ABSENT] = np.nan
    cells["close"] = random.choice([np.nan, *random.uniform(1, 99, 9)], size)
    cells["traded"], cells["rounding"] = random.random(size) < 0.5, random.integers(0, 2**30, size)
    return Rows(SYMBOLS, places % len(SYMBOLS), DAYS[places // len(SYMBOLS)], cells)


def store(service, sizes, seed=0):
    random = np.random.default_rng(seed)
    for size in sizes:
        with service.database.write("tester") as transaction:
            origin = Origin("file", str(random.choice(["XNYS", "XLON"])))
            add_batch(transaction, origin, random_rows(random, size), [])
            transaction.record("data_ingested", {})


def contents(panel):
    def plain(cells):
        return [cells[name].tobytes() for name in cells.dtype.names]

    return (
        plain(panel.cells(SYMBOLS, DAYS)),
        {key: plain(cells) for key, cells in panel.overruled.items()},
        (panel.batch_id, panel.symbols, panel.calendars, panel.stored_days().tolist()),
        [(panel.first_return_day(s), panel.once_newest(s).tolist()) for s in SYMBOLS],
        [panel.changed_since(batch) for batch in range(panel.batch_id)],
    )


def assert_same_as_from_rows(service):
    with service.database.read() as connection:
        expected = contents(advance_panel(connection, Panel()))
        at_once, on_demand = (
            s.market.current(connection) for s in (service, service.reading_lazily())
        )
    assert contents(at_once) == expected
    assert contents(on_demand) == expected


def run(service, statement):
    with service.database.engine.begin() as connection:
        connection.exec_driver_sql(statement)


def packed(service):
    with service.database.read() as connection:
        return sorted(set(connection.scalars(select(parts.c.batch_id))))


def test_an_outline_must_be_reconsidered_when_a_panel_keeps_more():
    assert len(fields(Panel)) == 11, "Check panel.outline, and compare the new field in `contents`."


def test_copies_of_large_and_small_batches_give_what_the_rows_give(service):
    store(service, [600, 40, 0, 70, 300, 500, 5])
    assert packed(service) == [1, 2, 4, 5, 6]
    assert_same_as_from_rows(service)
    assert verify(service).ok


@pytest.mark.parametrize("seed", range(1, 6))
def test_so_they_do_at_every_earlier_batch(open_service, sqlite_url, seed):
    service = open_service(sqlite_url)
    store(service, np.random.default_rng(seed).choice([3, 60, 120, 900], 5), seed)
    with service.database.read() as connection:
        for batch in range(1, 6):
            from_rows = advance_panel(connection, Panel(), batch)
            assert contents(load_panel(connection, batch)) == contents(from_rows)


def test_a_short_command_reads_only_the_days_that_it_looks_at(
    open_service, sqlite_url, monkeypatch
):
    service, read = open_service(sqlite_url).reading_lazily(), []

    def read_block(connection, batch_id, days):
        read.append(days[0].item())
        return packed_batches.read_block(connection, batch_id, days)

    cells = blank_cells(len(DAYS), 1)
    cells["quality"], cells["simple_return"], cells["close"] = Quality.GOOD, 0, 7
    with service.database.write("tester") as transaction:
        rows = Rows.of(cells, cells["quality"] > 0, ("A",), DAYS)
        add_batch(transaction, Origin("file", "24/7"), rows, [])
        transaction.record("data_ingested", {})
    monkeypatch.setattr(market_data, "read_block", read_block)
    monkeypatch.delattr(market_data, "fetch_observations")
    with service.database.read() as connection:
        panel = service.market.current(connection)
    assert (panel.first_day, read) == (date(1969, 9, 1), [])
    assert [panel.quotes(["A"], date(1970, 1, day))["A"].price for day in (5, 6)] == [7, 7]
    assert read == [date(1970, 1, 1)]


@pytest.mark.parametrize(
    "change",
    [
        f"content = substr(content, 1, 30) || x'ff' || substr(content, 32) WHERE {BLOCK}",
        f"content = 'text', symbols = x'ff' WHERE {BLOCK}",
        f"symbols = replace(symbols, 'AB', 'AC') WHERE {BLOCK}",
        "content = substr(content, 25) WHERE part = 'outline' AND batch_id = 1",
        "(digest, symbols, content) = (SELECT digest, symbols, content FROM packed_batches "
        f"WHERE part = '1970-01-01' AND batch_id = 2) WHERE {BLOCK}",
    ],
)
def test_a_damaged_copy_is_passed_over_reported_and_mended(open_service, sqlite_url, change):
    service = open_service(sqlite_url)
    store(service, [600, 600])
    run(service, f"UPDATE packed_batches SET {change}")
    assert_same_as_from_rows(service)
    (problem,) = verify(service).problems
    run(service, problem.message.partition("Run ")[2].partition(", then `minvar db upgrade`")[0])
    assert packed(service) == [2]
    CliRunner().invoke(app, ["--database-url", sqlite_url, "db", "upgrade"])
    assert packed(service) == [1, 2]
    assert verify(service).ok


def test_any_part_may_be_deleted(open_service, sqlite_url):
    service = open_service(sqlite_url)
    store(service, [600, 600])
    run(service, f"DELETE FROM packed_batches WHERE {BLOCK} OR part = 'outline' AND batch_id = 2")
    assert_same_as_from_rows(service)
    assert verify(service).ok


def test_a_copy_of_other_values_with_a_sound_checksum_fails_the_audit(open_service, sqlite_url):
    service = open_service(sqlite_url)
    store(service, [600])
    run(service, "DELETE FROM packed_batches")
    with service.database.write("tester") as transaction:
        forged = random_rows(np.random.default_rng(1), 600)
        packed_batches.pack_batches(
            transaction.connection, {1: packed_batches.pack(forged, "sqlite")}
        )
    (problem,) = verify(service).problems
    assert "packed copy of batch 1 differs" in problem.message
