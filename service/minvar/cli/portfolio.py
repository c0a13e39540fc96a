"""`minvar portfolio`: create, update, list, show, pause, resume, close and reopen."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from minvar.cli.mandate_options import (
    as_options,
    changes_from,
    place_of,
    takes_mandate_options,
)
from minvar.cli.options import Name, parse_amount, split_symbols
from minvar.cli.output import Csv, Json, print_json, print_note, print_rows
from minvar.cli.rebalance import report_outcomes
from minvar.cli.wiring import open_quietly, open_service
from minvar.errors import SettingsError
from minvar.formats import counted, name_some

if TYPE_CHECKING:
    from minvar.decision.snapshot import Portfolio
    from minvar.trading.mandate import Mandate


app = typer.Typer()
_group = typer.Typer(help="Create, change, pause and close portfolios.", no_args_is_help=True)
app.add_typer(_group, name="portfolio")

_MOST_SHOWN = 40
_Reason = Annotated[str, typer.Option(help="Goes on record.")]


@_group.command()
@takes_mandate_options()
def create(
    context: typer.Context,
    name: Name,
    cash: Annotated[str, typer.Option(metavar="AMOUNT", help="The cash that it starts with.")],
    as_json: Json = False,
    **given: Any,
) -> None:
    """Create a portfolio. It is due at its first run."""
    from minvar.workflows.portfolios import create_portfolio

    amount, settings = parse_amount(cash, "--cash"), changes_from(given)
    portfolio = create_portfolio(open_service(context), name, amount, settings)
    mandate = portfolio.mandate
    unit = f" {mandate.currency}" if mandate.currency else ""
    if as_json:
        print_json(_described(portfolio))
    else:
        typer.echo(
            f"Created {name}: {mandate.strategy.name}, every {mandate.every}, {amount:,f}{unit} "
            f"in cash, {mandate.broker} broker, {mandate.approval} approval, calendar "
            f"{mandate.calendar}. Next: minvar run"
        )
    if mandate.universe == "listed" and not {"universe", "members"} & settings.keys():
        print_note(
            "Few symbols have full history, so the universe is `listed`: each enters when it has "
            "enough history, and leaves when it ends. For a fixed one, give --symbols."
        )


@_group.command()
@takes_mandate_options()
def update(
    context: typer.Context,
    name: Name,
    add: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Add symbols to the universe.")
    ] = None,
    remove: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Take symbols out, and sell them.")
    ] = None,
    reset: Annotated[
        list[str] | None, typer.Option(metavar="OPTION", help="Put an option back to its default.")
    ] = None,
    upgrade: Annotated[
        bool, typer.Option("--upgrade", help="Move to the newest method revision.")
    ] = False,
    **given: Any,
) -> None:
    """Change settings or the universe, from the next decision on.

    --bound, --group-limit, --lot and --broker-option are merged by name. To take one out, give it
    no value: --bound AAPL=: or --broker-option account=
    """
    from minvar.workflows.portfolios import update_portfolio

    changes, resets = changes_from(given), [place_of(option) for option in reset or ()]
    resets += ["sizing.lots"] * ("sizing.lot" in resets)
    added, removed = (split_symbols(",".join(lists or ())) for lists in (add, remove))
    if not (changes or resets or added or removed or upgrade):
        raise SettingsError(
            "Give an option to change. `minvar portfolio update --help` lists them."
        )
    service = open_service(context)
    done = update_portfolio(service, name, changes, added, removed, resets, upgrade=upgrade)
    old, new = _by_option(done.old), _by_option(done.new)
    typer.echo(f"Updated {name}, from its next decision on. `minvar status` says when.")
    lines = [
        f"  {option}: {_as_typed(old[option])} -> {_as_typed(value)}"
        for option, value in new.items()
        if value != old[option]
    ]
    typer.echo("\n".join(lines) or "  Every setting is as it was.")
    if done.lost:
        typer.echo(
            f"Its next rebalance needs approval, as this takes away: {', '.join(done.lost)}."
        )
    for note in done.notes:
        print_note(note)


@_group.command()
def close(context: typer.Context, name: Name, as_json: Json = False) -> None:
    """Sell everything, and then rest. Holdings in --do-not-trade are kept."""
    from minvar.workflows.portfolios import close_portfolio
    from minvar.workflows.run import Request, run_portfolio

    service = open_service(context)
    portfolio = close_portfolio(service, name)
    typer.echo(f"Closed {name}: it sells what it holds, and then rests.", err=as_json)
    report_outcomes([run_portfolio(service, name, Request(portfolio.as_of))], as_json)


@_group.command()
def reopen(context: typer.Context, name: Name) -> None:
    """Take up a closed portfolio again, with the settings that it had."""
    from minvar.workflows.portfolios import reopen_portfolio

    reopen_portfolio(open_service(context), name)
    typer.echo(f"Reopened {name}. It invests its cash at the next run.")


@_group.command("list")
def list_portfolios(context: typer.Context, as_json: Json = False, as_csv: Csv = False) -> None:
    """List the portfolios."""
    from minvar.store.portfolios import all_portfolios

    with open_quietly(context).database.read() as connection:
        rows = [
            {
                "name": portfolio.name,
                "strategy": portfolio.mandate.strategy.name,
                **portfolio.mandate.model_dump(include={"every", "broker", "approval"}),
                "paused": portfolio.paused,
                "cash": portfolio.cash,
                "closed": portfolio.closed,
            }
            for portfolio in all_portfolios(connection)
        ]
    columns = dict.fromkeys(["name", "strategy", "every", "broker", "approval", "paused"], "")
    print_rows(rows, columns | {"cash": ",.2f", "closed": ""}, as_json=as_json, as_csv=as_csv)


@_group.command()
def show(context: typer.Context, name: Name, as_json: Json = False) -> None:
    """Show a portfolio's settings."""
    from minvar.workflows.access import take_snapshot

    service = open_quietly(context)
    with service.database.read() as connection:
        snapshot = take_snapshot(service, connection, name)
    described = _described(snapshot.portfolio) | dict[str, Any](universe=snapshot.symbols)
    if as_json:
        print_json(described)
        return
    mandate = snapshot.settled(snapshot.mandate)
    del described["settings"]
    settings, symbols = _by_option(snapshot.mandate), described.pop("universe")
    settings["universe"], settings["currency"] = mandate.universe, snapshot.currency
    settings["symbols"] = (
        f"{len(symbols)}: {name_some(symbols)}" if symbols else "chosen at the first decision"
    )
    rows = [
        {"setting": key, "value": _as_typed(value)}
        for key, value in (described | settings).items()
        if value not in (None, [], {})
    ]
    print_rows(rows, {"setting": "", "value": ""})


