"""Databases that earlier versions wrote. If this fails, mend the code, never the file."""

import gzip
from contextlib import closing

import pytest

from minvar.store.database import Database
from minvar.store.portfolios import portfolio_names
from minvar.workflows.audit import replay, verify
from minvar.workflows.explaining.explain import explain
from minvar.workflows.lookup import find_decision
from minvar.workflows.run import run_all
from minvar.workflows.setup.portfolios import pause_portfolio
from tests.audit.story import CLOSURE, LAST_ROW, Market
from tests.support import ROOT

FILES = sorted((ROOT / "tests" / "fixtures").glob("format-*.db.gz"))


def test_the_first_format_is_kept():
    assert "format-1.db.gz" in [file.name for file in FILES]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.name)
def test_it_upgrades_verifies_replays_and_runs_on(file, tmp_path, open_service, clock):
    copy = tmp_path / "old.db"
    copy.write_bytes(gzip.decompress(file.read_bytes()))
    with closing(Database(str(copy))) as database:
        database.upgrade()
    service = open_service(str(copy), closures=[CLOSURE])
    before = verify(service)
    assert (before.problems, before.warnings) == ([], [])
    with service.database.read() as connection:
        names = portfolio_names(connection)
        assert all(explain(service, connection, find_decision(connection, n)).orders for n in names)

    market = Market(service, clock, LAST_ROW)
    pause_portfolio(service, market.name, paused=False)
    assert [outcome.result for outcome in run_all(service)] == ["decided"] * len(names)
    assert market.decision().details["continued"]
    report = replay(service)
    assert report.mismatches == []
    assert report.decisions > 7 * len(names)
    assert verify(service, before.head.hash).ok
