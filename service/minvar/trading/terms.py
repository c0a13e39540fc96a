"""What a broker allows an account to trade today."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal

from minvar.trading.account import ZERO


@dataclass(frozen=True)
class AssetTerms:
    """For one symbol. The defaults forbid nothing."""

    tradable: bool = True
    shortable: bool = True
    """Whether a short may be opened or raised."""
    fractional: bool = True
    least_shares: Decimal = ZERO
    """Of one order."""
    share_step: Decimal | None = None
    """Orders are multiples of this many shares."""
    tick: Decimal | None = None
    """Limit prices are multiples of this."""


@dataclass(frozen=True)
class TradingTerms:
    """For the account. The defaults forbid nothing."""

    assets: Mapping[str, AssetTerms] = field(default_factory=dict)
    """Under the names that were asked for. One that is left out has the defaults."""
    why_no_shorts: str | None = None
    """Why the account may open no short, if so: a clause, such as 'shorting is switched off'."""
    least_order_value: Decimal = ZERO
    fractional_limit_orders: bool = True
    """Whether an order with a limit price may be for a fraction of a share."""
    notes: tuple[str, ...] = ()
    """For the decision's record, such as what could not be read."""
