"""Returns from one close to the next, with the splits and dividends in between."""

from collections.abc import Iterator, Sequence

import numpy as np

from minvar.estimation.types import Matrix
from minvar.marketdata.cells import LONGEST_HALT, Cells, Mask
from minvar.marketdata.cleaning.grids import (
    RowNumbers,
    at_or_before,
    at_rows,
    is_observed,
    previous_rows,
    row_numbers,
    shifted,
)
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.ratios import is_visible, shows_split
from minvar.trading.actions import CorporateAction


class Moves:
    """Each price against the one in the row that `previous` names."""

    def __init__(self, scope: Scope, prices: Matrix, previous: RowNumbers) -> None:
        self.scope = scope
        self.previous = previous
        self.priced = ~np.isnan(prices)
        self.prices = np.where(prices > 0, prices, np.nan)
        self.plain: Matrix = self.prices / at_rows(self.prices, previous, np.nan)

    @classmethod
    def of(cls, scope: Scope, cells: Cells) -> "Moves":
        return cls(scope, cells["close"], previous_rows(is_observed(cells)))

    def both(self, chosen: Mask) -> Mask:
        found: Mask = chosen & at_rows(chosen, self.previous)
        return found

    def either(self, chosen: Mask) -> Mask:
        found: Mask = chosen | at_rows(chosen, self.previous)
        return found

    def crossing(
        self, actions: Sequence[CorporateAction]
    ) -> Iterator[tuple[tuple[int, int], CorporateAction]]:
        """Each action with the cell whose move it falls into: that of the next price."""
        days = np.array([action.day for action in actions], "datetime64[D]")
        rows = np.searchsorted(self.scope.sessions, days).tolist()
        for row, action in zip(rows, actions, strict=True):
            column = self.scope.columns[action.symbol]
            for ahead in np.flatnonzero(self.priced[row : row + LONGEST_HALT + 1, column])[:1]:
                if not np.isnan(self.plain[row + ahead, column]):
                    yield (row + int(ahead), column), action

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

    def carry_over(self, stored: Cells, before: "Moves") -> Matrix:
        """Stored returns scaled by the change in their prices, which keeps their dividends."""
        scaled = (1 + stored["simple_return"]) * self.plain / before.plain - 1
        return np.where(self.previous == before.previous, scaled, np.nan)

    def hiding_splits(self, actions: Sequence[CorporateAction]) -> Mask:
        """Cells whose prices do not move as a split on record should make them."""
        ratios: dict[tuple[int, int], float] = {}
        for cell, action in self.crossing(actions):
            ratios[cell] = ratios.get(cell, 1) * float(action.ratio)
        hiding = np.zeros(self.plain.shape, bool)
        for cell, ratio in ratios.items():
            hiding[cell] = is_visible(ratio) and not shows_split(self.plain[cell], ratio)
        return hiding


def unbroken(previous: RowNumbers, open_rows: Mask) -> Mask:
    """The earlier row is the previous session, or the start of a halt that may be bridged."""
    rows = row_numbers(previous)
    last_shut = previous_rows(~open_rows[:, None])
    found: Mask = (previous >= 0) & (rows - previous <= LONGEST_HALT + 1) & (last_shut <= previous)
    return found


def demote_adjusted_closes(scope: Scope, cells: Cells) -> None:
    """Stored closes that pass smoothly over a newly recorded split were not as traded."""
    if not any(action.ratio != 1 for action in scope.new_actions):
        return
    moves = Moves.of(scope, cells)
    hiding = moves.hiding_splits(scope.new_actions) & moves.both(cells["traded"])
    hiding &= ~np.isnan(cells["simple_return"])
    cells["traded"] &= ~shifted(at_or_before(hiding), -1)
    scope.report(
        "adjusted closes",
        hiding,
        "The stored closes do not move with the split of {}, so the earlier ones now count as "
        "adjusted. If the split or its date is wrong, withdraw it at once with `minvar data "
        "action SYMBOL DATE`: it changes positions.",
    )


def report_uncounted_dividends(
    scope: Scope, cells: Cells, actions: Sequence[CorporateAction], chosen: Mask
) -> None:
    """Closes that do not say what they are pass for adjusted, which a dividend leaves alone."""
    dividends = [action for action in actions if action.dividend]
    if not dividends:
        return
    moves = Moves.of(scope, cells)
    paying = np.zeros(cells.shape, bool)
    for cell, _ in moves.crossing(dividends):
        paying[cell] = True
    plain = np.isclose(moves.plain, 1 + cells["simple_return"], rtol=1e-12, atol=0)
    scope.report(
        "dividends not added",
        paying & chosen & plain & ~moves.both(cells["traded"]),
        "The dividends of {} are taken to be in the prices already. If those prices are as traded "
        "and not adjusted, ingest them again with `--prices traded`.",
    )
