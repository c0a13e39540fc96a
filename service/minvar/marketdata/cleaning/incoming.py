"""What one table says by itself: its returns and closes, and its rows on closed days."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from minvar.estimation.types import Matrix
from minvar.formats import counted, listed
from minvar.marketdata.action_checks import LARGE_GAIN, LARGE_YIELD
from minvar.marketdata.calendar import Days
from minvar.marketdata.calendar_fit import OTHER_CALENDAR
from minvar.marketdata.cells import Cells, Mask, Quality, Rows, blank_cells, has_row, is_usable
from minvar.marketdata.cleaning.window import (
    AffectedWindow,
    Finding,
    Moves,
    any_in_row,
    at_or_before,
    at_rows,
    changed,
    ignores_dividend,
    in_billionths,
    is_observed,
    is_one_of,
    log_returns,
    previous_rows,
    price_errors,
    return_errors,
    shifted,
    starts_return,
)
from minvar.marketdata.ratios import (
    LEAST_VISIBLE,
)
from minvar.marketdata.table import MarketTable

_ABSURD = 1e15
_GAINS_ROUNDING = 0.005
# How far an adjusted close may stray from close, dividend and split, beyond their rounding.
_TOLERANCE = 0.01
# From this yield on, a lone column of closes that does not fall may well be adjusted already.
_TELLING_YIELD = 0.04


@dataclass(frozen=True)
class IncomingData:
    """A table laid out on the sessions of a window."""

    cells: Cells
    presumed: Mask
    """The newest of several unlabelled prices, which counts as traded unless shown otherwise."""
    from_closes: Mask
    """Returns between traded closes, which lack any action that is not on record."""
    open_rows: Mask
    """Sessions on which the market evidently traded."""
    adjusted: Mask
    """Returns that are known to allow for splits."""

    @classmethod
    def nothing(cls, cells: Cells) -> "IncomingData":
        """For a change to these cells that brings no prices or returns."""
        none = np.zeros(cells.shape, bool)
        return cls(
            blank_cells(*cells.shape), none, none, any_in_row(has_row(cells["quality"])), none
        )

    @property
    def labelled(self) -> Mask:
        """Closes given as traded, and the only price of a symbol."""
        found: Mask = self.cells["traded"] & ~self.presumed
        return found


def blank_absurd(table: MarketTable) -> tuple[MarketTable, dict[str, Mask]]:
    """The table without its infinite and absurd values, and by field where they stood."""
    absurd: dict[str, Mask] = {}
    blanked: dict[str, Any] = {}
    for name, part in table.matrices.items():
        sizes = np.abs(part)
        found = sizes > _ABSURD
        if name in ("prices", "closes"):
            found |= (sizes > 0) & (sizes < 1 / _ABSURD)
        if found.any():
            absurd[name], blanked[name] = found, np.where(found, np.nan, part)
    return replace(table, **blanked), absurd


def with_gains_in_dividends(table: MarketTable) -> MarketTable:
    """With all that a fund pays out as its dividend, which may hold the capital gains already.

    One that is large enough is taken to, unless the close plainly falls by both.
    """
    if table.capital_gains is None or not (table.capital_gains > 0).any():
        return table
    gains = table.capital_gains
    dividends = np.full(gains.shape, np.nan) if table.dividends is None else table.dividends
    paid = np.nan_to_num(dividends)
    apart = gains > paid * (1 + _GAINS_ROUNDING)
    if table.closes is not None:
        before = at_rows(table.closes, previous_rows(table.closes > 0), np.nan)
        unexplained = before - table.closes - paid - gains
        apart |= (gains >= _TELLING_YIELD * before) & (np.abs(unexplained) < gains / 4)
    return replace(table, dividends=np.where(apart & (gains > 0), paid + gains, dividends))


def read_incoming(
    window: AffectedWindow,
    table: MarketTable,
    absurd: Mapping[str, Mask],
    factors: Matrix,
    last_closed: date | None,
) -> IncomingData:
    """`factors` are those by which the table's closes were adjusted for later splits."""
    returns, prices, closes = (
        _on_sessions(window, table, part) for part in (table.returns, table.prices, table.closes)
    )
    bad = {name: np.zeros(returns.shape, bool) for name in ("returns", "prices", "closes")}
    bad |= {
        name: _on_sessions(window, table, found.astype(float)) == 1
        for name, found in absurd.items()
    }
    bad["prices"] |= prices <= 0
    labelled = ~np.isnan(closes) | bad["closes"]
    cells = blank_cells(*returns.shape)
    cells["close"] = np.where(labelled, closes, prices)
    priced = ~np.isnan(cells["close"])
    cells["quality"][priced | ~np.isnan(returns)] = Quality.CLOSE_ONLY
    void = bad["closes"] | (closes <= 0) | (bad["prices"] & ~labelled)
    observed = is_observed(cells) | void | bad["returns"]
    # A return over a gap does not count if the store knows of a price inside the gap.
    previous = previous_rows((observed & ~void) | starts_return(window.stored))

    traded = adjusted = None
    from_closes = np.zeros_like(priced)
    if table.closes is not None:
        factors = _on_sessions(window, table, factors)
        cells["traded"] = labelled & priced & (factors == 1)
        traded = _Series(Moves(window, closes * factors, previous), closes, labelled)
        from_closes = _put_returns(cells, traded.returns, traded.errors)
    if table.prices is not None:
        moves = Moves(window, np.where(void, np.nan, prices), previous)
        adjusted = _Series(moves, prices, np.zeros_like(priced))
        from_closes &= ~_put_returns(cells, adjusted.returns, adjusted.errors)
    if table.returns is not None:
        from_closes &= ~_put_returns(cells, returns, return_errors(returns))
    else:
        from_closes &= ~_mark_contradictions(window, table, cells, traded, adjusted, bad)

    newest = priced & ~shifted(at_or_before(priced), -1) & ~labelled
    newest &= ~_split_follows(window, table)
    if table.declared_adjusted:
        # Only the latest close cannot have been adjusted for something since.
        newest[window.sessions != np.datetime64(last_closed, "D")] = False
    cells["traded"] |= newest
    cells["simple_return"][bad["returns"]] = np.nan
    _mark_faults(window, table, cells, void | bad["returns"])
    allowing = ~np.isnan(cells["simple_return"]) & [s in table.adjusted for s in window.symbols]
    presumed = newest & (priced.sum(axis=0) > 1)
    return IncomingData(cells, presumed, from_closes, open_rows(window, observed), allowing)


