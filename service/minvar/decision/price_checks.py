"""Whether a day's closes and an account's share counts fit together well enough to size orders.

A portfolio with `--doubts wait` waits for the first doubt. Any other freezes the symbols in doubt.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import date, timedelta
from fractions import Fraction
from itertools import chain, compress
from math import log, prod
from shlex import quote as shell_word
from typing import NamedTuple

import numpy as np

from minvar.decision.inputs import Inputs, latest_prices
from minvar.decision.snapshot import Freeze, Snapshot
from minvar.formats import name_some
from minvar.marketdata.action_checks import HeldAction
from minvar.marketdata.cells import LONGEST_HALT, Quality, is_quarantined, is_usable
from minvar.marketdata.panel import Quote
from minvar.marketdata.wording import CAUSES, explain_all_held, explain_held, way_out, ways_to_end
from minvar.trading.actions import CorporateAction

_DAY = timedelta(days=1)
_LOOK_BACK = timedelta(days=370)
# Above what unrecorded dividends add up to in a year, and clear of a 6-for-5 split.
_SUSPECT_FACTOR = 1.19
# Where no shares are held only the price matters. A new level is believed once it has lasted so
# many sessions: a week for what may be a split, a year for what may be another unit.
_PROBATION = ((LONGEST_HALT + 1, 1.8), (250, 50.0))
_PRICE_PLACES = 10


class _Doubt(NamedTuple):
    symbol: str
    reason: str
    trusted_through: date


def why_wait(
    inputs: Inputs, fitted: Mapping[str, date], counted_on: date, unruled: Sequence[HeldAction]
) -> str | None:
    """`fitted` has each holding, and when its share count was last known to fit its prices.

    The account's shares allow for every split up to `counted_on`, but for the `unruled`:
    the held actions that it would take part in.
    """
    if unruled:
        return explain_all_held(unruled)
    doubts = chain(
        _unpriced_successors(inputs, fitted),
        _outdated_prices(inputs, list(fitted), counted_on),
        _suspect_outsiders(inputs, fitted),
        _unexplained_jumps(inputs, fitted, _SUSPECT_FACTOR),
    )
    return _missing_close(inputs) or next((doubt.reason for doubt in doubts), None)


def find_frozen(
    inputs: Inputs, fitted: Mapping[str, date], counted_on: date, unruled: Sequence[HeldAction]
) -> dict[str, Freeze]:
    """The symbols on whose price no order may be sized. The arguments are those of `why_wait`."""
    doubts = chain(
        _unsure_counts(unruled, {*fitted, *inputs.mandate.symbols}),
        _unpriced_successors(inputs, fitted),
        _unexplained_jumps(inputs, fitted, _SUSPECT_FACTOR),
        _new_levels(inputs),
        _untrusted_prices(inputs, list(fitted)),
        _outdated_prices(inputs, list(fitted), counted_on),
    )
    frozen: dict[str, Freeze] = {}
    for symbol, reason, through in doubts:
        last = inputs.panel.quotes([symbol], through).get(symbol)
        if last is None:
            frozen.setdefault(symbol, Freeze(reason))
            continue
        splits = inputs.panel.actions(last.day, counted_on, [symbol])
        price, ratio = last.price, prod((action.ratio for action in splits), start=Fraction(1))
        if ratio != 1:
            price = round(price * ratio.denominator / ratio.numerator, _PRICE_PLACES).normalize()
        frozen.setdefault(symbol, Freeze(reason, price, last.day, fitted.get(symbol)))
    return dict(sorted(frozen.items()))


def last_trusted_days(snapshot: Snapshot, held: Sequence[str]) -> dict[str, date]:
    """For showing an account: the holdings whose price has jumped as by an unrecorded split."""
    if (adopted := snapshot.previous) is None:
        return {}
    fitted = {symbol: freeze.priced_on or adopted.day for symbol, freeze in adopted.frozen.items()}
    days = snapshot.calendar.sessions(min([adopted.day, *fitted.values()]), snapshot.today)
    jumps = snapshot.panel.cells(held, days, "quality") == Quality.JUMP.value
    found = {}
    for column in np.flatnonzero(jumps.any(axis=0)).tolist():
        symbol = held[column]
        rows = jumps[:, column] & (days > np.datetime64(fitted.get(symbol, adopted.day)))
        moves = snapshot.panel.cells([symbol], days[rows], "simple_return")
        if _is_suspect(float(np.nanprod(1 + moves)), _SUSPECT_FACTOR):
            found[symbol] = days[rows][0].item() - _DAY
    return found


def _untrusted_prices(inputs: Inputs, held: Sequence[str]) -> Iterator[_Doubt]:
    """Symbols whose price on the day is doubtful, late or missing."""
    mandate, day, quotes = inputs.mandate, inputs.day, inputs.quotes
    current = {symbol for symbol, quote in quotes.items() if quote.day == day}
    universe = set(mandate.symbols)
    symbols = sorted({*universe, *(s for s in held if s in quotes)} - current)
    days = inputs.calendar.sessions(day - 4 * LONGEST_HALT * _DAY, day)
    returned = inputs.history_of(symbols, days).priced(days)[-1]
    for symbol, has_return in zip(symbols, returned.tolist(), strict=True):
        # A holding that a person took out of the universe is closed, however old its price.
        stays = symbol in universe or (
            mandate.universe == "listed" and symbol not in mandate.excluded
        )
        if has_return and not (current and symbol in quotes):
            continue
        if reason := _in_quarantine(inputs, symbol, day - _DAY):
            yield _Doubt(symbol, reason, day)
        elif stays:
            yield _Doubt(symbol, _no_close(inputs, symbol), day)


def _unsure_counts(unruled: Sequence[HeldAction], symbols: Collection[str]) -> Iterator[_Doubt]:
    """While a split is held, the account counts old shares, whose last price was on its eve."""
    for held in unruled:
        if held.holds_split and held.action.symbol in symbols:
            yield _Doubt(held.action.symbol, explain_held(held), held.action.day - _DAY)


def _unpriced_successors(inputs: Inputs, held: Collection[str]) -> Iterator[_Doubt]:
    """Shares from a merger or a spin-off, of a symbol for which there is no price yet."""
    panel = inputs.panel
    for action in panel.listings.events:
        for new in (panel.follow(ticker, action.day) for ticker, _ in action.received):
            if new in held and new not in inputs.quotes and new not in inputs.given_prices:
                reason = (
                    f"the account got {new} for its {action.symbol} on {action.day}, and there is "
                    "no price for it. Ingest its prices from that day on."
                )
                yield _Doubt(new, reason, inputs.day)


def _no_close(inputs: Inputs, symbol: str) -> str:
    day, word = inputs.day, shell_word(symbol)
    if symbol in inputs.mandate.symbols:
        value = "--price P" if symbol in inputs.quotes else "--return R"
        supply = f"Ingest it, or set it with `minvar data replace {word} {day} {value}`."
    else:
        name = shell_word(inputs.portfolio)
        supply = f"To close it even so, run `minvar portfolio update {name} --remove {word}`."
    return f"there is no close for {symbol} on {day}. {supply} {ways_to_end(symbol)}"


def _in_quarantine(inputs: Inputs, symbol: str, after: date) -> str | None:
    """The symbol's first quarantined value after a day, and how to settle it."""
    days = inputs.calendar.sessions(after + _DAY, inputs.day)
    quality = inputs.panel.cells([symbol], days, "quality")[:, 0]
    held = np.flatnonzero(is_quarantined(quality))
    if not len(held):
        return None
    kind = Quality(quality[held[0]])
    advice = way_out(kind, len(held), symbol, str(days[held[0]]))
    return f"{symbol} on {days[held[0]]} is quarantined: {CAUSES[kind]}. {advice}"


