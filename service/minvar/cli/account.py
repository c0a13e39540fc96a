"""`minvar positions`, `fills import`, `ledger`, and the commands that move cash."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from minvar.cli.options import Name, date_option, parse_amount, takes_read_options
from minvar.cli.output import PRICE, Csv, Json, print_json, print_note, print_rows
from minvar.cli.rebalance import report_outcomes
from minvar.cli.wiring import open_quietly, open_service
from minvar.errors import SettingsError
from minvar.trading.account import Entry, EntryKind


class _ShowByDefault(TyperGroup):
    """`positions NAME` means `positions show NAME`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        named = not args or args[0] in (*self.commands, "--help")
        return super().parse_args(ctx, args if named else ["show", *args])


app = typer.Typer()
_positions = typer.Typer(cls=_ShowByDefault, no_args_is_help=True)
_fills = typer.Typer(no_args_is_help=True)
app.add_typer(_positions, name="positions", help="Show holdings (positions NAME), or import them.")
app.add_typer(_fills, name="fills", help="Import fills, or a broker's history of trades.")

_Amount = Annotated[str, typer.Argument(metavar="AMOUNT")]
_Reference = Annotated[str, typer.Option(help="An amount with this reference is booked only once.")]
_ChargedOn = Annotated[
    date | None, date_option("--date", help="The day of the charge. [default: today]")
]
_Account = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="Of several accounts in the file, the portfolio's."),
]
_DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show what would change, and store nothing.")
]
# So that -5 is an amount, and not an unknown option.
_SIGNED = {"ignore_unknown_options": True}

_HOLDING_COLUMNS = {
    "symbol": "",
    "shares": ",f",
    "price": PRICE,
    "value": ",.2f",
    "weight": ".2%",
    "target_weight": ".2%",
    "difference": "+.2%",
    "working": ",f",
}
_LEDGER_COLUMNS = {
    "day": "",
    "kind": "",
    "symbol": "",
    "shares": ",f",
    "cash": ",.2f",
    "price": PRICE,
    "reference": "",
}


@_positions.command()
def show(context: typer.Context, name: Name, as_json: Json = False, as_csv: Csv = False) -> None:
    """Show shares and cash at the newest prices, and their distance from the target."""
    from minvar.workflows.holdings import holdings_of

    service = open_quietly(context)
    with service.database.read() as connection:
        held = holdings_of(service, connection, name)
    if as_json and not as_csv:
        print_json(held)
        return
    rows = [vars(position) for position in held.positions]
    print_rows(rows, _HOLDING_COLUMNS, as_json=as_json, as_csv=as_csv)
    equity = "unknown without prices" if held.equity is None else f"{held.equity:,.2f}"
    distance = "" if held.distance is None else f" Distance from target: {held.distance:.2%}."
    totals = f"On {held.day}: cash {held.cash:,.2f}, equity {equity}.{distance}"
    typer.echo(totals, err=as_csv)


@_positions.command("import")
@takes_read_options("date_order", "decimal", "encoding", "sheet")
def import_positions(
    context: typer.Context,
    name: Name,
    file: Annotated[
        Path | None, typer.Argument(help="A broker's statement, or symbol, shares, [price].")
    ] = None,
    cash: Annotated[
        str | None,
        typer.Option(metavar="AMOUNT", help="The account's cash, in place of the file's."),
    ] = None,
    from_broker: Annotated[
        bool, typer.Option("--from-broker", help="Take positions and cash from the broker.")
    ] = False,
    day: Annotated[
        date | None,
        date_option("--date", help="The statement's date. [default: the file's, or today]"),
    ] = None,
    keep_apart: Annotated[
        bool,
        typer.Option("--keep-apart", help="Hold bonds and options outside equity, never traded."),
    ] = False,
    account: _Account = None,
    dry_run: _DryRun = False,
    **reading: str | None,
) -> None:
    """Take over an account. What is not listed is no longer held."""
    from minvar.marketdata.readers import read_options
    from minvar.workflows import statements

    if bool(file) == from_broker:
        raise SettingsError("Give either a file or --from-broker.")
    service = open_service(context)
    options = read_options(reading)
    found = (
        statements.read_statement(file, options, account)
        if file
        else statements.broker_statement(service, name)
    )
    if cash is not None:
        found = replace(found, cash=parse_amount(cash, "--cash"))
    imported = statements.import_positions(
        service, name, found, day, keep_apart=keep_apart, dry_run=dry_run
    )
    for note in imported.notes:
        print_note(note)
    cash_note = (
        "Cash is unchanged (see --cash)"
        if imported.cash is None
        else f"Cash is {imported.cash:,.2f}"
    )
    if dry_run:
        print_note(f"{cash_note}.")
        _print_dry_run(imported.entries)
    else:
        typer.echo(
            f"Positions imported: {imported.positions}, changed: {imported.changed}. {cash_note}."
        )


