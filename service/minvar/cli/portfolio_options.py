"""The settings of a portfolio as command-line options, for `create` and `update` alike."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from minvar.cli import options
from minvar.errors import SettingsError

_SIZING, _LIMITS, _EXECUTION = "Sizing", "Limits, which block a rebalance", "Execution"


def _option(kind: Any, panel: str, help: str, *names: str, metavar: str | None = None) -> Any:
    option = typer.Option(*names, help=help, metavar=metavar, rich_help_panel=panel)
    return Annotated[kind | None, option]


def _amount(panel: str, help: str, metavar: str = "AMOUNT") -> Any:
    """Kept as text until it becomes a Decimal."""
    return _option(str, panel, help, metavar=metavar)


# Each option's place in the settings, and its declaration.
_OPTIONS: dict[str, tuple[str, Any]] = {
    "strategy": ("strategy.name", Annotated[str | None, typer.Option(help=options.STRATEGY_HELP)]),
    "every": ("every", options.Every),
    "window": ("strategy.window", options.Window),
    "history_from": ("history_from", options.HistoryFrom),
    "symbols": ("symbols", options.Symbols),
    "universe": ("universe", options.UniverseKind),
    "members": ("members", options.Members),
    "doubts": ("doubts", options.Doubts),
    "method_revision": ("method_revision", options.MethodRevision),
    "target": ("strategy.target", options.Target),
    "calendar": ("calendar", options.CalendarName),
    "formula": ("strategy.formula", options.Formula),
    "trading_cost_bps": ("strategy.trading_cost_bps", options.TradingCost),
    "long_only": ("constraints.long_only", options.LongOnly),
    "min_weight": ("constraints.min_weight", options.MinWeight),
    "max_weight": ("constraints.max_weight", options.MaxWeight),
    "bound": ("constraints.bounds", options.Bounds),
    "max_gross": ("constraints.max_gross", options.MaxGross),
    "max_turnover": ("constraints.max_turnover", options.MaxTurnover),
    "do_not_trade": ("constraints.do_not_trade", options.DoNotTrade),
    "lot": ("sizing.lot", _option(int, _SIZING, "Trade in multiples of this many shares.")),
    "fractional": (
        "sizing.fractional",
        _option(
            bool, _SIZING, "Hold fractions of shares, long only.", "--fractional/--whole-shares"
        ),
    ),
    "min_order_value": ("sizing.min_order_value", _amount(_SIZING, "Send no smaller order.")),
    "no_trade_band": (
        "sizing.no_trade_band",
        _amount(_SIZING, "Leave a weight alone within this distance of its target.", "FRACTION"),
    ),
    "cash_buffer": (
        "sizing.cash_buffer",
        _amount(_SIZING, "Keep this part of equity in cash, e.g. 0.01.", "FRACTION"),
    ),
    "price_band": (
        "sizing.price_band",
        _amount(_SIZING, "Send limit orders, this far beyond the close.", "FRACTION"),
    ),
    "wait_for_cash": (
        "sizing.wait_for_cash",
        _option(
            bool,
            _SIZING,
            "Hold buys back until the sells that pay for them have filled. [default: wait]",
            "--wait-for-cash/--buy-at-once",
        ),
    ),
    "limit_order_value": ("limits.order_value", _amount(_LIMITS, "Greatest value of one order.")),
    "limit_turnover": (
        "limits.turnover",
        _option(float, _LIMITS, "Greatest value traded, over equity. The first purchase counts."),
    ),
    "limit_gross": ("limits.gross", _option(float, _LIMITS, "Greatest value held, over equity.")),
    "limit_price_age": (
        "limits.price_age",
        _option(int, _LIMITS, "Greatest age of a price, in trading days."),
    ),
    "limit_position_gap": (
        "limits.position_gap",
        _amount(_LIMITS, "Greatest difference from a broker's position. [default: 0]", "SHARES"),
    ),
    "limit_cash_gap": (
        "limits.cash_gap",
        _option(float, _LIMITS, "Most cash that the broker may lack, over equity. [default: 0.01]"),
    ),
    "broker": (
        "broker",
        _option(str, _EXECUTION, "paper, file, webhook, alpaca or a plug-in. [default: paper]"),
    ),
    "broker_option": (
        "broker_options",
        _option(list[str], _EXECUTION, "A broker's own option. Repeatable.", metavar="NAME=VALUE"),
    ),
    "approval": (
        "approval",
        _option(str, _EXECUTION, "auto or manual. [default: manual for a real account, else auto]"),
    ),
    "order_days": (
        "order_days",
        _option(
            int, _EXECUTION, "Give up unfilled orders after so many trading days. [default: 3]"
        ),
    ),
    "data_lag": (
        "data_lag",
        _option(int, _EXECUTION, "Decide on data up to so many trading days old. [default: 0]"),
    ),
}

_PARSERS: dict[str, Callable[[Any], Any]] = {
    "symbols": options.split_symbols,
    "do_not_trade": options.split_symbols,
    "target": options.parse_target,
    "members": options.parse_members,
    "bound": options.parse_bounds,
    "broker_option": lambda pairs: options.parse_pairs(pairs, "--broker-option"),
}

takes_settings = options.with_options({name: kind for name, (_, kind) in _OPTIONS.items()})


def changes_from(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, under their places in the settings."""
    return {
        _OPTIONS[name][0]: _PARSERS.get(name, lambda value: value)(value)
        for name, value in given.items()
        if value is not None
    }


def place_of(option: str) -> str:
    name = option.strip("- ").replace("-", "_")
    if name not in _OPTIONS:
        raise SettingsError(f"--reset {option}: there is no such option. See --help.")
    return _OPTIONS[name][0]


def as_options(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Stored settings under the names of their options."""
    return {
        name.replace("_", "-"): setting_at(settings, path) for name, (path, _) in _OPTIONS.items()
    }


def setting_at(settings: Mapping[str, Any], path: str) -> Any:
    section, _, key = path.rpartition(".")
    return (settings[section] if section else settings)[key]
