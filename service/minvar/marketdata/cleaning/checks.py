"""Which values are suspect, and the verdict on each."""

import numpy as np

from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.cells import (
    LONGEST_HALT,
    Cells,
    Mask,
    Positions,
    Quality,
    has_row,
    is_ruled,
    is_usable,
    usable_closes,
)
from minvar.marketdata.cleaning.window import (
    AffectedWindow,
    Moves,
    at_rows,
    is_observed,
    is_one_of,
    log_returns,
    previous_rows,
    price_errors,
    row_numbers,
    starts_return,
    unequal,
)
from minvar.marketdata.ratios import LEAST_VISIBLE, TENFOLD, is_visible

_VERDICTS = (Quality.JUMP, Quality.STALE, Quality.AFTER_SUSPECT, Quality.OTHER_UNIT)

_Bands = tuple[tuple[float, float], ...]
# Suspect factors, up or down. The likelier a series is to show splits, the more room is left for
# the day's own move: a tenth between traded closes, otherwise 6.5%. Tesla's 5:1 showed as 4.44.
_TRADED: _Bands = ((1.81, 2.21), (2.71, np.inf))
_UNLABELLED: _Bands = ((1.87, 2.13), (2.81, 3.2), (3.75, np.inf))
_ADJUSTED: _Bands = ((1.87, 2.13), (2.81, 3.2), (3.75, 4.26), (4.69, np.inf))
_TWOFOLD = _TRADED[:1]
# The median move of the other symbols, in logarithms, from which a halving or doubling is believed.
_TURMOIL = 0.04
_FEWEST_WITNESSES = 2
# For so long after a split, a move by its ratio is taken for a price on the wrong side of it.
_AFTER_SPLIT = np.timedelta64(20, "D")
_OWN_MOVE = 0.065

# A factor of 100, less a fall of a fifth on the day.
_UNIT_STEP = np.log(80)

_FEWEST_FROZEN = 10
_MOVES_CONSULTED = 5
_CASH_LIKE_MOVE = 0.0005
_TWO_TICKS = 5  # In rounding errors, of half a tick each.
_LONGEST_WITHIN_A_TICK = 60


def judge(
    window: AffectedWindow, cells: Cells, adjusted: Mask | None = None, trusted: Mask | None = None
) -> None:
    """Check new and changed values, and reconsider those in quarantine.

    `adjusted` marks the returns whose source is known to allow for splits. `trusted` marks the
    closes whose unit is beyond doubt: by default, those that were usable and stay as they were.
    """
    returns, stored, quality = cells["simple_return"], window.stored, cells["quality"]
    other_unit = quality == Quality.OTHER_UNIT.value
    fresh = unequal(returns, stored["simple_return"]) | ~is_usable(stored["quality"]) | other_unit
    fresh &= is_one_of(cells, Quality.GOOD, Quality.CLOSE_ONLY, *_VERDICTS)
    fresh[: window.first_row] = False
    faulty = is_one_of(cells, Quality.CONFLICT, Quality.IMPOSSIBLE) & (cells["close"] > 0)
    follows = np.zeros_like(faulty)
    if faulty.any():
        follows = at_rows(faulty, previous_rows(starts_return(cells)))
    quality[fresh] = Quality.GOOD
    quality[fresh & np.isnan(returns)] = Quality.CLOSE_ONLY
    flat = (returns == 0) & is_one_of(cells, Quality.GOOD, Quality.CONTRADICTED, *_VERDICTS)
    # Staleness goes before a contradiction, as it puts the close in doubt too.
    open_to_doubt = fresh | is_one_of(cells, Quality.CONTRADICTED)
    quality[open_to_doubt & _find_stale(window, cells, flat)] = Quality.STALE
    quality[_find_jumps(window, cells, fresh, adjusted)] = Quality.JUMP
    quality[fresh & follows] = Quality.AFTER_SUSPECT
    _hold_other_units(window, cells, other_unit, trusted)


