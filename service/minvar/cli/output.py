"""Results on standard output, as tables for people or JSON and CSV for programs."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from minvar.errors import SettingsError
from minvar.formats import price_text, to_csv, to_json
from minvar.progress import Progress

Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Csv = Annotated[bool, typer.Option("--csv", help="Print CSV, in full precision.")]

Columns = Mapping[str, str]
"""Each column's name, and its format in a table: "" for text, or one such as ".2%"."""
PRICE = "price"
"""The format of `formats.price_text`."""


def print_json(value: Any) -> None:
    """Dataclasses, dates and decimals are written as `formats.to_json` writes them."""
    typer.echo(to_json(value, indent=2))


def print_csv(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    """In UTF-8, whatever the terminal's encoding."""
    typer.echo(to_csv(header, rows).encode(errors="backslashreplace"), nl=False)


def check_one_format(*, as_json: bool, as_csv: bool) -> None:
    """For a command to call before long work, since printing would refuse only after it."""
    if as_json and as_csv:
        raise SettingsError("Give --json or --csv, not both.")


def print_note(text: str) -> None:
    """Say something beside the result, on standard error."""
    typer.echo(text, err=True)


def print_rows(
    rows: Sequence[Mapping[str, Any]],
    columns: Columns,
    *,
    as_json: bool = False,
    as_csv: bool = False,
    title: str | None = None,
) -> None:
    """A table and CSV have only `columns`; JSON has every key of each row."""
    check_one_format(as_json=as_json, as_csv=as_csv)
    if as_json:
        print_json(rows)
    elif as_csv:
        print_csv(list(columns), ([row[c] for c in columns] for row in rows))
    else:
        _print_table(rows, columns, title)


def _print_table(rows: Sequence[Mapping[str, Any]], columns: Columns, title: str | None) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name, spec in columns.items():
        table.add_column(
            name.replace("_", " "), justify="right" if spec else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(_shown(row[c], s) for c, s in columns.items()))
    if title:
        typer.echo(title)
    # Users' text is never markup, and a pipe has no width to fit.
    width = None if sys.stdout.isatty() else 400
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


def _shown(value: Any, spec: str) -> str:
    if value is None:
        return ""
    return price_text(value) if spec == PRICE else format(value, spec)


@contextmanager
def progress_bar(label: str) -> Iterator[Progress]:
    """Yield a function of (done, total) that draws a bar on standard error, if a terminal."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(escape(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
