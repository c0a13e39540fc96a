"""`minvar portfolio`."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from minvar.cli import options
from minvar.cli.options import Name, parse_amount, split_symbols
from minvar.cli.output import Csv, Json, print_json, print_note, print_rows
from minvar.cli.wiring import open_service
from minvar.errors import SettingsError
from minvar.formats import counted, name_some

if TYPE_CHECKING:
    from minvar.decision.snapshot import Portfolio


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


app = typer.Typer()
group = typer.Typer(help="Create, list, show, update, pause and resume.", no_args_is_help=True)
app.add_typer(group, name="portfolio")

Reason = Annotated[str, typer.Option(help="Goes on record.")]
SymbolLists = Annotated[list[str] | None, typer.Option(metavar="A,B", help="Change the universe.")]


@group.command()
@takes_settings
def create(
    context: typer.Context,
    name: Name,
    cash: Annotated[str, typer.Option(metavar="AMOUNT", help="The cash that it starts with.")],
    as_json: Json = False,
    **given: Any,
) -> None:
    """Create a portfolio. It is due at its first run."""
    from minvar.workflows.portfolios import create_portfolio

    amount, settings = parse_amount(cash, "--cash"), changes_from(given)
    portfolio = create_portfolio(open_service(context), name, amount, settings)
    mandate = portfolio.mandate
    if as_json:
        print_json(_described(portfolio))
    else:
        typer.echo(
            f"Created {name}: {mandate.strategy.name}, every {mandate.every}, {amount:,f} in cash, "
            f"{mandate.broker} broker, {mandate.approval} approval, calendar {mandate.calendar}. "
            "Next: minvar run"
        )
    if mandate.universe == "listed" and not {"universe", "members"} & settings.keys():
        print_note(
            "Few symbols have full history, so the universe is `listed`: each enters when it has "
            "enough history, and leaves when it ends. For a fixed one, give --symbols."
        )


@group.command()
@takes_settings
def update(
    context: typer.Context,
    name: Name,
    add: SymbolLists = None,
    remove: SymbolLists = None,
    reset: Annotated[
        list[str] | None, typer.Option(metavar="OPTION", help="Put an option back to its default.")
    ] = None,
    upgrade: Annotated[
        bool, typer.Option("--upgrade", help="Move to the newest method revision.")
    ] = False,
    **given: Any,
) -> None:
    """Change settings or the universe, from the next decision on."""
    from minvar.trading.mandate import METHOD_REVISION, Mandate
    from minvar.workflows.portfolios import update_portfolio

    defaults = Mandate().model_dump()
    changes = {path: setting_at(defaults, path) for path in map(place_of, reset or ())}
    changes |= changes_from(given)
    if upgrade and changes.setdefault("method_revision", METHOD_REVISION) != METHOD_REVISION:
        raise SettingsError("Give --upgrade or --method-revision, not both.")
    added, removed = (split_symbols(",".join(lists or ())) for lists in (add, remove))
    if not (changes or added or removed):
        raise SettingsError(
            "Give an option to change. `minvar portfolio update --help` lists them."
        )
    portfolio = update_portfolio(open_service(context), name, changes, added, removed)
    typer.echo(f"Updated {name}, from its next decision on. `minvar status` says when.")
    if upgrade and portfolio.mandate.doubts == "wait":
        print_note("It still waits for a ruling on every doubt. `--doubts set-aside` changes that.")


@group.command("list")
def list_portfolios(context: typer.Context, as_json: Json = False, as_csv: Csv = False) -> None:
    """List the portfolios."""
    from minvar.store.portfolios import all_portfolios

    with open_service(context).database.read() as connection:
        rows = [
            {
                "name": portfolio.name,
                "strategy": portfolio.mandate.strategy.name,
                **portfolio.mandate.model_dump(include={"every", "broker", "approval"}),
                "paused": portfolio.paused,
                "cash": portfolio.cash,
            }
            for portfolio in all_portfolios(connection)
        ]
    columns = dict.fromkeys(["name", "strategy", "every", "broker", "approval", "paused"], "")
    print_rows(rows, columns | {"cash": ",.2f"}, as_json=as_json, as_csv=as_csv)


@group.command()
def show(context: typer.Context, name: Name, as_json: Json = False) -> None:
    """Show a portfolio's settings."""
    from minvar.workflows.access import take_snapshot

    service = open_service(context)
    with service.database.read() as connection:
        snapshot = take_snapshot(service, connection, name)
    described = _described(snapshot.portfolio) | dict[str, Any](universe=snapshot.symbols)
    if as_json:
        print_json(described)
        return
    mandate = snapshot.settled(snapshot.mandate)
    settings = as_options(described.pop("settings"))
    settings["universe"], settings["excluded"] = mandate.universe, list(mandate.excluded)
    settings["members"] = counted(len(mandate.members), "spell") if mandate.members else None
    symbols = described.pop("universe")
    settings["symbols"] = (
        f"{len(symbols)}: {name_some(symbols)}" if symbols else "chosen at the first decision"
    )
    rows = [
        {"setting": key, "value": ", ".join(value) if isinstance(value, list) else str(value)}
        for key, value in (described | settings).items()
        if value not in (None, [], {})
    ]
    print_rows(rows, {"setting": "", "value": ""})


@group.command()
@app.command(hidden=True)
def pause(context: typer.Context, name: Name, reason: Reason = "") -> None:
    """Stop deciding and sending at once. Orders already with the broker stay there."""
    from minvar.workflows.portfolios import pause_portfolio

    pause_portfolio(open_service(context), name, True, reason)
    typer.echo(f"Paused {name}: nothing more is decided or sent.")


@group.command()
@app.command(hidden=True)
def resume(context: typer.Context, name: Name, reason: Reason = "") -> None:
    """Carry on. Orders that have gone stale meanwhile are not sent."""
    from minvar.workflows.portfolios import pause_portfolio

    pause_portfolio(open_service(context), name, False, reason)
    typer.echo(f"Resumed {name}.")


def _described(portfolio: "Portfolio") -> dict[str, Any]:
    fields = ("name", "created_at", "paused", "cash", "as_of")
    settings = portfolio.mandate.model_dump(mode="json")
    return {field: getattr(portfolio, field) for field in fields} | {"settings": settings}
