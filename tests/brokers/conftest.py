from contextlib import closing

import pytest

from minvar.brokers.alpaca import AlpacaBroker
from tests.brokers.alpaca_server import AlpacaServer
from tests.brokers.samples import config


@pytest.fixture
def alpaca(clock):
    """Repeated ids are taken as new orders, so that `accepted` shows any resend."""
    with AlpacaServer(cash=10_000, clock=clock) as server:
        server.fill_share, server.unique_ids = 0, False
        yield server


@pytest.fixture
def waits():
    return []


@pytest.fixture
def broker(alpaca, waits, clock):
    settings = config(credentials=alpaca.credentials, clock=clock, **alpaca.options)
    with closing(AlpacaBroker(settings, sleep=waits.append)) as connected:
        yield connected
