"""Which symbols a portfolio may hold on a day, which it estimates from, and from when."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from itertools import compress
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from minvar.errors import DataError, SettingsError
from minvar.estimation.constraints import check_constraints
from minvar.estimation.gaps import unknown_returns
from minvar.estimation.shrinkage_target import check_shrinkage_target, reserved_rows
from minvar.estimation.spec import StrategySpec
from minvar.estimation.strategies import check_schedule, least_history, needs_more_days_than_assets
from minvar.estimation.types import Matrix
from minvar.formats import counted, listed, name_some
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.cells import LONGEST_HALT, Mask, Qualities, Quality, has_row
from minvar.marketdata.history import Market
from minvar.marketdata.panel import Panel
from minvar.marketdata.schedule import Schedule
from minvar.marketdata.wording import history_from
from minvar.trading.account import LARGEST
from minvar.trading.mandate import Mandate

_DELISTED, _GAP = "delisted", "history has a long gap"


def choose_universe(mandate: Mandate, panel: Panel, sessions: Days) -> tuple[Mandate, list[str]]:
    """Settle what the mandate leaves open: fixed or listed, and a fixed universe's symbols.

    The symbols stay empty if the sessions have no data. The notes say what was left out.
    """
    if mandate.symbols or mandate.members or mandate.universe == "listed":
        kind = mandate.universe or ("listed" if mandate.members else "fixed")
        notes = _members_without_data(mandate, panel.symbols)
        return mandate.model_copy(update={"universe": kind}), notes
    whole, flaws = _histories(panel, sessions, mandate.other_holdings)
    short = [flaw for flaw in flaws.values() if flaw.cause != _DELISTED]
    if mandate.universe is None and mandate.method_revision > 1 and _is_remnant(whole, short):
        note = (
            f"{_few(whole, short, sessions)}, so the universe is `listed`: each enters when it has "
            "enough history, and leaves when it ends."
        )
        return mandate.model_copy(update={"universe": "listed"}), [note]
    if mandate.doubts == "set-aside":
        whole = sorted([*whole, *(s for s, flaw in flaws.items() if flaw.cause == _GAP)])
        flaws = {symbol: flaw for symbol, flaw in flaws.items() if flaw.cause != _GAP}
        short = [flaw for flaw in short if flaw.cause != _GAP]
    if _is_remnant(whole, short):
        raise DataError(f"{_few(whole, short, sessions)}. {_way_out(whole, short, sessions)}")
    notes = [
        _left_out(cause, {symbol: flaw for symbol, flaw in flaws.items() if flaw.cause == cause})
        for cause in dict.fromkeys(flaw.cause for flaw in flaws.values())
    ]
    return mandate.model_copy(update={"universe": "fixed", "symbols": tuple(whole)}), notes


def candidates(mandate: Mandate, known: Collection[str]) -> tuple[str, ...]:
    """Those of the known symbols that can ever be in a listed universe."""
    chosen = set(mandate.symbols or known).difference(mandate.excluded, mandate.other_holdings)
    if mandate.members:
        chosen &= {symbol for symbol, _, _ in mandate.members}
    return tuple(sorted(chosen.intersection(known)))


def check_listed(mandate: Mandate, known: Collection[str]) -> None:
    """Refuse a listed universe that nothing can enter, and settings that do not fit it."""
    if not (symbols := candidates(mandate, known)):
        raise SettingsError(
            f"There is no data for any member: {name_some({s for s, _, _ in mandate.members})}. "
            f"The data has {name_some(known)}. Spell the symbols alike."
            if mandate.members
            else "No symbol would be left. Add some with `portfolio update --add`."
        )
    remaining = without(mandate.model_copy(update={"symbols": symbols}), mandate.excluded)
    check_shrinkage_target(remaining.strategy, symbols)
    check_constraints(remaining.universe_constraints, symbols)


def _members_without_data(mandate: Mandate, known: Collection[str]) -> list[str]:
    """A note on them, if any: a backtest without the members that failed is flattered."""
    absent = {symbol for symbol, _, _ in mandate.members}.difference(known)
    note = f"There is no data for {counted(len(absent), 'member')}: {name_some(absent)}."
    return [note] if absent else []


def listed_on(mandate: Mandate, market: Market, stop: int) -> Mask:
    """The market's symbols that are in a listed universe on the row before `stop`.

    One needs the strategy's least history, half of the last window known, and data that goes on.
    """
    spec = mandate.strategy
    lengths = stop - market.first_rows
    known = ~np.isnan(market.returns[max(0, stop - spec.window) : stop])
    chosen: Mask = (lengths >= least_history(spec)) & ~market.ended[stop - 1]
    chosen &= 2 * known.sum(axis=0) >= spec.window
    if mandate.members:
        day = market.labels[stop - 1].item()
        inside = {s for s, start, end in mandate.members if (start or day) <= day <= (end or day)}
        chosen &= [symbol in inside for symbol in market.symbols]
    if "overlapping" in spec.name and chosen.any():
        chosen &= lengths >= _length_for_recursion(lengths[chosen] - reserved_rows(spec), spec)
    return chosen


def _length_for_recursion(lengths: NDArray[np.intp], spec: StrategySpec) -> int:
    """The history that a symbol needs, where the youngest shortens everyone's sample.

    The oldest need more days than they are many. A younger one must leave twice as many.
    """
    distinct, counts = np.unique(lengths, return_counts=True)
    assets = np.cumsum(counts[::-1])[::-1]
    enough = distinct >= 2 * assets
    enough[-1] = distinct[-1] > assets[-1]
    return reserved_rows(spec) + int(distinct[enough][0] if enough.any() else distinct[-1] + 1)


def fewest_symbols(mandate: Mandate, available: int) -> int:
    """How many a listed universe needs before its first rebalance."""
    cap = mandate.constraints.max_weight
    return min(available, max(2, ceil(1 / cap - 1e-9) if cap and cap > 0 else 0))


def rows_to_judge(spec: StrategySpec, assets: int) -> int:
    """How many of the newest rows `listed_on` and `estimable` read."""
    return 2 * max(spec.window, assets + 1, LONGEST_HALT)


def estimable(spec: StrategySpec, returns: Matrix) -> Mask:
    """The assets to estimate from, given their last `rows_to_judge` returns.

    The paper's strategies lose a day for every asset when one lacks it. So the assets that lack
    most days are left out, until half of the last window is whole and the sample is long enough.
    """
    chosen = np.ones(returns.shape[1], bool)
    unknown = unknown_returns(returns)
    if spec.name == "adaptive" or not unknown.any():
        return chosen
    unknown = unknown[~unknown.all(axis=1)]
    while True:
        whole = np.asarray(~unknown[:, chosen].any(axis=1))
        if 2 * whole[-spec.window :].sum() < len(whole[-spec.window :]):
            lacking = unknown[-spec.window :].sum(axis=0)
        elif needs_more_days_than_assets(spec) and whole.sum() <= chosen.sum() < len(whole):
            lacking = unknown.sum(axis=0)
        else:
            return chosen
        chosen[(lacking * chosen).argmax()] = False


def history_start(mandate: Mandate, panel: Panel, symbols: Sequence[str]) -> date | None:
    """The first day that the strategy may read; None if a symbol has no return at all."""
    firsts = [first for symbol in symbols if (first := panel.first_return_day(symbol))]
    if len(firsts) < len(symbols):
        return None
    start = min(firsts) if mandate.takes_own_histories else max(firsts)
    return max(start, mandate.history_from or start)


def limited_to(mandate: Mandate, symbols: Sequence[str]) -> Mandate:
    """The mandate on a day when its listed universe is these symbols."""
    target = mandate.strategy.target
    named = {*mandate.constraints.bounds, *(() if isinstance(target, str) else target)}
    spelled_out = mandate.model_copy(update={"symbols": tuple(symbols), "members": ()})
    return without(spelled_out, named.difference(symbols))


def without(mandate: Mandate, gone: Collection[str]) -> Mandate:
    """Take symbols out of the universe, of the bounds, and of a shrinkage target's weights."""
    if not gone:
        return mandate
    symbols = tuple(symbol for symbol in mandate.symbols if symbol not in gone)
    if not symbols:
        raise SettingsError("No symbol would be left. Add some with `portfolio update --add`.")
    strategy = mandate.strategy
    if not isinstance(strategy.target, str):
        kept = {s: weight for s, weight in strategy.target.items() if s not in gone}
        if (total := sum(kept.values())) <= 0:
            raise SettingsError(
                f"Without {name_some(gone)} the target has no weight left. Give a new --target."
            )
        strategy = replace(strategy, target={s: weight / total for s, weight in kept.items()})
    bounds = {s: bound for s, bound in mandate.constraints.bounds.items() if s not in gone}
    constraints = replace(mandate.constraints, bounds=bounds)
    return mandate.model_copy(
        update={"symbols": symbols, "strategy": strategy, "constraints": constraints}
    )


