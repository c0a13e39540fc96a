"""What one table says by itself: its returns, closes and actions, and its rows on closed days."""

from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal

import numpy as np

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.formats import counted, listed
from minvar.marketdata.action_log import ActionLog
from minvar.marketdata.calendar import Days
from minvar.marketdata.calendar_fit import OTHER_CALENDAR
from minvar.marketdata.cells import (
    Cells,
    Mask,
    Quality,
    Rows,
    blank_cells,
    has_row,
    is_usable,
)
from minvar.marketdata.cleaning.window import (
    AffectedWindow,
    Finding,
    Moves,
    any_in_row,
    at_or_before,
    at_rows,
    changed,
    in_billionths,
    is_observed,
    is_one_of,
    previous_rows,
    price_errors,
    return_errors,
    shifted,
    unbroken,
)
from minvar.marketdata.ratios import (
    LARGEST_RATIO,
    exact_ratio,
    is_visible,
    shows_split,
)
from minvar.marketdata.table import MarketTable
from minvar.trading.actions import CorporateAction

_DIVIDEND_ROUNDING = Decimal("0.0002")


@dataclass(frozen=True)
class IncomingData:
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


def read_incoming(
    window: AffectedWindow, table: MarketTable, factors: Matrix, last_closed: date | None
) -> IncomingData:
    """`factors` are those by which the table's closes were adjusted for later splits."""
    returns, prices, closes = (
        _on_sessions(window, table, part) for part in (table.returns, table.prices, table.closes)
    )
    cells = blank_cells(*returns.shape)
    labelled = ~np.isnan(closes)
    cells["close"] = np.where(labelled, closes, prices)
    priced = ~np.isnan(cells["close"])
    observed = priced | ~np.isnan(returns)
    cells["quality"][observed] = Quality.CLOSE_ONLY
    open_rows = _open_rows(window, observed)
    # A return over a gap is void if the store knows of a price inside the gap.
    previous = previous_rows(observed | is_observed(window.stored))
    previous[~unbroken(previous, open_rows)] = -1

    from_closes = np.zeros_like(priced)
    if table.closes is not None:
        factors = _on_sessions(window, table, factors)
        cells["traded"] = labelled & (factors == 1)
        moves = Moves(window, closes * factors, previous)
        from_closes = _put_moves(cells, moves, price_errors(closes), labelled)
    if table.prices is not None:
        moves = Moves(window, prices, previous)
        from_closes &= ~_put_moves(cells, moves, price_errors(prices), np.zeros_like(priced))
    if table.returns is not None:
        from_closes &= ~_put_returns(cells, returns, return_errors(returns))

    newest = (
        priced & ~shifted(at_or_before(priced), -1) & ~labelled & ~_split_follows(window, table)
    )
    if table.declared_adjusted:
        # Only the latest close cannot have been adjusted for something since.
        newest[window.sessions != np.datetime64(last_closed, "D")] = False
    cells["traded"] |= newest
    _mark_faults(window, table, cells, (prices <= 0) | (closes <= 0))
    adjusted = ~np.isnan(cells["simple_return"]) & [s in table.adjusted for s in window.symbols]
    return IncomingData(cells, newest & (priced.sum(axis=0) > 1), from_closes, open_rows, adjusted)


def _on_sessions(window: AffectedWindow, table: MarketTable, part: Matrix | None) -> Matrix:
    shape = len(window.sessions), len(window.symbols)
    if part is None:
        return np.broadcast_to(np.nan, shape)
    laid_out = np.full(shape, np.nan)
    _, rows, given = np.intersect1d(window.sessions, table.days, return_indices=True)
    laid_out[rows] = part[given]
    return laid_out


def _open_rows(window: AffectedWindow, observed: Mask) -> Mask:
    """Only a table's own symbols vouch for a day: another feed's say nothing about this one."""
    witnesses = window.symbols if len(window.symbols) > 1 else window.panel.symbols
    stored = has_row(window.panel.cells(witnesses, window.sessions, "quality"))
    return any_in_row(observed) | any_in_row(stored)


def _put_moves(cells: Cells, moves: Moves, errors: Matrix, traded: Mask) -> Mask:
    returns = moves.returns(moves.window.actions, traded)
    errors = (1 + returns) * (errors + at_rows(errors, moves.previous, np.nan))
    return _put_returns(cells, returns, errors)


