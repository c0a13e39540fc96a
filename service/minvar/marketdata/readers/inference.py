"""What the first rows of values show about columns whose names are unknown, or may be tickers.

They may be one asset's open, high, low and close, a volume, or an indicator of another column.
"""

import re
from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.readers import names
from minvar.marketdata.readers.cells import is_missing
from minvar.marketdata.readers.dates import written_date
from minvar.marketdata.readers.headers import Header

MOST_FIELDS = 40
"""A table with more columns is not searched for one asset's bars, volumes and indicators."""
ENOUGH_ROWS = 20
"""For the values to show what a column is."""
ABBREVIATED = re.compile(r"[\d.,]+ ?[KMB]")
"""An amount such as 1.2M."""

# Of a table whose names are all written as tickers are.
_MOST_FIELDS_IN_CAPITALS = 10
# Separate assets drift apart, whereas a day's range stays within so many days' moves.
_WIDEST_RANGE = 8


class Bar(NamedTuple):
    """Columns that are one asset's prices of the day, and its close if the values show which."""

    columns: Sequence[int]
    close: int | None


def find_bar(header: Header) -> Bar | None:
    """In any language: the open, high, low and close of one asset, or two or three of them."""
    in_capitals = all(names.is_ticker(header.cells[at]) for at in header.named)
    if len(header.named) > (_MOST_FIELDS_IN_CAPITALS if in_capitals else MOST_FIELDS):
        return None
    if len(header.sample) < ENOUGH_ROWS:
        return _whole_bar(header, header.named, short=True)
    prices = [at for at in header.named if _may_be_prices(header, at)]
    return _whole_bar(header, prices, short=False) or _partial_bar(header, prices)


def break_the_bar(header: Header) -> bool:
    """Whether on most days the columns called low, open, close and high cannot be one asset's."""
    low, high = header.find(names.LOWS), header.find(names.HIGHS)
    parts = low, header.find(names.OPENS), header.find(names.ROLES["close"]), high
    values = [_positive(header, index) for index in parts if index is not None]
    if len(values) < 2:
        return False
    least, most = np.fmin.reduce(values), np.fmax.reduce(values)
    broken = most / 2 > least
    if low is not None:
        broken |= values[0] > least
    if high is not None:
        broken |= values[-1] < most
    return bool(broken.sum() > np.isfinite(least).sum() / 2)


def is_volume(header: Header, index: int) -> bool:
    """Amounts such as 1.2M, or large numbers that jump from day to day as no price does."""
    cells = [cell for cell in header.column(index) if not is_missing(cell)]
    if sum(bool(ABBREVIATED.fullmatch(cell)) for cell in cells) > len(cells) / 2:
        return True
    if len(cells) < ENOUGH_ROWS:
        return False
    whole = _is_whole(header, index)
    return _jumps(header, index) > (0.1 if whole else 0.15) and direction(header) != 0


def derived_columns(header: Header, unsure: Sequence[int], columns: Sequence[int]) -> set[int]:
    """Those of the `unsure` that are a change, an oscillator or a moving average of another."""
    if not unsure or len(header.sample) < ENOUGH_ROWS or not (step := direction(header)):
        return set()
    series = {at: header.numbers(at)[::step] for at in columns}
    prices = [at for at in columns if _moves_as_prices(series[at])]
    return {
        at
        for at in unsure
        if any(_follows(series[at], series[other]) for other in prices if other != at)
    }


def direction(header: Header) -> int:
    """1 if the oldest day comes first, -1 if the newest does, and 0 if there is no order."""
    days = [parts[:3] for parts in map(written_date, header.column(header.date_column)) if parts]
    rising = sum(earlier < later for earlier, later in pairwise(days))
    falling = sum(earlier > later for earlier, later in pairwise(days))
    most = 0.8 * (len(days) - 1)
    return int(rising > most) - int(falling > most)


def _may_be_prices(header: Header, index: int) -> bool:
    values = header.numbers(index)
    return bool((values > 0).any()) and not _is_signed(values) and not is_volume(header, index)


def _whole_bar(header: Header, columns: Sequence[int], *, short: bool) -> Bar | None:
    """Four neighbours, of which two enclose the others or which often tie."""
    for start in range(len(columns) - 3):
        four = columns[start : start + 4]
        cells = [header.cells[index] for index in four]
        tickers = all(names.is_ticker(cell.upper() if short else cell) for cell in cells)
        if (tickers and short) or (logs := _close_together(header, four)) is None:
            continue
        order = np.argsort(logs.sum(axis=1), kind="stable")
        if _is_range(logs[order], header):
            close = _later_end(header, (four[order[1]], four[order[2]]), logs[order[1:3]])
            if close is not None or not tickers:
                return Bar(four, close)
        elif not short and not tickers and _often_tie(logs):
            return Bar(four, None)
    return None


def _partial_bar(header: Header, columns: Sequence[int]) -> Bar | None:
    """A price between a low and a high, or an open and a close, in a table of little else."""
    if len(columns) > 5:
        return None
    unsure = [at for at in columns if not names.is_ticker(header.cells[at])]
    for chosen in (*combinations(unsure, 3), *combinations(unsure, 2)):
        logs = _close_together(header, chosen)
        if logs is None or logs.shape[1] < ENOUGH_ROWS or not _is_narrow(logs):
            continue
        if _is_rebased(logs):
            continue
        if len(chosen) == 2:
            found = _later_end(header, (chosen[0], chosen[1]), logs) is not None
        else:
            found = _wanders_in_range(logs[np.argsort(logs.sum(axis=1))])
        if found:
            return Bar(chosen, None)
    return None


