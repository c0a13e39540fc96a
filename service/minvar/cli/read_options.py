"""Options that `ingest` and `backtest` share: one for each field of ReadOptions.

They are plain text here, and `minvar.marketdata.readers.read_options` checks them.
"""

from typing import Annotated, Any

import typer


def _option(name: str, metavar: str, help: str) -> Any:
    return typer.Option(name, metavar=metavar, help=help, rich_help_panel="Reading files")


Kind = Annotated[
    str | None,
    _option("--kind", "KIND", "prices, returns or actions. Prices unless the file says otherwise."),
]
DateOrder = Annotated[
    str | None, _option("--date-order", "dmy|mdy", "Whether 01/02/2024 has the day or month first.")
]
DecimalMark = Annotated[
    str | None, _option("--decimal", "point|comma", "The decimal mark, where 1,234 is unclear.")
]
Units = Annotated[
    str | None, _option("--units", "UNITS", "fraction or percent, for returns without a % sign.")
]
Prices = Annotated[
    str | None, _option("--prices", "BASIS", "adjusted or traded, for closes that do not say.")
]
Encoding = Annotated[
    str | None, _option("--encoding", "NAME", "The code page of a file that is not Unicode.")
]
Sheet = Annotated[str | None, _option("--sheet", "NAME", "The sheet of a workbook to read.")]
Symbol = Annotated[
    str | None, _option("--symbol", "SYMBOL", "The symbol of a file that names none.")
]