class _Flaw(NamedTuple):
    cause: str
    when: str
    whole_from: np.datetime64 | None = None
    """The day from which the history is full, if there is one."""


def _histories(
    panel: Panel, sessions: Days, ignored: Collection[str]
) -> tuple[list[str], dict[str, _Flaw]]:
    """The symbols with full history over the sessions, and what the others lack.

    One that is only quarantined or a few days late counts as full, so that it is not dropped
    unnoticed. Days on which no symbol has a row count against none.
    """
    quality = panel.cells(panel.symbols, sessions, "quality")
    opened = has_row(quality).any(axis=1)
    if not opened.any():
        return [], {}
    delisted = panel.delistings(sessions[-1].item())
    quality, days = quality[opened], sessions[opened]
    start = int((quality >= Quality.GOOD.value).any(axis=1).argmax())
    if len(set(panel.calendars.values())) > 1:
        # The data may open on one exchange's holidays.
        start = min(start + LONGEST_HALT, len(days) - 1)
    whole, flaws = list[str](), dict[str, _Flaw]()
    for symbol, its in zip(panel.symbols, quality.T, strict=True):
        first = panel.first_return_day(symbol)
        began = first is not None and first <= days[start].item()
        began |= its[start] >= Quality.GOOD.value
        if symbol in ignored or not (began or has_row(its).any()):
            continue
        if symbol in delisted:
            flaws[symbol] = _Flaw(_DELISTED, f"{delisted[symbol].day}")
        elif flaw := _flaw(its, days, began=began):
            flaws[symbol] = flaw
        else:
            whole.append(symbol)
    return whole, flaws


