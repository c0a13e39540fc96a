"""Options that several commands share. None means that one was not given.

They are plain text here, and `minvar.marketdata.readers.read_options` checks them.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Annotated, Any

import typer

from minvar.errors import SettingsError
from minvar.estimation.spec import STRATEGIES, StrategySpec

Command = Callable[..., None]


def parse_date(text: str) -> date:
    try:
        day = date.fromisoformat(text.strip())
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date. Write it as YYYY-MM-DD.") from None
    if not 1900 <= day.year <= 2200:
        raise typer.BadParameter(f"{text} is not between 1900 and 2200.")
    return day


def with_options(declared: Mapping[str, Any]) -> Callable[[Command], Command]:
    """Show Typer these options, each None by default, in place of a command's `**` parameter."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, kind in declared.items()
        ]
        command.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
        command.__annotations__.update(declared)
        return command

    return decorate


def date_option(*names: str, help: str) -> Any:
    return typer.Option(*names, parser=parse_date, metavar="DATE", help=help)


Name = Annotated[str, typer.Argument(metavar="NAME", help="The portfolio.")]
STRATEGY_HELP = f"{', '.join(STRATEGIES)}. [default: overlapping]"
Every = Annotated[
    str | None,
    typer.Option(
        help="N trading days, or daily, weekly, monthly, quarterly, yearly. [default: monthly]"
    ),
]
Window = Annotated[
    int | None,
    typer.Option(help="Least history, and the length of a rolling sample. [default: 250]"),
]
HistoryFrom = Annotated[date | None, date_option(help="Ignore returns before this date.")]
Symbols = Annotated[
    str | None, typer.Option(metavar="A,B", help="[default: all with full history]")
]
UniverseKind = Annotated[
    str | None,
    typer.Option(
        metavar="fixed|listed",
        help="listed: whatever has enough history on the day. [default: fixed, unless few "
        "symbols have full history]",
    ),
]
Members = Annotated[
    str | None, typer.Option(metavar="FILE", help="Point-in-time membership: symbol,from,to.")
]
Doubts = Annotated[
    str | None,
    typer.Option(
        metavar="set-aside|wait",
        help="Go on without doubtful and missing values, or wait for a ruling on each. "
        "[default: set-aside]",
    ),
]
MethodRevision = Annotated[
    int | None, typer.Option(metavar="N", help="1 is the first release's. [default: the newest]")
]
Target = Annotated[
    str | None, typer.Option(help="equal, sample:N0, or a file of weights. [default: equal]")
]
CalendarName = Annotated[
    str | None,
    typer.Option(
        "--calendar",
        help="An exchange's ISO code, XLON+XNYS, weekdays or 24/7. [default: the data's]",
    ),
]
Formula = Annotated[
    str | None, typer.Option(help="corrected, or published (research only). [default: corrected]")
]
TradingCost = Annotated[
    float | None,
    typer.Option(help="Your cost of trading, in basis points: `adaptive` trades less as it rises."),
]
LongOnly = Annotated[bool | None, typer.Option("--long-only/--long-short", help="No short sales.")]
MinWeight = Annotated[float | None, typer.Option(help="Least weight of any asset, as a fraction.")]
MaxWeight = Annotated[float | None, typer.Option(help="Greatest weight of any asset, e.g. 0.05.")]
Bounds = Annotated[
    list[str] | None,
    typer.Option("--bound", metavar="SYMBOL=LOW:HIGH", help="Bounds of one asset. Repeatable."),
]
MaxGross = Annotated[float | None, typer.Option(help="Greatest sum of absolute weights, e.g. 1.6.")]
MaxTurnover = Annotated[
    float | None, typer.Option(help="Greatest sum of absolute changes in target weights.")
]
DoNotTrade = Annotated[
    str | None, typer.Option(metavar="A,B", help="Symbols whose holdings stay as they are.")
]


def split_symbols(text: str | None) -> tuple[str, ...]:
    return tuple(sorted({part.strip().upper() for part in (text or "").split(",") if part.strip()}))


def parse_pairs(items: Sequence[str] | None, option: str) -> dict[str, str]:
    pairs = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not equals or not key.strip():
            raise SettingsError(f"{option} takes NAME=VALUE; one was given without a name or '='.")
        pairs[key.strip()] = value.strip()
    return pairs


