"""Running the service: `minvar serve`, `doctor`, and the `minvar db` commands."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from minvar.cli.output import Json, print_json
from minvar.cli.wiring import open_service, settings_for, user_name
from minvar.errors import SettingsError
from minvar.formats import name_some

if TYPE_CHECKING:
    from minvar.settings import Settings
    from minvar.workflows.doctor import Finding

app = typer.Typer()
_db = typer.Typer(help="Upgrade, back up and restore the database.", no_args_is_help=True)
app.add_typer(_db, name="db")


@app.command()
def serve(
    context: typer.Context,
    host: Annotated[
        str | None, typer.Option(help="The address to listen on. [default: 127.0.0.1]")
    ] = None,
    port: Annotated[int | None, typer.Option(help="0 takes any free one. [default: 8000]")] = None,
    inbox: Annotated[
        Path | None, typer.Option(help="The folder to watch for market data. [default: inbox]")
    ] = None,
    outbox: Annotated[
        Path | None, typer.Option(help="Where the file broker writes orders. [default: outbox]")
    ] = None,
    no_web: Annotated[
        bool, typer.Option("--no-web", help="Open no port: no API, dashboard or metrics.")
    ] = False,
) -> None:
    """Run the daemon, with the API and the dashboard, until Ctrl-C or SIGTERM."""
    from minvar.daemon import process

    service = open_service(context, host=host, port=port, inbox=inbox, outbox=outbox)
    process.serve(service, web=not no_web)


@app.command()
def doctor(context: typer.Context, as_json: Json = False) -> None:
    """Check settings, database, calendars, folders, sources and brokers. No order is sent.

    Exit code: 1 if any check finds a fault.
    """
    findings = []
    for finding in _findings(context):
        findings.append(finding)
        if not as_json:
            typer.echo(f"{'ok   ' if finding.ok else 'FAULT'}  {finding.check}: {finding.detail}")
    if as_json:
        print_json(findings)
    if not all(finding.ok for finding in findings):
        raise typer.Exit(1)


@_db.command()
def upgrade(context: typer.Context) -> None:
    """Migrate to this version's schema, in one transaction. Stop daemons and back up first."""
    from minvar.store import schema
    from minvar.store.database import Database
    from minvar.store.packed_batches import pack_batches

    settings = settings_for(context)
    url = settings.database_url.get_secret_value()
    with closing(Database(url, lock_timeout=settings.lock_timeout_seconds)) as database:
        former, now = database.upgrade(), schema.head()
        with database.write(user_name()) as transaction:
            pack_batches(transaction.connection)
    if former == now:
        typer.echo(f"{database.label} has the current schema, {now}.")
    else:
        typer.echo(f"{database.label} went from schema {former or 'none'} to {now}.")


@_db.command()
def backup(
    context: typer.Context,
    target: Annotated[Path, typer.Argument(metavar="FILE", help="A file that does not exist yet.")],
) -> None:
    """Write a verified copy of the SQLite database, even while the daemon runs."""
    from minvar.workflows.backup import back_up

    events = back_up(settings_for(context), target)
    typer.echo(f"Wrote {target}: {target.stat().st_size:,} bytes, {events:,} events, verified.")


@_db.command()
def restore(
    context: typer.Context,
    source: Annotated[Path, typer.Argument(metavar="FILE", help="A file from `db backup`.")],
) -> None:
    """Make a backup the database, with every portfolio paused. Move the old one away first."""
    from minvar.workflows import backup as workflow

    paused = workflow.restore(settings_for(context), source, user_name())
    typer.echo(f"Restored {source}.")
    if paused:
        typer.echo(
            f"Paused: {name_some(paused)}. The backup knows nothing of later orders and fills. "
            "Compare each with its broker, correct it with `minvar positions import`, and then "
            "run `minvar portfolio resume NAME`."
        )


def _findings(context: typer.Context) -> Iterator["Finding"]:
    from minvar.logs import forward_library_logs
    from minvar.settings import unknown_variables
    from minvar.workflows.doctor import Finding, attempt, examine

    try:
        settings = settings_for(context)
    except SettingsError as error:
        yield Finding("settings", False, str(error))
        return
    forward_library_logs()
    if unknown := unknown_variables():
        yield Finding("settings", False, f"These name no setting: {name_some(unknown)}.")
    else:
        yield Finding("settings", True, "all are known and valid")
    yield attempt("web", lambda: _web(settings))
    yield from examine(settings)


def _web(settings: "Settings") -> str:
    from minvar.web.guard import check_binding

    check_binding(settings)
    return f"will listen on {settings.host}, port {settings.port}; tokens: {len(settings.tokens)}"
