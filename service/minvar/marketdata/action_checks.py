"""Whether the prices support a split or a dividend. One that they do not is held for a ruling.

Verdicts are not stored. They follow from the data up to a day, so an action and its prices may
arrive in any order, and a correction of either settles the matter.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from datetime import date, timedelta
from decimal import Decimal
from enum import StrEnum
from fractions import Fraction
from functools import cached_property
from math import log, prod
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from minvar.marketdata.calendar import Days, get_calendar
from minvar.marketdata.cells import LONGEST_HALT, Cells, Mask, Quality, has_row, is_usable
from minvar.marketdata.panel import ActionLog
from minvar.marketdata.ratios import LEAST_VISIBLE, is_plausible_split, is_visible, shows_split
from minvar.trading.actions import CorporateAction

LARGE_YIELD, LARGE_GAIN = 0.1, 0.15
"""A dividend that any price must fall by, and a gain on its ex-date that suggests it is wrong."""
TWIN_REACH = timedelta(days=10)
"""Two sessions, across holidays."""

_DAY = timedelta(days=1)
# A smaller fall is lost in a day's move, however calm the stock.
_LEAST_TELLING = 0.04
_DEVIATIONS, _RETURNS_CONSULTED, _FEWEST_RETURNS = 4, 60, 10
# Of the price, beyond rounding: gaps between a dividend and what the adjusted close makes of it.
_SLIGHT_GAP, _WIDE_GAP = 0.002, 0.01
_TWIN_SESSIONS, _SAME_DIVIDEND = 2, Decimal("0.01")
# Funds that accrue daily do pay the same amount day after day.
_DAILY_ACCRUAL = 0.0005
_TRADED_WITHIN, _TRADED_CONSULTED = np.timedelta64(100, "D"), 3
_UNREADABLE = (Quality.CONFLICT, Quality.IMPOSSIBLE, Quality.OTHER_UNIT)
_LEAPING = (Quality.JUMP, Quality.SUSPECT_CLOSE)


class Cause(StrEnum):
    """Why an action is held, as `data quarantine` shows it."""

    SPLIT = "unsupported split"
    ODD_FACTOR = "odd factor"
    DIVIDEND = "unsupported dividend"
    UNPRICED = "unpriced dividend"
    TWICE = "listed twice"


@dataclass(frozen=True)
class HeldAction:
    """A split or dividend that is not booked until a person rules on it."""

    action: CorporateAction
    """As listed."""
    cause: Cause
    evidence: str
    """What speaks against it, in words."""
    holds_split: bool = False
    """The share count is in doubt, and so is a dividend of that day. Else only the dividend is."""
    twin: date | None = None
    """The other day on which it is listed."""
    plain_return: tuple[date, float] | None = None
    """The day of a usable return that was made with it, and that return without it."""

    @property
    def remainder(self) -> CorporateAction:
        """The parts that stand."""
        ratio = Fraction(1) if self.holds_split else self.action.ratio
        return replace(self.action, ratio=ratio, dividend=Decimal(0))


class ListedMarket(Protocol):
    """Market data by instrument, before any action is held."""

    @property
    def action_log(self) -> ActionLog: ...
    @property
    def calendars(self) -> Mapping[str, str]: ...
    def stored_days(self) -> Days: ...
    def tickers_of(self, name: str) -> list[str]: ...
    def once_newest(self, symbol: str) -> Days: ...
    def listed_cells(
        self, symbols: Sequence[str], days: Days, part: str | None = None
    ) -> NDArray[Any]: ...
    def listed_actions(self, after: date, through: date) -> list[CorporateAction]: ...


class ActionChecks:
    """The verdicts by the prices up to `known_through`. A year is judged when it is first read."""

    def __init__(self, market: ListedMarket, known_through: date) -> None:
        self._market, self._known_through = market, known_through
        self._years: dict[int, list[HeldAction]] = {}
        self._series: dict[str, _Series] = {}

    def held(self, after: date, through: date) -> list[HeldAction]:
        """Those with an ex-date in (`after`, `through`], by day and symbol."""
        days = self._market.action_log.days
        if not days:
            return []
        years = range(max(after, days[0]).year, min(through, days[-1]).year + 1)
        return [
            one for year in years for one in self._of(year) if after < one.action.day <= through
        ]

    def _of(self, year: int) -> list[HeldAction]:
        if year not in self._years:
            self._years[year] = list(self._judge(year))
        return self._years[year]

    def _judge(self, year: int) -> Iterator[HeldAction]:
        first, last = date(year, 1, 1), date(year, 12, 31)
        span = first - min(first - date.min, TWIN_REACH), last + min(date.max - last, TWIN_REACH)
        actions = [a for a in self._market.listed_actions(*span) if a.dividend or a.ratio != 1]
        neighbours = _neighbours(actions)
        actions = [action for action in actions if action.day.year == year]
        suspects = [
            action
            for action, ordinary in zip(actions, self._ordinary(actions).tolist(), strict=True)
            if not ordinary or (action.symbol, action.day) in neighbours
        ]
        self._read_series({action.symbol for action in suspects})
        for action in suspects:
            others = neighbours.get((action.symbol, action.day), ())
            if held := self._series[action.symbol].verdict(action, others):
                yield held

    def _ordinary(self, actions: Sequence[CorporateAction]) -> Mask:
        """Small dividends that nothing disputes. Nearly all are, so they are passed in bulk."""
        if not actions:
            return np.zeros(0, bool)
        columns = {symbol: n for n, symbol in enumerate({action.symbol for action in actions})}
        first, last = np.datetime64(actions[0].day) - LONGEST_HALT, np.datetime64(actions[-1].day)
        grid = self._market.listed_cells(list(columns), np.arange(first, last + 1))
        rows = LONGEST_HALT + np.array([(a.day - actions[0].day).days for a in actions])
        places = np.array([columns[action.symbol] for action in actions])
        earlier = rows - np.arange(1, LONGEST_HALT + 1)[:, None]
        eves = rows - 1 - has_row(grid["quality"][earlier, places]).argmax(axis=0)
        before, after = grid[eves, places], grid[rows, places]
        dividends = np.array([float(a.dividend) if a.ratio == 1 else np.inf for a in actions])
        ordinary: Mask = (dividends < _LEAST_TELLING * before["close"]) & (after["close"] > 0)
        return (
            ordinary & is_usable(after["quality"]) & ~_adjusted_otherwise(before, after, dividends)
        )

    def _read_series(self, names: Set[str]) -> None:
        """Together, since one column takes as long to read as many."""
        if unread := sorted(names - self._series.keys()):
            market, days = self._market, self._market.stored_days()
            for name, cells in zip(unread, market.listed_cells(unread, days).T, strict=True):
                splits = self._splits.get(name, [])
                self._series[name] = _Series(market, name, days, cells, self._known_through, splits)

    @cached_property
    def _splits(self) -> dict[str, list[CorporateAction]]:
        days = {v.action.day for v in self._market.action_log.log if v.action.ratio != 1}
        splits = defaultdict(list)
        for day in sorted(days):
            for action in self._market.listed_actions(day - _DAY, day):
                if action.ratio != 1:
                    splits[action.symbol].append(action)
        return splits


def _neighbours(
    actions: Iterable[CorporateAction],
) -> dict[tuple[str, date], list[CorporateAction]]:
    """For each symbol and day, the symbol's other actions within reach. They come by day."""
    seen, near = defaultdict[str, list[CorporateAction]](list), defaultdict(list)
    for action in actions:
        for other in reversed(seen[action.symbol]):
            if action.day - other.day > TWIN_REACH:
                break
            near[action.symbol, action.day].append(other)
            near[other.symbol, other.day].append(action)
        seen[action.symbol].append(action)
    return near