class _Series:
    """The returns that one of a table's columns of prices gives, and their rounding errors."""

    def __init__(self, moves: Moves, written: Matrix, traded: Mask) -> None:
        self.moves, self.traded = moves, traded
        self.returns = moves.returns(moves.window.actions, traded)
        errors = price_errors(written)
        self.errors: Matrix = (1 + self.returns) * (
            errors + at_rows(errors, moves.previous, np.nan)
        )


def _mark_contradictions(
    window: AffectedWindow,
    table: MarketTable,
    cells: Cells,
    traded: _Series | None,
    adjusted: _Series | None,
    bad: Mapping[str, Mask],
) -> Mask:
    """Hold the returns on which the table's own columns disagree."""
    held = np.zeros(cells.shape, bool)
    for name in bad.keys() & {"dividends", "splits", "capital_gains"}:
        held |= bad[name] & ~np.isnan(cells["simple_return"])
    if traded is not None:
        held, move = _check_against_closes(table, cells, traded, adjusted, held, bad["prices"])
    elif adjusted is not None:
        move = adjusted.returns
        if table.dividends is not None:
            paid = _on_sessions(window, table, table.dividends) / adjusted.moves.prices
            held |= (paid >= LARGE_YIELD) & (move > LARGE_GAIN)
    else:
        return held
    leaping = np.abs(log_returns(move[held])) >= np.log(LEAST_VISIBLE)
    cells["quality"][held] = np.where(leaping, Quality.SUSPECT_CLOSE, Quality.CONTRADICTED)
    return held


def _check_against_closes(
    table: MarketTable,
    cells: Cells,
    traded: _Series,
    adjusted: _Series | None,
    held: Mask,
    unreadable: Mask,
) -> tuple[Mask, Matrix]:
    """The returns to hold, each set to its smallest reading, and the least move of the closes."""
    window, returns = traded.moves.window, cells["simple_return"]
    total, price_only = traded.returns, traded.moves.price_returns(traded.traded)
    least = _TELLING_YIELD if adjusted is None else LARGE_YIELD
    ignored = ignores_dividend(total, price_only, least)
    if adjusted is None:
        window.report(
            "dividend counted twice",
            ignored,
            "The closes of {} do not fall by their dividend. If they are adjusted already, "
            "ingest the file again with `--prices adjusted`.",
        )
    else:
        twice = _counts_gains_twice(table, traded, adjusted, price_only)
        returns[twice] = total[twice]
        disagreeing = _compare_columns(window, table, traded, adjusted, price_only) & ~twice
        # Taken off the earlier close, a dividend that is too large gives a greater gain still.
        ignored |= (total - price_only >= LARGE_YIELD) & (returns > LARGE_GAIN)
        held = held | disagreeing | (traded.moves.either(unreadable) & ~np.isnan(total))
    # An operator's word on the day's action settles what the columns dispute.
    log = window.panel.action_log
    ruled = held & traded.moves.crossed([a for a in window.actions if log.is_ruled(a)])
    returns[ruled] = traded.returns[ruled]
    held = (held & ~ruled) | ignored
    for reading in (total, np.where(ignored, price_only, np.nan)):
        np.copyto(returns, reading, where=held & (np.abs(reading) < np.abs(returns)))
    return held, np.where(np.abs(price_only) < np.abs(total), price_only, total)