@_group.command()
@app.command(hidden=True)
def pause(context: typer.Context, name: Name, reason: _Reason = "") -> None:
    """Stop deciding and sending at once. Orders already with the broker stay there."""
    from minvar.workflows.portfolios import pause_portfolio

    pause_portfolio(open_service(context), name, True, reason)
    typer.echo(f"Paused {name}: nothing more is decided or sent.")


@_group.command()
@app.command(hidden=True)
def resume(context: typer.Context, name: Name, reason: _Reason = "") -> None:
    """Carry on. Orders that have gone stale meanwhile are not sent."""
    from minvar.workflows.portfolios import pause_portfolio

    pause_portfolio(open_service(context), name, False, reason)
    typer.echo(f"Resumed {name}.")


def _described(portfolio: "Portfolio") -> dict[str, Any]:
    fields = ("name", "created_at", "paused", "cash", "as_of", "closed")
    settings = portfolio.mandate.model_dump(mode="json")
    return {field: getattr(portfolio, field) for field in fields} | {"settings": settings}


def _by_option(mandate: "Mandate") -> dict[str, Any]:
    settings = as_options(mandate.model_dump(mode="json"))
    return settings | {"excluded": list(mandate.excluded), "lots": mandate.sizing.lots}


def _as_typed(value: Any) -> str:
    """A setting as its option takes it, or a summary if it is long."""
    if isinstance(value, dict):
        value = [f"{key}={_as_span(one)}" for key, one in value.items()]
    if value is None or value == []:
        return "none"
    if not isinstance(value, list):
        return str(value)
    if not isinstance(value[0], str):
        return counted(len(value), "spell")
    return ", ".join(value) if len(value) <= _MOST_SHOWN else f"{len(value)}: {name_some(value)}"


def _as_span(value: Any) -> str:
    if isinstance(value, list):
        return ":".join("" if side is None else f"{side:g}" for side in value)
    return str(value)
