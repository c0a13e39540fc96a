"""What `backtest` and `simulate` share."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from minvar.errors import SettingsError
from minvar.estimation.spec import STRATEGIES, StrategySpec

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
