"""Shares and cash, and the entries that change them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from enum import StrEnum

from minvar.errors import SettingsError

ZERO = Decimal(0)
# Beyond any real amount, and well within Decimal's 28 digits when multiplied.
LARGEST = 10**12


class EntryKind(StrEnum):
    """Why an account changed. IMPORT sets it to holdings that came from outside."""

    DEPOSIT = "deposit"
    WITHDRAWAL = "withdrawal"
    FILL = "fill"
    SPLIT = "split"
    DIVIDEND = "dividend"
    DELISTING = "delisting"
    IMPORT = "import"
    RENAME = "rename"
    MERGER = "merger"
    SPIN_OFF = "spin-off"
    FEE = "fee"
    INTEREST = "interest"
    TAX = "tax"


ACTION_KINDS = (
    *(EntryKind.RENAME, EntryKind.SPLIT, EntryKind.DIVIDEND),
    *(EntryKind.SPIN_OFF, EntryKind.MERGER, EntryKind.DELISTING),
)
"""The entries that corporate actions make, in the order in which they apply on one day."""
TRANSFER_KINDS = (EntryKind.DEPOSIT, EntryKind.WITHDRAWAL)
CHARGE_KINDS = (EntryKind.FEE, EntryKind.INTEREST, EntryKind.TAX)
"""Each may add to the cash or take from it."""


@dataclass(frozen=True)
class Entry:
    """One change to an account. Positions and cash are the sums of these."""

    kind: EntryKind
    day: date
    symbol: str | None = None
    shares: Decimal = ZERO
    cash: Decimal = ZERO
    price: Decimal | None = None
    reference: str = ""


@dataclass(frozen=True)
class Account:
    """What a portfolio owns, and what it has on order."""

    cash: Decimal
    positions: Mapping[str, Decimal] = field(default_factory=dict)
    """Shorts are negative, and none is zero."""
    working: Mapping[str, Decimal] = field(default_factory=dict)
    """Signed shares that open orders have yet to trade."""

    def value(self, prices: Mapping[str, Decimal]) -> Decimal:
        """Equity: cash plus positions at these prices. Working orders do not count."""
        return sum((shares * prices[name] for name, shares in self.positions.items()), self.cash)

    def after(self, entries: Iterable[Entry]) -> "Account":
        cash, positions = self.cash, dict(self.positions)
        for entry in entries:
            cash += entry.cash
            if entry.symbol is not None:
                positions[entry.symbol] = positions.get(entry.symbol, ZERO) + entry.shares
        return replace(self, cash=cash, positions={s: n for s, n in positions.items() if n})


def check_amount(amount: Decimal, what: str, *, zero: bool = False) -> None:
    """Refuse a negative or absurd amount, and 0 unless `zero`. `what` begins the message."""
    if not amount.is_finite() or not 0 <= amount < LARGEST or not (amount or zero):
        raise SettingsError(
            f"{what} must be {'0 or more' if zero else 'above 0'}, and below 10^12."
        )
