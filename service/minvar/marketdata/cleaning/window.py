"""The part of the stored data that one change can reach, and the arithmetic of its closes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.action_checks import LARGE_GAIN
from minvar.marketdata.calendar import Calendar, Days
from minvar.marketdata.cells import LONGEST_HALT, Cells, Mask, Quality, has_row, usable_closes
from minvar.marketdata.panel import Panel
from minvar.marketdata.ratios import is_visible, shows_split
from minvar.marketdata.wording import places
from minvar.trading.actions import CorporateAction

RowNumbers = NDArray[np.int32]

# Room for the longest halt or stale run, across the longest holidays.
_MARGIN = timedelta(days=4 * (LONGEST_HALT + 1))

BILLION = 1e9
# Yahoo works in single precision, and prints the result with all the digits of a double.
_SINGLE_PRECISION = 4e-7
_SAMPLED_ROWS = 200
# Of a last digit. The errors of two prices compound; two returns a whole digit apart differ.
_OVER_HALF, _UNDER_HALF = 0.51, 0.499


@dataclass(frozen=True)
class Finding:
    """Something that the user must be told. `kind` is for programs."""

    kind: str
    message: str


@dataclass(frozen=True)
class AffectedWindow:
    """The symbols and sessions that a change can reach, and the findings on them so far."""

    panel: Panel
    symbols: tuple[str, ...]
    sessions: Days
    first_row: int
    """The rows before this one are context only."""
    new_actions: Sequence[CorporateAction] = ()
    findings: list[Finding] = field(default_factory=list)

    @classmethod
    def around(
        cls,
        panel: Panel,
        calendar: Calendar,
        symbols: tuple[str, ...],
        span: tuple[date, date],
        new_actions: Sequence[CorporateAction] = (),
        priced: Sequence[str] | None = None,
    ) -> "AffectedWindow":
        """The span and a margin, out to a usable close on each side for the `priced` symbols."""
        nearest = _nearest_closes(panel, symbols if priced is None else priced, span)
        start, end = min([span[0], *nearest]), max([span[1], *nearest])
        if panel.first_day and any(action.ratio != 1 for action in new_actions):
            # A split may reveal that all earlier closes were adjusted for it.
            start = min(start, panel.first_day)
        sessions = calendar.sessions(start - _MARGIN, end + _MARGIN)
        first_row = int(np.searchsorted(sessions, np.datetime64(span[0])))
        return cls(panel, symbols, sessions, first_row, new_actions)

    @cached_property
    def stored(self) -> Cells:
        """The cells before the change, shape (sessions, symbols)."""
        return self.panel.cells(self.symbols, self.sessions)

    @cached_property
    def columns(self) -> dict[str, int]:
        return {symbol: column for column, symbol in enumerate(self.symbols)}

    @cached_property
    def old_actions(self) -> list[CorporateAction]:
        """The stored actions on these sessions."""
        return self.panel.actions(self.sessions[0].item(), self.sessions[-1].item(), self.symbols)

    @cached_property
    def actions(self) -> list[CorporateAction]:
        """The stored ones as revised by the new, by day."""
        newest = {(a.day, a.symbol): a for a in (*self.old_actions, *self.new_actions)}
        return [newest[key] for key in sorted(newest)]

    @cached_property
    def splits(self) -> dict[int, list[CorporateAction]]:
        """By column, those after the window too."""
        later = self.panel.actions(self.sessions[-1].item(), date.max, self.symbols)
        found: dict[int, list[CorporateAction]] = {}
        for action in {(a.day, a.symbol): a for a in (*later, *self.actions)}.values():
            if action.ratio != 1:
                found.setdefault(self.columns[action.symbol], []).append(action)
        return found

    def later_splits(self, column: int) -> Vector:
        """For each session, the logarithm of the product of the splits after it."""
        total = np.zeros(len(self.sessions))
        for split in self.splits.get(column, ()):
            total[self.sessions < np.datetime64(split.day)] += np.log(float(split.ratio))
        return total

    def market(self, cells: Cells, rows: Sequence[int]) -> Matrix:
        """The returns of these symbols and of all stored others on some rows."""
        others = [symbol for symbol in self.panel.symbols if symbol not in self.columns]
        stored = self.panel.cells(others, self.sessions[list(rows)], "simple_return")
        return np.hstack([cells["simple_return"][list(rows)], stored])

    def report(self, kind: str, chosen: Mask, message: str) -> None:
        """Add a finding if any cell is chosen. The message names them at its `{}`."""
        if chosen.any():
            where = places(chosen, self.symbols, self.sessions)
            self.findings.append(Finding(kind, message.replace("{}", where, 1)))


def _nearest_closes(panel: Panel, symbols: Sequence[str], span: tuple[date, date]) -> list[date]:
    """The days of the usable closes next to the span, or of the last row where none follows."""
    found = [quote.day for quote in panel.quotes(symbols, span[0] - timedelta(days=1)).values()]
    if panel.last_day and panel.last_day > span[1]:
        days = panel.stored_days()
        days = days[days > np.datetime64(span[1])]
        cells = panel.cells(symbols, days)
        waiting = ~shifted(np.logical_or.accumulate(usable_closes(cells) > 0, axis=0), 1)
        found += days[any_in_row(waiting & has_row(cells["quality"]))][-1:].tolist()
    return found


def row_numbers(grid: NDArray[Any]) -> RowNumbers:
    """A column of 0, 1, 2 and so on."""
    return np.arange(len(grid), dtype=np.int32)[:, None]


def shifted(grid: NDArray[Any], rows: int, fill: Any = False) -> NDArray[Any]:
    """Each row holds what was one row earlier (1) or later (−1)."""
    moved = np.roll(grid, rows, axis=0)
    moved[slice(None, 1) if rows > 0 else slice(-1, None)] = fill
    return moved


def previous_rows(chosen: Mask) -> RowNumbers:
    """For each cell, the nearest earlier row that is chosen in its column, or −1."""
    newest = np.maximum.accumulate(np.where(chosen, row_numbers(chosen), -1), axis=0)
    return shifted(newest, 1, -1)


def at_rows(grid: NDArray[Any], rows: RowNumbers, fill: Any = False) -> NDArray[Any]:
    """For each cell, the value in the named row of its column, or `fill` for −1."""
    values = np.take_along_axis(grid, rows, axis=0)
    values[rows < 0] = fill
    return values


def at_or_before(chosen: Mask) -> Mask:
    """All cells down to the last chosen one of each column."""
    return np.logical_or.accumulate(chosen[::-1], axis=0)[::-1]


def any_in_row(chosen: Mask) -> Mask:
    """The days with any chosen cell."""
    return np.asarray(chosen.any(axis=1))


def is_one_of(cells: Cells, *kinds: Quality) -> Mask:
    """The cells with one of these qualities."""
    # One bit for each quality: much faster than a look-up, as the field is read only once.
    wanted = np.uint16(sum(1 << kind.value for kind in kinds))
    found: Mask = (wanted >> cells["quality"]) & 1 != 0
    return found


def is_observed(cells: Cells) -> Mask:
    """The cell comes from a source or a ruling."""
    return ~is_one_of(cells, Quality.ABSENT, Quality.CLOSED_DAY, Quality.BRIDGED)


def is_void(cells: Cells) -> Mask:
    """An impossible value stands where the price should be."""
    found: Mask = (cells["quality"] == Quality.IMPOSSIBLE.value) & ~(cells["close"] > 0)
    return found


def starts_return(cells: Cells) -> Mask:
    """The next return runs from this cell, and not from an earlier one."""
    return is_observed(cells) & ~is_void(cells)


def unequal(left: NDArray[Any], right: NDArray[Any]) -> Mask:
    """Like `!=`, but NaN equals NaN."""
    found: Mask = (left != right) & ~(np.isnan(left) & np.isnan(right))
    return found


def changed(before: Cells, after: Cells) -> Mask:
    """The cells that differ in more than their rounding."""
    found: Mask = (before["quality"] != after["quality"]) | (before["traded"] != after["traded"])
    found |= unequal(before["simple_return"], after["simple_return"])
    return found | unequal(before["close"], after["close"])


class Moves:
    """Each price against the one in the row that `previous` names."""

    def __init__(self, window: AffectedWindow, prices: Matrix, previous: RowNumbers) -> None:
        self.window = window
        self.previous = previous
        self.priced = prices > 0
        self.prices = np.where(self.priced, prices, np.nan)
        self.plain: Matrix = self.prices / at_rows(self.prices, previous, np.nan)

    @classmethod
    def of(cls, window: AffectedWindow, cells: Cells) -> "Moves":
        """Each close against the one from which its return runs."""
        return cls(window, cells["close"], previous_rows(starts_return(cells)))

    def both(self, chosen: Mask) -> Mask:
        """The moves with both ends chosen."""
        found: Mask = chosen & at_rows(chosen, self.previous)
        return found

    def either(self, chosen: Mask) -> Mask:
        """The moves with at least one end chosen."""
        found: Mask = chosen | at_rows(chosen, self.previous)
        return found

    def crossing(
        self, actions: Sequence[CorporateAction]
    ) -> Iterator[tuple[tuple[int, int], CorporateAction]]:
        """Each action with the cell whose move it falls into: that of the next price."""
        days = np.array([action.day for action in actions], "datetime64[D]")
        rows = np.searchsorted(self.window.sessions, days).tolist()
        for row, action in zip(rows, actions, strict=True):
            column = self.window.columns[action.symbol]
            if row < len(self.priced):
                cell = row + int(self.priced[row:, column].argmax()), column
                if not np.isnan(self.plain[cell]):
                    yield cell, action

    def crossed(self, actions: Sequence[CorporateAction]) -> Mask:
        """The cells whose move one of the actions falls into."""
        found = np.zeros(self.plain.shape, bool)
        for cell, _ in self.crossing(actions):
            found[cell] = True
        return found

    def returns(self, actions: Sequence[CorporateAction], traded: Mask) -> Matrix:
        """Between traded prices all actions count; between others, only a split that shows."""
        growth = self.plain.copy()
        shares: dict[tuple[int, int], float] = {}
        for cell, action in self.crossing(actions):
            ratio = float(action.ratio)
            if traded[cell]:
                held = shares.get(cell, 1)
                shares[cell] = held * ratio
                gain = held * (ratio - 1 + ratio * float(action.dividend) / self.prices[cell])
                growth[cell] += self.plain[cell] * gain
            elif is_visible(ratio) and shows_split(growth[cell], ratio):
                growth[cell] *= ratio
        return growth - 1

    def price_returns(self, traded: Mask) -> Matrix:
        """With the splits on record, but without dividends."""
        return self.returns(
            [
                CorporateAction(a.symbol, a.day, a.ratio)
                for a in self.window.actions
                if a.ratio != 1
            ],
            traded,
        )

    def carry_over(self, stored: Cells, before: "Moves") -> Matrix:
        """Stored returns scaled by the change in their prices, which keeps their dividends."""
        scaled = (1 + stored["simple_return"]) * self.plain / before.plain - 1
        return np.where(self.previous == before.previous, scaled, np.nan)

    def hiding_splits(self, actions: Sequence[CorporateAction]) -> Mask:
        """Cells whose prices do not move as a split on record should make them."""
        ratios: dict[tuple[int, int], float] = {}
        paid: dict[tuple[int, int], float] = {}
        for cell, action in self.crossing(actions):
            ratios[cell] = ratios.get(cell, 1) * float(action.ratio)
            paid[cell] = paid.get(cell, 0) + float(action.dividend) / self.prices[cell]
        hiding = np.zeros(self.plain.shape, bool)
        for cell, ratio in ratios.items():
            shown = shows_split(self.plain[cell], ratio, paid[cell])
            hiding[cell] = is_visible(ratio) and not shown
        return hiding


def unbroken(previous: RowNumbers, open_rows: Mask) -> Mask:
    """The earlier row is the previous session, or the start of a halt that may be bridged."""
    rows = row_numbers(previous)
    last_shut = previous_rows(~open_rows[:, None])
    found: Mask = (previous >= 0) & (rows - previous <= LONGEST_HALT + 1) & (last_shut <= previous)
    return found


def log_returns(returns: Matrix) -> Matrix:
    """NaN for a return of −100% or less."""
    return np.log1p(np.where(returns > -1, returns, np.nan))


def ignores_dividend(total: Matrix, price_only: Matrix, least: float) -> Mask:
    """Of a dividend of at least this yield, three quarters, or a gain of 15%, is in the return."""
    paid = total - price_only
    found: Mask = (paid >= least) & (total > np.minimum(0.75 * paid, LARGE_GAIN))
    return found


def price_errors(prices: Matrix) -> Matrix:
    """The greatest relative error of each price, from the digits that its column is written to.

    Round figures are not taken for coarse ones: at least cents and six digits are assumed.
    """
    prices = np.where(prices > 0, prices, np.nan)
    scale = 10 ** np.floor(np.log10(prices))
    step = np.maximum(_last_place(prices, 2), _last_place(prices / scale, 5) * scale)
    errors: Matrix = np.maximum(_OVER_HALF * step / prices, _SINGLE_PRECISION)
    return errors


def return_errors(returns: Matrix) -> Vector:
    """The greatest error of each column's returns. At least whole basis points are assumed."""
    return _UNDER_HALF * _last_place(returns, 4)


