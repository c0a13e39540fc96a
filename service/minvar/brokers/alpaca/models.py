"""The parts of Alpaca's replies that minvar reads."""

from decimal import Decimal

from pydantic import AwareDatetime, BaseModel, Field

from minvar.trading.orders import Order, Side


def alpaca_side(side: Side) -> str:
    return "buy" if side.sign > 0 else "sell"


class RemoteOrder(BaseModel):
    """Anyone's order: one placed by amount has no `qty`, one with several legs no `symbol`."""

    id: str = Field(pattern=r"^[\w-]+$")
    client_order_id: str
    status: str
    symbol: str | None = None
    side: str | None = None
    qty: Decimal | None = None
    filled_qty: Decimal = Field(ge=0)
    replaced_by: str | None = Field(None, pattern=r"^[\w-]+$")

    def matches(self, order: Order) -> bool:
        # Alpaca may spell a symbol its own way; that must not make a live order look foreign.
        return (
            _letters(self.symbol or "") == _letters(order.symbol)
            and self.side == alpaca_side(order.side)
            and self.qty == order.quantity
        )


class ListedOrder(RemoteOrder):
    submitted_at: str
    """As written, because it is the cursor of a listing and may have nanoseconds."""


class Execution(BaseModel):
    id: str
    order_id: str
    qty: Decimal = Field(gt=0)
    price: Decimal = Field(gt=0)
    cum_qty: Decimal | None = None
    transaction_time: AwareDatetime


class Position(BaseModel):
    symbol: str
    qty: Decimal
    side: str

    @property
    def shares(self) -> Decimal:
        return -abs(self.qty) if self.side == "short" else self.qty


class Account(BaseModel):
    cash: Decimal
    trading_blocked: bool = False
    account_blocked: bool = False
    trade_suspended_by_user: bool = False


def _letters(symbol: str) -> str:
    return "".join(filter(str.isalnum, symbol.upper()))
