"""Checks before any order leaves. Constraints shape a portfolio; limits stop a rebalance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal

from minvar.formats import name_some
from minvar.trading.account import ZERO, Account
from minvar.trading.mandate import Limits
from minvar.trading.orders import Order

_Shares = Mapping[str, Decimal]

_ROUNDING = 1e-9
_CLEAR_ORDERS = "Cancel the orders that were placed outside minvar, or let them fill"
_TAKE_OVER = "Import the missing fills, or run `minvar positions import --from-broker`"


@dataclass(frozen=True)
class Check:
    # One limit against the figure that it bounds. `detail` says it in words.
    name: str
    value: float
    limit: float
    passed: bool
    detail: str


@dataclass(frozen=True)
class Exposure:
    """What a rebalance would do, in the terms that limits are set in."""

    turnover: float
    gross: float
    orders: Sequence[Order] = ()
    price_ages: Mapping[str, int] | None = None
    """In trading days before the last close."""


def exposure_of(
    orders: Sequence[Order], account: Account, prices: Mapping[str, Decimal], equity: Decimal
) -> tuple[float, float]:
    """Value traded, and gross value held once all has filled, as fractions of equity."""
    after = dict(account.positions)
    changes = [(order.symbol, order.side.sign * order.quantity) for order in orders]
    for symbol, shares in [*account.working.items(), *changes]:
        after[symbol] = after.get(symbol, ZERO) + shares
    traded = sum(order.quantity * order.price for order in orders)
    gross = sum(abs(shares) * prices[symbol] for symbol, shares in after.items())
    return float(traded / equity), float(gross / equity)


def check_limits(limits: Limits, exposure: Exposure) -> list[Check]:
    """A check for each limit that is set and has something to measure, passed or not."""
    checks = []
    if limits.order_value is not None and exposure.orders:
        order = max(exposure.orders, key=lambda order: order.quantity * order.price)
        value = order.quantity * order.price
        what = f"the largest order, {order.side} {order.symbol}, is worth {value:,.2f}"
        checks.append(_check("order value", value, limits.order_value, what))
    if limits.turnover is not None:
        what = f"{exposure.turnover:.4g} times equity would be traded"
        checks.append(_check("turnover", exposure.turnover, limits.turnover, what))
    if limits.gross is not None:
        what = f"{exposure.gross:.4g} times equity would be held"
        checks.append(_check("gross exposure", exposure.gross, limits.gross, what))
    if limits.price_age is not None and exposure.price_ages:
        symbol, age = max(exposure.price_ages.items(), key=lambda item: item[1])
        what = f"the oldest price, of {symbol}, is {age} trading days old"
        checks.append(_check("price age", age, limits.price_age, what))
    return checks


def check_against_broker(
    limits: Limits, ours: Account, theirs: Account, equity: Decimal
) -> list[Check]:
    """Orders sized from books that the broker disagrees with would be wrong."""
    # More cash at the broker than here does no harm: the portfolio may use part of an account.
    missing = max(ZERO, ours.cash - theirs.cash) / equity
    cash = f"cash is {ours.cash:,.2f} here and {theirs.cash:,.2f} at the broker"
    return [
        _check_gap("position gap", ours.positions, theirs.positions, limits, _TAKE_OVER),
        _check_gap("open order gap", ours.working, theirs.working, limits, _CLEAR_ORDERS),
        _check("cash gap", missing, limits.cash_gap, cash),
    ]


def _check_gap(name: str, ours: _Shares, theirs: _Shares, limits: Limits, way_out: str) -> Check:
    pairs = {s: (ours.get(s, ZERO), theirs.get(s, ZERO)) for s in {*ours, *theirs}}
    gaps = {symbol: abs(here - there) for symbol, (here, there) in pairs.items()}
    apart = [
        f"{symbol} ({here} here, {there} there)"
        for symbol, (here, there) in pairs.items()
        if gaps[symbol] > limits.position_gap
    ]
    detail = (
        f"the broker differs on {name_some(apart)}. {way_out}" if apart else "the broker agrees"
    )
    return _check(name, max(gaps.values(), default=ZERO), limits.position_gap, detail)


def _check(name: str, value: Decimal | float, limit: Decimal | float, detail: str) -> Check:
    passed = float(value) <= float(limit) * (1 + _ROUNDING)
    return Check(name, float(value), float(limit), passed, detail)