def in_billionths(errors: Matrix) -> NDArray[np.int32]:
    """Errors as a cell stores them."""
    return np.asarray(np.ceil(np.nan_to_num(errors).clip(0, 1) * BILLION), np.int32)


def same_return(left: Cells, right: Cells) -> Mask:
    """Equal but for the rounding of both."""
    allowed = left["rounding"] / BILLION + right["rounding"] / BILLION
    same: Mask = np.abs(left["simple_return"] - right["simple_return"]) <= allowed
    return same


def same_price(left: Matrix, right: Matrix) -> Mask:
    """Equal but for single precision, or one is the other rounded to cents."""
    apart = np.abs(left - right)
    in_cents = (left.round(2) == left) | (right.round(2) == right)
    same: Mask = apart <= 2 * _SINGLE_PRECISION * np.abs(left)
    same |= in_cents & (apart < 0.00501) & (left >= 1)
    return same


def _last_place(values: Matrix, fewest: int) -> Vector:
    sample = values
    if len(values) >= _SAMPLED_ROWS:
        sample = np.zeros((_SAMPLED_ROWS, values.shape[1]))
        for column, series in enumerate(values.T):
            given = series[~np.isnan(series)]
            given = given[:: len(given) // _SAMPLED_ROWS + 1]
            sample[: len(given), column] = given
    step = np.full(values.shape[1], 1e-9)
    for decimals in range(8, fewest - 1, -1):
        scaled = sample * 10.0**decimals
        longer = np.abs(scaled - scaled.round()) > 1e-14 * np.abs(scaled)
        step[~longer.any(axis=0)] = 10.0**-decimals
    return step
