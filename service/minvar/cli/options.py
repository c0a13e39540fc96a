"""Options that several commands share, and their parsers. None means that one was not given."""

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

Name = Annotated[str, typer.Argument(metavar="NAME", help="The portfolio.")]
Strategies = Annotated[
    list[str] | None,
    typer.Option(
        "--strategy",
        metavar="NAME",
        help=f"{', '.join(STRATEGIES)}, or all. Repeat it or use commas to compare several.",
    ),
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


def _reading(name: str, metavar: str, help: str) -> Any:
    return Annotated[str | None, typer.Option(name, metavar=metavar, help=help)]


# The fields of ReadOptions, which is too slow to import for --help. `read_options` checks the text.
READ_OPTIONS = {
    "kind": _reading(
        "--kind", "KIND", "prices, returns or actions. Prices unless the file says otherwise."
    ),
    "date_order": _reading(
        "--date-order", "dmy|mdy", "Whether 01/02/2024 has the day or month first."
    ),
    "decimal": _reading("--decimal", "point|comma", "The decimal mark, where 1,234 is unclear."),
    "units": _reading("--units", "UNITS", "fraction or percent, for returns without a % sign."),
    "prices": _reading("--prices", "BASIS", "adjusted or traded, for closes that do not say."),
    "encoding": _reading("--encoding", "NAME", "The code page of a file that is not Unicode."),
    "sheet": _reading("--sheet", "NAME", "The sheet of a workbook to read."),
    "symbol": _reading("--symbol", "SYMBOL", "The symbol of a file that names none."),
    "close_column": _reading(
        "--close-column", "NAME", "The column of closes, by name or number, if it is not known."
    ),
    "layout": _reading("--layout", "wide", "Each column is an asset, whatever it is called."),
}


def takes_read_options(*names: str) -> Callable[[Command], Command]:
    """Give a command the options of these names, or else all of them."""
    return with_options({name: READ_OPTIONS[name] for name in names or READ_OPTIONS})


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
    """An option that takes YYYY-MM-DD."""
    return typer.Option(*names, parser=parse_date, metavar="DATE", help=help)


def parse_date(text: str) -> date:
    """A Typer parser. Years outside 1900 to 2200 are refused as slips of the finger."""
    try:
        day = date.fromisoformat(text.strip())
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a date. Write it as YYYY-MM-DD.") from None
    if not 1900 <= day.year <= 2200:
        raise typer.BadParameter(f"{text} is not between 1900 and 2200.")
    return day


def parse_amount(text: str, what: str) -> Decimal:
    """Commas are refused: 1,000 is one in some countries and a thousand in others."""
    try:
        amount = Decimal(text.strip())
    except InvalidOperation:
        amount = Decimal("NaN")
    if not amount.is_finite():
        raise SettingsError(f"{what} {text!r} is not a number. Write it plainly, as in 100000.50.")
    return amount


def split_symbols(text: str | None) -> tuple[str, ...]:
    """`b, a` as ("A", "B"): in capitals, sorted, each once."""
    return tuple(sorted({part.strip().upper() for part in (text or "").split(",") if part.strip()}))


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
