"""A database as a release leaves it in mid-life, and what happens to it next."""

from decimal import Decimal

import numpy as np

from minvar.estimation.spec import STRATEGIES
from minvar.store.portfolios import portfolio_names
from minvar.workflows.approval import approve, reject
from minvar.workflows.portfolios import create_portfolio, pause_portfolio
from minvar.workflows.rulings import Rulings
from minvar.workflows.run import run_all, send_orders
from tests.brokers.webhook_server import SECRET
from tests.desk import REAL_LIMITS, Desk, make_prices
from tests.workflows.audit.story import CLOSURE, CONSTRAINED, EVERY, LAST_ROW, Market, live_through

# The webhook's proposals are never approved, so nothing is sent there.
CREDENTIALS = {"webhook": {"url": "http://127.0.0.1:9/orders", "secret": SECRET}}
_FLAWED = {
    "halted": {"strategy.name": "overlapping", "symbols": ["FFF", "GGG", "HHH"]},
    "young": {"strategy.name": "adaptive", "symbols": ["FFF", "GGG", "NEW"]},
    "quarantined": {"strategy.name": "nonlinear", "symbols": ["FFF", "FLAT", "JUMPS"]},
    "hooked": {"broker": "webhook", "symbols": ["FFF", "GGG"]} | REAL_LIMITS,
}


class FlawedMarket(Market):
    """Also feeds stocks with halts, a late listing, a flat run and an unadjusted split."""

    def feed(self, table, **options):
        super().feed(table, **options)
        prices = make_prices(symbols=("FFF", "FLAT", "GGG", "HHH", "JUMPS", "NEW"), seed=2)
        prices.iloc[10:20, 1] = prices.iloc[9, 1]
        prices.iloc[[70, 71, LAST_ROW + EVERY], 3] = np.nan
        prices.iloc[60:, 4] /= 2
        prices.iloc[:40, 5] = np.nan
        Desk.feed(self, prices[: self.row + 1].drop(CLOSURE, errors="ignore"), prices="traded")


def live(service, clock):
    """End with orders at the broker, a proposal, and a portfolio that waits on quarantine."""
    paper = {
        name: {"strategy.name": name} | (CONSTRAINED if number % 2 else {})
        for number, name in enumerate(STRATEGIES)
    }
    service = live_through(service, clock, paper).service
    market = FlawedMarket(service, clock, LAST_ROW)
    for name, settings in _FLAWED.items():
        common = {"strategy.window": 20, "every": str(EVERY - 1)}
        create_portfolio(service, name, Decimal(100_000), common | settings)
    pause_portfolio(service, market.name, paused=False)
    list(run_all(service))
    approve(service, market.name)
    send_orders(service, market.name)


def go_on(service, clock):
    """What each portfolio does on three more days: one in a halt, and one after a ruling."""
    market = FlawedMarket(service, clock, LAST_ROW)
    market.fill_all()
    reject(service, "hooked", "not today")
    days = []
    for wait, ruled in ((EVERY, ()), (1, ()), (EVERY, ("FLAT", "JUMPS"))):
        market.next_day(wait)
        for symbol in ruled:
            Rulings(service, "checked").accept(symbol)
        results = {outcome.portfolio: outcome.result for outcome in run_all(service)}
        days.append(
            {name: _done(market, name, results[name]) for name in market.read(portfolio_names)}
        )
    return days


def _done(market, name, result):
    if result != "decided":
        return {"result": result}
    desk = Desk(market.service, market.clock, market.prices, market.row, name, feed=False)
    orders = [f"{o.client_order_id} {o.side} {o.quantity:f} {o.symbol}" for o in desk.orders()]
    return {"result": result, "weights": desk.targets(), "orders": orders}
