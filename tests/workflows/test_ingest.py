import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest
from pytest import approx
from sqlalchemy import func, select

from minvar.formats import to_json
from minvar.store.market_data import advance_panel, load_panel
from minvar.store.tables import actions, batches, events, observations
from minvar.workflows.ingest import ingest
from tests.marketdata.tables import (
    DAYS,
    Market,
    closes,
    day,
    prices,
    stored,
    table,
)


def sizes(service):
    with service.database.read() as connection:
        counts = (
            select(func.count()).select_from(t) for t in (batches, observations, actions, events)
        )
        return [connection.scalar(count) for count in counts]


def current(service):
    with service.database.read() as connection:
        return service.market.current(connection)


def test_the_store_gives_back_exactly_what_cleaning_made(service):
    odd = "A'; \t\\N é"
    given = table(
        closes={odd: [100.1, None, 50.3, 0, 51], "B": [1 / 3, 0.34, 3.5, 3.6, 3.7]},
        splits={odd: [1, 1, 2.000002, 1, 1]},
        dividends={"B": [0, 0, 0, 0.1234567, 0]},
    )
    report = ingest(service, given)
    panel, expected = current(service), Market(given).panel
    for part in ("simple_return", "close", "traded", "quality", "rounding"):
        assert stored(panel, odd, part, 5) == stored(expected, odd, part, 5)
        assert stored(panel, "B", part, 5) == stored(expected, "B", part, 5)
    assert panel.actions(day(0), day(9)) == expected.actions(day(0), day(9))
    assert sizes(service) == [1, 10, 2, 1]
    assert json.loads(to_json(report))["counts"]["quarantined"] == 2


def test_nothing_new_leaves_no_history(service):
    ingest(service, prices(A=[100, 101]))
    assert ingest(service, prices(A=[100, 101])).seen_before
    assert ingest(service, prices(A=[50, 50.5])).batch_id is None
    assert "would store 1 value" in ingest(service, prices(2, A=[102]), dry_run=True).lines()[0]
    assert sizes(service) == [1, 2, 0, 1]
    assert ingest(service, prices(2, A=[102])).batch_id == 2


def test_an_old_file_never_undoes_a_correction_unless_asked_to(service):
    first, copy = prices(A=[100, 105, 102]), prices(A=[50, 52.5, 51])
    for given in (first, copy, prices(A=[100, 101, 102]), first, copy):
        ingest(service, given)
    assert stored(current(service), "A", "simple_return", 2)[1] == approx(0.01)
    assert "return +1.0000% → +5.0000%" in "".join(ingest(service, first, again=True).lines())


def test_the_same_bytes_read_another_way_are_not_skipped(service):
    ingest(service, prices(A=[100, 101]))
    unlabelled = prices(2, A=[102, 103])
    assert ingest(service, unlabelled).counts.quarantined == 1
    traded = replace(unlabelled, prices=None, closes=unlabelled.prices)
    assert ingest(service, traded).counts.released == 1


def test_a_session_is_left_out_until_it_has_closed(service, clock):
    clock.now = datetime(2024, 3, 6, 18, tzinfo=UTC)
    given = closes(A=[100, 101, 102])
    assert "Left out 2024-03-06" in "".join(ingest(service, given).lines())
    assert ingest(service, prices(30, A=[1])).batch_id is None
    assert current(service).last_day == day(1)
    clock.advance(hours=3)
    assert ingest(service, given).counts.new == 1


def test_an_interrupted_ingest_stores_nothing(service):
    def interrupt(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ingest(service, prices(A=[100, 101]), progress=interrupt)
    assert sizes(service) == [0, 0, 0, 0]
    assert current(service).symbols == ()


def test_concurrent_ingests_each_build_on_the_last(open_service, database_url):
    replicas = [open_service(database_url) for _ in range(3)]
    files = [prices(n, A=[100 + n]) for n in range(6)] * 2
    with ThreadPoolExecutor(4) as pool:
        reports = list(pool.map(lambda n: ingest(replicas[n % 3], files[n]), range(12)))
    assert sorted(report.batch_id for report in reports if report.batch_id) == [1, 2, 3, 4, 5, 6]
    found = current(replicas[0]).returns(["A"], DAYS[1:6])
    assert found[:, 0] == approx(1 / np.arange(100, 105))


def test_each_reader_sees_the_data_of_its_own_time(service):
    ingest(service, closes(A=[100, 105]))
    with service.database.read() as early:
        first = service.market.current(early)
        ingest(service, prices(1, A=[101]))
        ingest(service, table(1, dividends={"A": [1]}))
        assert current(service).batch_id == 3
        assert service.market.current(early) is first
    with service.database.read() as connection:
        panels = [load_panel(connection, 1)]
        panels += [advance_panel(connection, panels[0], 2), load_panel(connection)]
        panels.append(advance_panel(connection, panels[-1], 1))
    assert [p.returns(["A"], DAYS[1:2])[0, 0] for p in panels] == approx([0.05, 0.01, 0.02, 0.05])
    assert [panels[2].actions_changed_since(batch) for batch in (2, 3)] == [day(1), None]
