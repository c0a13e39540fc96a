"""Splits, dividends, delistings, mergers, spin-offs and renames."""

from dataclasses import dataclass, replace
from datetime import date
from decimal import Decimal
from fractions import Fraction

PARTS = ("ratio", "dividend", "payout", "received", "renamed_to")
"""The fields of an action that say what happened."""


@dataclass(frozen=True)
class CorporateAction:
    """All that happens to one symbol on one ex-date. Amounts are per share after the split.

    A merger has `received` and a `payout`, which may be 0. A spin-off has only `received`.
    """

    symbol: str
    day: date
    ratio: Fraction = Fraction(1)
    """New shares per old share."""
    dividend: Decimal = Decimal(0)
    payout: Decimal | None = None
    """From `day` on the symbol is gone, and each share became this cash."""
    received: tuple[tuple[str, Fraction], ...] = ()
    """The shares of other symbols that each share brings."""
    renamed_to: str | None = None

    @property
    def is_nothing(self) -> bool:
        """An operator's word that the share count did not change, whatever the prices suggest."""
        return self.ratio == 1 and not (self.dividend or self.reorganises)

    @property
    def ends_ticker(self) -> bool:
        return self.payout is not None or self.renamed_to is not None

    @property
    def reorganises(self) -> bool:
        """Whether it changes which symbols an account holds."""
        return self.ends_ticker or bool(self.received)

    @property
    def successors(self) -> list[str]:
        """The other symbols that a holder gets."""
        return [*(symbol for symbol, _ in self.received), *filter(None, [self.renamed_to])]

    def scaled(self, factor: Decimal) -> "CorporateAction":
        """With its cash in another unit."""
        payout = self.payout and self.payout * factor
        return replace(self, dividend=self.dividend * factor, payout=payout)

    def completed_by(self, other: "CorporateAction") -> "CorporateAction":
        """With the parts that only the other has."""
        blank = CorporateAction(self.symbol, self.day)
        lacking = (part for part in PARTS if getattr(self, part) == getattr(blank, part))
        return replace(self, **{part: getattr(other, part) for part in lacking})