def _adjusted_otherwise(before: Cells, after: Cells, dividends: Any, ratio: float = 1) -> Mask:
    """A vendor's return between traded closes allows for a dividend, but not for this one."""
    with np.errstate(divide="ignore", invalid="ignore"):
        excess = (1 + after["simple_return"]) * before["close"] / after["close"] / ratio
        # Some add the dividend to the later close, and some take it off the earlier one.
        added, deducted = excess - 1, (1 - 1 / excess) * before["close"] / after["close"] / ratio
        listed, noise = dividends / after["close"], 2e-9 * after["rounding"] + 1e-5
        gap = np.fmin(np.abs(listed - added), np.abs(listed - deducted)) - noise
    off = (listed > 3 * added) | (added > 50 * listed) | ((listed > added) & (gap > _WIDE_GAP))
    found: Mask = before["traded"] & after["traded"] & (added > noise) & (gap > _SLIGHT_GAP) & off
    return found


class _Series:
    """One instrument's closes up to a day, and what they say of its actions."""

    def __init__(
        self,
        market: ListedMarket,
        name: str,
        days: Days,
        cells: Cells,
        through: date,
        splits: Sequence[CorporateAction],
    ) -> None:
        self._market, self._name, self._through, self._splits = market, name, through, splits
        priced = has_row(cells["quality"]) & (cells["close"] > 0)
        priced &= ~np.isin(cells["quality"], _UNREADABLE)
        self._days, self._cells = days[priced], cells[priced]
        self._closes = self._cells["close"]
        self._known = int(np.searchsorted(self._days, np.datetime64(through), "right"))

    def verdict(
        self, action: CorporateAction, neighbours: Sequence[CorporateAction]
    ) -> HeldAction | None:
        """None for an action that stands."""
        own = self._by_itself(action)
        twice = next(filter(None, (self._repeats(action, other) for other in neighbours)), None)
        held = twice if twice and (twice.holds_split or not (own and own.holds_split)) else own
        # An odd factor stands in for a spin-off, and belongs in the return.
        if held is None or held.cause is Cause.ODD_FACTOR:
            return held
        return replace(held, plain_return=self._return_without(held))

    def _by_itself(self, action: CorporateAction) -> HeldAction | None:
        row = self._row(action)
        # Beside a spin-off or a merger, the price falls for another reason too.
        priced = 0 < row < self._known and not action.received
        if action.ratio != 1 and not self._is_confirmed(action, "ratio"):
            if priced and (evidence := self._against_split(action, row)):
                return HeldAction(action, Cause.SPLIT, evidence, holds_split=True)
            if not is_plausible_split(action.ratio):
                evidence = "no split has such a factor, but vendors list a spin-off that way"
                return HeldAction(action, Cause.ODD_FACTOR, evidence, holds_split=True)
        if not (action.dividend and row) or self._is_confirmed(action, "dividend"):
            return None
        if row < self._known:
            against = self._against_dividend(action, row)
            return HeldAction(action, Cause.DIVIDEND, against) if against else None
        if action.day <= self._through and (paid := self._yield(action, row)) >= _LEAST_TELLING:
            evidence = f"it is {paid:.0%} of the last close, and there is no close after it yet"
            return HeldAction(action, Cause.UNPRICED, evidence)
        return None

    def _repeats(self, action: CorporateAction, other: CorporateAction) -> HeldAction | None:
        """Of two listings the one that stands is the confirmed one, or else the earlier."""
        if action.ratio != 1 and action.ratio == other.ratio:
            part = "ratio"
        elif abs(action.dividend - other.dividend) < _SAME_DIVIDEND * action.dividend:
            part, row = "dividend", min(self._row(action), self._known)
            if row and self._yield(action, row) < _DAILY_ACCRUAL:
                return None
        else:
            return None
        calendar = get_calendar(self._market.calendars.get(self._name, "weekdays"))
        apart = calendar.sessions_between(*sorted([action.day, other.day]))
        if apart > _TWIN_SESSIONS or self._is_confirmed(action, part):
            return None
        if not self._is_confirmed(other, part):
            if other.day > action.day:
                return None
            if (held := self._by_itself(other)) and (held.holds_split or part == "dividend"):
                return None
        evidence = f"the same is listed for {other.day}"
        return HeldAction(action, Cause.TWICE, evidence, part == "ratio", other.day)

    def _against_split(self, split: CorporateAction, row: int) -> str | None:
        ratio, cell = float(split.ratio), self._cells[row]
        move = self._closes[row] / self._closes[row - 1]
        with_dividend = 1 + float(split.dividend) / cell["close"]
        if cell["quality"] == Quality.ACCEPTED and self._return_allows_for(split, row):
            return None
        readings = list(self._traded_moves(split, row))
        if adjusted := not readings:
            readings = [move]
        # The later close may be adjusted for splits that came after it.
        scales = {1, self._hidden_splits(split, row)}
        moves = [reading * scale for reading in readings for scale in scales]
        least = log(LEAST_VISIBLE)
        if not is_visible(ratio):
            least = min(least, max(0.75 * abs(log(ratio)), self._telling_move(row)))
        if any(abs(log(m * ratio * paid)) < least for m in moves for paid in (1, with_dividend)):
            return None
        if adjusted and abs(log(move)) < log(LEAST_VISIBLE):
            # Adjusted closes pass over a split. Only the return can dispute it.
            alone = cell["quality"] == Quality.CONTRADICTED and not split.dividend
            disputed = alone or cell["quality"] in _LEAPING
            return "the close and the adjusted close disagree on it" if disputed else None
        return f"the close {self._went(row)}"

    def _traded_moves(self, action: CorporateAction, row: int) -> Iterator[float]:
        """The ex-date's move, on the scale of each of the last closes that were as traded.

        A download that is adjusted for the action has its step where it joins those closes.
        """
        days = self._days[:row]
        traded = self._cells["traded"][:row].copy()
        for ticker in self._market.tickers_of(self._name):
            traded |= np.isin(days, self._market.once_newest(ticker))
        traded &= days >= days[-1] - _TRADED_WITHIN
        for start in np.flatnonzero(traded)[-_TRADED_CONSULTED:].tolist():
            between = self._cells[start + 1 : row]
            growth = np.prod(1 + between["simple_return"][is_usable(between["quality"])])
            step = self._closes[row - 1] / self._closes[start] / growth
            since = days[start].item()
            earlier = prod(float(a.ratio) for a in self._splits if since < a.day < action.day)
            step *= earlier if shows_split(step, earlier) else 1
            yield float(step * self._closes[row] / self._closes[row - 1])

    def _against_dividend(self, action: CorporateAction, row: int) -> str | None:
        before, after = self._cells[row - 1], self._cells[row]
        traded, paid = before["traded"] and after["traded"], self._yield(action, row)
        move = self._closes[row] / self._closes[row - 1]
        ratio = float(action.ratio) if traded or shows_split(move, float(action.ratio)) else 1
        total = move * ratio + paid - 1
        if after["quality"] == Quality.ACCEPTED and self._return_allows_for(action, row):
            return None
        telling = min(LARGE_YIELD, self._telling_move(row)) if traded else LARGE_YIELD
        if paid >= telling and total > min(0.75 * paid, LARGE_GAIN):
            if not traded and self._fell_where_joined(action, row):
                return None
            return f"it is {paid:.0%} of the price, and the close {self._went(row)}"
        # Where the close falls by just the dividend, it is the adjusted close that is wrong.
        if -paid / 2 < total < paid / 4 or action.received:
            return None
        if after["quality"] in (Quality.CONTRADICTED, Quality.SUSPECT_CLOSE):
            return f"the close {self._went(row)}, and the return of that day is contradicted"
        alone = self._days[row] == np.datetime64(action.day) and after["quality"] == Quality.GOOD
        if alone and _adjusted_otherwise(before, after, float(action.dividend), ratio):
            implied = (1 + after["simple_return"]) * before["close"] / ratio - after["close"]
            return f"the adjusted close implies {implied:.3g}"
        return None

    def _fell_where_joined(self, action: CorporateAction, row: int) -> bool:
        """A download that is adjusted for the dividend lies that much below the traded closes."""
        paid = log(1 + float(action.dividend) / self._closes[row])
        falls = (-log(move * float(action.ratio)) for move in self._traded_moves(action, row))
        return any(abs(fall - paid) < min(paid / 4, LARGE_GAIN) for fall in falls)

    def _row(self, action: CorporateAction) -> int:
        """Of the first close on or after the ex-date."""
        return int(np.searchsorted(self._days, np.datetime64(action.day)))

    def _yield(self, action: CorporateAction, row: int) -> float:
        """The dividend as a part of the last close before it."""
        row = min(row, self._known)
        if not row:
            return 0
        price = float(self._closes[row - 1] / float(action.ratio))
        if not self._cells["traded"][row - 1]:
            own = float(action.ratio) if self._hides(action) else 1
            # The milder reading, as a close that is not known to be traded may still be.
            price *= max(1, own * self._hidden_splits(action, row - 1))
        return float(action.dividend) / price

    def _hidden_splits(self, action: CorporateAction, row: int) -> float:
        """What a close may have been divided by, for splits after the action.

        This looks ahead only for the scale on which the close was given.
        """
        if self._cells["traded"][row]:
            return 1
        return prod(float(a.ratio) for a in self._splits if a.day > action.day and self._hides(a))

    def _hides(self, split: CorporateAction) -> bool:
        row = self._row(split)
        if not 0 < row < len(self._days):
            return bool(row)
        return not shows_split(self._closes[row] / self._closes[row - 1], float(split.ratio))

    def _telling_move(self, row: int) -> float:
        """The least move that stands out from the usual ones. A price that rests has none."""
        recent = self._cells[max(0, row - _RETURNS_CONSULTED) : row]
        returns = recent["simple_return"][is_usable(recent["quality"])]
        if len(returns) < _FEWEST_RETURNS or (returns == 0).mean() > 0.5:
            return np.inf
        return max(_LEAST_TELLING, _DEVIATIONS * float(returns.std()))

    def _growth(self, action: CorporateAction, row: int) -> float:
        worth = (self._closes[row] + float(action.dividend)) * float(action.ratio)
        return float(worth / self._closes[row - 1])

    def _return_allows_for(self, action: CorporateAction, row: int) -> bool:
        """The stored return is what the closes give with the action."""
        stored = 1 + self._cells["simple_return"][row]
        plain = self._closes[row] / self._closes[row - 1]
        return bool(abs(stored - self._growth(action, row)) < abs(stored - plain) / 10)

    def _return_without(self, held: HeldAction) -> tuple[date, float] | None:
        row = self._row(held.action)
        if not 0 < row < self._known or self._cells["quality"][row] != Quality.GOOD:
            return None
        stored, without = 1 + self._cells["simple_return"][row], self._growth(held.remainder, row)
        if abs(stored - self._growth(held.action, row)) >= abs(stored - without):
            return None
        day: date = self._days[row].item()
        return day, without - 1

    def _is_confirmed(self, action: CorporateAction, part: str) -> bool:
        tickers, value = self._market.tickers_of(self._name), getattr(action, part)
        return any(
            self._market.action_log.is_confirmed(ticker, action.day, part, value)
            for ticker in tickers
        )

    def _went(self, row: int) -> str:
        return f"went from {self._closes[row - 1]:.6g} to {self._closes[row]:.6g}"
