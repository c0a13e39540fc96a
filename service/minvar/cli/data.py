"""`minvar ingest`, and the `minvar data` commands that show the stored data and rule on it."""

from datetime import date
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from minvar.cli.options import (
    CalendarName,
    date_option,
    parse_date,
    split_symbols,
    takes_read_options,
)
from minvar.cli.output import Csv, Json, print_csv, print_json, print_note, print_rows, progress_bar
from minvar.cli.wiring import open_quietly, open_service
from minvar.errors import DataError, MinvarError, NotFoundError, SettingsError

if TYPE_CHECKING:
    from minvar.marketdata.listings import MarketView
    from minvar.workflows.ingest import IngestReport
    from minvar.workflows.rulings import Rulings

app = typer.Typer()
_data = typer.Typer(help="See, fetch and correct the stored market data.", no_args_is_help=True)
app.add_typer(_data, name="data")

_COVERAGE = {
    **dict.fromkeys(["symbol", "first_day", "last_day"], ""),
    **dict.fromkeys(["returns", "missing", "bridged", "quarantined"], ","),
    "last_close": "f",
    "traded": "",
    "delisted": "",
}
_BATCHES = {
    "id": "d",
    "created_at": "%Y-%m-%d %H:%M",
    "actor": "",
    "source": "",
    "calendar": "",
    "observations": ",",
    "actions": ",",
    "reason": "",
}
_QUARANTINE = {
    **dict.fromkeys(["symbol", "day", "cause"], ""),
    "return": "+.2%",
    "close": ".10g",
    "previous_close": ".10g",
}

_Symbol = Annotated[str, typer.Argument(metavar="SYMBOL")]
_Day = Annotated[date, typer.Argument(parser=parse_date, metavar="DATE")]
_Reason = Annotated[str, typer.Option(metavar="TEXT", help="Why, for the record.")]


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


@app.command()
@takes_read_options()
def ingest(
    context: typer.Context,
    paths: Annotated[
        list[Path], typer.Argument(metavar="PATH...", help="Files, or folders of one per symbol.")
    ],
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what is understood, and store nothing.")
    ] = False,
    calendar: CalendarName = None,
    again: Annotated[
        bool, typer.Option("--again", help="Take a file seen before, even over later corrections.")
    ] = False,
    as_json: Json = False,
    **reading: str | None,
) -> None:
    """Store prices, returns, corporate actions or instruments. Each path whole or not at all."""
    from minvar.cli.large_files import reader_with_head_start
    from minvar.marketdata.readers import read_options

    read = context.with_resource(reader_with_head_start(paths[0], read_options(reading)))

    from minvar.workflows import ingest as workflow

    service = open_quietly(context)
    reports: list[workflow.IngestReport] = []
    try:
        for path in paths:
            with progress_bar(path.name) as progress:
                table = read(path)
                report = workflow.ingest(
                    service,
                    table,
                    calendar=calendar,
                    dry_run=dry_run,
                    again=again,
                    progress=progress,
                )
            reports.append(report)
            if not as_json:
                _show(report)
    except (MinvarError, OSError) as error:
        if len(paths) == 1 or dry_run:
            raise
        done, left = (
            ", ".join(map(str, p)) for p in (paths[: len(reports)], paths[len(reports) :])
        )
        raise DataError(f"{error}\nIngested: {done or 'nothing'}.\nNot stored: {left}.") from None
    finally:
        if as_json and reports:
            print_json(reports)


@_data.command()
def export(
    context: typer.Context,
    symbols: Annotated[str | None, typer.Option(metavar="A,B", help="Only these symbols.")] = None,
    _as_csv: Annotated[
        bool, typer.Option("--csv", help="Changes nothing: CSV is the only format.")
    ] = False,
) -> None:
    """Print the stored returns as wide CSV. Missing and quarantined cells are empty."""
    from minvar.marketdata.coverage import return_rows

    panel = _current_panel(context)
    chosen = split_symbols(symbols) or panel.symbols
    if unknown := sorted(set(chosen) - set(panel.symbols)):
        raise NotFoundError(f"No data is stored for {', '.join(unknown)}. See `minvar data list`.")
    print_csv(["date", *chosen], return_rows(panel, chosen))


