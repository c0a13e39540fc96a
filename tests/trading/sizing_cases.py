"""Random accounts to size, what their orders must keep to, and the best orders by brute force."""

from dataclasses import dataclass, field, replace
from decimal import Decimal as D
from itertools import product

import numpy as np

from minvar.errors import InfeasibleError
from minvar.estimation.constraints import constrain, list_rules, region_of
from minvar.estimation.spec import Constraints
from minvar.trading.account import Account
from minvar.trading.instruments import Instrument
from minvar.trading.mandate import Sizing
from minvar.trading.sizing import instrument_of, lot_of
from minvar.trading.whole_shares import fit_trades


@dataclass(frozen=True)
class Case:
    targets: dict
    account: Account
    prices: dict
    sizing: Sizing
    symbols: list
    covariance: np.ndarray
    constraints: Constraints
    instruments: dict = field(default_factory=dict)

    @property
    def equity(self):
        return self.account.value(self.prices)

    @property
    def invested(self):
        return self.equity * (1 - self.sizing.cash_buffer)

    @property
    def region(self):
        held = self.weights(self.account.positions)
        return region_of(list_rules(self.constraints, self.symbols, held, held), len(self.symbols))

    @property
    def arguments(self):
        return self.targets, self.account, self.prices, self.equity, self.sizing, self.instruments

    def fit(self):
        return fit_trades(*self.arguments, self.symbols, self.covariance, self.region)

    def weights(self, shares):
        values = (shares.get(s, 0) * self.prices[s] for s in self.symbols)
        return np.array([float(value / self.invested) for value in values])

    def filled(self, trades):
        """Once these and the working orders have filled at the close."""
        cash, shares = self.account.cash, dict(self.account.positions)
        ordered = [(trade.symbol, trade.side.sign * trade.quantity) for trade in trades]
        for symbol, change in [*self.account.working.items(), *ordered]:
            shares[symbol] = shares.get(symbol, 0) + change
            cash -= change * self.prices[symbol]
        return replace(self, account=Account(cash, {s: n for s, n in shares.items() if n}))

    def lot(self, symbol):
        instrument = instrument_of(symbol, self.instruments)
        return lot_of(self.sizing, instrument, long=self.targets[symbol] >= 0)

    def within_limits(self, weights):
        """For each row of weights: the bounds, the groups and the gross cap."""
        region, slack = self.region, 1e-9
        traded = [symbol in self.targets for symbol in self.symbols]
        inside = (weights >= region.lower - slack) & (weights <= region.upper + slack)
        kept = inside[..., traded].all(axis=-1)
        for group in region.groups:
            total = weights @ group.members
            kept &= (total >= group.low - slack) & (total <= group.high + slack)
        if region.gross:
            kept &= np.abs(weights).sum(axis=-1) <= region.gross.radius + slack
        return kept

    def tracking_variance(self, weights):
        errors = weights - [self.targets[symbol] for symbol in self.symbols]
        return ((errors @ self.covariance) * errors).sum(axis=-1)

    def sound_portfolios(self, reach):
        """All within `reach` lots of the target that keep the limits, and leave no cash to use."""
        steps = self.weights({symbol: self.lot(symbol) for symbol in self.symbols})
        choices = []
        for symbol, step in zip(self.symbols, steps, strict=True):
            target = self.targets[symbol]
            lots = round(target / step) + np.arange(-reach, reach + 1)
            choices.append(step * lots[(lots * target > 0) | (lots == 0)])
        weights = np.array(list(product(*choices)))
        weights = weights[self.within_limits(weights) & (weights.sum(axis=1) <= 1 + 1e-12)]
        left = 1 - weights.sum(axis=1)
        idle = np.zeros(len(weights), bool)
        for i, symbol in enumerate(self.symbols):
            more = weights + steps[i] * np.eye(len(steps))[i]
            wanted = (more[:, i] < 1e-12) | (self.targets[symbol] > 0)
            idle |= wanted & self.within_limits(more) & (left >= max(0.01, steps[i]))
        return weights[~idle]