def _new_levels(inputs: Inputs) -> Iterator[_Doubt]:
    """Prices that stand at another level than before a return that is not known."""
    symbols, panel = inputs.mandate.symbols, inputs.panel
    days = inputs.calendar.sessions(inputs.day - _LOOK_BACK, inputs.day)
    unknown = ~is_usable(panel.cells(symbols, days, "quality"))
    for sessions, factor in _PROBATION:
        eve: date = days[-sessions:][0].item()
        since = {
            symbol: max(eve, (panel.first_return_day(symbol) or eve) - _DAY)
            for symbol in compress(symbols, np.asarray(unknown[1 - sessions :].any(axis=0)))
        }
        yield from _unexplained_jumps(inputs, since, factor)


def _missing_close(inputs: Inputs) -> str | None:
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


def _outdated_prices(inputs: Inputs, held: Sequence[str], counted_on: date) -> Iterator[_Doubt]:
    """HeldWeights that are counted in new shares, or may be, while their price is of old ones."""
    panel, day = inputs.panel, inputs.day
    prices = latest_prices(held, inputs.quotes, inputs.given_prices, day)
    priced_on = {symbol: prices[symbol][0] for symbol in held if symbol in prices}
    for action in panel.actions(min(priced_on.values(), default=day), counted_on, priced_on):
        behind_on_returns = action.day <= day and action.symbol in inputs.mandate.symbols
        if action.ratio != 1 and action.day > priced_on[action.symbol] and not behind_on_returns:
            reason = (
                f"{action.symbol} split on {action.day}, which its position shows and its price of "
                f"{priced_on[action.symbol]} does not. Ingest prices up to {action.day}."
            )
            yield _Doubt(action.symbol, reason, day)


