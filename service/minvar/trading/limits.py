"""Checks before any order leaves. Constraints shape a portfolio; limits stop a rebalance."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from shlex import quote

from minvar.formats import decimal_text, name_some
from minvar.trading.account import ZERO, Account
from minvar.trading.mandate import Limits
from minvar.trading.orders import Order

_Shares = Mapping[str, Decimal]

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Check:
    """One limit against the figure that it bounds. `detail` says it in words."""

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
    limits: Limits,
    ours: Account,
    theirs: Account,
    equity: Decimal,
    portfolio: str = "NAME",
    other_holdings: Collection[str] = (),
) -> list[Check]:
    """Orders sized from books that the broker disagrees with would be wrong."""
    theirs = _without_other_holdings(theirs, ours, other_holdings)
    name = quote(portfolio)
    strangers = {*theirs.positions, *theirs.working} - {*ours.positions, *ours.working}
    declare = (
        f"If the portfolio is to leave {name_some(strangers)} alone, run `minvar portfolio update "
        f"{name} --other-holdings {quote(','.join(sorted({*strangers, *other_holdings})))}`. "
    )
    effect = (
        "makes all else in the account the portfolio's to keep or sell"
        if strangers
        else "takes the account as it is"
    )
    take_over = (
        f"`minvar positions import {name} --from-broker` {effect}, with all its cash unless you "
        "give --cash"
    )
    clear = "Cancel the orders that were placed outside minvar, or let them fill"

    def gap(title: str, here: _Shares, there: _Shares, way_out: str) -> Check:
        pairs = {s: (here.get(s, ZERO), there.get(s, ZERO)) for s in {*here, *there}}
        gaps = {symbol: abs(one - other) for symbol, (one, other) in pairs.items()}
        apart = {symbol for symbol, size in gaps.items() if size > limits.position_gap}
        counts = name_some(
            "{} ({} here, {} there)".format(s, *map(decimal_text, pairs[s])) for s in apart
        )
        detail = f"the broker differs on {counts}. {declare * bool(apart & strangers)}{way_out}"
        largest = max(gaps.values(), default=ZERO)
        return _check(title, largest, limits.position_gap, detail if apart else "the broker agrees")

    # More cash at the broker than here does no harm: the portfolio may use part of an account.
    missing = max(ZERO, ours.cash - theirs.cash)
    cash = f"cash is {ours.cash:,.2f} here and {theirs.cash:,.2f} at the broker"
    on_cash = _check("cash gap", missing / equity, limits.cash_gap, cash)
    positions = gap("position gap", ours.positions, theirs.positions, take_over)
    if not on_cash.passed:
        book = f"`minvar withdraw {name} {missing:.2f}` books the difference"
        # An import puts the cash right too.
        way_out = f". Unless a deposit is on its way, {book}" if positions.passed else ""
        on_cash = replace(on_cash, detail=cash + way_out)
    return [positions, gap("open order gap", ours.working, theirs.working, clear), on_cash]


def _without_other_holdings(theirs: Account, ours: Account, others: Collection[str]) -> Account:
    """The broker's books less what is none of the portfolio's business. What it holds, is."""
    foreign = set(others) - {*ours.positions, *ours.working}
    positions, working = (
        {symbol: shares for symbol, shares in part.items() if symbol not in foreign}
        for part in (theirs.positions, theirs.working)
    )
    return Account(theirs.cash, positions, working)


def _check(name: str, value: Decimal | float, limit: Decimal | float, detail: str) -> Check:
    passed = float(value) <= float(limit) * (1 + _ROUNDING)
    return Check(name, float(value), float(limit), passed, detail)
