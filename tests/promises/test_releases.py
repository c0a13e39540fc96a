"""What earlier releases recorded. If this fails, mend the code, never the files."""

import gzip
import json
from contextlib import closing
from pathlib import Path

import pytest

from minvar.store.database import Database
from minvar.store.portfolios import portfolio_names
from minvar.workflows.access import find_decision
from minvar.workflows.explain import explain
from minvar.workflows.replay import replay
from minvar.workflows.verify import verify
from tests.promises.interface import interface_of
from tests.promises.story import CREDENTIALS, go_on
from tests.workflows.audit.story import CLOSURE

RELEASES = ["6f68d35"]


@pytest.fixture(params=RELEASES)
def release(request):
    return Path(__file__).parent / request.param


@pytest.fixture
def upgraded(release, tmp_path, open_service):
    copy = tmp_path / "old.db"
    copy.write_bytes(gzip.decompress((release / "minvar.db.gz").read_bytes()))
    with closing(Database(str(copy))) as database:
        database.upgrade()
    return open_service(str(copy), closures=[CLOSURE], credentials=CREDENTIALS)


def test_its_commands_flags_routes_columns_and_python_names_remain(release, upgraded):
    promised = (release / "interface.txt").read_text().splitlines()
    assert sorted(set(promised) - set(interface_of(upgraded))) == []


def test_its_database_verifies_replays_and_goes_on_as_it_would_have(release, upgraded, clock):
    before = verify(upgraded)
    assert (before.problems, before.warnings) == ([], [])
    with upgraded.database.read() as connection:
        for name in set(portfolio_names(connection)) - {"quarantined"}:
            assert explain(upgraded, connection, find_decision(connection, name)).orders

    expected = json.loads((release / "next.json").read_text())
    for day in expected:
        for done in (done for done in day.values() if "weights" in done):
            done["weights"] = pytest.approx(done["weights"], abs=1e-9)
    assert go_on(upgraded, clock) == expected

    report = replay(upgraded)
    assert report.mismatches == []
    assert report.decisions > 90
    assert verify(upgraded, before.head.hash).ok
