"""All the settings of one portfolio. Stored as JSON with the portfolio and with each decision."""

from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from minvar.estimation.spec import Constraints, StrategySpec


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Sizing(_Frozen):
    lot: int = Field(default=1, ge=1)
    fractional: bool = False
    min_order_value: Decimal = Field(default=Decimal(0), ge=0)
    no_trade_band: Decimal = Field(default=Decimal(0), ge=0, lt=1)
    """A holding this close to its target, as a fraction of equity, is left alone."""
    cash_buffer: Decimal = Field(default=Decimal(0), ge=0, le=1)
    price_band: Decimal | None = Field(default=None, ge=0, lt=1)
    """Send limit orders, this fraction beyond the close, in place of market orders."""
    wait_for_cash: bool = True
    """Hold buys back until the sells that pay for them have filled."""


class Limits(_Frozen):
    order_value: Decimal | None = Field(default=None, gt=0)
    turnover: float | None = Field(default=None, gt=0)
    gross: float | None = Field(default=None, gt=0)
    price_age: int | None = Field(default=None, ge=0)
    position_gap: Decimal = Field(default=Decimal(0), ge=0)
    cash_gap: float = Field(default=0.01, ge=0)


class Mandate(_Frozen):
    strategy: StrategySpec = StrategySpec()
    constraints: Constraints = Constraints()
    sizing: Sizing = Sizing()
    limits: Limits = Limits()
    every: str = "monthly"
    calendar: str = "XNYS"
    symbols: tuple[str, ...] = ()
    """Empty: all that have full history at the first approved decision."""
    history_from: date | None = None
    data_lag: int = Field(default=0, ge=0, le=10_000)
    """Trading days by which the newest data may trail the last close."""
    order_days: int = Field(default=3, ge=1, le=250)
    """Trading days after which unfilled orders are given up."""
    broker: str = "paper"
    broker_options: dict[str, str] = {}
    approval: Literal["auto", "manual"] = "auto"

    @property
    def universe_constraints(self) -> Constraints:
        """`do_not_trade` may also name holdings outside the universe, which have no weight."""
        inside = tuple(symbol for symbol in self.constraints.do_not_trade if symbol in self.symbols)
        return replace(self.constraints, do_not_trade=inside)