def _counts_gains_twice(
    table: MarketTable, traded: _Series, adjusted: _Series, price_only: Matrix
) -> Mask:
    """Where the adjusted close takes off the capital gains beside a dividend that has them."""
    if table.capital_gains is None:
        return np.zeros(price_only.shape, bool)
    window = traded.moves.window
    gains = _on_sessions(window, table, table.capital_gains) / traded.moves.prices
    gains = gains * (1 + price_only)
    taken_off = 1 - (1 + price_only) / (1 + adjusted.returns)
    excess = taken_off - (traded.returns - price_only)
    twice: Mask = np.abs(excess - gains) < gains / 2
    window.report(
        "gains counted twice",
        twice,
        "The adjusted closes of {} count the capital gains twice, so the return is taken from "
        "the traded closes and the dividend.",
    )
    return twice


def _compare_columns(
    window: AffectedWindow,
    table: MarketTable,
    traded: _Series,
    adjusted: _Series,
    price_only: Matrix,
) -> Mask:
    """Where the adjusted close strays from the total return of the closes."""
    dividends, splits = (_on_sessions(window, table, p) for p in (table.dividends, table.splits))
    total = traded.returns
    paid = total - price_only
    # Yahoo takes the dividend off the earlier close, where others add it to the later one.
    deducted = (1 + price_only) / np.where(paid < 1, 1 - paid, np.nan) - 1
    apart = np.fmin(np.abs(adjusted.returns - total), np.abs(adjusted.returns - deducted))
    disagreeing: Mask = apart > _TOLERANCE + traded.errors + adjusted.errors

    # An action for which the table has no column may explain the difference.
    excess = log_returns(adjusted.returns) - log_returns(total)
    no_dividends = np.isnan(dividends).all(axis=0)
    # A folder's table has the columns of all its files, and Yahoo's split of 0 is read as a blank.
    no_splits = (table.splits is None) | (no_dividends & np.isnan(splits).all(axis=0))
    disagreeing &= ~(no_dividends & (no_splits | ((excess > 0) & (excess < np.log(1.5)))))
    disagreeing &= ~(no_splits & (paid == 0) & (np.abs(excess) >= np.log(LEAST_VISIBLE)))
    spin_offs = [action for action in window.actions if action.received and action.payout is None]
    disagreeing &= ~(traded.moves.crossed(spin_offs) & (excess > 0))
    return disagreeing


def _on_sessions(window: AffectedWindow, table: MarketTable, part: Matrix | None) -> Matrix:
    shape = len(window.sessions), len(window.symbols)
    if part is None:
        return np.broadcast_to(np.nan, shape)
    laid_out = np.full(shape, np.nan)
    _, rows, given = np.intersect1d(window.sessions, table.days, return_indices=True)
    laid_out[rows] = part[given]
    return laid_out


def open_rows(window: AffectedWindow, observed: Mask) -> Mask:
    """The sessions on which the market traded. Another feed's symbols do not vouch for one."""
    witnesses = window.symbols if len(window.symbols) > 1 else window.panel.symbols
    stored = has_row(window.panel.cells(witnesses, window.sessions, "quality"))
    return any_in_row(observed) | any_in_row(stored)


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
    window: AffectedWindow, table: MarketTable, cells: Cells, impossible: Mask
) -> None:
    for conflict in table.conflicts:
        on_day = window.sessions == np.datetime64(conflict.day)
        column = window.columns[conflict.symbol]
        cells["quality"][on_day & is_observed(cells[:, column]), column] = Quality.CONFLICT
    cells["quality"][impossible | (cells["simple_return"] <= -1)] = Quality.IMPOSSIBLE


class ClosedDays:
    """The closed days from the session before a table's first row to `end`."""

    def __init__(self, window: AffectedWindow, table: MarketTable, end: date) -> None:
        self.window = window
        start = window.sessions[max(window.first_row - 1, 0)]
        span = np.arange(start, np.datetime64(end) + 1)
        closed = np.setdiff1d(span, window.sessions)
        # Most are weekends, of which neither the table nor the store says anything.
        known = window.panel.cells(window.symbols, closed, "quality").any(axis=1)
        self.days: Days = closed[known | np.isin(closed, table.days)]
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

    def take_back_returns(self, cells: Cells, offered: Cells) -> None:
        """A held day that now counts as a session must leave the return it was compounded into."""
        reopened = is_one_of(cells, Quality.CLOSED_DAY) & (cells["simple_return"] > -1)
        for row, column in np.argwhere(reopened & is_observed(offered)):
            later = cells[row:, column]
            ahead = int((~is_one_of(later, Quality.CLOSED_DAY)).argmax())
            if ahead:
                growth = 1 + later["simple_return"]
                later["simple_return"][ahead] = growth[ahead] / growth[0] - 1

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
