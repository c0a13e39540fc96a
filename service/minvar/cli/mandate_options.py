"""The options that set a mandate: all of them for a portfolio, and some for a backtest.

A setting's place is its path in `Mandate`, such as "constraints.max_weight".
"""

from collections.abc import Callable, Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Annotated, Any

import typer

from minvar.cli.options import (
    CalendarName,
    Command,
    Formula,
    date_option,
    split_symbols,
    with_options,
)
from minvar.errors import SettingsError
from minvar.estimation.spec import STRATEGIES

_Span = tuple[float | None, float | None]


def _option(kind: Any, help: str, *names: str, metavar: str | None = None) -> Any:
    return Annotated[kind | None, typer.Option(*names, help=help, metavar=metavar)]


def _text(metavar: str, help: str) -> Any:
    return _option(str, help, metavar=metavar)


# Each option's place in the settings, and its declaration.
_OPTIONS: dict[str, tuple[str, Any]] = {
    "strategy": ("strategy.name", _option(str, f"{', '.join(STRATEGIES)}. [default: overlapping]")),
    "every": (
        "every",
        _option(
            str,
            "N trading days; daily, weekly, monthly, quarterly, yearly; month-start; monday to "
            "friday; or auto, with which `adaptive` trades when it pays. [default: monthly]",
        ),
    ),
    "window": (
        "strategy.window",
        _option(int, "Returns needed to start, and in a rolling sample. [default: 250]"),
    ),
    "history_from": (
        "history_from",
        Annotated[date | None, date_option(help="Ignore returns before this date.")],
    ),
    "symbols": (
        "symbols",
        _text("A,B", "The symbols that it may hold. [default: all with full history]"),
    ),
    "universe": (
        "universe",
        _text(
            "fixed|listed",
            "listed: whatever has enough history on the day. [default: fixed, unless few "
            "symbols have full history]",
        ),
    ),
    "members": ("members", _text("FILE", "Point-in-time membership: symbol,from,to.")),
    "doubts": (
        "doubts",
        _text(
            "set-aside|wait",
            "Go on without doubtful and missing values, or wait for a ruling on each. "
            "[default: set-aside]",
        ),
    ),
    "method_revision": (
        "method_revision",
        _option(
            int,
            "The version of the method. 1 is the first release's. [default: the newest]",
            metavar="N",
        ),
    ),
    "target": (
        "strategy.target",
        _option(
            str,
            "The weights that shrinkage starts from: equal, sample:N0, or a file. [default: equal]",
        ),
    ),
    "calendar": ("calendar", CalendarName),
    "currency": (
        "currency",
        _text(
            "CODE",
            "The currency of the cash, such as USD. GBX is pence. [default: the instruments']",
        ),
    ),
    "formula": ("strategy.formula", Formula),
    "assumed_cost_bps": (
        "strategy.trading_cost_bps",
        _option(
            float,
            "The cost of trading that `adaptive` assumes, in basis points: it trades less as this "
            "rises. [default: 10]",
            *("--assumed-cost-bps", "--trading-cost-bps"),
        ),
    ),
    "long_only": (
        "constraints.long_only",
        _option(
            bool, "Forbid short sales, or allow them. [default: allow]", "--long-only/--long-short"
        ),
    ),
    "min_weight": (
        "constraints.min_weight",
        _option(float, "Least weight of any asset, as a fraction."),
    ),
    "max_weight": (
        "constraints.max_weight",
        _option(float, "Greatest weight of any asset, e.g. 0.05."),
    ),
    "bound": (
        "constraints.bounds",
        _option(list[str], "Bounds of one asset. Repeatable.", metavar="SYMBOL=LOW:HIGH"),
    ),
    "group_limit": (
        "constraints.group_limits",
        _option(
            list[str], "Bounds of a sector's summed weight. Repeatable.", metavar="NAME=LOW:HIGH"
        ),
    ),
    "max_gross": (
        "constraints.max_gross",
        _option(float, "Greatest sum of absolute weights, e.g. 1.6."),
    ),
    "max_turnover": (
        "constraints.max_turnover",
        _option(float, "Greatest sum of absolute changes in target weights."),
    ),
    "do_not_trade": (
        "constraints.do_not_trade",
        _text("A,B", "Symbols whose holdings stay as they are."),
    ),
    # Sizing. Amounts stay text until they become Decimals.
    "lot": (
        "sizing.lot",
        _option(
            list[str], "Trade in multiples of this many shares. Repeatable.", metavar="[SYMBOL=]N"
        ),
    ),
    "fractional": (
        "sizing.fractional",
        _option(
            bool,
            "Allow fractions of a share in long positions. [default: whole]",
            "--fractional/--whole-shares",
        ),
    ),
    "min_order_value": ("sizing.min_order_value", _text("AMOUNT", "Send no smaller order.")),
    "no_trade_band": (
        "sizing.no_trade_band",
        _text("FRACTION", "Leave a weight alone within this distance of its target."),
    ),
    "cash_buffer": (
        "sizing.cash_buffer",
        _text("FRACTION", "Keep this part of equity in cash, e.g. 0.01."),
    ),
    "price_band": (
        "sizing.price_band",
        _text("FRACTION", "Send limit orders, this far beyond the close."),
    ),
    "wait_for_cash": (
        "sizing.wait_for_cash",
        _option(
            bool,
            "Hold buys back until the sells that pay for them have filled. [default: wait]",
            "--wait-for-cash/--buy-at-once",
        ),
    ),
    # Limits, which block a rebalance.
    "limit_order_value": (
        "limits.order_value",
        _text("AMOUNT", "Block a rebalance with an order worth more."),
    ),
    "limit_turnover": (
        "limits.turnover",
        _option(
            float, "Block a rebalance that trades more, over equity. The first purchase counts."
        ),
    ),
    "limit_gross": (
        "limits.gross",
        _option(float, "Block a rebalance that would hold more, long and short, over equity."),
    ),
    "limit_price_age": (
        "limits.price_age",
        _option(int, "Block a rebalance with a price that is more trading days old."),
    ),
    "limit_position_gap": (
        "limits.position_gap",
        _text("SHARES", "Block a rebalance if the broker's position differs by more. [default: 0]"),
    ),
    "limit_cash_gap": (
        "limits.cash_gap",
        _option(
            float, "Block a rebalance if the broker lacks more cash, over equity. [default: 0.01]"
        ),
    ),
    # Execution.
    "broker": (
        "broker",
        _option(str, "paper, file, webhook, alpaca, fix or a plug-in. [default: paper]"),
    ),
    "broker_option": (
        "broker_options",
        _option(list[str], "A broker's own option. Repeatable.", metavar="NAME=VALUE"),
    ),
    "approval": (
        "approval",
        _option(str, "auto or manual. [default: manual for a real account, else auto]"),
    ),
    "order_days": (
        "order_days",
        _option(int, "Give up unfilled orders after so many trading days. [default: 3]"),
    ),
    "unreported_orders": (
        "unreported_orders",
        _text(
            "wait|unfilled",
            "Whether orders that nobody reports on hold up the next rebalance, or count as "
            "unfilled, and so may be bought again. [default: wait]",
        ),
    ),
    "other_holdings": (
        "other_holdings",
        _text("A,B", "What the broker's account holds besides, and this portfolio ignores."),
    ),
    "data_lag": (
        "data_lag",
        _option(int, "Decide on data up to so many trading days old. [default: 0]"),
    ),
}


