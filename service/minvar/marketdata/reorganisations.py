"""The rows of a list of renames, mergers, spin-offs and delistings, as one action for each day."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from datetime import timedelta

from minvar.trading.actions import CorporateAction

# No company leaves a ticker twice, or hands out the same child twice, within this time.
_TOO_SOON = timedelta(days=10)

Clash = tuple[CorporateAction, CorporateAction]
"""A row that is left out, and the action that it contradicts or repeats on another day."""


def consolidate(rows: Iterable[CorporateAction]) -> tuple[tuple[CorporateAction, ...], list[Clash]]:
    """The actions by day, and the clashes. The earlier row is kept, and a merger over a rename."""
    kept, clashes = defaultdict[str, list[CorporateAction]](list), []
    for row in sorted(rows, key=lambda row: (row.day, row.payout is None)):
        near = [one for one in kept[row.symbol] if row.day - one.day <= _TOO_SOON]
        if other := next((one for one in near if _contradicts(row, one)), None):
            clashes.append((row, other))
        elif near and near[-1].day == row.day:
            kept[row.symbol][-1] = _joined(near[-1], row)
        else:
            kept[row.symbol].append(row)
    actions = (action for its in kept.values() for action in its)
    return tuple(sorted(actions, key=lambda action: (action.day, action.symbol))), clashes


def _contradicts(row: CorporateAction, other: CorporateAction) -> bool:
    both_end, shares = row.ends_ticker and other.ends_ticker, dict(other.received)
    if row.day != other.day:
        return both_end or any(symbol in shares for symbol, _ in row.received)
    if any(shares.get(symbol, count) != count for symbol, count in row.received):
        return True
    # A merger's shares and its cash may have a row each.
    amounts = {one.payout for one in (row, other) if one.payout or not one.received}
    return both_end and (row.renamed_to != other.renamed_to or len(amounts) > 1)


def _joined(action: CorporateAction, row: CorporateAction) -> CorporateAction:
    payouts = [one.payout for one in (action, row) if one.payout is not None]
    received = tuple(sorted({*action.received, *row.received}))
    return replace(action.completed_by(row), payout=max(payouts, default=None), received=received)
