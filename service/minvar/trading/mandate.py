"""All the settings of one portfolio. Stored as JSON with the portfolio and with each decision."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import date
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from minvar.errors import SettingsError, describe_invalid
from minvar.estimation.spec import MEMORYLESS, Constraints, StrategySpec
from minvar.trading.instruments import ANY_BROKER

METHOD_REVISION = 2
"""The newest. A change that would move a live portfolio's weights needs a new one."""

Spell = tuple[str, date | None, date | None]
"""A symbol, and its first and last day as a member. None leaves that end open."""

# What settings that were stored without these keys mean.
_FIRST_RELEASE = {"method_revision": 1, "doubts": "wait"}


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Sizing(_Frozen):
    lot: int = Field(default=1, ge=1)
    """Orders are multiples of this many shares, unless they are fractional."""
    lots: dict[str, Annotated[int, Field(ge=1)]] = {}
    """By symbol. These outrank an instrument's own lot, which outranks `lot`."""
    ticks: dict[str, Annotated[Decimal, Field(gt=0)]] = {}
    """By symbol, from the broker, in a decision only. These outrank an instrument's own tick."""
    fractional: bool = False
    min_order_value: Decimal = Field(default=Decimal(0), ge=0)
    no_trade_band: Decimal = Field(default=Decimal(0), ge=0, lt=1)
    """A holding this close to its target weight, as a fraction of equity, is left alone."""
    cash_buffer: Decimal = Field(default=Decimal(0), ge=0, le=1)
    """The fraction of equity that is not invested."""
    price_band: Decimal | None = Field(default=None, ge=0, lt=1)
    """Send limit orders, this fraction beyond the close, in place of market orders."""
    wait_for_cash: bool = True
    """Hold buys back until the sells that pay for them have filled."""


class Limits(_Frozen):
    order_value: Decimal | None = Field(default=None, gt=0)
    """Of one order. Here and below, None means no limit."""
    turnover: float | None = Field(default=None, gt=0)
    """Value traded in one rebalance, as a fraction of equity."""
    gross: float | None = Field(default=None, gt=0)
    """Longs plus shorts once all has filled, as a fraction of equity."""
    price_age: int | None = Field(default=None, ge=0)
    """In trading days."""
    position_gap: Decimal = Field(default=Decimal(0), ge=0)
    """Shares of a symbol by which the broker's books may differ from ours."""
    cash_gap: float = Field(default=0.01, ge=0)
    """The fraction of equity by which the broker's cash may fall short of ours."""


