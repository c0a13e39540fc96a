"""Splits, dividends and delistings."""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from fractions import Fraction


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