def _close_together(header: Header, columns: Sequence[int]) -> Matrix | None:
    """The log prices, shape (columns, days), if they may lie within one day's range."""
    values = np.array([_positive(header, index) for index in columns])
    logs: Matrix = np.log(values[:, np.isfinite(values).all(axis=0)])
    return None if logs.shape[1] < 3 or np.median(np.ptp(logs, axis=0)) > 0.15 else logs


def _is_narrow(logs: Matrix) -> bool:
    return bool(np.mean(np.ptp(logs, axis=0)) < _WIDEST_RANGE * np.mean(np.abs(np.diff(logs))))


def _is_rebased(logs: Matrix) -> bool:
    """Whether all are equal on the first day alone, as assets that start from 100 are."""
    return np.flatnonzero(np.ptp(logs, axis=0) == 0).tolist() in ([0], [logs.shape[1] - 1])


def _is_enclosed(logs: Matrix) -> bool:
    """Whether on nearly all days the first row is the lowest, and the last the highest."""
    return bool(np.mean((logs[0] <= logs.min(axis=0)) & (logs[-1] >= logs.max(axis=0))) > 0.95)


def _is_range(logs: Matrix, header: Header) -> bool:
    """Whether the rows of `logs` are the log prices of a low, an open and a close, and a high."""
    low, one, other, high = logs
    is_new = len(low) < ENOUGH_ROWS and _is_rebased(logs[[0, -1]])
    if not _is_enclosed(logs) or (high == low).all() or is_new:
        return False
    # Separate assets keep their order, whereas a close is now above the open and now below it.
    rises = (one > other)[one != other]
    crossing = np.count_nonzero(rises[1:] != rises[:-1]) >= max(1, len(rises) / 5)
    move = np.mean(np.abs(np.diff(logs)))
    has_volume = any(
        header.keys[at] in names.VOLUMES
        or (_is_whole(header, at) and _jumps(header, at) > 3 * move)
        for at in header.named
    )
    if len(low) < ENOUGH_ROWS:
        return bool(has_volume or (_is_narrow(logs) and crossing))
    return bool(_is_narrow(logs) and (has_volume or crossing))


def _wanders_in_range(logs: Matrix) -> bool:
    """A close is now near the low and now near the high. A share class keeps its place."""
    low, middle, high = logs[:, logs[2] > logs[0]]
    if len(low) < ENOUGH_ROWS or not _is_enclosed(logs):
        return False
    return bool(np.median(np.abs(np.diff((middle - low) / (high - low)))) > 0.15)


def _often_tie(logs: Matrix) -> bool:
    """Four assets hardly ever have equal prices, but the bars of a seldom traded one do."""
    has_twin = (logs[:, None] == logs).sum(axis=1) > 1
    return bool(has_twin.mean(axis=1).min() > 0.1)


def _later_end(header: Header, ends: tuple[int, int], logs: Matrix) -> int | None:
    """The close is the one near which the next day opens."""
    if logs.shape[1] < ENOUGH_ROWS or not (step := direction(header)):
        return None
    first, second = logs[:, ::step]
    after_first = np.mean(np.abs(second[1:] - first[:-1]))
    after_second = np.mean(np.abs(first[1:] - second[:-1]))
    if min(after_first, after_second) >= max(after_first, after_second) / 2:
        return None
    return ends[0] if after_first < after_second else ends[1]


def _positive(header: Header, index: int) -> Vector:
    values = header.numbers(index)
    return np.where(values > 0, values, np.nan)


def _is_whole(header: Header, index: int) -> bool:
    return not (_positive(header, index) % 1 > 0).any()


def _jumps(header: Header, index: int) -> float:
    """The typical change from row to row of a column of large numbers; 0 for any other."""
    values = _positive(header, index)
    values = values[np.isfinite(values)]
    if len(values) < 2 or np.mean(values < 100) > 0.5:
        return 0.0
    return float(np.median(np.abs(np.diff(np.log(values)))))


def _is_signed(values: Vector) -> bool:
    return bool((values < 0).sum() > np.isfinite(values).sum() / 10)


def _moves_as_prices(values: Vector) -> bool:
    values = values[np.isfinite(values)]
    if len(values) < ENOUGH_ROWS or (values <= 0).any():
        return False
    return bool(np.median(np.abs(np.diff(np.log(values)))) < 0.05)


def _follows(values: Vector, prices: Vector) -> bool:
    """Whether the values are worked out from these prices, and are no price themselves."""
    steps, moves = np.diff(values), np.diff(prices)
    if _is_signed(values):
        return max(_correlation(values[1:], moves), _correlation(steps, moves)) > 0.4
    # An average changes smoothly, and towards the price. Interest on cash is smooth too.
    gaps = (prices - values)[1:]
    if not (np.abs(gaps) < 0.3 * prices[1:]).sum() > 0.9 * np.isfinite(gaps).sum():
        return False
    pull = _correlation(steps, gaps)
    return pull > 0.8 or (pull > 0.5 and _correlation(steps[1:], steps[:-1]) > 0.6)


def _correlation(left: Vector, right: Vector) -> float:
    """0 if too few rows have both values, or if one series is constant."""
    pairs = np.array([left, right])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    if pairs.shape[1] < ENOUGH_ROWS - 2:
        return 0.0
    pairs -= pairs.mean(axis=1, keepdims=True)
    if not (sizes := np.abs(pairs).max(axis=1, keepdims=True)).all():
        return 0.0
    first, second = pairs / sizes
    return float(first @ second / np.sqrt((first @ first) * (second @ second)))
