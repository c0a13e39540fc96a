import random
from datetime import date
from decimal import Decimal

import pytest

from minvar.trading.instruments import Instrument
from minvar.trading.mandate import Sizing
from minvar.trading.orders import OrderStatus, Side
from minvar.trading.release import (
    UNBOUNDED,
    choose_release,
    choose_reversals,
    spare_gross,
    spendable_cash,
)
from minvar.trading.tracking import TrackedOrder

PRICE, EQUITY = Decimal(100), Decimal(100_000)


class Rebalance:
    """From shares held to shares wanted, of stocks at 100 in an account of 100,000."""

    def __init__(self, held, wanted, most_gross=None):
        self.held, self.orders = dict(held), []
        self.cash_before = self.cash
        self.room = UNBOUNDED if most_gross is None else most_gross * PRICE - self.gross * PRICE
        for symbol in sorted({*held, *wanted}):
            now, then, first = held.get(symbol, 0), wanted.get(symbol, 0), None
            sides = (Side.BUY_TO_COVER, Side.BUY) if then > now else (Side.SELL, Side.SELL_SHORT)
            closing = min(abs(then - now), abs(now)) if now * (then - now) < 0 else 0
            for side, quantity in zip(sides, (closing, abs(then - now) - closing), strict=True):
                if quantity:
                    first = self.add(symbol, side, quantity, follows=first).client_order_id

    @property
    def cash(self):
        return EQUITY - sum(self.held.values()) * PRICE

    @property
    def gross(self):
        return sum(map(abs, self.held.values()))

    def add(self, symbol, side, quantity, follows=None, replaces=None):
        number, terms = len(self.orders), (symbol, side, Decimal(quantity), PRICE, None)
        progress = OrderStatus.PLANNED, Decimal(0), "", None
        self.orders.append(
            TrackedOrder(number, str(number), 1, 1, date.min, *terms, follows, replaces, *progress)
        )
        return self.orders[-1]

    def having(self, status):
        return [order for order in self.orders if order.status == status]

    def means(self):
        cash = spendable_cash(self.orders, self.cash_before, self.cash)
        return {"cash": cash, "gross_room": spare_gross(self.orders, self.room)}

    def release(self):
        while True:
            chosen = choose_release(self.orders, Sizing(), plain, sells_first=False, **self.means())
            ended = [*chosen.unaffordable, *chosen.over_gross, *((o, 0) for o in chosen.stranded)]
            for order, quantity in ended:
                order.status = OrderStatus.CANCELLED
                if quantity:
                    self.add(
                        order.symbol, order.side, quantity, order.follows, order.client_order_id
                    )
            if not ended:
                return chosen.ready

    def end(self, order, part):
        order.filled = Decimal(int(order.quantity * Decimal(part)))
        order.status = OrderStatus.EXPIRED if order.remaining else OrderStatus.FILLED
        self.held[order.symbol] = self.held.get(order.symbol, 0) + order.side.sign * order.filled

    def trade(self, part_filled, *, at_once=False, choose=lambda working: working[0]):
        """Orders end one by one. Yields after each, and then trades back what must be."""
        while True:
            for order in self.having("planned") if at_once else self.release():
                order.status = OrderStatus.WORKING
            if not (working := self.having("working")):
                break
            order = choose(working)
            self.end(order, part_filled(order))
            yield
        assert not self.having("planned")
        back = choose_reversals(
            self.orders, self.orders, Sizing(), plain, equity=EQUITY, **self.means()
        )
        for order, quantity in back:
            self.held[order.symbol] -= order.side.sign * quantity

    def outcome(self, *failing, **options):
        list(self.trade(lambda order: order.symbol not in failing, **options))
        return {symbol: shares for symbol, shares in self.held.items() if shares}


def plain(order):
    return Instrument(order.symbol)


FIRST = {}, {"A": 800, "B": 700, "C": -500}
ROTATION = {"A": 1300, "B": -300}, {"A": 1000, "C": 300, "D": -300}, 1600


@pytest.mark.parametrize(
    ("rebalance", "failing", "left"),
    [
        (FIRST, "", FIRST[1]),
        (FIRST, "C", {"A": 800, "B": 200}),
        (FIRST, "B", {"A": 800}),
        (FIRST, "AB", {}),
        (ROTATION, "", ROTATION[1]),
        (ROTATION, "A", {"A": 1300, "D": -300}),
        (ROTATION, "B", {"A": 1000, "B": -300, "C": 300}),
        (ROTATION, "AB", ROTATION[0]),
        ((ROTATION[0], {"A": 1000}), "A", ROTATION[0]),
    ],
)
def test_the_rest_is_planned_again_around_what_is_refused(rebalance, failing, left):
    assert Rebalance(*rebalance).outcome(*failing) == left


@pytest.mark.parametrize(
    ("rebalance", "failing", "left"),
    [(FIRST, "C", {"A": 300, "B": 700}), (ROTATION, "AB", ROTATION[0])],
)
def test_orders_that_all_went_at_once_are_traded_back(rebalance, failing, left):
    assert Rebalance(*rebalance).outcome(*failing, at_once=True) == left


def test_an_overdraft_that_rounding_planned_cuts_no_buy():
    wanted = {"A": 1100, "B": 202, "C": -200, "D": -100}
    assert Rebalance({}, wanted).outcome() == wanted


def account(chance):
    shorts = [-chance.randrange(200) for _ in range(2)]
    cuts = sorted(chance.randrange(1000 - sum(shorts)) for _ in range(2))
    longs = [cuts[0], cuts[1] - cuts[0], 1000 - sum(shorts) - cuts[1]]
    return dict(zip(chance.sample("ABCDEF", 5), longs + shorts, strict=True))


def test_whatever_fails_gross_exposure_keeps_its_bound_and_no_position_its_way():
    for seed in range(300):
        chance = random.Random(seed)
        held, wanted = account(chance), account(chance)
        bound = max(sum(map(abs, shares.values())) for shares in (held, wanted))
        rebalance, parts = Rebalance(held, wanted, bound), [0, 0.5, 1, 1] if seed % 4 else [1]
        for _ in rebalance.trade(lambda _, c=chance, p=parts: c.choice(p), choose=chance.choice):
            assert rebalance.gross <= bound
        for symbol, shares in rebalance.held.items():
            low, high = sorted([held.get(symbol, 0), wanted.get(symbol, 0)])
            assert low <= shares <= high
            assert seed % 4 or shares == wanted.get(symbol, 0)
        # Only a cover that went ahead of its short sale can leave cash to be found.
        covered = sum(o.filled for o in rebalance.orders if o.side is Side.BUY_TO_COVER)
        assert rebalance.cash >= -PRICE * (covered + 1)
