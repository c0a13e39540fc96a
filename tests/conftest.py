import os

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import shutil
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pytest
from hypothesis import settings as hypothesis_settings
from hypothesis.internal.conjecture import providers

from minvar.cli.app import collect_garbage_rarely
from minvar.settings import Settings
from minvar.store.database import Database
from minvar.workflows.service import Service
from tests.compiled_sql import engine_sharing_statements
from tests.desk import Desk
from tests.postgres import folder_in_memory, running_postgres
from tests.support import FakeClock

hypothesis_settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis_settings.load_profile("seeded")
# It would draw constants from the modules loaded so far, so examples would vary with test order.
providers._get_local_constants = providers.Constants
collect_garbage_rarely()
if in_memory := folder_in_memory():
    os.environ.setdefault("PYTEST_DEBUG_TEMPROOT", str(in_memory))


def pytest_configure(config):
    """The commands that tests run share their calendars, and leave the user's own alone."""
    if not hasattr(config, "workerinput"):
        folder = TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["CACHE_DIRECTORY"] = folder.name


def pytest_collection_modifyitems(items):
    """Long tests start first, so that no worker is left to end alone."""
    items.sort(key=lambda item: not item.get_closest_marker("long"))


def pytest_collection_finish():
    """The imports are done, and no collection needs to look through them again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _sql_compiled_once():
    with patch("minvar.store.database.make_engine", engine_sharing_statements):
        yield


@pytest.fixture(autouse=True)
def _apart_from_the_developers_settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith(("MINVAR_", "APCA_"))]:
        monkeypatch.delenv(name)


@pytest.fixture
def clock():
    return FakeClock()


@pytest.fixture(scope="session")
def postgres():
    with running_postgres(folder_in_memory()) as server:
        server.skip_upkeep()
        yield server


@pytest.fixture(scope="session")
def migrated_sqlite(tmp_path_factory):
    path = tmp_path_factory.mktemp("template") / "minvar.db"
    database = Database(str(path))
    database.prepare()
    database.close()
    return path


@pytest.fixture
def sqlite_url(tmp_path, migrated_sqlite):
    return str(shutil.copy(migrated_sqlite, tmp_path / "minvar.db"))


@pytest.fixture(params=["sqlite", "postgresql"])
def database_url(request):
    """An empty, migrated database of each kind."""
    if request.param == "sqlite":
        yield request.getfixturevalue("sqlite_url")
    else:
        postgres = request.getfixturevalue("postgres")
        with postgres.empty_database() as url:
            yield url


@pytest.fixture
def open_service(tmp_path, clock):
    """Open a service as a new process would, with cold caches."""
    opened = []

    def open_at(url, **settings):
        defaults = {"database_url": url, "inbox": tmp_path / "inbox", "outbox": tmp_path / "outbox"}
        opened.append(Service.open(Settings(**defaults | settings), "tester", clock))
        return opened[-1]

    yield open_at
    for service in opened:
        service.close()


@pytest.fixture
def service(open_service, database_url):
    return open_service(database_url)


@pytest.fixture
def desk(service, clock):
    return Desk(service, clock)
