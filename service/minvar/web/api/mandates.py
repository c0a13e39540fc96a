"""A portfolio's settings in a request: the shape of `mandate` in a reply, all of it optional.

What the command line reads from files, the target and the members, is given inline.
"""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Field,
    StrictBool,
    StrictFloat,
    Tag,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)

from minvar.errors import MinvarError, SettingsError
from minvar.formats import name_some
from minvar.marketdata.readers.cells import refuse_look_alikes
from minvar.marketdata.readers.instruments import read_currency
from minvar.settings import option_text
from minvar.trading.account import ZERO
from minvar.trading.amendments import setting_at
from minvar.trading.mandate import Mandate, Spell
from minvar.web.schemas import Body, Day, Label, Symbol

_KEPT_BY_MINVAR = {
    "closed": "use the routes close and reopen",
    "excluded": "use `add` and `remove`",
    "kept_apart": "import positions with `keep_apart`",
    "named_on": "leave it out",
    "sizing.ticks": "post a file of instruments",
    "constraints.sectors": "post a file of instruments",
}
"""A request may repeat these, so that a reply can be edited and sent back, but not change them."""
_NO_VALUE = {
    "constraints.bounds": (None, None),
    "constraints.group_limits": (None, None),
    "broker_options": "",
    "sizing.lots": "",
}
"""The settings that are merged by key, and what `amended` takes a key out for."""
_OPTION_NAMES = {
    "strategy.name": "strategy",
    "strategy.trading_cost_bps": "assumed_cost_bps",
    "constraints.bounds": "bound",
    "constraints.group_limits": "group_limit",
    "broker_options": "broker_option",
}


def _each_once(given: Any, validate: ValidatorFunctionWrapHandler) -> Any:
    if len(valid := validate(given)) < len(given):
        counts = Counter(symbol.strip().upper() for symbol in given)
        raise ValueError(f"give each symbol once: {name_some(s for s in counts if counts[s] > 1)}")
    return valid


def _checked_members(spells: list[Spell]) -> list[Spell]:
    for symbol, first, last in spells:
        if first and last and first > last:
            raise ValueError(f"{symbol} is a member from {first} to {last}, which is earlier")
    refuse_look_alikes("The list", (symbol for symbol, _, _ in spells))
    return spells


def _not_a_file(target: str) -> str:
    if target != "equal" and not target.startswith("sample:"):
        raise ValueError('no file is read: give equal, sample:N0, or weights as in {"AAA": 1}')
    return target


_Count = Annotated[int, Field(ge=0, le=10**9, strict=True)]
_Number = Annotated[StrictFloat, Field(gt=-1e12, lt=1e12)]
# A zero passes with any exponent, and could be a billion digits when written out.
_Decimal = Annotated[
    Decimal,
    Field(ge=0, lt=10**12, decimal_places=18),
    AfterValidator(lambda number: number or ZERO),
]
_Span = tuple[_Number | None, _Number | None]
_Symbols = Annotated[list[Symbol], AfterValidator(lambda symbols: sorted(set(symbols)))]
_Once = WrapValidator(_each_once)
_Target = Annotated[
    Annotated[Label, AfterValidator(_not_a_file), Tag("text")]
    | Annotated[dict[Symbol, _Number], _Once, Tag("weights")],
    Discriminator(lambda target: "text" if isinstance(target, str) else "weights"),
]
_Members = Annotated[list[tuple[Symbol, Day | None, Day | None]], AfterValidator(_checked_members)]
_Currency = Annotated[Label, AfterValidator(lambda text: read_currency(text, "as in a file"))]
_Text = Annotated[Label, BeforeValidator(option_text, json_schema_input_type=str | float | bool)]
_Kept = Annotated[Any, Field(description="Kept by minvar. It may be repeated, but not changed.")]


class StrategySettings(Body):
    name: Label | None = None
    window: _Count | None = None
    target: _Target | None = Field(None, description="equal, sample:N0, or weights by symbol.")
    formula: Label | None = None
    trading_cost_bps: _Number | None = None


class ConstraintSettings(Body):
    long_only: StrictBool | None = None
    min_weight: _Number | None = None
    max_weight: _Number | None = None
    bounds: Annotated[dict[Symbol, _Span | None], _Once] | None = None
    group_limits: dict[Label, _Span | None] | None = None
    max_gross: _Number | None = None
    max_turnover: _Number | None = None
    do_not_trade: _Symbols | None = None
    sectors: _Kept = None