class Mandate(_Frozen):
    strategy: StrategySpec = StrategySpec()
    constraints: Constraints = Constraints()
    sizing: Sizing = Sizing()
    limits: Limits = Limits()
    every: str = "monthly"
    calendar: str = "XNYS"
    currency: str | None = Field(default=None, pattern="^[A-Z]{3,5}$")
    """The unit of its cash. None in a decision: prices count as they are stored."""
    symbols: tuple[str, ...] = ()
    """Empty: all that have full history at the first approved decision, or all that are listed."""
    universe: Literal["fixed", "listed"] | None = None
    """None: as at the first approved decision, which is fixed unless few have full history."""
    members: tuple[Spell, ...] = ()
    excluded: tuple[str, ...] = ()
    """Never in a listed universe."""
    kept_apart: tuple[str, ...] = ()
    """Imported holdings that are not shares, such as bonds. They are in `do_not_trade` too."""
    other_holdings: tuple[str, ...] = ()
    """What the broker's account holds besides, and is none of this portfolio's business."""
    named_on: date | None = None
    """The day whose tickers these settings use. None: that of the first decision."""
    doubts: Literal["set-aside", "wait"] = "set-aside"
    method_revision: int = Field(default=METHOD_REVISION, ge=1, le=METHOD_REVISION)
    history_from: date | None = None
    data_lag: int = Field(default=0, ge=0, le=10_000)
    """Trading days by which the newest data may trail the last close."""
    order_days: int = Field(default=3, ge=1, le=250)
    """Trading days after which unfilled orders are given up."""
    unreported_orders: Literal["wait", "unfilled"] = "wait"
    """Whether orders of unknown fate hold up the next rebalance, or count as unfilled."""
    broker: str = "paper"
    broker_options: dict[str, str] = {}
    approval: Literal["auto", "manual"] = "auto"
    closed: bool = False
    """It sells what it holds, and then decides no more."""

    @classmethod
    def new(cls, settings: Mapping[str, Any]) -> Self:
        """From a user's settings. The first method revision waits on doubts, unless told."""
        first = settings.get("method_revision") == 1
        try:
            mandate = cls.from_stored(settings) if first else cls.model_validate(settings)
        except ValidationError as error:
            raise SettingsError(f"Wrong option: {describe_invalid(error)}.") from None
        if mandate.members and mandate.universe == "fixed":
            raise SettingsError("--members changes the universe over time. Give --universe listed.")
        return mandate

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any]) -> Self:
        """Settings from before there were method revisions have the first."""
        return cls.model_validate(_FIRST_RELEASE | dict(settings))

    def renamed(self, follow: Callable[[str, date], str], named_on: date) -> Self:
        """With other names. `follow` gives that of what a ticker meant on a day."""

        def name(symbol: str) -> str:
            return follow(symbol, self.named_on or named_on)

        def names(symbols: Iterable[str]) -> tuple[str, ...]:
            return tuple(sorted(set(map(name, symbols))))

        strategy, rules = self.strategy, self.constraints
        if not isinstance(strategy.target, str):
            strategy = replace(strategy, target={name(s): w for s, w in strategy.target.items()})
        bounds = {name(symbol): bound for symbol, bound in rules.bounds.items()}
        lots = {name(symbol): lot for symbol, lot in self.sizing.lots.items()}
        changes = {
            "strategy": strategy,
            "constraints": replace(rules, bounds=bounds, do_not_trade=names(rules.do_not_trade)),
            "sizing": self.sizing.model_copy(update={"lots": lots}),
            "symbols": names(self.symbols),
            "excluded": names(self.excluded),
            "other_holdings": names(self.other_holdings),
            "members": tuple(
                (follow(symbol, day) if (day := start or end) else name(symbol), start, end)
                for symbol, start, end in self.members
            ),
        }
        return self.model_copy(update=changes)

    def keeping_apart(self, symbols: Iterable[str]) -> Self:
        """With these as `kept_apart`, in place of the earlier ones."""
        kept = tuple(sorted(symbols))
        untraded = {*self.constraints.do_not_trade}.difference(self.kept_apart).union(kept)
        rules = replace(self.constraints, do_not_trade=tuple(sorted(untraded)))
        return self.model_copy(update={"kept_apart": kept, "constraints": rules})

    @property
    def broker_keys(self) -> list[str]:
        """Where to look in `Instrument.broker_names`, best first. A file's format counts too."""
        formats = re.findall("[a-z]+", self.broker_options.get("format", "").lower())
        return [*formats, self.broker.lower(), ANY_BROKER]

    @property
    def zero_halts(self) -> bool:
        """Whether the days of a short halt count as returns of 0, rather than as unknown."""
        return self.method_revision == 1 and self.doubts == "wait"

    @property
    def decides_from_holdings(self) -> bool:
        """Whether the weights come from one optimisation over what the account holds."""
        return self.method_revision > 1 and self.strategy.name == "adaptive"

    @property
    def has_recursion(self) -> bool:
        """Whether the model weights build on those of the rebalance before."""
        return not (self.strategy.name in MEMORYLESS or self.decides_from_holdings)

    @property
    def takes_own_histories(self) -> bool:
        """Whether each asset brings its own days, as no recursion needs them to be shared."""
        return self.decides_from_holdings

    @property
    def universe_constraints(self) -> Constraints:
        """`do_not_trade` may also name holdings outside the universe, which have no weight."""
        inside = tuple(symbol for symbol in self.constraints.do_not_trade if symbol in self.symbols)
        return replace(self.constraints, do_not_trade=inside)