def _suspect_outsiders(inputs: Inputs, fitted: Mapping[str, date]) -> Iterator[_Doubt]:
    """A holding outside the universe needs no returns, but a jump in it may be a split."""
    for symbol in sorted(fitted.keys() - set(inputs.mandate.symbols)):
        sessions = inputs.calendar.sessions(fitted[symbol] + _DAY, inputs.day)
        jumps = inputs.panel.cells([symbol], sessions, "quality")[:, 0] == Quality.JUMP.value
        for day in sessions[jumps][:1].tolist():
            yield _Doubt(symbol, _in_quarantine(inputs, symbol, day - _DAY) or "", day)


def _unexplained_jumps(inputs: Inputs, since: Mapping[str, date], limit: float) -> Iterator[_Doubt]:
    """Closes that have moved, by a factor over `limit`, from what returns and actions imply.

    That is how a split shows when its return was set aside, when only adjusted prices are fed, or
    when one is recorded that never happened.
    """
    panel, day, quotes = inputs.panel, inputs.day, inputs.quotes
    then: dict[str, Quote] = {}
    current = {s: first for s, first in since.items() if s in quotes and quotes[s].day == day}
    for first, symbols in _by_day(current).items():
        then |= panel.quotes(symbols, first)
    for start, symbols in _by_day({symbol: quote.day for symbol, quote in then.items()}).items():
        sessions = inputs.calendar.sessions(start + _DAY, day)
        multiply = np.prod if inputs.mandate.zero_halts else np.nanprod
        growth = multiply(1 + inputs.history_of(symbols, sessions)[:], axis=0)
        actions = defaultdict(list)
        for action in panel.actions(start, day, symbols):
            actions[action.symbol].append(action)
        for symbol, grown in zip(symbols, growth.tolist(), strict=True):
            old, new = then[symbol], quotes[symbol]
            factor = grown * float(old.price / new.price)
            if _is_unexplained(inputs, factor, actions[symbol], old, limit):
                odd = _oddest_day(_daily_gaps(inputs, symbol, start), actions[symbol])
                sound = panel.quotes([symbol], odd - _DAY)[symbol].day
                reason = _in_quarantine(inputs, symbol, sound) or (
                    f"the close of {symbol} went from {old.price} on {start} to {new.price} on "
                    f"{day}, which its returns and recorded splits do not explain. Record or "
                    f"correct the split with `minvar data action {symbol} DATE --split NEW:OLD`, "
                    f"or record a spin-off with `minvar data spin-off`. "
                    f"If the share count is right, say so with `minvar data action {symbol} {odd}`."
                )
                yield _Doubt(symbol, reason, sound)


def _by_day(days: Mapping[str, date]) -> dict[date, list[str]]:
    symbols = defaultdict(list)
    for symbol, day in days.items():
        symbols[day].append(symbol)
    return symbols


def last_traded_day(inputs: Inputs, held: Sequence[str], day: date) -> date:
    """The last day up to `day` with traded closes. Adjusted ones would hide a split after it."""
    sessions = inputs.calendar.sessions(day - _LOOK_BACK, day)
    traded = sessions[inputs.panel.cells(held, sessions, "traded").any(axis=1)]
    found: date = traded[-1].item() if len(traded) else day
    return found


def _is_unexplained(
    inputs: Inputs, factor: float, actions: Sequence[CorporateAction], old: Quote, limit: float
) -> bool:
    """`factor` is how many shares one share must have become, for the returns to be right."""
    if not _is_suspect(factor, limit) and not old.traded:
        return False
    rest = factor / prod(float(action.ratio) for action in actions)
    if not _is_suspect(rest, limit):
        return False
    for action in actions:
        if action.is_nothing or action.received:
            rest /= _daily_gaps(inputs, action.symbol, old.day).get(action.day, 1)
        else:
            close = inputs.panel.quotes([action.symbol], action.day)[action.symbol].price
            rest /= 1 + float(action.dividend / close)
    return _is_suspect(rest, limit)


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
        explained = action.is_nothing or action.received
        gaps[action.day] = 1 if explained else gaps.get(action.day, 1) / float(action.ratio)
    return max(gaps, key=lambda day: abs(log(gaps[day])))


def _is_suspect(factor: float, limit: float) -> bool:
    return factor > limit or factor < 1 / limit