@_data.command()
def instruments(context: typer.Context, as_json: Json = False, as_csv: Csv = False) -> None:
    """Show what is known of instruments besides their prices. The CSV can be ingested."""
    from minvar.trading.instruments import FACTS

    known = sorted(_current_panel(context).instruments.items())
    brokers = sorted({broker for _, one in known for broker in one.broker_names})
    rows = [
        {name: getattr(one, name) for name in ("symbol", *FACTS)}
        | {f"{broker}_symbol": one.broker_names.get(broker) for broker in brokers}
        for _, one in known
    ]
    columns = dict.fromkeys(["symbol", *FACTS, *(f"{broker}_symbol" for broker in brokers)], "")
    print_rows(rows, columns | {"lot": ",f", "tick": "f"}, as_json=as_json, as_csv=as_csv)


@_data.command("list")
def list_symbols(context: typer.Context, as_json: Json = False, as_csv: Csv = False) -> None:
    """Show what is stored for each symbol."""
    from minvar.marketdata.coverage import coverage

    print_rows(coverage(_current_panel(context)), _COVERAGE, as_json=as_json, as_csv=as_csv)


@_data.command()
def batches(
    context: typer.Context,
    last: Annotated[
        int | None, typer.Option(min=1, max=10**9, help="Only so many of the newest.")
    ] = None,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """List each file, download and ruling that changed the data."""
    from minvar.store.market_data import list_batches

    with open_quietly(context).database.read() as connection:
        rows = list_batches(connection, last)
    columns = _BATCHES | {"digest": ""} if as_csv else _BATCHES
    print_rows(rows, columns, as_json=as_json, as_csv=as_csv)


@_data.command()
def quarantine(
    context: typer.Context,
    closed_days: Annotated[
        bool, typer.Option("--closed-days", help="List the rows held from closed days instead.")
    ] = False,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """List the suspect values and held actions, and how to settle them."""
    from minvar.marketdata import coverage
    from minvar.marketdata.wording import CAUSES, explain_held, way_out

    panel = _current_panel(context)
    rows = coverage.quarantine(panel, closed_days=closed_days)
    if not (rows or as_json or as_csv):
        typer.echo("No rows are held." if closed_days else "Nothing is in quarantine.")
        return
    print_rows(rows, _QUARANTINE, as_json=as_json, as_csv=as_csv)
    for kind, cause in CAUSES.items():
        if its := [row for row in rows if row["cause"] == kind.label]:
            place = (its[0]["symbol"], its[0]["day"]) if len(its) == 1 else ()
            print_note(f"{kind.label}: {cause}. {way_out(kind, len(its), *place)}")
    for held in () if closed_days else panel.held():
        print_note(f"{held.cause}: {explain_held(held)}")


@_data.command()
def fetch(
    context: typer.Context,
    source: Annotated[
        str | None, typer.Argument(help="Its name in the settings. [default: all]")
    ] = None,
    as_json: Json = False,
) -> None:
    """Poll the configured sources now."""
    from minvar.workflows.ingest import poll_sources

    outcomes = poll_sources(open_service(context), [source] if source else [])
    if not outcomes:
        raise SettingsError("No source is configured. Add a [sources.NAME] table to minvar.toml.")
    if as_json:
        print_json(outcomes)
    else:
        for report in filter(None, (outcome.report for outcome in outcomes)):
            _show(report)
    if errors := [outcome.error for outcome in outcomes if outcome.error]:
        raise DataError("\n".join(errors))


@_data.command()
def accept(
    context: typer.Context,
    symbol: Annotated[str | None, typer.Argument(metavar="SYMBOL")] = None,
    day: Annotated[date | None, typer.Argument(parser=parse_date, metavar="DATE")] = None,
    everything: Annotated[
        bool, typer.Option("--all", help="All of the symbol's days, or all symbols.")
    ] = False,
    on: Annotated[date | None, date_option("--date", help="With --all: only this day.")] = None,
    reason: _Reason = "",
) -> None:
    """Take quarantined values as they are, and confirm held splits and dividends."""
    if symbol == "" or (day and on) or not (everything or (symbol and (day or on))):
        raise SettingsError("Give SYMBOL DATE, SYMBOL --all, --all --date DATE, or --all.")
    _show(_rulings(context, reason).accept(symbol, day or on))


@_data.command()
def replace(
    context: typer.Context,
    symbol: _Symbol,
    day: _Day,
    price: Annotated[
        Decimal | None, _amount("P", "The close. Sets that day's return and the next.")
    ] = None,
    simple_return: Annotated[
        Decimal | None,
        typer.Option("--return", parser=_parse_return, metavar="R", help="As 0.012 or 1.2%."),
    ] = None,
    reason: _Reason = "",
) -> None:
    """Set a price or a return that is wrong or missing."""
    if price is not None and simple_return is None:
        _show(_rulings(context, reason).replace_price(symbol, day, float(price)))
    elif simple_return is not None and price is None:
        _show(_rulings(context, reason).replace_return(symbol, day, float(simple_return)))
    else:
        raise SettingsError("Give either --price or --return.")


@_data.command()
def action(
    context: typer.Context,
    symbol: _Symbol,
    day: _Day,
    split: Annotated[str | None, typer.Option(metavar="NEW:OLD", help="As 7:1 or 1:10.")] = None,
    dividend: Annotated[Decimal | None, _amount("X", "Cash per share, after any split.")] = None,
    reason: _Reason = "",
) -> None:
    """Record a split or dividend on its ex-date. With neither: that nothing happened."""
    from minvar.marketdata.ratios import parse_ratio

    ratio = None if split is None else parse_ratio(split)
    _show(_rulings(context, reason).record_action(symbol, day, ratio, dividend))


@_data.command()
def delist(
    context: typer.Context,
    symbol: _Symbol,
    day: _Day,
    price: Annotated[
        Decimal | None, _amount("P", "Cash paid per share. [default: the last close]")
    ] = None,
    reason: _Reason = "",
) -> None:
    """Record that a symbol is gone from DATE on, and its shares became cash.

    For cash only. For a new ticker use `rename`, and for other shares `merger`.
    """
    _show(_rulings(context, reason).delist(symbol, day, price))


@_data.command()
def rename(
    context: typer.Context,
    old: Annotated[str, typer.Argument(metavar="OLD")],
    new: Annotated[str, typer.Argument(metavar="NEW")],
    day: _Day,
    reason: _Reason = "",
) -> None:
    """Record that a stock trades under a new ticker from DATE on."""
    _show(_rulings(context, reason).rename(old, new, day))


@_data.command()
def merger(
    context: typer.Context,
    target: Annotated[str, typer.Argument(metavar="TARGET")],
    acquirer: Annotated[str, typer.Argument(metavar="ACQUIRER")],
    day: _Day,
    ratio: Annotated[
        str, typer.Option(metavar="NEW:OLD", help="1:2 is one new share for two of the target.")
    ],
    cash: Annotated[Decimal | None, _amount("X", "Paid besides, per share of the target.")] = None,
    reason: _Reason = "",
) -> None:
    """Record that from DATE on the target's shares are shares of the acquirer."""
    from minvar.marketdata.ratios import parse_exchange_ratio

    shares = parse_exchange_ratio(ratio)
    _show(_rulings(context, reason).merger(target, acquirer, day, shares, cash))


@_data.command("spin-off")
def spin_off(
    context: typer.Context,
    parent: Annotated[str, typer.Argument(metavar="PARENT")],
    child: Annotated[str, typer.Argument(metavar="CHILD")],
    day: _Day,
    ratio: Annotated[
        str, typer.Option(metavar="NEW:OLD", help="1:4 is one of the child for four of the parent.")
    ],
    reason: _Reason = "",
) -> None:
    """Record that the parent's holders got shares of the child. DATE is the ex-date."""
    from minvar.marketdata.ratios import parse_exchange_ratio

    _show(_rulings(context, reason).spin_off(parent, child, day, parse_exchange_ratio(ratio)))


@_data.command()
def revert(
    context: typer.Context,
    batch: Annotated[int, typer.Argument(metavar="BATCH", help="Its id in `minvar data batches`.")],
    reason: _Reason = "",
) -> None:
    """Undo a file, a download or a ruling, as a new batch."""
    from minvar.workflows import rulings

    for report in rulings.revert(open_service(context), batch, reason):
        _show(report)


def _current_panel(context: typer.Context) -> "MarketView":
    from minvar.marketdata.listings import view_on

    service = open_quietly(context)
    with service.database.read() as connection:
        return view_on(service.market.current(connection), date.max)


def _rulings(context: typer.Context, reason: str) -> "Rulings":
    from minvar.workflows.rulings import Rulings

    return Rulings(open_service(context), reason)


def _show(report: "IngestReport") -> None:
    typer.echo("\n".join(report.lines()))
