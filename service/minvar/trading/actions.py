"""Splits, dividends and delistings, and what they do to an account."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from fractions import Fraction

from minvar.trading.account import ZERO, Entry, EntryKind

_CENT = Decimal("0.01")
_FRACTIONS_PER_SHARE = 10**9


@dataclass(frozen=True)
class CorporateAction:
    """All that happens to one symbol on one ex-date. The dividend is per share after the split."""

    symbol: str
    day: date
    ratio: Fraction = Fraction(1)
    """New shares per old share."""
    dividend: Decimal = Decimal(0)
    payout: Decimal | None = None
    """Given for a delisting: from `day` on the symbol is gone, and each share became this cash."""

    @property
    def is_nothing(self) -> bool:
        """An operator's word that the share count did not change, whatever the prices suggest."""
        return self.ratio == 1 and not self.dividend and self.payout is None


def missing_entries(
    actions: Sequence[tuple[CorporateAction, Decimal]],
    position: Decimal,
    booked: Sequence[Entry],
    *,
    fractional: bool,
) -> list[Entry]:
    """What one symbol's actions call for, less what is booked already.

    `actions` come by day, each with the share price after it. `booked` holds the symbol's
    entries from the first of those days on. Booking only the difference makes a repeat harmless,
    and puts right a late fill or a corrected action.
    """
    fills = [entry for entry in booked if entry.kind is EntryKind.FILL]
    held = position - sum(entry.shares for entry in booked)
    missing = []
    counted_to = date.min
    for action, price in actions:
        # A trade on the ex-date is already in new shares, and earns no dividend.
        held += sum(fill.shares for fill in fills if counted_to <= fill.day < action.day)
        counted_to = action.day
        for kind, shares, cash in _effects(action, held, price, fractional):
            held += shares
            done = [entry for entry in booked if entry.kind is kind and entry.day == action.day]
            shares -= sum(entry.shares for entry in done)
            cash -= sum(entry.cash for entry in done)
            if shares or cash:
                terms = _terms(action, kind) + (" (corrected)" if done else "")
                missing.append(Entry(kind, action.day, action.symbol, shares, cash, None, terms))
    return missing


def split_shares(shares: Decimal, ratio: Fraction, *, fractional: bool) -> Decimal:
    """Shares after a split, rounded toward zero."""
    unit = _FRACTIONS_PER_SHARE if fractional and shares > 0 else 1
    return Decimal(int(Fraction(shares) * ratio * unit)) / unit


def _effects(
    action: CorporateAction, held: Decimal, price: Decimal, fractional: bool
) -> Iterator[tuple[EntryKind, Decimal, Decimal]]:
    after, in_lieu = held, ZERO
    if action.ratio != 1:
        after = split_shares(held, action.ratio, fractional=fractional)
        left_over = Fraction(held) * action.ratio - Fraction(after)
        in_lieu = (price * left_over.numerator / left_over.denominator).quantize(_CENT)
    yield EntryKind.SPLIT, after - held, in_lieu
    yield EntryKind.DIVIDEND, ZERO, after * action.dividend
    gone = ZERO if action.payout is None else after
    yield EntryKind.DELISTING, -gone, gone * (action.payout or ZERO)


def _terms(action: CorporateAction, kind: EntryKind) -> str:
    if kind is EntryKind.SPLIT:
        return f"{action.ratio.numerator} for {action.ratio.denominator}"
    return f"{action.dividend if kind is EntryKind.DIVIDEND else action.payout or 0} a share"
