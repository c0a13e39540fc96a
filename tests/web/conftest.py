import pytest

from tests.desk import Desk
from tests.web.serving import MANUAL


@pytest.fixture
def lite(open_service, sqlite_url, clock):
    """A desk on SQLite alone, for behaviour that no database has a say in."""
    return Desk(open_service(sqlite_url), clock)


@pytest.fixture
def waiting(lite):
    """Decision 1 of `core` waits for approval."""
    lite.create(MANUAL)
    lite.run()
    return lite
