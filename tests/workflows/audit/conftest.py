import shutil
from contextlib import closing
from itertools import count

import pytest
from sqlalchemy import make_url

from minvar.settings import Settings
from minvar.store.audit import HISTORY
from minvar.workflows.service import Service
from tests.support import FakeClock
from tests.workflows.audit.story import CONSTRAINED, live_through

_COPIES = count()


def _tell(url, folder):
    clock, settings = FakeClock(), Settings(database_url=url, outbox=folder / "outbox")
    with closing(Service.open(settings, "operator", clock)) as service:
        live_through(service, clock, {"core": {}, "capped": CONSTRAINED})
    return url


@pytest.fixture(scope="session")
def sqlite_story(migrated_sqlite, tmp_path_factory):
    folder = tmp_path_factory.mktemp("story")
    return _tell(str(shutil.copy(migrated_sqlite, folder)), folder)


@pytest.fixture(scope="session")
def postgres_story(postgres, tmp_path_factory):
    return _tell(postgres.new_database(), tmp_path_factory.mktemp("story"))


@pytest.fixture
def on_sqlite(sqlite_story, open_service, tmp_path):
    """A service on its own copy of the story."""
    return open_service(str(shutil.copy(sqlite_story, tmp_path)))


@pytest.fixture
def on_postgres(postgres, postgres_story, open_service):
    name = f"story_{next(_COPIES)}"
    postgres.execute(f"CREATE DATABASE {name} TEMPLATE {make_url(postgres_story).database}")
    return open_service(postgres.url(name))


@pytest.fixture(params=["on_sqlite", "on_postgres"])
def told(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def tamper():
    """Run raw SQL as the database's owner could: with triggers and foreign keys out of the way."""

    def run(service, *statements):
        if service.database.is_sqlite:
            guards = [f"{t.name}_no_{verb}" for t in HISTORY for verb in ("update", "delete")]
            unguard = [f"DROP TRIGGER IF EXISTS {name}" for name in guards]
            unguard.append("PRAGMA foreign_keys = OFF")
        else:
            unguard = [f"ALTER TABLE {table.name} DISABLE TRIGGER ALL" for table in HISTORY]
        with service.database.engine.begin() as connection:
            for statement in [*unguard, *statements]:
                connection.exec_driver_sql(statement)

    return run
