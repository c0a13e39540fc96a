"""`minvar backtest`: from its options to a plan, and from the result to tables and files."""

import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from minvar.cli.mandate_options import changes_from, section_of, takes_mandate_options
from minvar.cli.options import (
    READ_OPTIONS,
    Strategies,
    check_output,
    chosen_specs,
    date_option,
    parse_amount,
    split_list,
    takes_read_options,
)
from minvar.cli.output import (
    Csv,
    Json,
    check_one_format,
    print_csv,
    print_json,
    print_note,
    print_rows,
    progress_bar,
)
from minvar.errors import SettingsError
from minvar.estimation.spec import Constraints, StrategySpec
from minvar.formats import listed, name_some, to_csv, write_atomically

if TYPE_CHECKING:
    from minvar.research.account import Execution, Funding
    from minvar.research.backtesting import Backtest

app = typer.Typer()

_ACCOUNT_OPTIONS = (
    "currency", "lot", "fractional", "min_order_value", "no_trade_band", "cash_buffer",
    "price_band", "wait_for_cash",
)  # fmt: skip
_MANDATE_OPTIONS = (
    "every", "window", "target", "formula", "calendar", "method_revision",
    "history_from", "symbols", "universe", "members", "doubts",
    "long_only", "min_weight", "max_weight", "bound", "group_limit",
    "max_gross", "max_turnover", "do_not_trade", *_ACCOUNT_OPTIONS,
)  # fmt: skip
_ORDER_COLUMNS = (
    "date", "symbol", "side", "quantity", "price", "limit_price",
    "fill_date", "filled", "fill_price", "fee", "reason",
)  # fmt: skip

_Paths = Annotated[
    list[Path],
    typer.Argument(metavar="PATH...", help="Prices or returns, and any splits and dividends."),
]
_AcceptSuspect = Annotated[
    bool,
    typer.Option("--accept-suspect", help="Take jumps, flat runs and the like as they are."),
]
_Start = Annotated[
    date | None,
    date_option(help="First rebalance. [default: the day that completes the window]"),
]
_TradingCost = Annotated[
    float | None,
    typer.Option(
        help="Charged on each trade, in basis points. If given, `adaptive` assumes it too. "
        "[default: 5]"
    ),
]
_AssumedCost = Annotated[
    float | None,
    typer.Option(
        help="The cost that `adaptive` assumes, in basis points: it trades less as this rises. "
        "Nothing is charged by it. [default: --trading-cost-bps if given, else 10]"
    ),
]
_Cash = Annotated[
    str | None,
    typer.Option(metavar="AMOUNT", help="Run an account, with a portfolio's orders and actions."),
]
_Fee = Annotated[
    str | None, typer.Option(metavar="AMOUNT", help="Paid from the cash for each order that fills.")
]
_Delay = Annotated[int, typer.Option(metavar="N", help="Orders fill so many closes later.")]
_BorrowCost = Annotated[
    float | None, typer.Option(help="Charged on shorts, in basis points a year. [default: 50]")
]
_WeightsOut = Annotated[
    Path | None,
    typer.Option(
        metavar="W.csv",
        help="Write each rebalance's weights; for several strategies, to W.STRATEGY.csv.",
    ),
]
_OrdersOut = Annotated[
    Path | None,
    typer.Option(metavar="O.csv", help="Write the account's orders and fills, named likewise."),
]
_Report = Annotated[Path | None, typer.Option(metavar="R.html", help="Write a page with charts.")]