def _put_returns(cells: Cells, returns: Matrix, errors: Matrix) -> Mask:
    given = ~np.isnan(returns)
    np.copyto(cells["simple_return"], returns, where=given)
    np.copyto(cells["rounding"], in_billionths(errors), where=given)
    cells["quality"][given] = Quality.GOOD
    return given


def _split_follows(window: AffectedWindow, table: MarketTable) -> Mask:
    """Symbols that split after the window's last price, in rows that were left out."""
    follows = np.zeros(len(table.symbols), bool)
    if table.splits is not None:
        later = table.splits[table.days > window.sessions[-1]]
        follows = ((later > 0) & (later != 1)).any(axis=0)
    return follows


def _mark_faults(
    window: AffectedWindow, table: MarketTable, cells: Cells, not_positive: Mask
) -> None:
    for conflict in table.conflicts:
        on_day = window.sessions == np.datetime64(conflict.day)
        column = window.columns[conflict.symbol]
        cells["quality"][on_day & is_observed(cells[:, column]), column] = Quality.CONFLICT
    cells["quality"][not_positive | (cells["simple_return"] <= -1)] = Quality.IMPOSSIBLE


def read_actions(table: MarketTable, known: ActionLog) -> tuple[list[CorporateAction], Matrix]:
    """The actions that are news, and the factor by which each close was divided for later splits.

    A table cannot withdraw an action, as vendors often fill in these columns late.
    """
    given: dict[tuple[date, str], CorporateAction] = {}
    for _, _, action, factor in _entries(table, table.splits, known, neutral=1):
        given[action.day, action.symbol] = replace(action, ratio=exact_ratio(factor))
    span = table.days[0].item(), table.days[-1].item()
    splits = {(a.day, a.symbol): a for a in known.between(*span, table.symbols)} | given
    factors = _adjustment_factors(table, [a for a in splits.values() if a.ratio != 1])
    for row, column, action, cash in _entries(table, table.dividends, known, neutral=0):
        # A vendor who adjusts closes for a split does the same to dividends.
        dividend = Decimal(f"{cash * factors[row, column]:.12g}")
        key = action.day, action.symbol
        given[key] = replace(given.get(key, action), dividend=dividend)
    return [given[key] for key in sorted(given) if _is_news(given[key], known)], factors


def _entries(
    table: MarketTable, part: Matrix | None, known: ActionLog, neutral: int
) -> list[tuple[int, int, CorporateAction, float]]:
    if part is None:
        return []
    entries = []
    for row, column in np.argwhere(~np.isnan(part) & (part != 0) & (part != neutral)).tolist():
        symbol, day, value = table.symbols[column], table.days[row].item(), float(part[row, column])
        if value < 0 or (neutral and not 1 / LARGEST_RATIO <= value <= LARGEST_RATIO):
            raise DataError(
                f"{table.source} gives {symbol} a {'split' if neutral else 'dividend'} of "
                f"{value:g} on {day}, which cannot be. Correct that cell or leave it empty."
            )
        entries.append((row, column, known.on(symbol, day), value))
    return entries


def _adjustment_factors(table: MarketTable, splits: list[CorporateAction]) -> Matrix:
    factors = np.ones((len(table.days), len(table.symbols)))
    if table.closes is None:
        return factors
    for split in splits:
        column, ratio = table.symbols.index(split.symbol), float(split.ratio)
        priced = np.flatnonzero(table.closes[:, column] > 0)
        position = int(np.searchsorted(table.days[priced], np.datetime64(split.day)))
        if not 0 < position < len(priced):
            continue
        pair = priced[position - 1 : position + 1]
        before, after = table.closes[pair, column]
        true_move = _adjusted_move(table, pair.tolist(), column, ratio)
        if true_move is None and not is_visible(ratio):
            continue
        if not shows_split(after / before / (true_move or 1), ratio):
            factors[: pair[1], column] *= ratio
    return factors


def _adjusted_move(table: MarketTable, pair: list[int], column: int, ratio: float) -> float | None:
    """The day's true move, with which even a small split can be seen or seen to be absent."""
    if table.prices is None or is_visible(ratio):
        return None
    before, after = table.prices[pair, column]
    return float(after / before) if before > 0 and after > 0 else None


