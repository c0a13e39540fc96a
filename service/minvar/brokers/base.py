"""The interface between minvar and a broker. It is public: plug-ins are written against it.

minvar opens a `Broker` with a `BrokerConfig`, hands it each `Batch` of orders, and books the
reports that come back. Orders and reports are defined in `minvar.trading.orders`. `Activity`,
`EntryKind`, `TradingTerms` and `AssetTerms` are to be imported from here.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path
from typing import ClassVar

from minvar.brokers.options import check_options
from minvar.clock import Clock
from minvar.errors import MinvarError
from minvar.trading.account import EntryKind as EntryKind
from minvar.trading.activities import Activity as Activity
from minvar.trading.orders import Order, Report
from minvar.trading.terms import AssetTerms as AssetTerms
from minvar.trading.terms import TradingTerms as TradingTerms


class BrokerError(MinvarError):
    """The call failed, perhaps after taking effect. It will be made again."""


class BrokerUnreachedError(BrokerError):
    """The call failed, and certainly before any part of it left."""


class BrokerGoneError(BrokerError):
    """The broker asked not to be called again. The portfolio is paused."""


@dataclass(frozen=True)
class BrokerConfig:
    """All that a broker is given when it is opened for a portfolio."""

    options: Mapping[str, str]
    """From `--broker-option`. Stored with the portfolio, so never secret."""
    credentials: Mapping[str, str] = field(repr=False)
    """From the settings. Never stored, logged or put in an error."""
    outbox: Path
    """The folder for files that another system picks up. It may not exist yet."""
    clock: Clock
    """Gives the present time, with a zone. Use it in place of the system's."""


@dataclass(frozen=True)
class WeightChange:
    """One symbol's move in a rebalance. Weights are fractions of equity, negative if short."""

    symbol: str
    previous_weight: float
    """Before the rebalance."""
    target_weight: float
    """What the rebalance trades to."""
    delta: float
    """The target weight less the previous one."""


@dataclass(frozen=True)
class Batch:
    """One message to the broker. Every attempt to deliver it carries the same id and content."""

    id: str
    """Letters, digits and hyphens."""
    portfolio: str
    """The user's text: not safe in a path or a header."""
    day: date
    """The trading day of the decision."""
    sequence: int
    """1 for a decision's first message; orders that had to wait come in later ones."""
    created_at: datetime
    """When the message was queued, which is before any attempt to send it."""
    orders: Sequence[Order]
    """In the order of sending, under the broker's names and with prices in the unit in which
    each instrument is quoted. Empty for a portfolio that has no prices."""
    weights: Sequence[WeightChange] = ()
    """Only in the first message."""
    turnover: float = 0.0
    """The sum of the absolute changes in weight."""
    notes: Sequence[str] = ()
    """The decision's remarks, for a person to read."""
    retry: bool = False
    """An earlier attempt began, and any part of it may have arrived."""
    currency: str | None = None
    """The portfolio's, as an ISO code, if it is known."""


@dataclass(frozen=True)
class BrokerAccount:
    """The account as the broker sees it, against which minvar checks its own books."""

    cash: Decimal
    """In the account's currency. Negative if borrowed."""
    positions: Mapping[str, Decimal]
    """Shares by symbol. Shorts are negative."""
    working: Mapping[str, Decimal] = field(default_factory=dict)
    """Signed shares still to be filled on all open orders, whoever placed them."""
    unsized: Sequence[str] = ()
    """The symbols of open orders that name no number of shares, such as those for an amount."""


class Broker(ABC):
    """Subclass this and name the class in the `minvar.brokers` entry-point group.

    The constructor checks options and credentials, raises SettingsError, and does no I/O.
    """

    reaches_real_account: ClassVar[bool] = True
    """Such a broker needs limits, defaults to manual approval, and refuses `--as-of`."""
    can_poll: ClassVar[bool] = False
    """`poll` tells the fate of every order. Otherwise fills are imported or posted."""
    option_names: ClassVar[Sequence[str] | None] = None
    """Any other option is refused. None admits all that do not look like secrets."""

    def __init__(self, config: BrokerConfig) -> None:
        check_options(config.options, self.option_names)
        self.config = config

    @abstractmethod
    def submit(self, batch: Batch) -> Iterator[Sequence[Report]]:
        """Hand over the orders, so that each arrives once however often this is called.

        Yield what was learned after each request: for every order taken, at least a
        StatusReport or a Fill. The caller stops iterating when the portfolio is paused.
        """

    @abstractmethod
    def cancel(self, batch: Batch) -> Sequence[Report]:
        """Ask to cancel the orders. Report one as cancelled only once the broker confirms it."""

    def finish(self, batch: Batch) -> None:  # noqa: B027
        """Tidy up after a `submit` that was cut short, whose orders have all been reported on.

        It must be quick, and must not send a batch that never left.
        """

    def poll(self, orders: Sequence[Order], since: datetime) -> Sequence[Report]:
        """All fills and the status of these orders, none of which was sent before `since`.

        Repeats are harmless. An order that the broker never received gets no report.
        """
        return ()

    def account(self) -> BrokerAccount | None:
        """The broker's own books, if it shows them."""
        return None

    def activities(self, since: datetime) -> Sequence[Activity] | None:
        """All but fills that the broker has booked after `since`, oldest first, if it shows them.

        It needs `account`. Repeats are harmless. Dividends then come from here alone.
        """
        return None

    def terms(self, symbols: Sequence[str]) -> TradingTerms | None:
        """What the account may trade now. Asked before each decision, under the broker's names."""
        return None

    def identity(self) -> str | None:
        """A name for the account, whichever keys reach it. Two portfolios may not share one."""
        account = self.config.options.get("account", "").strip().upper()
        return f"account {account}" if account else None

    def check(self) -> str:
        """Prove that orders could be delivered, without sending any, and say what was tried."""
        return "nothing to check"

    def close(self) -> None:  # noqa: B027
        """Release connections."""
