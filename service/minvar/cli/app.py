"""The `minvar` command."""

import gc
import sys
from importlib import import_module
from typing import Annotated

import typer

from minvar import __version__
from minvar.cli.streams import protect_streams
from minvar.errors import MinvarError

# Each module has a Typer `app`. Help lists the commands in this order.
_COMMAND_MODULES = (
    "demo",
    "data",
    "portfolio",
    "rebalance",
    "decisions",
    "account",
    "serve",
    "operations",
    "audit",
    "backtest",
    "simulate",
)

app = typer.Typer(
    help="Keep portfolios at minimum variance. New here? Try: minvar demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in _COMMAND_MODULES:
    app.add_typer(import_module(f"minvar.cli.{_name}").app)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"minvar {__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    context: typer.Context,
    database_url: Annotated[
        str | None,
        typer.Option(metavar="URL", help="A SQLite file or a PostgreSQL URL. [default: minvar.db]"),
    ] = None,
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    context.ensure_object(dict)["database_url"] = database_url


def collect_garbage_rarely() -> None:
    """Imports and rebalances make many objects and few cycles. Python's default costs them 10%."""
    gc.set_threshold(50_000)


def main() -> None:
    collect_garbage_rarely()
    protect_streams()
    try:
        app(prog_name="minvar")
    except (MinvarError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(1)