def _flaw(quality: Qualities, days: Days, *, began: bool) -> _Flaw | None:
    present = has_row(quality)
    if began and present.all():
        return None
    rows = np.concatenate([[-1], np.flatnonzero(present), [len(days)]])
    gaps = np.flatnonzero(np.diff(rows) > LONGEST_HALT + 1)
    if began and not len(gaps):
        return None
    first, resumed = (rows[gaps[-1]] + 1, rows[gaps[-1] + 1]) if len(gaps) else (0, 0)
    whole_from = next(iter(days[resumed:][quality[resumed:] >= Quality.GOOD.value]), None)
    if not began:
        return _Flaw("history starts late", f"{days[present.argmax()]}", whole_from)
    if resumed == len(days):
        return _Flaw("history has ended", f"nothing from {days[first]}")
    return _Flaw(_GAP, f"{days[first]} to {days[resumed - 1]}", whole_from)


def _is_remnant(whole: Sequence[object], short: Sequence[object]) -> bool:
    """So few have full history that the user cannot have meant only them."""
    return bool(short) and (len(whole) <= 1 or len(whole) < len(short))


def _few(whole: Sequence[str], short: Sequence[_Flaw], sessions: Days) -> str:
    return (
        f"Of {counted(len(whole) + len(short), 'symbol')}, "
        f"{f'only {listed(whole)}' if whole else 'none'} {'have' if len(whole) > 1 else 'has'} "
        f"full history from {sessions[0]} to {sessions[-1]}"
    )


def _way_out(whole: Sequence[str], short: Sequence[_Flaw], sessions: Days) -> str:
    first = "Ingest the missing prices"
    for day in sorted({flaw.whole_from for flaw in short if flaw.whole_from is not None}):
        late = [flaw.whole_from is None or flaw.whole_from > day for flaw in short]
        still_short = list(compress(short, late))
        by_then = range(len(whole) + len(short) - len(still_short))
        if not _is_remnant(by_then, still_short):
            first = f"For {len(by_then):,} of them, give {history_from(day, sessions)}"
            break
    return (
        f"{first}, or choose with --symbols, or take each while it trades with --universe listed. "
        "`backtest`, `portfolio create` and `portfolio update` take these options."
    )


def _left_out(cause: str, flaws: dict[str, _Flaw]) -> str:
    names = listed([f"{symbol} ({flaw.when})" for symbol, flaw in flaws.items()])
    note = f"Left out {counted(len(flaws), 'symbol')}, {cause}: {names}."
    if cause == _DELISTED:
        return note
    note += " To take each while it trades, give --universe listed."
    if starts := [flaw.whole_from for flaw in flaws.values() if flaw.whole_from is not None]:
        return f"{note} Or give --symbols, or --history-from {max(starts)} instead."
    return f"{note} Or choose with --symbols."


def check_known(mandate: Mandate, known: set[str]) -> None:
    """A misspelt do-not-trade symbol would otherwise be traded."""
    if unknown := {*mandate.symbols, *mandate.constraints.do_not_trade} - known:
        raise SettingsError(
            f"There is no data or holding for {name_some(unknown)}. `minvar data list` shows "
            "the symbols. Ingest their prices, or import the positions, first."
        )


def check_sizing(mandate: Mandate, known: Collection[str]) -> None:
    """Refuse amounts and lots that cannot be meant. `known` is empty while there is no data."""
    sizing, limits = mandate.sizing, mandate.limits
    if sizing.fractional and sizing.lot != 1:
        raise SettingsError("Give --lot or --fractional, not both.")
    if known and (unknown := sizing.lots.keys() - set(known)):
        raise SettingsError(f"--lot names {name_some(unknown)}, for which there is no data.")
    amounts = {
        "--lot": Decimal(max([sizing.lot, *sizing.lots.values()])),
        "--min-order-value": sizing.min_order_value,
        "--limit-order-value": limits.order_value,
        "--limit-position-gap": limits.position_gap,
    }
    for option, amount in amounts.items():
        if amount is not None and amount >= LARGEST:
            raise SettingsError(f"{option} must be below 10^12, and is {amount:.3g}.")


def check_fit(mandate: Mandate, calendar: Calendar, day: date) -> None:
    """Whether the strategy and the constraints can work on the mandate's symbols."""
    longest_gap = Schedule.parse(mandate.every).longest_gap(calendar, day)
    check_shrinkage_target(mandate.strategy, mandate.symbols)
    check_schedule(mandate.strategy, len(mandate.symbols), longest_gap)
    check_constraints(mandate.universe_constraints, mandate.symbols)