def _hold_other_units(
    window: AffectedWindow, cells: Cells, marked: Mask, trusted: Mask | None
) -> None:
    """After a step by a factor of 100, hold the closes until one is ruled on or they step back."""
    closes = cells["close"]
    wide = np.fmax.reduce(closes, axis=0) > np.exp(_UNIT_STEP) * np.fmin.reduce(closes, axis=0)
    for column in np.flatnonzero(wide | marked.any(axis=0)).tolist():
        its = cells[:, column]
        rows = np.flatnonzero(its["close"] > 0)
        if trusted is None:
            settled = usable_closes(window.stored[:, column]) == its["close"]
        else:
            settled = trusted[:, column]
        settled = (settled & ~marked[:, column]) | is_ruled(its["quality"])
        steps = _unexplained_steps(window, column, its, rows)
        # A held close whose step lies before the window, or that has no close before it.
        steps[marked[rows, column] & ((rows < window.first_row) | (rows == rows[:1]))] = np.inf
        starts = (np.abs(steps) > _UNIT_STEP) | (marked[rows, column] & (steps != 0))
        held = rows[_out_of_unit(steps, starts, settled[rows])]
        held = held[held >= window.first_row]
        held = held[~is_one_of(its[held], Quality.JUMP, Quality.CONFLICT, Quality.IMPOSSIBLE)]
        doubted = held[~is_one_of(its[held], Quality.GOOD, Quality.STALE)]
        # These returns had a doubt of their own, which must not end with this one.
        its["simple_return"][doubted] = np.nan
        its["quality"][held] = Quality.OTHER_UNIT


def _unexplained_steps(
    window: AffectedWindow, column: int, cells: Cells, rows: Positions
) -> Vector:
    """The logarithm of each close over the last, where that is tenfold and no split explains it."""
    levels, later = np.log(cells["close"][rows]), window.later_splits(column)[rows]
    steps = np.diff(levels, prepend=levels[:1])
    net = steps - np.diff(later, prepend=later[:1])
    explained = (np.abs(steps) < TENFOLD) | (np.abs(net) < TENFOLD)
    # A download may be adjusted for a split that the close before it did not know of.
    explained |= ~cells["traded"][rows] & (np.abs(net + later) < TENFOLD)
    return np.where(explained, 0, net)


def _out_of_unit(steps: Vector, starts: Mask, settled: Mask) -> Mask:
    away, offset = np.zeros(len(steps), bool), 0.0
    starts = starts & ~settled
    for row in range(int(starts.argmax()), len(steps)) if starts.any() else ():
        if not offset:
            offset = steps[row] if starts[row] else 0
        elif np.isfinite(steps[row]):
            offset += steps[row]
        if settled[row] or abs(offset) < TENFOLD:
            offset = 0
        away[row] = offset != 0
    return away


def report_unrecorded_splits(window: AffectedWindow, cells: Cells, written: Mask) -> None:
    """A sound return across traded closes that jump: positions would miss that split."""
    if not (cells["traded"].sum(axis=0) > 1).any():
        return
    moves = Moves.of(window, cells)
    traded = moves.both(cells["traded"])
    implied = log_returns(moves.returns(window.actions, traded))
    apart = np.abs(implied - log_returns(cells["simple_return"]))
    window.report(
        "unrecorded split",
        written & traded & is_one_of(cells, Quality.GOOD) & (apart > np.log(LEAST_VISIBLE)),
        "The traded closes of {} jump while the return does not, and no split is on record. "
        "Positions follow only a recorded one: `minvar data action SYMBOL DATE --split NEW:OLD`.",
    )