def first_purchase(seed, sizes=(2, 6), limited=True, cash_each=(400, 1_000, 5_000, 200_000)):
    """Cash, and targets that keep to random constraints."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(*sizes))
    symbols = [f"S{number:03}" for number in range(size)]
    days = int(rng.choice([3, 40, 250]))
    returns = rng.normal(0, 0.01, (days, 1)) * rng.uniform(0.3, 1.5, size)
    returns += rng.normal(0, rng.uniform(0.005, 0.025, size), (days, size))
    covariance = np.cov(returns.T)
    prices = {s: D(f"{rng.lognormal(4.8, 0.9):.2f}") for s in symbols}
    account = Account(D(int(rng.choice(cash_each) * size)))
    while True:
        model = rng.normal(1, rng.choice([0.3, 1.5]), size) / size
        model += (1 - model.sum()) / size
        constraints = _constraints(rng, symbols) if limited else Constraints()
        try:
            target = constrain(model, lambda: covariance, constraints, symbols, None, None).weights
        except InfeasibleError:
            continue
        targets = dict(zip(symbols, target.tolist(), strict=True))
        return Case(targets, account, prices, Sizing(), symbols, covariance, constraints)


def rebalance(seed, sizes=(2, 14), **more):
    """Holdings, odd lots, working orders and sizing options too."""
    case, rng = first_purchase(seed, sizes, **more), np.random.default_rng([seed, 1])
    worth, drift = float(case.equity), rng.choice([0.02, 0.2, 1.5])
    positions = {}
    for symbol, target in case.targets.items():
        weight = target + rng.normal(0, drift / len(case.symbols))
        weight = max(weight, 0) if case.constraints.long_only else weight
        positions[symbol] = D(round(weight * worth / float(case.prices[symbol])))
    prices, targets = dict(case.prices), dict(case.targets)
    if rng.random() < 0.2:
        positions["OUT"], prices["OUT"], targets["OUT"] = D("3.5"), D(40), 0.0
    working = {s: D(int(rng.choice([1, 2]))) for s in case.symbols if rng.random() < 0.03}
    working |= {s: -(n // 2) for s, n in positions.items() if abs(n) > 1 and rng.random() < 0.03}
    held = Account(D(0), {s: n for s, n in positions.items() if n}, working)
    cash = case.equity - held.value(prices)
    if rng.random() < 0.5 and held.value(prices) > case.equity / 2:
        cash = round(held.value(prices) * D(rng.choice([-0.1, -0.002, 0, 0.005, 0.03, 0.2])), 2)
    options = {
        "lot": 10,
        "fractional": True,
        "min_order_value": int(rng.choice([50, 500])),
        "no_trade_band": str(rng.choice([0.005, 0.05])),
        "cash_buffer": "0.02",
        "price_band": "0.01",
    }
    sizing = Sizing(**{name: value for name, value in options.items() if rng.random() < 0.25})
    instruments = {s: Instrument(s, lot=D(5)) for s in case.symbols if rng.random() < 0.15}
    changes = {"targets": targets, "prices": prices, "sizing": sizing, "instruments": instruments}
    return replace(case, account=replace(held, cash=cash), **changes)


def _constraints(rng, symbols):
    size, low = len(symbols), round(rng.uniform(0.1, 0.5), 2)
    options = {
        "long_only": True,
        "max_weight": round(rng.uniform(1.1, 2) / size, 3),
        "max_gross": float(rng.choice([1.1, 1.6])),
        "bounds": {symbols[-1]: (round(rng.uniform(0.3, 1) / size, 3), None)},
        "group_limits": {"a": (low, low + float(rng.choice([0.02, 0.2]))), "b": (None, 0.4)},
    }
    chosen = {name: value for name, value in options.items() if rng.random() < 0.35}
    return Constraints(**chosen, sectors={s: "abc"[i % 3] for i, s in enumerate(symbols)})
