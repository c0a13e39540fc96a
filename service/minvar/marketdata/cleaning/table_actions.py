"""The splits and dividends of a table, and closes that already allow for a split."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

import numpy as np

from minvar.errors import DataError
from minvar.estimation.types import Matrix
from minvar.marketdata.action_log import ActionLog
from minvar.marketdata.ratios import LARGEST_RATIO, exact_ratio, is_visible, shows_split
from minvar.marketdata.table import MarketTable
from minvar.trading.actions import CorporateAction

_DIVIDEND_ROUNDING = Decimal("0.0002")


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
