import shutil
from itertools import count

import pytest

from tests.reliability.crashes import run_with_kills
from tests.reliability.probes import PHASES


@pytest.fixture(params=["sqlite", "postgresql"])
def new_database(request, tmp_path, migrated_sqlite):
    if request.param == "postgresql":
        return request.getfixturevalue("postgres").new_database
    numbers = count()
    return lambda: str(shutil.copy(migrated_sqlite, tmp_path / f"{next(numbers)}.db"))


@pytest.mark.long
def test_kills_in_every_phase_change_nothing(tmp_path, new_database):
    result = run_with_kills(tmp_path, new_database, kills=4, seed=2)
    assert result.faults == []
    assert all(result.kills[phase] for phase in PHASES)
    assert all(result.books.values())
