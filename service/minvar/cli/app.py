"""The `minvar` command: its global options, its errors, and output that survives any terminal."""

import codecs
import errno
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated, Any, TextIO

import typer

from minvar import __version__
from minvar.errors import MinvarError
from minvar.marketdata import calendar_cache

# Each module has a Typer `app`. Help lists the commands in this order.
_COMMAND_MODULES = (
    "demo",
    "data",
    "portfolio",
    "rebalance",
    "decisions",
    "account",
    "operations",
    "audit",
    "backtest",
    "simulate",
)
_SPELL_OUT = "minvar.spell_out"
_IN_ASCII = {"−": "-", "→": "->", "σ": "sigma", "ψ": "psi", "\u0302": "-hat"}
# Windows reports a closed pipe as an invalid argument.
_READER_GONE = (errno.EPIPE, errno.EINVAL) if os.name == "nt" else (errno.EPIPE,)

app = typer.Typer(
    help="Keep portfolios at minimum variance. New here? Try: minvar demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name in _COMMAND_MODULES:
    app.add_typer(import_module(f"minvar.cli.{_name}").app)


def main() -> None:
    """Run a command. A fault that the user can mend is one line and exit code 1, no traceback."""
    _collect_no_garbage_during_imports()
    _protect_streams()
    calendar_cache.use_folder(calendar_cache.usual_folder())
    try:
        app(prog_name="minvar")
    except (MinvarError, OSError) as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(1)
    finally:
        # Python would look through every object for cycles, several times, on its way out.
        gc.freeze()


def collect_garbage_rarely() -> None:
    """Imports and rebalances make many objects and few cycles. Python's default costs them 10%."""
    gc.set_threshold(50_000)


def _collect_no_garbage_during_imports() -> None:
    """The first collection waits for more objects than they make. A short command needs none."""

    def after_first(*_: object) -> None:
        gc.callbacks.remove(after_first)
        collect_garbage_rarely()

    gc.set_threshold(400_000)
    gc.callbacks.append(after_first)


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


def _protect_streams() -> None:
    """Neither a closed pipe nor a letter that the encoding lacks may stop a command half way."""
    codecs.register_error(_SPELL_OUT, _spell_out)
    if sys.stdout is sys.__stdout__:
        sys.stdout = _protected(sys.stdout)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _protected(sys.stderr)


def _protected(stream: TextIO | None) -> TextIO:
    if stream is None:
        return io.TextIOWrapper(io.FileIO(os.devnull, "w"), "utf-8", _SPELL_OUT)
    if isinstance(stream, io.TextIOWrapper) and stream.isatty():
        stream.reconfigure(errors=_SPELL_OUT)
        return stream
    pipe = io.BufferedWriter(_Pipe(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(pipe, stream.encoding, _SPELL_OUT, line_buffering=True)


class _Pipe(io.FileIO):
    """Drops what is written once the reader has gone, as `head` does after its lines."""

    def write(self, data: Any, /) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno not in _READER_GONE:
                raise
            return len(data)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    letters = error.object[error.start : error.end]
    return "".join(_IN_ASCII.get(letter) or ascii(letter)[1:-1] for letter in letters), error.end
