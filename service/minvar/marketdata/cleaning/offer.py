"""What one table says by itself, laid out on the sessions of a scope."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from minvar.estimation.types import Matrix
from minvar.marketdata.cells import Cells, Mask, Quality, blank_cells, has_row
from minvar.marketdata.cleaning.closes import Moves, unbroken
from minvar.marketdata.cleaning.grids import (
    any_in_row,
    at_or_before,
    at_rows,
    is_observed,
    previous_rows,
    shifted,
)
from minvar.marketdata.cleaning.precision import in_billionths, price_errors, return_errors
from minvar.marketdata.cleaning.scope import Scope
from minvar.marketdata.table import MarketTable


@dataclass(frozen=True)
class Offer:
    cells: Cells
    presumed: Mask
    """The newest of several unlabelled prices, which counts as traded unless shown otherwise."""
    from_closes: Mask
    """Returns between traded closes, which lack any action that is not on record."""
    open_rows: Mask
    """Sessions on which the market evidently traded."""
    adjusted: Mask
    """Returns that are known to allow for splits."""

    @property
    def labelled(self) -> Mask:
        """Closes given as traded, and the only price of a symbol."""
        found: Mask = self.cells["traded"] & ~self.presumed
        return found


def make_offer(
    scope: Scope, table: MarketTable, factors: Matrix, last_closed: date | None
) -> Offer:
    """`factors` are those by which the table's closes were adjusted for later splits."""
    returns, prices, closes = (
        _on_sessions(scope, table, part) for part in (table.returns, table.prices, table.closes)
    )
    cells = blank_cells(*returns.shape)
    labelled = ~np.isnan(closes)
    cells["close"] = np.where(labelled, closes, prices)
    priced = ~np.isnan(cells["close"])
    observed = priced | ~np.isnan(returns)
    cells["quality"][observed] = Quality.CLOSE_ONLY
    open_rows = _open_rows(scope, observed)
    # A return over a gap is void if the store knows of a price inside the gap.
    previous = previous_rows(observed | is_observed(scope.stored))
    previous[~unbroken(previous, open_rows)] = -1

    from_closes = np.zeros_like(priced)
    if table.closes is not None:
        factors = _on_sessions(scope, table, factors)
        cells["traded"] = labelled & (factors == 1)
        moves = Moves(scope, closes * factors, previous)
        from_closes = _put_moves(cells, moves, price_errors(closes), labelled)
    if table.prices is not None:
        moves = Moves(scope, prices, previous)
        from_closes &= ~_put_moves(cells, moves, price_errors(prices), np.zeros_like(priced))
    if table.returns is not None:
        from_closes &= ~_put_returns(cells, returns, return_errors(returns))

    newest = priced & ~shifted(at_or_before(priced), -1) & ~labelled & ~_split_follows(scope, table)
    if table.declared_adjusted:
        # Only the latest close cannot have been adjusted for something since.
        newest[scope.sessions != np.datetime64(last_closed, "D")] = False
    cells["traded"] |= newest
    _mark_faults(scope, table, cells, (prices <= 0) | (closes <= 0))
    adjusted = ~np.isnan(cells["simple_return"]) & [s in table.adjusted for s in scope.symbols]
    return Offer(cells, newest & (priced.sum(axis=0) > 1), from_closes, open_rows, adjusted)


def _on_sessions(scope: Scope, table: MarketTable, part: Matrix | None) -> Matrix:
    shape = len(scope.sessions), len(scope.symbols)
    if part is None:
        return np.broadcast_to(np.nan, shape)
    laid_out = np.full(shape, np.nan)
    _, rows, given = np.intersect1d(scope.sessions, table.days, return_indices=True)
    laid_out[rows] = part[given]
    return laid_out


def _open_rows(scope: Scope, observed: Mask) -> Mask:
    """Only a table's own symbols vouch for a day: another feed's say nothing about this one."""
    witnesses = scope.symbols if len(scope.symbols) > 1 else scope.panel.symbols
    stored = has_row(scope.panel.cells(witnesses, scope.sessions, "quality"))
    return any_in_row(observed) | any_in_row(stored)


def _put_moves(cells: Cells, moves: Moves, errors: Matrix, traded: Mask) -> Mask:
    returns = moves.returns(moves.scope.actions, traded)
    errors = (1 + returns) * (errors + at_rows(errors, moves.previous, np.nan))
    return _put_returns(cells, returns, errors)


def _put_returns(cells: Cells, returns: Matrix, errors: Matrix) -> Mask:
    given = ~np.isnan(returns)
    np.copyto(cells["simple_return"], returns, where=given)
    np.copyto(cells["rounding"], in_billionths(errors), where=given)
    cells["quality"][given] = Quality.GOOD
    return given


def _split_follows(scope: Scope, table: MarketTable) -> Mask:
    """Symbols that split after the scope's last price, in rows that were left out."""
    follows = np.zeros(len(table.symbols), bool)
    if table.splits is not None:
        later = table.splits[table.days > scope.sessions[-1]]
        follows = ((later > 0) & (later != 1)).any(axis=0)
    return follows


def _mark_faults(scope: Scope, table: MarketTable, cells: Cells, not_positive: Mask) -> None:
    for conflict in table.conflicts:
        on_day = scope.sessions == np.datetime64(conflict.day)
        column = scope.columns[conflict.symbol]
        cells["quality"][on_day & is_observed(cells[:, column]), column] = Quality.CONFLICT
    cells["quality"][not_positive | (cells["simple_return"] <= -1)] = Quality.IMPOSSIBLE
