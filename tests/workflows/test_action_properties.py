"""Random runs of every kind of corporate action, at prices that reflect them."""

import shutil
from collections import defaultdict
from decimal import Decimal as D
from fractions import Fraction
from itertools import count
from math import ceil
from random import Random

import pandas as pd
import pytest

from minvar.workflows.portfolios import pause_portfolio
from minvar.workflows.replay import replay
from tests.desk import make_prices
from tests.workflows.scenes import TradedDesk, announce

START, DAYS, EVENTS = 30, 18, 8
KINDS = ("split", "dividend", "rename", "merger", "spin-off", "delisting")
RATIOS = [Fraction(2), Fraction(3, 2), Fraction(1, 3), Fraction(7)]


class World:
    """All stocks earn the same each day, so an account's equity is known without its books."""

    def __init__(self, seed):
        self.random, self.names = Random(seed), (f"N{number}" for number in count())
        self.index = make_prices(START + DAYS + 1).AAA / 100
        self.worth = {"AAA": 90.0, "BBB": 110.0, "CCC": 70.0, "DDD": 130.0, "EEE": 50.0}
        self.held = {symbol: self.random.choice([301, 157, -83]) for symbol in self.worth}
        self.news, rows = defaultdict(list), []
        eventful = self.random.choices(range(START + 1, START + DAYS), k=EVENTS)
        for row, (day, level) in enumerate(self.index.items()):
            # A stock has one event a day at most, but several stocks can share a day.
            free = sorted(self.worth)
            for _ in range(eventful.count(row)):
                if len(free) > 1:
                    self.random.shuffle(free)
                    self.news[row].append(self._event(free.pop(), free.pop(), day, level))
            rows.append({symbol: round(x * level, 6) for symbol, x in self.worth.items()})
        self.prices = pd.DataFrame(rows, self.index.index)

    def _event(self, symbol, other, day, level):
        worth, new, ratio = self.worth, next(self.names), self.random.choice(RATIOS)
        cash = D(f"{worth[symbol] * level * 0.02:.6f}")
        match self.random.choice(KINDS if len(worth) > 3 else KINDS[:3]):
            case "split":
                worth[symbol] /= ratio
                terms = f"{ratio.numerator}:{ratio.denominator}"
                return lambda desk: announce(desk, day, terms, symbol=symbol)
            case "dividend":
                worth[symbol] *= 0.98
                return lambda desk: announce(desk, day, "", cash, symbol)
            case "rename":
                worth[new] = worth.pop(symbol)
                return lambda desk: desk.rule.rename(symbol, new, day)
            case "merger":
                shares = Fraction(1, ceil(1.2 * worth[other] / worth[symbol]))
                rest = D(f"{(worth.pop(symbol) - shares * worth[other]) * level:.6f}")
                return lambda desk: desk.rule.merger(symbol, other, day, shares, rest)
            case "spin-off":
                worth[new], worth[symbol] = 0.3 * worth[symbol] / ratio, 0.7 * worth[symbol]
                return lambda desk: desk.rule.spin_off(symbol, new, day, ratio)
        payout = D(f"{worth.pop(symbol) * level:.6f}")
        return lambda desk: desk.rule.delist(symbol, day, payout)

    def desk(self, service, clock):
        """Its proposals are never approved, so only actions change the account."""
        desk = TradedDesk(service, clock, self.prices, START)
        desk.create({"strategy.name": "target", "approval": "manual", "broker": "file"})
        desk.hold(**self.held)
        desk.run()
        return desk


def sums(ledger):
    total = defaultdict(lambda: (0, 0))
    for entry in ledger:
        shares, cash = total[key := (entry.kind, entry.day, entry.symbol)]
        total[key] = shares + entry.shares, cash + entry.cash
    return {key: amounts for key, amounts in total.items() if any(amounts)}


@pytest.mark.parametrize("seed", range(4))
def test_equity_never_jumps_and_the_order_of_arrival_does_not_matter(
    open_service, sqlite_url, clock, seed
):
    world, second = World(seed), shutil.copy(sqlite_url, "late.db")
    prompt = world.desk(open_service(sqlite_url), clock)
    pause_portfolio(prompt.service, prompt.name)
    before = prompt.holdings()
    for row in range(START + 1, START + DAYS + 1):
        prompt.next_day()
        for tell in world.news[row]:
            tell(prompt)
        prompt.run()
        after, move = prompt.holdings(), world.index.iloc[row] / world.index.iloc[row - 1] - 1
        earned = float(before.equity - before.cash) * move
        assert float(after.equity - before.equity) == pytest.approx(earned, abs=0.05)
        before = after

    late, arrivals = world.desk(open_service(second), clock), []
    for row, news in world.news.items():
        # Each comes twice. The first may be an announcement, on the eve.
        arrivals += [(row + world.random.randint(-1, 12), tell) for tell in news * 2]
    world.random.shuffle(arrivals)
    for row in range(START + 1, START + DAYS + 1):
        late.next_day()
        for due, tell in arrivals:
            if min(max(due, START + 1), START + DAYS) == row:
                tell(late)
        late.run()
    assert sums(late.ledger()) == sums(prompt.ledger())
    assert replay(late.service).ok
