"""Orders, and what brokers say about them. Broker plug-ins rely on these names.

A broker is given each `Order`, and answers with any number of `Fill` and `StatusReport`.
Quantities are in shares and prices per share, as Decimal. The `Side` gives the direction.
A fill's fee is the cash charged for that execution alone.
"""

from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from enum import StrEnum
from functools import cached_property


class Side(StrEnum):
    """In the order of sending: those that free cash come first."""

    SELL = "sell"
    SELL_SHORT = "sell_short"
    BUY_TO_COVER = "buy_to_cover"
    BUY = "buy"

    @cached_property
    def sign(self) -> int:
        """What a share of the order adds to the position: 1 or −1."""
        return 1 if self in (Side.BUY, Side.BUY_TO_COVER) else -1


class OrderStatus(StrEnum):
    PLANNED = "planned"
    """Waits for approval, for cash, or for the order that it follows."""
    QUEUED = "queued"
    """In the outbox. It may have reached the broker without our hearing so."""
    WORKING = "working"
    """The broker holds it. It may be partly filled."""
    CANCELLING = "cancelling"
    """To be cancelled, which the broker has yet to confirm. It may still fill."""
    FILLED = "filled"
    CANCELLED = "cancelled"
    REFUSED = "refused"
    """By the broker. Our own limits block a whole rebalance instead."""
    EXPIRED = "expired"
    """Ended unfilled or partly filled, as its time ran out or a fill was taken back."""

    @cached_property
    def is_open(self) -> bool:
        """Whether the order has yet to end."""
        return self in OPEN_STATUSES


OPEN_STATUSES = (
    OrderStatus.PLANNED,
    OrderStatus.QUEUED,
    OrderStatus.WORKING,
    OrderStatus.CANCELLING,
)
"""Those of an order that has yet to end."""


@dataclass(frozen=True)
class Order:
    """A day order: at market, unless it has a limit price."""

    client_order_id: str
    """Ours, and the same each time that the order is sent, so that a repeat can be told."""
    symbol: str
    side: Side
    quantity: Decimal
    """Above zero."""
    price: Decimal
    """The close at which the order was sized."""
    limit_price: Decimal | None = None
    follows: str | None = None
    """The order that must fill first, when a position crosses zero."""


@dataclass(frozen=True)
class Fill:
    """One execution. The same order, trade date and execution id mean the same fill."""

    client_order_id: str
    execution_id: str
    trade_date: date
    quantity: Decimal
    """Shares in this execution alone. Zero only when it cancels the one that it replaces."""
    price: Decimal
    fee: Decimal = Decimal(0)
    symbol: str | None = None
    """If the report names it, to be checked against the order. Likewise `sign`."""
    sign: int | None = None
    cumulative: Decimal | None = None
    """The broker's own total for the order so far, to be checked against ours."""
    replaces: str | None = None
    """The execution id of an earlier fill that this one corrects or cancels."""
    broker_order_id: str | None = None
    """Identifies the order when the report has no client order id, which is then empty."""


@dataclass(frozen=True)
class StatusReport:
    """The broker holds the order (WORKING), or has ended it (CANCELLED, REFUSED, EXPIRED).

    An order counts as FILLED only by its fills.
    """

    client_order_id: str
    status: OrderStatus
    reason: str = ""
    """The broker's words, which are shown to the user."""
    broker_order_id: str | None = None


Report = Fill | StatusReport
"""Anything that a broker says about an order."""