def _find_jumps(window: AffectedWindow, cells: Cells, fresh: Mask, adjusted: Mask | None) -> Mask:
    """Moves that may be a split or a slip of units, as opposed to a crash."""
    moves = log_returns(cells["simple_return"])
    large: Mask = fresh & (np.abs(moves) >= np.log(LEAST_VISIBLE))
    if not large.any():
        return large
    factors = np.exp(np.abs(moves[large]))
    suspect = _within(factors, _UNLABELLED)
    if adjusted is not None:
        suspect = np.where(adjusted[large], _within(factors, _ADJUSTED), suspect)
    if (traded := cells["traded"][large]).any():
        traded &= at_rows(cells["traded"], previous_rows(starts_return(cells)))[large]
        suspect = np.where(traded, _within(factors, _TRADED), suspect)
    # A price that stood still may have been rescaled by any factor.
    days, columns = np.nonzero(large)
    before = cells[(days[:, None] - 1 - np.arange(LONGEST_HALT)).clip(0), columns[:, None]]
    still = ((before["simple_return"] == 0) & is_observed(before)).all(axis=1)
    suspect |= still & (days >= LONGEST_HALT) & (factors >= _TWOFOLD[0][0])
    jumps, twofold = np.zeros_like(large), np.zeros_like(large)
    jumps[large], twofold[large] = suspect, suspect & _within(factors, _TWOFOLD)
    rows = np.flatnonzero(twofold.any(axis=1)).tolist()
    for row, market in zip(rows, log_returns(window.market(cells, rows)), strict=True):
        others = market[np.abs(market) < np.log(_TWOFOLD[0][0])]
        if len(others) >= _FEWEST_WITNESSES:
            jumps[row] &= ~(twofold[row] & (np.sign(moves[row]) * np.median(others) >= _TURMOIL))
    # What is left over from a recorded split suggests that its ratio is wrong.
    splits = [action for action in window.actions if is_visible(float(action.ratio))]
    if splits:
        jumps |= large & Moves.of(window, cells).crossed(splits)
    for split in splits:
        column, since = window.columns[split.symbol], window.sessions - np.datetime64(split.day)
        echoes = np.abs(np.abs(moves[:, column]) - abs(np.log(float(split.ratio)))) < _OWN_MOVE
        jumps[:, column] |= large[:, column] & echoes & (since >= 0) & (since <= _AFTER_SPLIT)
    return jumps


def _within(factors: Matrix, bands: _Bands) -> Mask:
    found: Mask = np.any([(low <= factors) & (factors <= high) for low, high in bands], axis=0)
    return found


def _find_stale(window: AffectedWindow, cells: Cells, flat: Mask) -> Mask:
    """Of the flat cells, those in an unexplained run, or on a day when no symbol changed."""
    stale: Mask = flat & (row_numbers(flat) - previous_rows(~flat) > LONGEST_HALT)
    for column in np.flatnonzero(stale.any(axis=0)).tolist():
        series = np.concatenate([_earlier_cells(window, column), cells[:, column]])
        stale[:, column] &= ~_seldom_moving(series)[-len(cells) :]
    moved = np.abs(cells["simple_return"]) > 0
    rows = np.flatnonzero(flat.any(axis=1) & ~moved.any(axis=1)).tolist()
    for row, market in zip(rows, window.market(cells, rows), strict=True):
        if (market == 0).sum() >= _FEWEST_FROZEN and not (np.abs(market) > 0).any():
            stale[row] = flat[row]
    return stale


def _earlier_cells(window: AffectedWindow, column: int) -> Cells:
    days = window.panel.stored_days()
    cells = window.panel.cells([window.symbols[column]], days[days < window.sessions[0]])[:, 0]
    return cells[has_row(cells["quality"])]


def _seldom_moving(series: Cells) -> Mask:
    """Days on which most of the last few moves were tiny, or of a tick or two.

    A run that opens the series has no moves before it, and goes by those that follow.
    """
    sizes = np.abs(series["simple_return"])
    moves, rows = np.flatnonzero(sizes > 0), np.arange(len(series))
    if not len(moves):
        return np.zeros(len(series), bool)
    before = np.searchsorted(moves, rows)
    stop = np.where(before > 0, before, min(len(moves), _MOVES_CONSULTED))
    start = np.maximum(stop - _MOVES_CONSULTED, 0)

    def mostly(small: Mask) -> Mask:
        counts = np.concatenate([[0], small[moves].cumsum()])
        found: Mask = 2 * (counts[stop] - counts[start]) > stop - start
        return found

    ticking = mostly(sizes <= _TWO_TICKS * price_errors(series["close"][:, None])[:, 0])
    began = np.where(before > 0, moves[before - 1], (~np.isnan(sizes)).argmax() - 1)
    seldom: Mask = ticking & (rows - began <= _LONGEST_WITHIN_A_TICK)
    return seldom | mostly(sizes <= _CASH_LIKE_MOVE)
