"""`minvar explain` and `minvar audit`."""

from datetime import date
from pathlib import Path
from shlex import quote
from typing import TYPE_CHECKING, Annotated

import typer

from minvar.cli.decisions import Day, DecisionId
from minvar.cli.options import Name, date_option
from minvar.cli.output import Json, print_json, print_note, progress_bar
from minvar.cli.wiring import open_quietly
from minvar.errors import NotFoundError, SettingsError
from minvar.formats import counted, printable

if TYPE_CHECKING:
    from minvar.workflows.replay import Replay
    from minvar.workflows.verify import Verification

app = typer.Typer()
_audit = typer.Typer(help="Prove the record, or hand it to an auditor.", no_args_is_help=True)
app.add_typer(_audit, name="audit")

_AnyName = Annotated[
    str | None, typer.Argument(metavar="[NAME]", help="The portfolio. [default: all]")
]
_MISMATCHES_SHOWN = 10


@app.command()
def explain(
    context: typer.Context,
    name: Name,
    day: Day = None,
    decision_id: DecisionId = None,
    as_json: Json = False,
) -> None:
    """Say why a decision came out as it did and what became of it, or why a day was quiet."""
    from minvar.workflows import explain as workflow
    from minvar.workflows.access import find_decision

    service = open_quietly(context)
    with service.database.read() as connection:
        quiet = None if decision_id is not None else workflow.last_quiet_day(connection, name, day)
        explanation: workflow.Explanation | workflow.QuietDay
        if quiet and quiet.day == day:
            explanation = quiet
        else:
            decision = find_decision(connection, name, day, decision_id)
            explanation = workflow.explain(service, connection, decision)
    if as_json:
        print_json(explanation)
        return
    paragraphs = (
        "\n  ".join([section.title, *map(printable, section.lines)])
        for section in explanation.sections()
    )
    typer.echo("\n\n".join(paragraphs))
    if quiet and day is None:
        command = f"minvar explain {quote(name)} --date {quiet.day}"
        print_note(f"It has found no reason to trade since. `{command}` tells of the last look.")


@_audit.command()
def verify(
    context: typer.Context,
    head: Annotated[
        str | None,
        typer.Option(metavar="HASH", help="A head printed earlier, which must still be there."),
    ] = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="HASH", help="Trust all up to this head, and check only what is new."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Check that no stored row was changed, removed or inserted. Exits with 1 if one was."""
    from minvar.processes import usable_cores
    from minvar.workflows import verify as workflow

    if head is not None and since is not None:
        raise SettingsError("Give --head to check all history, or --since to check what is new.")
    service, only_new = open_quietly(context), since is not None
    with progress_bar("Verifying") as progress:
        report = workflow.verify(
            service,
            since if only_new else head,
            progress,
            only_new=only_new,
            processes=usable_cores(),
        )
    if report.ok and report.head and not report.head.event_id:
        raise NotFoundError(
            f"{service.database.label} has no events, so there is nothing to verify. Is it the "
            "database that you meant? Name another with --database-url."
        )
    for warning in report.warnings:
        print_note(f"Warning: {warning}")
    (print_json if as_json else _print_verification)(report)
    raise typer.Exit(not report.ok)


@_audit.command()
def replay(context: typer.Context, name: _AnyName = None, as_json: Json = False) -> None:
    """Recompute each decision from what was known then. Exits with 1 if one differs."""
    from minvar.workflows import replay as workflow

    service = open_quietly(context)
    with progress_bar("Replaying") as progress:
        report = workflow.replay(service, name, progress)
    (print_json if as_json else _print_replay)(report)
    raise typer.Exit(not report.ok)


@_audit.command()
def export(
    context: typer.Context,
    name: _AnyName = None,
    first: Annotated[
        date | None, date_option("--from", help="The first day. [default: the beginning]")
    ] = None,
    last: Annotated[
        date | None, date_option("--to", help="The last day, included. [default: the end]")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="A new folder. [default: minvar-audit-DATE-TIME]"),
    ] = None,
    as_json: Json = False,
) -> None:
    """Write a period's record as CSV files. A manifest lists their hashes."""
    from minvar.workflows import export as workflow

    service = open_quietly(context)
    folder = out or Path(f"minvar-audit-{service.clock():%Y%m%d-%H%M%S}")
    with progress_bar("Exporting"):
        manifest = workflow.export(service, folder, name, first, last)
    if not manifest.files["decisions.csv"].rows:
        print_note("No decision falls in this period.")
    if as_json:
        print_json({"folder": str(folder), **vars(manifest)})
        return
    typer.echo(f"Wrote {folder}, with manifest.json and these rows:")
    for file, written in manifest.files.items():
        typer.echo(f"  {file:<16}{written.rows:>12,}")
    typer.echo(f"Head: {manifest.head.hash}")


def _print_verification(report: "Verification") -> None:
    from minvar.workflows.verify import MOST_PROBLEMS

    if report.ok and report.head and report.only_new:
        new = counted(report.head.event_id - (report.known_head_event or 0), "new event")
        typer.echo(
            f"OK: {new}, and all is intact since the head. What came before was not checked."
        )
    elif report.ok and report.head:
        typer.echo(
            f"OK: {report.head.event_id:,} events and all the rows that they seal are intact."
        )
    else:
        typer.echo("FAILED: the record is not as minvar wrote it.")
    for problem in report.problems:
        typer.echo(f"  {problem.table}: {problem.message}")
    if len(report.problems) >= MOST_PROBLEMS:
        typer.echo("  The check stopped here; there may be more.")
    if report.known_head_event is not None:
        typer.echo(f"The head that you gave is that of event {report.known_head_event:,}.")
    if report.head:
        typer.echo(f"Head: {printable(report.head.hash)}")


def _print_replay(report: "Replay") -> None:
    made = f"{report.decisions:,} decisions"
    quiet = f" and {counted(report.quiet_days, 'quiet day')}" if report.quiet_days else ""
    if report.ok:
        typer.echo(f"OK: {report.decisions:,} of {made}{quiet} match the record.")
        return
    failed = len(report.mismatches)
    typer.echo(f"FAILED: {failed:,} of {made}{quiet} do not match the record.")
    for mismatch in report.mismatches[:_MISMATCHES_SHOWN]:
        which = f"Decision {mismatch.decision_id} ({mismatch.portfolio}, {mismatch.day})"
        typer.echo(printable(f"{which}. {mismatch.note}"))
        for each in mismatch.differences:
            field = printable(each.field)
            typer.echo(f"  {field}: {each.stored} on record, {each.recomputed} recomputed")
    if failed > _MISMATCHES_SHOWN:
        typer.echo(f"And {failed - _MISMATCHES_SHOWN:,} more, which --json lists.")
    print_note("`minvar audit verify` tells whether the record was altered.")