@app.command()
@takes_read_options()
@takes_mandate_options(*_MANDATE_OPTIONS)
def backtest(
    paths: _Paths,
    strategy: Strategies = None,
    start: _Start = None,
    accept_suspect: _AcceptSuspect = False,
    trading_cost_bps: _TradingCost = None,
    assumed_cost_bps: _AssumedCost = None,
    borrow_cost_bps: _BorrowCost = None,
    cash: _Cash = None,
    fee_per_order: _Fee = None,
    delay: _Delay = 0,
    weights_out: _WeightsOut = None,
    orders_out: _OrdersOut = None,
    report: _Report = None,
    as_json: Json = False,
    as_csv: Csv = False,
    **given: Any,
) -> None:
    """Show what strategies would have done on files, side by side. Needs no database."""
    from minvar.marketdata.loading import load_files
    from minvar.marketdata.readers import read_market, read_options
    from minvar.research.backtesting import Plan, run_backtest, with_windows_that_fit
    from minvar.research.dataset import Dataset, research_mandate
    from minvar.research.performance import Costs
    from minvar.settings import load_settings

    check_one_format(as_json=as_json, as_csv=as_csv)
    changes = changes_from({name: given[name] for name in _MANDATE_OPTIONS})
    names = split_list(strategy) or ["overlapping"]
    if assumed_cost_bps is None and {"adaptive", "all"} & set(names):
        assumed_cost_bps = trading_cost_bps
    specs = chosen_specs(
        names, **section_of(changes, "strategy"), trading_cost_bps=assumed_cost_bps
    )
    of_account = {name: given[name] for name in _ACCOUNT_OPTIONS}
    funding = _funding(cash, fee_per_order, of_account | {"orders_out": orders_out})
    weight_files, order_files = (_files(path, specs) for path in (weights_out, orders_out))
    _check_outputs(paths, [*weight_files, *order_files, *([report] if report else [])])

    settings = load_settings()
    fields = section_of(changes, "")
    calendar = fields.pop("calendar", None)
    constraints = Constraints(**section_of(changes, "constraints"))
    mandate = research_mandate(constraints, sizing=section_of(changes, "sizing"), **fields)
    costs = Costs(
        Costs.trading_bps if trading_cost_bps is None else trading_cost_bps,
        Costs.borrowing_bps if borrow_cost_bps is None else borrow_cost_bps,
    )

    reading = read_options({name: given[name] for name in READ_OPTIONS})
    tables = [read_market(path, reading) for path in paths]
    loaded = load_files(tables, calendar, settings.calendar, settings.closures)
    source = listed([table.source for table in tables])
    data = Dataset.of_files(loaded, source, mandate, specs, accept_suspect=accept_suspect)
    data = data.for_account() if funding else data
    specs, widened = with_windows_that_fit(specs, data) if given["window"] is None else (specs, [])
    for note in (notes := [*data.notes, *widened]):
        print_note(note)
    costs = replace(costs, days_per_year=loaded.calendar.days_per_year)
    plan = Plan(start, loaded.calendar, costs, delay=delay, funding=funding)
    with progress_bar("Backtesting") as progress:
        result = run_backtest(data, specs, plan, progress)

    _write_weights(result, weight_files)
    _write_orders(result, order_files)
    if report:
        from minvar.research.report import render_report

        title = name_some(path.name for path in paths)
        write_atomically(report, render_report(result, title, notes))
        print_note(f"Wrote {report}")
    if as_json:
        _print_measures(result, loaded.calendar.name, notes)
    elif as_csv:
        _print_measure_rows(result)
    else:
        _print_table(result)
    for note in (*result.notes(), *map(str, result.unearned)):
        print_note(note)


def _funding(cash: str | None, fee: str | None, others: Mapping[str, Any]) -> "Funding | None":
    """`others` are the options that, like the fee, mean nothing without an account."""
    from minvar.research.account import Funding

    if cash is not None:
        fee_per_order = parse_amount("0" if fee is None else fee, "--fee-per-order")
        return Funding(parse_amount(cash, "--cash"), fee_per_order)
    given = {"fee_per_order": fee, **others}.items()
    if flags := [_flag(name, value) for name, value in given if value is not None]:
        raise SettingsError(
            f"Without an account there are no orders, and no use for {listed(flags)}. Give the "
            "account's size too, as in --cash 100000."
        )
    return None


def _flag(name: str, value: object) -> str:
    negatives = {"fractional": "--whole-shares", "wait_for_cash": "--buy-at-once"}
    return negatives[name] if value is False else f"--{name.replace('_', '-')}"


