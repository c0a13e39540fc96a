"""The `minvar data` commands by which an operator settles values and records actions."""

from datetime import date
from decimal import Decimal, InvalidOperation
from typing import TYPE_CHECKING, Annotated, Any

import typer

from minvar.cli.options import date_option, parse_date
from minvar.cli.wiring import open_service
from minvar.errors import SettingsError

if TYPE_CHECKING:
    from minvar.workflows.data.ingest_report import IngestReport
    from minvar.workflows.data.quarantine import Rulings

app = typer.Typer()


def _parse_number(text: str) -> Decimal:
    try:
        number = Decimal(text)
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite() or abs(number.adjusted()) > 20:
        raise typer.BadParameter(f"{text!r} is not a number. Write it like 12.34.")
    return number


def _parse_return(text: str) -> Decimal:
    return _parse_number(text.removesuffix("%")) / (100 if text.endswith("%") else 1)


def _amount(metavar: str, help: str) -> Any:
    return typer.Option(parser=_parse_number, metavar=metavar, help=help)


Symbol = Annotated[str, typer.Argument(metavar="SYMBOL")]
Day = Annotated[date, typer.Argument(parser=parse_date, metavar="DATE")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")]


@app.command()
def accept(
    context: typer.Context,
    symbol: Annotated[str | None, typer.Argument(metavar="SYMBOL")] = None,
    day: Annotated[date | None, typer.Argument(parser=parse_date, metavar="DATE")] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="All of the symbol's days, or all symbols.")
    ] = False,
    on: Annotated[date | None, date_option("--date", help="With --all: only this day.")] = None,
    reason: Reason = "",
) -> None:
    """Take quarantined values as they are."""
    if symbol == "" or (day and on) or not (everything or (symbol and (day or on))):
        raise SettingsError("Give SYMBOL DATE, SYMBOL --all, --all --date DATE, or --all.")
    _show(_rulings(context, reason).accept(symbol, day or on))


@app.command()
def replace(
    context: typer.Context,
    symbol: Symbol,
    day: Day,
    price: Annotated[
        Decimal | None, _amount("P", "The close. Sets that day's return and the next.")
    ] = None,
    simple_return: Annotated[
        Decimal | None,
        typer.Option("--return", parser=_parse_return, metavar="R", help="As 0.012 or 1.2%."),
    ] = None,
    reason: Reason = "",
) -> None:
    """Set a price or a return that is wrong or missing."""
    if price is not None and simple_return is None:
        _show(_rulings(context, reason).replace_price(symbol, day, float(price)))
    elif simple_return is not None and price is None:
        _show(_rulings(context, reason).replace_return(symbol, day, float(simple_return)))
    else:
        raise SettingsError("Give either --price or --return.")


@app.command()
def action(
    context: typer.Context,
    symbol: Symbol,
    day: Day,
    split: Annotated[str | None, typer.Option(metavar="NEW:OLD", help="As 7:1 or 1:10.")] = None,
    dividend: Annotated[Decimal | None, _amount("X", "Cash per share, after any split.")] = None,
    reason: Reason = "",
) -> None:
    """Record a split or dividend on its ex-date. With neither: that nothing happened."""
    from minvar.marketdata.ratios import parse_ratio

    ratio = None if split is None else parse_ratio(split)
    _show(_rulings(context, reason).record_action(symbol, day, ratio, dividend))


@app.command()
def delist(
    context: typer.Context,
    symbol: Symbol,
    day: Day,
    price: Annotated[
        Decimal | None, _amount("P", "Cash paid per share. [default: the last close]")
    ] = None,
    reason: Reason = "",
) -> None:
    """Record that a symbol is gone from DATE on, and its shares became cash."""
    _show(_rulings(context, reason).delist(symbol, day, price))


@app.command()
def revert(
    context: typer.Context,
    batch: Annotated[int, typer.Argument(metavar="BATCH", help="Its id in `minvar data batches`.")],
    reason: Reason = "",
) -> None:
    """Undo a file, a download or a ruling, as a new batch."""
    from minvar.workflows.data import revert as workflow

    for report in workflow.revert(open_service(context), batch, reason):
        _show(report)


def _rulings(context: typer.Context, reason: str) -> "Rulings":
    from minvar.workflows.data.quarantine import Rulings

    return Rulings(open_service(context), reason)


def _show(report: "IngestReport") -> None:
    typer.echo("\n".join(report.lines()))
