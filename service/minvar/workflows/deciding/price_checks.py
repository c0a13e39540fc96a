"""Whether a day's closes and an account's share counts fit together well enough to size orders.

Each check returns the reason to wait, with the way out, or None.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import date, timedelta
from math import log, prod

import numpy as np

from minvar.formats import name_some
from minvar.marketdata.cells import Quality
from minvar.marketdata.panel import Quote
from minvar.trading.actions import CorporateAction
from minvar.workflows.deciding.proposal import Inputs
from minvar.workflows.deciding.valuation import latest_prices

_DAY = timedelta(days=1)
_LOOK_BACK = timedelta(days=370)
# Above what unrecorded dividends add up to in a year, and clear of a 6-for-5 split.
_SUSPECT_FACTOR = 1.19


def missing_close(inputs: Inputs) -> str | None:
    """A feed of returns has no closes at all. One that lacks only some is incomplete."""
    universe, day, quotes = inputs.mandate.symbols, inputs.day, inputs.quotes
    behind = [symbol for symbol in universe if symbol in quotes and quotes[symbol].day < day]
    # That a halt is short shows only later, so a bridged day counts as it did that evening.
    halted = inputs.panel.bridged(behind, inputs.sessions[-1:])
    if not halted and (
        not behind or not quotes.keys() >= set(universe) or len(behind) == len(universe)
    ):
        return None
    return (
        f"there is no close for {name_some(behind)} on {day}. Ingest it, or set it with "
        f"`minvar data replace {behind[0]} {day} --price P`. After a halt, the next day with all "
        "prices will do."
    )


def outdated_price(inputs: Inputs, held: Sequence[str], counted_on: date) -> str | None:
    """Find a holding that is counted in new shares, or may be, while its price is of old ones."""
    panel, day = inputs.panel, inputs.day
    prices = latest_prices(held, inputs.quotes, inputs.given_prices, day)
    priced_on = {symbol: prices[symbol][0] for symbol in held if symbol in prices}
    for action in panel.actions(min(priced_on.values(), default=day), counted_on, priced_on):
        behind_on_returns = action.day <= day and action.symbol in inputs.mandate.symbols
        if action.ratio != 1 and action.day > priced_on[action.symbol] and not behind_on_returns:
            return (
                f"{action.symbol} split on {action.day}, which its position shows and its price of "
                f"{priced_on[action.symbol]} does not. Ingest prices up to {action.day}."
            )
    return None


def suspect_outsider(inputs: Inputs, held: Sequence[str], since: date) -> str | None:
    """A holding outside the universe needs no returns, but a jump in it may be a split."""
    outside = sorted(set(held) - set(inputs.mandate.symbols))
    sessions = inputs.calendar.sessions(since + _DAY, inputs.day)
    jumps = inputs.panel.cells(outside, sessions, "quality") == Quality.JUMP.value
    for symbol, days in zip(outside, jumps.T, strict=True):
        if days.any():
            return " ".join(inputs.panel.problems([symbol], sessions[days]))
    return None


def unexplained_jump(inputs: Inputs, held: Sequence[str], since: date) -> str | None:
    """Find a holding whose close has moved far from what its returns and actions imply.

    That is how a split shows when only adjusted prices are fed, or one is recorded that never
    happened: the returns are right, but the share count is not.
    """
    panel, day, quotes = inputs.panel, inputs.day, inputs.quotes
    then = panel.quotes([s for s in held if s in quotes and quotes[s].day == day], since)
    starts = defaultdict(list)
    for symbol, quote in then.items():
        starts[quote.day].append(symbol)
    for start, symbols in starts.items():
        growth = np.prod(
            1 + panel.returns(symbols, inputs.calendar.sessions(start + _DAY, day)), axis=0
        )
        actions = defaultdict(list)
        for action in panel.actions(start, day, symbols):
            actions[action.symbol].append(action)
        for symbol, grown in zip(symbols, growth.tolist(), strict=True):
            old, new = then[symbol], quotes[symbol]
            factor = grown * float(old.price / new.price)
            if _is_unexplained(inputs, factor, actions[symbol], old):
                odd = _oddest_day(_daily_gaps(inputs, symbol, start), actions[symbol])
                return (
                    f"the close of {symbol} went from {old.price} on {start} to {new.price} on "
                    f"{day}, which its returns and recorded splits do not explain. Record or "
                    f"correct the split with `minvar data action {symbol} DATE --split NEW:OLD`. "
                    f"If the share count is right, say so with `minvar data action {symbol} {odd}`."
                )
    return None


def last_traded_day(inputs: Inputs, held: Sequence[str], day: date) -> date:
    """The last day up to `day` with traded closes. Adjusted ones would hide a split after it."""
    sessions = inputs.calendar.sessions(day - _LOOK_BACK, day)
    traded = sessions[inputs.panel.cells(held, sessions, "traded").any(axis=1)]
    found: date = traded[-1].item() if len(traded) else day
    return found


def _is_unexplained(
    inputs: Inputs, factor: float, actions: Sequence[CorporateAction], old: Quote
) -> bool:
    """`factor` is how many shares one share must have become, for the returns to be right."""
    if not _is_suspect(factor) and not old.traded:
        return False
    rest = factor / prod(float(action.ratio) for action in actions)
    if not _is_suspect(rest):
        return False
    for action in actions:
        if action.is_nothing:
            rest /= _daily_gaps(inputs, action.symbol, old.day).get(action.day, 1)
        else:
            close = inputs.panel.quotes([action.symbol], action.day)[action.symbol].price
            rest /= 1 + float(action.dividend / close)
    return _is_suspect(rest)


def _daily_gaps(inputs: Inputs, symbol: str, start: date) -> dict[date, float]:
    """The same factor for each day that has a close, from the close before it."""
    sessions = inputs.calendar.sessions(start, inputs.day)
    closes = inputs.panel.closes([symbol], sessions)[:, 0]
    growth = np.nancumprod(1 + inputs.panel.returns([symbol], sessions)[:, 0])
    priced = ~np.isnan(closes)
    shares = (growth / closes)[priced]
    return dict(
        zip(sessions[priced][1:].tolist(), (shares[1:] / shares[:-1]).tolist(), strict=True)
    )


def _oddest_day(gaps: dict[date, float], actions: Sequence[CorporateAction]) -> date:
    for action in actions:
        gaps[action.day] = 1 if action.is_nothing else gaps.get(action.day, 1) / float(action.ratio)
    return max(gaps, key=lambda day: abs(log(gaps[day])))


def _is_suspect(factor: float) -> bool:
    return factor > _SUSPECT_FACTOR or factor < 1 / _SUSPECT_FACTOR