def _files(path: Path | None, specs: Sequence[StrategySpec]) -> list[Path]:
    """One for each strategy."""
    if path is None:
        return []
    check_output(path)
    return [path] if len(specs) == 1 else [path.with_stem(f"{path.stem}.{s.name}") for s in specs]


def _check_outputs(sources: Sequence[Path], outputs: Sequence[Path]) -> None:
    taken = {source.resolve() for source in sources}
    for path in outputs:
        check_output(path)
        if path.resolve() in taken:
            raise SettingsError(f"{path} is an input or another output. Choose another name.")
        taken.add(path.resolve())


def _write_weights(result: "Backtest", paths: Sequence[Path]) -> None:
    for outcome, path in zip(result.outcomes, paths, strict=False):
        days = result.market.labels[outcome.walk.rows].tolist()
        rows = ([day, *row] for day, row in zip(days, outcome.weights.tolist(), strict=True))
        write_atomically(path, to_csv(["date", *result.market.symbols], rows))
        print_note(f"Wrote {path}")


def _write_orders(result: "Backtest", paths: Sequence[Path]) -> None:
    def row(one: "Execution") -> list[Any]:
        order, fill = one.order, one.fill
        sized = order.symbol, order.side, order.quantity, order.price, order.limit_price
        done = (
            (fill.trade_date, fill.quantity, fill.price, fill.fee) if fill else (None, 0, None, 0)
        )
        return [one.day, *sized, *done, one.reason]

    for outcome, path in zip(result.outcomes, paths, strict=False):
        executions = outcome.statement.executions if outcome.statement else ()
        write_atomically(path, to_csv(_ORDER_COLUMNS, map(row, executions)))
        print_note(f"Wrote {path}")


def _print_measures(result: "Backtest", calendar: str, data_notes: Sequence[str]) -> None:
    days, mandate, funding = result.market.labels, result.dataset.mandate, result.plan.funding
    print_json(
        {
            "assets": len(result.market.symbols),
            "first_rebalance": str(days[result.outcomes[0].walk.rows[0]]),
            "last_day": str(days[-1]),
            "every": result.schedule.every,
            "costs": result.plan.costs,
            "strategies": [
                {"strategy": one.name, "settings": one.walk.spec, **one.measures}
                for one in result.outcomes
            ],
            "notes": [*data_notes, *result.notes(), *map(str, result.unearned)],
            "calendar": calendar,
            "universe": mandate.universe,
            "method_revision": mandate.method_revision,
            "set_aside": result.set_aside,
            "unearned": result.unearned,
            "delay": result.plan.delay,
            "account": funding and {**vars(funding), "sizing": mandate.sizing.model_dump()},
        }
    )


def _print_measure_rows(result: "Backtest") -> None:
    keys = list(result.outcomes[0].measures)
    rows = ([one.name, *(one.measures[key] for key in keys)] for one in result.outcomes)
    print_csv(["strategy", *keys], rows)


def _print_table(result: "Backtest") -> None:
    typer.echo(result.summary())
    names = [outcome.name for outcome in result.outcomes]
    rows = []
    for heading, group in result.table().items():
        rows.append(dict.fromkeys(names) | {"": heading})
        rows += [dict(zip(["", *names], [f"  {row[0]}", *row[1:]], strict=True)) for row in group]
    room = shutil.get_terminal_size().columns - max(len(row[""] or "") for row in rows)
    for block in _blocks(names, room) if sys.stdout.isatty() else [names]:
        typer.echo()
        print_rows(rows, {"": ""} | dict.fromkeys(block, "s"))


def _blocks(names: Sequence[str], room: int) -> list[list[str]]:
    """As many strategies side by side as fit, so that no figure is folded."""
    blocks: list[list[str]] = []
    for name in names:
        if blocks and sum(max(len(one), 8) + 3 for one in [*blocks[-1], name]) <= room:
            blocks[-1].append(name)
        else:
            blocks.append([name])
    return blocks
