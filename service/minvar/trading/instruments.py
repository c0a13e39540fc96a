"""What may be known of an instrument besides its prices. None of it is required."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal


@dataclass(frozen=True)
class Instrument:
    """None is a fact that is not known."""

    symbol: str
    currency: str | None = None
    """The unit in which its prices and dividends are stored: an ISO code, or GBX, ZAC or ILA."""
    calendar: str | None = None
    lot: Decimal | None = None
    """Orders are multiples of this many shares."""
    tick: Decimal | None = None
    """Limit prices are multiples of this, in the unit of its prices."""
    fractional: bool | None = None
    shortable: bool | None = None
    sector: str | None = None
    isin: str | None = None
    broker_names: Mapping[str, str] = field(default_factory=dict)
    """What each broker calls it, where that is not its symbol."""

    def updated(self, news: "Instrument") -> "Instrument":
        """With the facts that `news` gives, and the others as they were."""
        given = {name: value for name, value in vars(news).items() if value is not None}
        given["broker_names"] = {**self.broker_names, **news.broker_names}
        return replace(self, **given)
