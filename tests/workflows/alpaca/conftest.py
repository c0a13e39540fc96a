"""A desk whose portfolio trades at the stand-in for Alpaca."""

from decimal import Decimal

import pytest

from minvar.workflows.access import take_snapshot
from minvar.workflows.broker_books import broker_gap
from tests.brokers.alpaca_server import AlpacaServer
from tests.desk import REAL_LIMITS
from tests.workflows.scenes import TradedDesk


class AlpacaDesk(TradedDesk):
    def __init__(self, service, clock, alpaca, *arguments, **options):
        self.alpaca = alpaca
        super().__init__(service, clock, *arguments, **options)

    def next_day(self, days=1, feed=True):
        super().next_day(days, feed)
        self.alpaca.prices.update(self.prices.loc[self.day].dropna().to_dict())

    def create(self, settings=None, cash=100_000):
        broker = {"broker": "alpaca", "broker_options": self.alpaca.options, "approval": "auto"}
        return super().create(REAL_LIMITS | broker | (settings or {}), cash)

    def gap(self):
        return self.read(lambda c: broker_gap(c, take_snapshot(self.service, c, self.name)))

    def books(self):
        account = self.account()
        return account.cash, account.positions

    def brokers_books(self):
        return self.alpaca.cash, {s: Decimal(n) for s, n in self.alpaca.positions.items() if n}


@pytest.fixture
def alpaca(clock):
    with AlpacaServer(cash=100_000, clock=clock) as server:
        yield server


@pytest.fixture
def desk(open_service, sqlite_url, clock, alpaca):
    keys = {"alpaca": alpaca.credentials, "again": alpaca.credentials}
    return AlpacaDesk(open_service(sqlite_url, credentials=keys), clock, alpaca)
