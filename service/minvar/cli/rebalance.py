"""`minvar run`, `status`, `approve`, `reject` and `cancel`."""

from collections.abc import Iterable
from dataclasses import replace
from datetime import date
from typing import TYPE_CHECKING, Annotated, Any

import typer

from minvar.cli.decisions import DRAFT_ORDER_COLUMNS
from minvar.cli.options import Name, date_option
from minvar.cli.output import Csv, Json, print_json, print_note, print_rows
from minvar.cli.wiring import open_quietly, open_service
from minvar.errors import MinvarError

if TYPE_CHECKING:
    from minvar.workflows.run import Outcome

app = typer.Typer()

_AnyName = Annotated[
    str | None, typer.Argument(metavar="[NAME]", help="The portfolio. [default: all]")
]
_By = Annotated[str | None, typer.Option(help="On whose word; recorded beside your user name.")]
_Exactly = Annotated[
    int | None, typer.Option("--decision", metavar="ID", help="Act on this decision and no other.")
]

_NO_PORTFOLIOS = "There are no portfolios. Create one: minvar portfolio create NAME --cash AMOUNT"
_UNKNOWN = 3


@app.command()
def run(
    context: typer.Context,
    name: _AnyName = None,
    as_of: Annotated[date | None, date_option(help="Act as on the evening of this date.")] = None,
    again: Annotated[
        bool,
        typer.Option("--again", help="Rebalance out of turn: now, or as soon as that is possible."),
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what it would decide; store and send nothing.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Rebalance the portfolios that are due, follow up their orders, and stop."""
    from minvar.workflows.run import Request, run_all, run_portfolio

    service, request = open_service(context), Request(as_of, again, dry_run)
    outcomes = (
        run_all(service, request) if name is None else [run_portfolio(service, name, request)]
    )
    report_outcomes(outcomes, as_json)


@app.command()
def status(
    context: typer.Context, name: _AnyName = None, as_json: Json = False, as_csv: Csv = False
) -> None:
    """Say how each portfolio stands.

    Exit code: 0 all is well, 1 something waits for a person, 2 blocked, failed or overdue,
    3 unknown.
    """
    from minvar.workflows.status import PortfolioStatus, all_statuses, status_of

    try:
        service = open_quietly(context)
        if name is None:
            statuses = all_statuses(service)
        else:
            with service.database.read() as connection:
                statuses = [status_of(service, connection, name)]
    except MinvarError as error:
        print_note(f"Error: {error}")
        raise typer.Exit(_UNKNOWN) from None
    if as_json or as_csv:
        columns = dict.fromkeys(PortfolioStatus.__dataclass_fields__, "")
        rows = [vars(each) for each in statuses]
        if as_csv:
            rows = [row | {"concerns": " ".join(c.kind for c in row["concerns"])} for row in rows]
        print_rows(rows, columns, as_json=as_json, as_csv=as_csv)
    elif statuses:
        shown = ("portfolio", "state", "data_through", "last_rebalance", "next_rebalance")
        print_rows([vars(each) for each in statuses], dict.fromkeys(shown, ""))
        typer.echo("".join(f"\n{each.portfolio}: {each.message}" for each in statuses))
    else:
        typer.echo(_NO_PORTFOLIOS)
    raise typer.Exit(max((int(each.level) for each in statuses), default=0))


@app.command()
def approve(
    context: typer.Context,
    name: Name,
    reason: Annotated[str, typer.Option(help="Goes on record.")] = "",
    by: _By = None,
    decision: _Exactly = None,
    as_json: Json = False,
) -> None:
    """Approve the waiting rebalance and send its orders."""
    from minvar.workflows import approval
    from minvar.workflows.run import send_orders

    service = open_service(context, on_behalf_of=by)
    approved = approval.approve(service, name, reason, decision)
    typer.echo(f"Approved decision {approved.id} of {approved.day}.", err=as_json)
    report_outcomes([replace(send_orders(service, name), decision_id=approved.id)], as_json)


@app.command()
def reject(
    context: typer.Context,
    name: Name,
    reason: Annotated[str, typer.Option(help="Goes on record.")],
    by: _By = None,
    decision: _Exactly = None,
) -> None:
    """Reject the waiting rebalance. The next one comes on schedule."""
    from minvar.workflows import approval

    rejected = approval.reject(open_service(context, on_behalf_of=by), name, reason, decision)
    typer.echo(
        f"Rejected decision {rejected.id} of {rejected.day}. `minvar run --again` proposes anew."
    )


@app.command()
def cancel(
    context: typer.Context,
    name: Name,
    reason: Annotated[str, typer.Option(help="Goes on record.")] = "",
    confirm: Annotated[
        bool,
        typer.Option(
            "--confirm",
            help="Give your word that the orders cancelled or given up have no further fills.",
        ),
    ] = False,
) -> None:
    """End the rebalance under way, and ask the broker to cancel its open orders."""
    from minvar.workflows.access import take_snapshot
    from minvar.workflows.approval import cancel_rebalance, confirm_cancellations
    from minvar.workflows.run import send_orders
    from minvar.workflows.unconfirmed import why_unconfirmed

    service = open_service(context)
    if confirm:
        typer.echo(f"Cancellations confirmed: {confirm_cancellations(service, name)}.")
    else:
        cancel_rebalance(service, name, reason)
    outcome = send_orders(service, name)
    with service.database.read() as connection:
        if unconfirmed := why_unconfirmed(connection, take_snapshot(service, connection, name)):
            print_note(f"Until the broker confirms, {unconfirmed}")
    report_outcomes([outcome])


def report_outcomes(outcomes: Iterable["Outcome"], as_json: bool = False) -> None:
    """Print each as it comes, and exit with 1 if any failed."""
    seen = []
    for outcome in outcomes:
        seen.append(outcome)
        if outcome.result == "failed":
            print_note(f"Error: {outcome.portfolio}: {outcome.message}")
        elif not as_json:
            typer.echo("\n  ".join([f"{outcome.portfolio}: {outcome.message}", *outcome.notes]))
            if outcome.draft and outcome.draft.proposal.orders:
                print_rows([vars(o) for o in outcome.draft.proposal.orders], DRAFT_ORDER_COLUMNS)
    if as_json:
        print_json([_as_document(outcome) for outcome in seen])
    elif not seen:
        typer.echo(_NO_PORTFOLIOS)
    if any(outcome.result == "failed" for outcome in seen):
        raise typer.Exit(1)


def _as_document(outcome: "Outcome") -> dict[str, Any]:
    document = {name: value for name, value in vars(outcome).items() if name != "draft"}
    if draft := outcome.draft:
        document |= {"weights": draft.proposal.rows, "orders": draft.proposal.orders}
        document |= {"day": draft.inputs.day, "checks": draft.checks}
    return document
