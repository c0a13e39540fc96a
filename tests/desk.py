"""A service with generated prices and one portfolio, driven a trading day at a time."""

from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd

from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.readers import read_market_bytes
from minvar.marketdata.table import MarketTable, ReadOptions
from minvar.store.decisions import decision_summaries, weights_of
from minvar.store.events import read_events
from minvar.store.ledger import all_entries, load_account
from minvar.store.orders import orders_of
from minvar.store.portfolios import get_portfolio
from minvar.trading.orders import Fill
from minvar.workflows.access import find_decision
from minvar.workflows.fills import import_fills
from minvar.workflows.holdings import holdings_of
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.run import Request, run_portfolio, send_orders
from minvar.workflows.status import status_of

SYMBOLS = ("AAA", "BBB", "CCC", "DDD")
REAL_LIMITS = {"limits.order_value": 10**7, "limits.turnover": 20, "limits.gross": 10}


def make_prices(days=120, symbols=SYMBOLS, seed=1):
    """Closes in cents from 2024-01-02 on, with a market factor so that some weights are short."""
    random = np.random.default_rng(seed)
    sessions = get_calendar().sessions(date(2024, 1, 2), date(2040, 1, 1))[:days]
    betas = np.linspace(0.5, 1.8, len(symbols))
    returns = random.normal(0, 0.01, (days, 1)) * betas
    returns += random.normal(0, 0.006, (days, len(symbols)))
    prices = np.round(100 * np.cumprod(1 + returns, axis=0), 2)
    return pd.DataFrame(prices, pd.Index(sessions.tolist(), name="date"), list(symbols))


def describing(*instruments):
    """A table with nothing but these facts."""
    return MarketTable("facts", "", np.array([], "datetime64[D]"), (), instruments=instruments)


class Desk:
    """The clock stands on the evening of `prices.index[row]`, and the store has rows up to it."""

    def __init__(self, service, clock, prices=None, row=30, name="core", feed=True):
        self.service, self.clock, self.name = service, clock, name
        self.prices = make_prices() if prices is None else prices
        self.row, self._fed = row, 0
        self.next_day(0, feed)

    @property
    def day(self):
        return self.prices.index[self.row]

    def next_day(self, days=1, feed=True):
        self.row += days
        self.clock.now = get_calendar().close(self.day) + timedelta(hours=1)
        if feed:
            self.feed(self.prices.iloc[self._fed : self.row + 1])
            self._fed = self.row

    def feed(self, table, **options):
        text = table if isinstance(table, str) else table.to_csv()
        return ingest(
            self.service, read_market_bytes(text.encode(), "t.csv", ReadOptions(**options))
        )

    def create(self, settings=None, cash=100_000):
        defaults = {"strategy.window": 20, "every": "5"}
        return create_portfolio(self.service, self.name, Decimal(cash), defaults | (settings or {}))

    def run(self, **request):
        return run_portfolio(self.service, self.name, Request(**request))

    def report(self, *reports):
        result = import_fills(self.service, self.name, reports)
        send_orders(self.service, self.name)
        return result

    def fill(self, order, quantity=None, execution_id="e1", **changes):
        values = {"trade_date": order.day, "price": order.price} | changes
        quantity = order.quantity if quantity is None else Decimal(quantity)
        return Fill(order.client_order_id, execution_id, quantity=quantity, **values)

    def fill_all(self):
        while working := [order for order in self.orders() if order.status == "working"]:
            self.report(*(self.fill(order, order.remaining, "rest") for order in working))

    def read(self, query, *arguments, **options):
        with self.service.database.read() as connection:
            return query(connection, *arguments, **options)

    def portfolio(self):
        return self.read(get_portfolio, self.name)

    def decision(self, day=None):
        return self.read(find_decision, self.name, day)

    def statuses(self):
        return [row["status"] for row in self.read(decision_summaries, self.portfolio().id)]

    def weights(self, day=None):
        return {row.symbol: row for row in self.read(weights_of, self.decision(day).id)}

    def targets(self, day=None):
        return {symbol: row.target_weight for symbol, row in self.weights(day).items()}

    def orders(self, day=None):
        return self.read(orders_of, self.decision(day).id)

    def account(self):
        return self.read(load_account, self.portfolio().id)

    def ledger(self):
        return self.read(all_entries, self.portfolio().id)

    def events(self, *kinds):
        return self.read(read_events, kinds=kinds)

    def holdings(self):
        return self.read(lambda connection: holdings_of(self.service, connection, self.name))

    def status(self):
        return self.read(lambda connection: status_of(self.service, connection, self.name))
