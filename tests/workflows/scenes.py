"""Settings and steps that the tests of orders share."""

from decimal import Decimal

import numpy as np

from minvar.workflows.rulings import Rulings
from minvar.workflows.statements import Statement, import_positions
from tests.desk import Desk

HALVES = {"strategy.name": "target", "symbols": ["AAA", "BBB"]}
FILED = HALVES | {"broker": "file"}


def in_days(desk, days):
    return desk.prices.index[desk.row + days]


def announce(desk, day, split="2", dividend="", symbol="AAA"):
    desk.feed(f"date,symbol,split,dividend\n{day},{symbol},{split},{dividend}\n")


def start_with_one_sell_and_two_held_buys(desk, settings=None):
    desk.create(FILED | {"constraints.long_only": True} | (settings or {}), cash=0)
    import_positions(desk.service, "core", Statement("broker", {"CCC": Decimal(1000)}))


class TradedDesk(Desk):
    """The vendor gives traded closes."""

    def feed(self, table, **options):
        return super().feed(table, **({} if isinstance(table, str) else {"prices": "traded"}))

    @property
    def rule(self):
        return Rulings(self.service)

    def stop(self, symbol, successor=None):
        """From tomorrow on the symbol has no prices, or has them under another ticker."""
        later = self.prices.index > self.day
        if successor:
            self.prices[successor] = self.prices[symbol].where(later)
        self.prices.loc[later, symbol] = np.nan
        return in_days(self, 1)

    def spin(self, parent, child, part=0.2, shares=0.25):
        later = self.prices.index > self.day
        self.prices[child] = (self.prices[parent] * part / shares).where(later).round(2)
        self.prices.loc[later, parent] = (self.prices[parent] * (1 - part)).round(2)
        return in_days(self, 1)

    def hold(self, **shares):
        held = {symbol: Decimal(count) for symbol, count in shares.items()}
        import_positions(self.service, self.name, Statement("broker", held))