def parse_bounds(items: Sequence[str] | None) -> dict[str, tuple[float | None, float | None]]:
    bounds = {}
    for item in items or ():
        symbol, _, span = item.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in span.split(":"))
        except ValueError:
            symbol = ""
        if not symbol.strip():
            raise SettingsError(f"--bound {item!r}: write SYMBOL=LOW:HIGH, as in AAPL=0:0.05.")
        bounds[symbol.strip().upper()] = (low, high)
    return bounds


def parse_target(text: str) -> str | dict[str, float]:
    """Leave `equal` and `sample:N0` as they are; read anything else as a file of weights."""
    if text == "equal" or text.startswith("sample:"):
        return text
    from pathlib import Path

    from minvar.marketdata.readers import read_weights

    if not Path(text).is_file():
        raise SettingsError(f"--target {text!r} is not `equal`, `sample:N0` or a file of weights.")
    return read_weights(Path(text))


def parse_members(text: str) -> tuple[tuple[str, date | None, date | None], ...]:
    from pathlib import Path

    from minvar.marketdata.readers import read_members

    if not Path(text).is_file():
        raise SettingsError(f"--members {text!r} is not a file. Give one with symbol,from,to.")
    return read_members(Path(text))


def parse_amount(text: str, what: str) -> Decimal:
    """Commas are refused: 1,000 is one in some countries and a thousand in others."""
    try:
        amount = Decimal(text.strip())
    except InvalidOperation:
        amount = Decimal("NaN")
    if not amount.is_finite():
        raise SettingsError(f"{what} {text!r} is not a number. Write it plainly, as in 100000.50.")
    return amount


def _option(name: str, metavar: str, help: str) -> Any:
    option = typer.Option(name, metavar=metavar, help=help, rich_help_panel="Reading files")
    return Annotated[str | None, option]


_OPTIONS = {
    "kind": _option(
        "--kind", "KIND", "prices, returns or actions. Prices unless the file says otherwise."
    ),
    "date_order": _option(
        "--date-order", "dmy|mdy", "Whether 01/02/2024 has the day or month first."
    ),
    "decimal": _option("--decimal", "point|comma", "The decimal mark, where 1,234 is unclear."),
    "units": _option("--units", "UNITS", "fraction or percent, for returns without a % sign."),
    "prices": _option("--prices", "BASIS", "adjusted or traded, for closes that do not say."),
    "encoding": _option("--encoding", "NAME", "The code page of a file that is not Unicode."),
    "sheet": _option("--sheet", "NAME", "The sheet of a workbook to read."),
    "symbol": _option("--symbol", "SYMBOL", "The symbol of a file that names none."),
    "close_column": _option(
        "--close-column", "NAME", "The column of closes, by name or number, if it is not known."
    ),
    "layout": _option("--layout", "wide", "Each column is an asset, whatever it is called."),
}


def takes_read_options(*names: str) -> Callable[[Command], Command]:
    """Give a command the options of these names, or else all of them."""
    return with_options({name: _OPTIONS[name] for name in names or _OPTIONS})


Strategies = Annotated[
    list[str] | None,
    typer.Option(
        "--strategy",
        metavar="NAME",
        help=f"{', '.join(STRATEGIES)}, or all. Repeat it or use commas to compare several.",
    ),
]


def split_list(items: Sequence[str] | None) -> list[str]:
    """The values of an option that may be repeated or hold commas, each once, in order."""
    return list(dict.fromkeys(part.strip() for item in items or () for part in item.split(",")))


def chosen_specs(names: Sequence[str], **options: Any) -> list[StrategySpec]:
    """`options` are fields of StrategySpec; None means that one was not given."""
    from minvar.estimation.strategies import specs_for

    given = StrategySpec(**{key: value for key, value in options.items() if value is not None})
    return specs_for(
        [one for name in names for one in (STRATEGIES if name == "all" else [name])], given
    )


def check_output(path: Path) -> None:
    """Find a mistyped path before the long work, not after it."""
    if str(path) == "-":
        raise SettingsError("This output cannot go to standard output (-). Give a file's name.")
    if path.is_dir():
        raise SettingsError(f"{path} is a folder. Give the name of a file to write.")
    if not path.parent.is_dir():
        raise SettingsError(f"{path} cannot be written: make the folder {path.parent} first.")
