"""A short way to poll a source."""

import pytest

from minvar.errors import DataError
from minvar.marketdata.sources import fetch
from minvar.settings import SourceSettings
from tests.support import FakeClock


def poll(type, *, since=None, credentials=None, clock=None, options=None, **settings):
    options = {"retry_wait_seconds": "0"} | (options or {})
    source = SourceSettings(type=type, options=options, **settings)
    return fetch(
        "vendor", source, since=since, credentials=credentials or {}, clock=clock or FakeClock()
    )


def failure(type, **arguments):
    with pytest.raises(DataError) as caught:
        poll(type, **arguments)
    return str(caught.value)
