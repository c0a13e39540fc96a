"""Options of the commands that read files: one for each field of ReadOptions.

They are plain text here, and `minvar.marketdata.readers.read_options` checks them.
"""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from minvar.cli.options import Command, with_options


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
