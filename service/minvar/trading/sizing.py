"""Lots, limit prices and ids of orders, and the sizing of method revision 1, which rounds down."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from decimal import ROUND_DOWN, ROUND_UP, Decimal
from fractions import Fraction
from hashlib import sha256

from minvar.formats import to_json
from minvar.trading.account import ZERO, Account
from minvar.trading.instruments import Instrument
from minvar.trading.mandate import Sizing
from minvar.trading.orders import Order, Side
from minvar.trading.ticks import market_tick

IDLE = Decimal("0.01")
"""Cash beyond the buffer counts as idle from this fraction of equity on."""

_FRACTION = Decimal("0.000001")
_SMALL_PRICE = Decimal("0.01")
_UNKNOWN = Instrument("")
_NOISE = Decimal("1e-9")
_SENDING_ORDER = {side: rank for rank, side in enumerate(Side)}


@dataclass(frozen=True)
class Trade:
    """An order before it has an id. `price` is the close at which it was sized."""

    symbol: str
    side: Side
    quantity: Decimal
    price: Decimal
    limit_price: Decimal | None

    @property
    def value(self) -> Decimal:
        return self.quantity * self.price

    @property
    def worst_price(self) -> Decimal:
        return self.limit_price or self.price


def size_trades(
    target_weights: Mapping[str, float],
    account: Account,
    prices: Mapping[str, Decimal],
    equity: Decimal,
    sizing: Sizing,
    instruments: Mapping[str, Instrument] | None = None,
) -> list[Trade]:
    """Trades for the symbols in `target_weights`, those that free cash first.

    Shares are weight × equity ÷ price, rounded toward zero, less positions and working orders.
    Without a negative target weight, buys are cut to the cash that there will be.
    """
    known = {symbol: instrument_of(symbol, instruments or {}) for symbol in target_weights}
    trades = _toward(target_weights, account, prices, equity, sizing, known)
    if all(weight >= 0 for weight in target_weights.values()):
        committed = sum(shares * prices[name] for name, shares in account.working.items())
        cash = account.cash - committed
        if cash + _proceeds(trades) < 0:
            # After a withdrawal even small sells are needed.
            every = _toward(target_weights, account, prices, equity, _eager(sizing), known)
            trades = [t for t in trades if t.side is not Side.SELL]
            trades += [t for t in every if t.side is Side.SELL]
        trades = _within_budget(trades, cash - equity * sizing.cash_buffer, sizing, known)
    return in_sending_order(trades)


def band_notes(
    target_weights: Mapping[str, float],
    account: Account,
    prices: Mapping[str, Decimal],
    equity: Decimal,
    sizing: Sizing,
    instruments: Mapping[str, Instrument] | None = None,
) -> list[str]:
    """A note if the band or the least order value makes `size_trades` leave cash idle."""
    if not (sizing.no_trade_band or sizing.min_order_value):
        return []
    idle, anyway = (
        spare_cash(account, prices, equity, rules)
        - cost_of(size_trades(target_weights, account, prices, equity, rules, instruments))
        for rules in (sizing, _eager(sizing))
    )
    if idle - max(anyway, ZERO) < IDLE * equity:
        return []
    settings = {"no-trade band": sizing.no_trade_band, "least order value": sizing.min_order_value}
    cause = " and the ".join(name for name, value in settings.items() if value)
    return [
        f"Because of the {cause}, {idle:,.2f} ({idle / equity:.1%} of equity) stays in cash. "
        "Method revision 2 invests it: see `minvar portfolio update --upgrade`."
    ]


def spare_cash(
    account: Account, prices: Mapping[str, Decimal], equity: Decimal, sizing: Sizing
) -> Decimal:
    """Cash beyond the buffer once the working orders have filled. Negative if some is missing."""
    committed = sum(shares * prices[name] for name, shares in account.working.items())
    # What equity lacks of the account's value is owed on shorts that are kept apart.
    owed = max(ZERO, account.value(prices) - equity)
    return account.cash - committed - owed - equity * sizing.cash_buffer


def cost_of(trades: Iterable[Trade]) -> Decimal:
    """The cash that they take at their worst prices, less what they bring in."""
    return sum((t.side.sign * t.quantity * t.worst_price for t in trades), ZERO)


def in_sending_order(trades: Iterable[Trade]) -> list[Trade]:
    """Those that free cash first."""
    return sorted(trades, key=lambda trade: (_SENDING_ORDER[trade.side], trade.symbol))


def name_orders(trades: Sequence[Trade], portfolio: str, day: date, attempt: int) -> list[Order]:
    """Give each trade its id, and tie the second order in a symbol to the first."""
    orders = []
    first_in: dict[str, str] = {}
    for trade in trades:
        identity = stable_id(day, portfolio, attempt, trade.symbol, trade.side)
        orders.append(Order(identity, **vars(trade), follows=first_in.get(trade.symbol)))
        first_in[trade.symbol] = identity
    return orders


def stable_id(day: date, *parts: str | int) -> str:
    """28 letters, digits and hyphens, whatever text the parts hold."""
    return f"mv-{day:%Y%m%d}-{sha256(to_json(parts).encode()).hexdigest()[:16]}"


def instrument_of(symbol: str, instruments: Mapping[str, Instrument]) -> Instrument:
    """Its facts, or none."""
    return instruments.get(symbol) or Instrument(symbol)


def takes_fractions(sizing: Sizing, instrument: Instrument) -> bool:
    """Only if the portfolio does. A lot of whole shares says no, unless the instrument says yes."""
    if not sizing.fractional or instrument.symbol in sizing.lots:
        return False
    if instrument.fractional is None:
        return instrument.lot is None or instrument.lot < 1
    return instrument.fractional


def lot_of(sizing: Sizing, instrument: Instrument, *, long: bool) -> Decimal:
    """The step in which a position changes. Nobody lends a fraction of a share."""
    lot = instrument.lot
    if long and takes_fractions(sizing, instrument):
        return lot if lot and lot < 1 else _FRACTION
    return Decimal(sizing.lots.get(instrument.symbol) or (lot if lot and lot >= 1 else sizing.lot))


def round_shares(shares: Decimal, sizing: Sizing, instrument: Instrument = _UNKNOWN) -> Decimal:
    """Toward zero, to a tradable amount."""
    step = lot_of(sizing, instrument, long=shares > 0)
    return (shares / step).to_integral_value(ROUND_DOWN) * step


def limit_price(
    side: Side, price: Decimal, sizing: Sizing, instrument: Instrument = _UNKNOWN
) -> Decimal | None:
    """The close moved by the price band, on a tick that is no worse for us.

    Without a tick of its own or of its market: a cent, 0.0001 below 1, and four digits for a close
    below a cent.
    """
    if sizing.price_band is None:
        return None
    limit = price * (1 + side.sign * sizing.price_band)
    places = 3 - limit.adjusted() if price < _SMALL_PRICE else 2 if limit >= 1 else 4
    stated = sizing.ticks.get(instrument.symbol) or instrument.tick
    tick = stated or market_tick(limit, instrument) or Decimal(1).scaleb(-places)
    ticks = (limit / tick).to_integral_value(ROUND_DOWN if side.sign > 0 else ROUND_UP)
    return max(1, int(ticks)) * tick


def room_to_trade(direction: int, held: Decimal, working: Decimal) -> tuple[Decimal, bool]:
    """How many shares a buy (1) or a sell (-1) may close, and whether it may open any."""
    # Only shares that are really there, and not already on order, can be closed.
    closable = max(ZERO, -direction * held - max(ZERO, direction * working))
    # Otherwise, whether the order would cross zero depends on how the working one ends.
    return closable, not working or min(direction * held, direction * working) >= 0


def legs_to(
    target_shares: Decimal, held: Decimal, working: Decimal, sizing: Sizing, instrument: Instrument
) -> list[tuple[Side, Decimal]]:
    """An order that closes, one that opens, or both when the position crosses zero."""
    change = target_shares - held - working
    buying = change > 0
    direction = 1 if buying else -1
    closable, may_open = room_to_trade(direction, held, working)
    closing = min(abs(change), closable)
    opening = abs(change) - closing if may_open else ZERO
    if closing < closable:
        closing = abs(round_shares(-direction * closing, sizing, instrument))
    if opening:
        opening = abs(round_shares(direction * opening, sizing, instrument))
    legs = [
        (Side.BUY_TO_COVER if buying else Side.SELL, closing),
        (Side.BUY if buying else Side.SELL_SHORT, opening),
    ]
    return [(side, quantity) for side, quantity in legs if quantity]


def with_first_ticks(prices: Mapping[str, Decimal]) -> list[Instrument]:
    """The tick that the first release gave to closes below a cent, for a replay of its orders."""
    small = (symbol for symbol, price in prices.items() if price < _SMALL_PRICE)
    return [Instrument(symbol, tick=Decimal("0.0001")) for symbol in small]


def price_after_split(price: Decimal, ratio: Fraction) -> Decimal:
    """To six decimals, or more where a small price needs them."""
    after = price * ratio.denominator / ratio.numerator
    return round(after, max(6, 4 - after.adjusted()))


def _eager(sizing: Sizing) -> Sizing:
    return sizing.model_copy(update={"no_trade_band": ZERO, "min_order_value": ZERO})


def _toward(
    target_weights: Mapping[str, float],
    account: Account,
    prices: Mapping[str, Decimal],
    equity: Decimal,
    sizing: Sizing,
    known: Mapping[str, Instrument],
) -> list[Trade]:
    """The trades that reach the target weights, whatever the cash, less those too small."""
    invested = equity * (1 - sizing.cash_buffer)
    least = max(sizing.no_trade_band * equity, sizing.min_order_value)
    trades = []
    for symbol, weight in target_weights.items():
        price, instrument = prices[symbol], known[symbol]
        exact = Decimal(repr(weight)) * invested / price
        # A weight of 0.29999999999999993 must not lose a share to rounding.
        target_shares = round_shares(exact + _NOISE.copy_sign(exact), sizing, instrument)
        held, working = account.positions.get(symbol, ZERO), account.working.get(symbol, ZERO)
        distance = abs(target_shares - held - working) * price
        if not exact or distance >= least:
            trades += [
                Trade(symbol, side, quantity, price, limit_price(side, price, sizing, instrument))
                for side, quantity in legs_to(target_shares, held, working, sizing, instrument)
                if quantity * price >= sizing.min_order_value or quantity == abs(held)
            ]
    return trades


def _proceeds(trades: list[Trade]) -> Decimal:
    """What all but the buys bring in."""
    return -cost_of(trade for trade in trades if trade.side is not Side.BUY)


def _within_budget(
    trades: list[Trade], cash: Decimal, sizing: Sizing, known: Mapping[str, Instrument]
) -> list[Trade]:
    """Sells that were too small to send leave less cash than the buys count on."""
    buys = [trade for trade in trades if trade.side is Side.BUY]
    others = [trade for trade in trades if trade.side is not Side.BUY]
    budget = cash + _proceeds(trades)
    cost = sum(trade.quantity * trade.worst_price for trade in buys)
    if not buys or cost <= budget:
        return trades
    share = max(ZERO, budget) / cost
    cut = [
        replace(t, quantity=round_shares(t.quantity * share, sizing, known[t.symbol])) for t in buys
    ]
    return others + [t for t in cut if t.quantity and t.value >= sizing.min_order_value]