def _is_news(action: CorporateAction, known: ActionLog) -> bool:
    versions = known.versions(action.symbol, action.day)
    # What an operator has overruled is no news either.
    settled = versions if versions and versions[-1].ruled else versions[-1:]
    return not any(
        old.action.ratio == action.ratio
        and abs(old.action.dividend - action.dividend) <= action.dividend * _DIVIDEND_ROUNDING
        for old in settled
    )


class ClosedDays:
    """The closed days from the session before a table's first row to `end`."""

    def __init__(self, window: AffectedWindow, table: MarketTable, end: date) -> None:
        self.window = window
        start = window.sessions[max(window.first_row - 1, 0)]
        span = np.arange(start, np.datetime64(end) + 1)
        self.days: Days = np.setdiff1d(span, window.sessions)
        self.next_rows = np.searchsorted(window.sessions, self.days)
        self.stored = window.panel.cells(window.symbols, self.days)
        self.offered = blank_cells(*self.stored.shape)
        _, rows, given = np.intersect1d(self.days, table.days, return_indices=True)
        for name, part in (
            ("simple_return", table.returns),
            ("close", table.prices if table.closes is None else table.closes),
        ):
            if part is not None:
                self.offered[name][rows] = part[given]
        self.given = ~np.isnan(self.offered["simple_return"]) | ~np.isnan(self.offered["close"])
        self.before_table = self.days < table.days[0]

    def rows(self) -> Rows:
        """What must be added to the record. A merely rescaled price is not."""
        held = np.where(self.given, self.offered, self.stored)
        held["quality"] = Quality.CLOSED_DAY
        news = self.given & changed(self.stored, held)
        news &= ~is_one_of(self.stored, Quality.CLOSED_DAY) | ~np.isnan(held["simple_return"])
        retired = has_row(self.stored["quality"])
        held["simple_return"][retired & ~self.given] = np.nan
        self._report()
        return Rows.of(held, news | retired, self.window.symbols, self.days)

    def unsettle_next_sessions(self, cells: Cells) -> None:
        """Stored returns that began on a day which now counts as closed no longer hold."""
        for row, column in np.argwhere(has_row(self.stored["quality"])):
            cell = self.next_rows[row], column
            if cell[0] < len(cells) and is_usable(cells["quality"][cell]):
                cells["quality"][cell] = Quality.NO_OVERLAP

    def carry_returns(self, offered: Cells) -> None:
        """Compound a closed day's return into the next session's, whichever came first."""
        held = is_one_of(self.stored, Quality.CLOSED_DAY)
        old = np.where(held, np.nan_to_num(self.stored["simple_return"]), 0)
        new = np.nan_to_num(self.offered["simple_return"])
        new = np.where(self.before_table[:, None], old, new)
        for row in np.unique(self.next_rows[(new != 0).any(axis=1)]):
            if row == len(offered):
                continue
            closed, cells, stored = self.next_rows == row, offered[row], self.window.stored[row]
            growth, before = (1 + new[closed]).prod(axis=0), (1 + old[closed]).prod(axis=0)
            late = np.isnan(cells["simple_return"]) & is_usable(stored["quality"])
            late &= (growth != before) & (before > 0) & self.given[closed].any(axis=0)
            cells[late] = stored[late]
            cells["simple_return"][late] = (1 + cells["simple_return"][late]) / before[late] - 1
            moved = growth != 1
            cells["simple_return"][moved] = (1 + cells["simple_return"][moved]) * growth[moved] - 1
            cells["quality"][cells["simple_return"] <= -1] = Quality.IMPOSSIBLE

    def _report(self) -> None:
        days = self.days[self.given.any(axis=1)].tolist()
        if days:
            carried = not np.isnan(self.offered["simple_return"]).all()
            effect = "compounded into the next session's" if carried else "from session to session"
            message = (
                f"Held the rows of {counted(len(days), 'closed day')} ({listed(days)}); returns "
                f"are {effect}. Was this market open? {OTHER_CALENDAR}"
            )
            self.window.findings.append(Finding("closed day", message))