def takes_mandate_options(*names: str) -> Callable[[Command], Command]:
    """Give a command the options of these names, or else all of them."""
    return with_options({name: _OPTIONS[name][1] for name in names or _OPTIONS})


def changes_from(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, under their places in the settings."""
    parsers: dict[str, Callable[[Any], Any]] = {
        "symbols": split_symbols,
        "do_not_trade": split_symbols,
        "target": _parse_target,
        "members": _parse_members,
        "other_holdings": split_symbols,
        "bound": _parse_bounds,
        "group_limit": _parse_group_limits,
        "broker_option": _parse_broker_options,
        "currency": _parse_currency,
    }
    changes = {
        _OPTIONS[name][0]: parsers[name](value) if name in parsers else value
        for name, value in given.items()
        if value is not None and name != "lot"
    }
    return changes | _parse_lots(given.get("lot") or ())


def section_of(changes: Mapping[str, Any], section: str) -> dict[str, Any]:
    """The changes to one part of a mandate, by field. "" is the mandate's own fields."""
    places = ((place.rpartition("."), value) for place, value in changes.items())
    return {field: value for (part, _, field), value in places if part == section}


def place_of(option: str) -> str:
    """The place of an option that is named to --reset, with or without its dashes."""
    name = option.strip("- ").replace("-", "_").replace("trading_cost", "assumed_cost")
    if name not in _OPTIONS:
        raise SettingsError(f"--reset {option}: there is no such option. See --help.")
    return _OPTIONS[name][0]


def as_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Stored settings under the names of their options."""
    from minvar.trading.amendments import setting_at

    return {
        name.replace("_", "-"): setting_at(settings, path) for name, (path, _) in _OPTIONS.items()
    }


def _parse_target(text: str) -> str | dict[str, float]:
    """Leave `equal` and `sample:N0` as they are; read anything else as a file of weights."""
    if text == "equal" or text.startswith("sample:"):
        return text
    from minvar.marketdata.readers import read_weights

    if not Path(text).is_file():
        raise SettingsError(f"--target {text!r} is not `equal`, `sample:N0` or a file of weights.")
    return read_weights(Path(text))


def _parse_members(text: str) -> tuple[tuple[str, date | None, date | None], ...]:
    from minvar.marketdata.readers import read_members

    if not Path(text).is_file():
        raise SettingsError(f"--members {text!r} is not a file. Give one with symbol,from,to.")
    return read_members(Path(text))


def _parse_bounds(items: Sequence[str]) -> dict[str, _Span]:
    spans = _parse_spans(items, "--bound", "SYMBOL=LOW:HIGH, as in AAPL=0:0.05")
    return {symbol.upper(): span for symbol, span in spans.items()}


def _parse_group_limits(items: Sequence[str]) -> dict[str, _Span]:
    return _parse_spans(items, "--group-limit", "SECTOR=LOW:HIGH, as in Utilities=0:0.3")


def _parse_spans(items: Sequence[str], option: str, form: str) -> dict[str, _Span]:
    spans = {}
    for item in items:
        name, _, span = item.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in span.split(":"))
        except ValueError:
            name = ""
        if not name.strip():
            raise SettingsError(f"{option} {item!r}: write {form}.")
        spans[name.strip()] = (low, high)
    return spans


def _parse_currency(text: str) -> str:
    from minvar.marketdata.readers.instruments import read_currency

    return read_currency(text, "--currency")


def _parse_lots(items: Sequence[str]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for item in items:
        symbol, _, shares = (part.strip() for part in item.rpartition("="))
        if not shares.isdecimal():
            raise SettingsError(f"--lot {item!r}: write a number of shares, as in 100 or AAPL=100.")
        if symbol:
            changes.setdefault("sizing.lots", {})[symbol.upper()] = int(shares)
        else:
            changes["sizing.lot"] = int(shares)
    return changes


def _parse_broker_options(items: Sequence[str]) -> dict[str, str]:
    pairs = {}
    for item in items:
        key, equals, value = item.partition("=")
        if not equals or not key.strip():
            raise SettingsError(
                "--broker-option takes NAME=VALUE; one was given without a name or '='."
            )
        pairs[key.strip()] = value.strip()
    return pairs