class SizingSettings(Body):
    lot: _Count | None = None
    lots: Annotated[dict[Symbol, _Count | None], _Once] | None = None
    fractional: StrictBool | None = None
    min_order_value: _Decimal | None = None
    no_trade_band: _Decimal | None = None
    cash_buffer: _Decimal | None = None
    price_band: _Decimal | None = None
    wait_for_cash: StrictBool | None = None
    ticks: _Kept = None


class LimitSettings(Body):
    order_value: _Decimal | None = None
    turnover: _Number | None = None
    gross: _Number | None = None
    price_age: _Count | None = None
    position_gap: _Decimal | None = None
    cash_gap: _Number | None = None


class MandateSettings(Body):
    """What is left out stays as it is. Null puts a setting back to its default.

    `bounds`, `group_limits`, `lots` and `broker_options` are merged by key, and null takes one out.
    """

    strategy: StrategySettings = StrategySettings()
    constraints: ConstraintSettings = ConstraintSettings()
    sizing: SizingSettings = SizingSettings()
    limits: LimitSettings = LimitSettings()
    every: _Text | None = None
    calendar: Label | None = None
    currency: _Currency | None = None
    symbols: _Symbols | None = None
    universe: Literal["fixed", "listed"] | None = None
    members: _Members | None = Field(None, description="[symbol, from, to]; null is an open end.")
    other_holdings: _Symbols | None = None
    doubts: Literal["set-aside", "wait"] | None = None
    method_revision: _Count | None = None
    history_from: Day | None = None
    data_lag: _Count | None = None
    order_days: _Count | None = None
    unreported_orders: Literal["wait", "unfilled"] | None = None
    broker: Label | None = None
    broker_options: dict[Label, _Text | None] | None = Field(
        None, description="Paths, addresses, accounts and credentials need `allowed_brokers`."
    )
    approval: Literal["auto", "manual"] | None = None
    closed: _Kept = None
    excluded: _Kept = None
    kept_apart: _Kept = None
    named_on: _Kept = None

    def changes_to(self, present: Mandate) -> tuple[dict[str, Any], list[str]]:
        """The changes by dotted path, and the paths to reset, as the workflows take them."""
        stored, changes, resets = present.model_dump(mode="json"), {}, []
        for path, value in _given(self):
            if path in _KEPT_BY_MINVAR:
                if value != setting_at(stored, path):
                    raise SettingsError(f"mandate.{path} cannot be set: {_KEPT_BY_MINVAR[path]}.")
            elif value is None:
                resets.append(path)
            elif path not in _NO_VALUE:
                changes[path] = value
            elif value:
                changes[path] = {k: _NO_VALUE[path] if v is None else v for k, v in value.items()}
        return changes, resets


@contextmanager
def naming_fields() -> Iterator[None]:
    """The workflows' advice names options of the command line. Add their places in a request."""
    try:
        yield
    except MinvarError as error:
        places = {_option_for(path): f"mandate.{path}" for path in _paths(MandateSettings())}
        named = dict.fromkeys(re.findall(r"--[a-z-]+", str(error)))
        if legend := ", ".join(f"{one} is {places[one]}" for one in named if one in places):
            error.args = (f"{error} In a request, {legend}.",)
        raise


def differences(old: Mandate, new: Mandate) -> Iterator[tuple[str, Any, Any]]:
    """The path and both values of each setting that differs."""
    before, after = (mandate.model_dump(mode="json") for mandate in (old, new))
    for path in _paths(MandateSettings()):
        if (then := setting_at(before, path)) != (now := setting_at(after, path)):
            yield path, then, now


def _option_for(path: str) -> str:
    name = _OPTION_NAMES.get(path) or path.replace("limits.", "limit_").rpartition(".")[2]
    return "--" + name.replace("_", "-")


def _given(section: Body, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in section:
        if isinstance(value, Body):
            yield from _given(value, f"{name}.")
        elif name in section.model_fields_set:
            yield prefix + name, value


def _paths(section: Body, prefix: str = "") -> Iterator[str]:
    for name, value in section:
        yield from _paths(value, f"{name}.") if isinstance(value, Body) else [prefix + name]