@_fills.command("import")
@takes_read_options("date_order", "decimal", "encoding", "sheet")
def import_fills(
    context: typer.Context,
    name: Name,
    file: Annotated[
        Path, typer.Argument(help="A broker's history, a table of fills, or FIX ExecutionReports.")
    ],
    account: _Account = None,
    book_charges: Annotated[
        bool, typer.Option("--book-charges", help="Book rows of fees, interest and tax too.")
    ] = False,
    skip_unmatched: Annotated[
        bool,
        typer.Option(
            "--skip-unmatched", help="Flag trades that fill no order, and record the rest."
        ),
    ] = False,
    dry_run: _DryRun = False,
    **reading: str | None,
) -> None:
    """Record fills, and send the orders that waited for them. Safe to repeat.

    A table has client_order_id, quantity, price; and execution_id, trade_date, fee, status.
    """
    from minvar.marketdata.readers import read_options
    from minvar.workflows.fills import import_fills, read_fills
    from minvar.workflows.run import send_orders

    options = read_options(reading)
    service = open_service(context)
    result = import_fills(
        service,
        name,
        read_fills(file, options, account),
        skip_unmatched=skip_unmatched,
        book_charges=book_charges,
        dry_run=dry_run,
    )
    for note in (*result.notes, *(f"Warning: {warning}" for warning in result.warnings)):
        print_note(note)
    counts = f"{result.fills}. On record already: {result.repeats}."
    if dry_run:
        typer.echo(f"Fills to record: {counts} Orders that change: {result.orders_changed}.")
        _print_dry_run(result.entries)
    else:
        typer.echo(f"Fills recorded: {counts}")
        report_outcomes([send_orders(service, name)])


@app.command()
def deposit(
    context: typer.Context, name: Name, amount: _Amount, reference: _Reference = ""
) -> None:
    """Record cash paid in. The next rebalance invests it."""
    _transfer(context, name, amount, reference, withdraw=False)


@app.command()
def withdraw(
    context: typer.Context, name: Name, amount: _Amount, reference: _Reference = ""
) -> None:
    """Record cash taken out. The next rebalance sells to make up for it."""
    _transfer(context, name, amount, reference, withdraw=True)


@app.command(context_settings=_SIGNED)
def fee(
    context: typer.Context,
    name: Name,
    amount: _Amount,
    reference: _Reference = "",
    day: _ChargedOn = None,
) -> None:
    """Record a fee paid, or with a minus sign refunded."""
    _charge(context, name, EntryKind.FEE, -parse_amount(amount, "The amount"), reference, day)


@app.command(context_settings=_SIGNED)
def interest(
    context: typer.Context,
    name: Name,
    amount: _Amount,
    reference: _Reference = "",
    day: _ChargedOn = None,
) -> None:
    """Record interest received, or with a minus sign paid."""
    _charge(context, name, EntryKind.INTEREST, parse_amount(amount, "The amount"), reference, day)


@app.command(context_settings=_SIGNED)
def tax(
    context: typer.Context,
    name: Name,
    amount: _Amount,
    reference: _Reference = "",
    day: _ChargedOn = None,
) -> None:
    """Record a tax paid, or with a minus sign refunded."""
    _charge(context, name, EntryKind.TAX, -parse_amount(amount, "The amount"), reference, day)


@app.command()
def ledger(context: typer.Context, name: Name, as_json: Json = False, as_csv: Csv = False) -> None:
    """List every change to a portfolio's shares and cash."""
    from minvar.store.ledger import all_entries
    from minvar.store.portfolios import get_portfolio

    with open_quietly(context).database.read() as connection:
        entries = all_entries(connection, get_portfolio(connection, name).id)
    print_rows([vars(entry) for entry in entries], _LEDGER_COLUMNS, as_json=as_json, as_csv=as_csv)


def _transfer(
    context: typer.Context, name: str, amount: str, reference: str, *, withdraw: bool
) -> None:
    from minvar.workflows.statements import transfer

    value = parse_amount(amount, "The amount")
    cash = transfer(open_service(context), name, value, withdraw=withdraw, reference=reference)
    _print_cash(name, cash)


def _charge(
    context: typer.Context,
    name: str,
    kind: EntryKind,
    change: Decimal,
    reference: str,
    day: date | None,
) -> None:
    from minvar.workflows.statements import book_charge

    service = open_service(context)
    _print_cash(name, book_charge(service, name, kind, change, reference=reference, day=day))


def _print_dry_run(entries: Sequence[Entry]) -> None:
    if entries:
        print_rows([vars(entry) for entry in entries], _LEDGER_COLUMNS)
    outcome = "The ledger would get these entries" if entries else "No shares or cash would change"
    typer.echo(f"{outcome}. This was a dry run, and nothing was stored.")


def _print_cash(name: str, cash: Decimal) -> None:
    typer.echo(f"{name} has {cash:,.2f} in cash.")
    if cash < 0:
        print_note(
            "Cash is below zero until the next rebalance. `minvar run --again` makes one now."
        )
