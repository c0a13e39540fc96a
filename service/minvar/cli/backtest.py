"""`minvar backtest`."""

from collections.abc import Sequence
from dataclasses import fields
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from minvar.cli import options as opt
from minvar.cli import read_options as reading
from minvar.cli.output import Json, print_json, print_note, print_rows, progress_bar
from minvar.cli.study_options import Strategies, check_output, chosen_specs, split_list
from minvar.errors import SettingsError
from minvar.estimation.spec import Constraints
from minvar.formats import to_csv, write_atomically

if TYPE_CHECKING:
    from minvar.research.backtesting import Backtest

app = typer.Typer()

Start = Annotated[
    date | None,
    opt.date_option(help="First rebalance. [default: the day that completes the window]"),
]
TradingCost = Annotated[
    float | None,
    typer.Option(
        help="Charged on each trade, in basis points. If given, `adaptive` trades less as it "
        "rises. [default: 5]"
    ),
]
BorrowCost = Annotated[
    float | None, typer.Option(help="Charged on shorts, in basis points a year. [default: 50]")
]
WeightsOut = Annotated[
    Path | None,
    typer.Option(
        metavar="W.csv",
        help="Write each rebalance's weights; for several strategies, to W.STRATEGY.csv.",
    ),
]
Report = Annotated[Path | None, typer.Option(metavar="R.html", help="Write a page with charts.")]


@app.command()
def backtest(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Prices or returns.")],
    strategy: Strategies = None,
    every: opt.Every = None,
    window: opt.Window = None,
    start: Start = None,
    history_from: opt.HistoryFrom = None,
    symbols: opt.Symbols = None,
    target: opt.Target = None,
    formula: opt.Formula = None,
    calendar: opt.CalendarName = None,
    long_only: opt.LongOnly = None,
    min_weight: opt.MinWeight = None,
    max_weight: opt.MaxWeight = None,
    bounds: opt.Bounds = None,
    max_gross: opt.MaxGross = None,
    max_turnover: opt.MaxTurnover = None,
    do_not_trade: opt.DoNotTrade = None,
    trading_cost_bps: TradingCost = None,
    borrow_cost_bps: BorrowCost = None,
    weights_out: WeightsOut = None,
    report: Report = None,
    as_json: Json = False,
    kind: reading.Kind = None,
    date_order: reading.DateOrder = None,
    decimal: reading.DecimalMark = None,
    units: reading.Units = None,
    prices: reading.Prices = None,
    encoding: reading.Encoding = None,
    sheet: reading.Sheet = None,
    symbol: reading.Symbol = None,
) -> None:
    """Show what strategies would have done on a file, side by side. Needs no database."""
    from minvar.marketdata.calendar import ALWAYS_OPEN, get_calendar
    from minvar.marketdata.complete import complete_returns
    from minvar.marketdata.readers import read_market, read_options
    from minvar.marketdata.table import ReadOptions
    from minvar.research.backtesting import Costs, Market, Plan, run_backtest
    from minvar.settings import load_settings

    names = split_list(strategy) or ["overlapping"]
    specs = chosen_specs(
        names,
        window=window,
        target=None if target is None else opt.parse_target(target),
        formula=formula,
        trading_cost_bps=trading_cost_bps if {"adaptive", "all"} & set(names) else None,
    )
    weight_files = _weight_files(weights_out, [spec.name for spec in specs])
    _check_outputs(file, [*weight_files, *([report] if report else [])])

    settings = load_settings(calendar=calendar)
    sessions = get_calendar(settings.calendar, settings.closures)
    constraints = Constraints(
        long_only=bool(long_only),
        min_weight=min_weight,
        max_weight=max_weight,
        bounds=opt.parse_bounds(bounds),
        max_gross=max_gross,
        max_turnover=max_turnover,
        do_not_trade=opt.split_symbols(do_not_trade),
    )
    costs = Costs(
        Costs.trading_bps if trading_cost_bps is None else trading_cost_bps,
        Costs.borrowing_bps if borrow_cost_bps is None else borrow_cost_bps,
        365 if sessions.name == ALWAYS_OPEN else Costs.days_per_year,
    )
    plan = Plan("monthly" if every is None else every, start, sessions, constraints, costs)

    answers = {field.name: context.params[field.name] for field in fields(ReadOptions)}
    table = read_market(file, read_options(answers))
    data = complete_returns(
        table, sessions, symbols=opt.split_symbols(symbols), history_from=history_from
    )
    for note in data.notes:
        print_note(note)
    with progress_bar("Backtesting") as progress:
        result = run_backtest(Market(data.values, data.symbols, data.days), specs, plan, progress)

    _write_weights(result, weight_files)
    if report:
        from minvar.research.report import render_report

        write_atomically(report, render_report(result, file.name, data.notes))
        print_note(f"Wrote {report}")
    if as_json:
        _print_json(result, data.notes)
    else:
        _print_table(result)
    for note in result.notes():
        print_note(note)


def _weight_files(path: Path | None, names: Sequence[str]) -> list[Path]:
    if path is None:
        return []
    check_output(path)
    return [path] if len(names) == 1 else [path.with_stem(f"{path.stem}.{name}") for name in names]


def _check_outputs(source: Path, outputs: Sequence[Path]) -> None:
    taken = {source.resolve()}
    for path in outputs:
        check_output(path)
        if path.resolve() in taken:
            raise SettingsError(f"{path} is the input or another output. Choose another name.")
        taken.add(path.resolve())


def _write_weights(result: "Backtest", paths: Sequence[Path]) -> None:
    for outcome, path in zip(result.outcomes, paths, strict=False):
        days = result.market.labels[outcome.walk.rows].tolist()
        rows = ([day, *row] for day, row in zip(days, outcome.weights.tolist(), strict=True))
        write_atomically(path, to_csv(["date", *result.market.symbols], rows))
        print_note(f"Wrote {path}")


def _print_json(result: "Backtest", data_notes: Sequence[str]) -> None:
    days = result.market.labels
    print_json(
        {
            "assets": len(result.market.symbols),
            "first_rebalance": str(days[result.outcomes[0].walk.rows[0]]),
            "last_day": str(days[-1]),
            "every": result.plan.every,
            "costs": result.plan.costs,
            "strategies": [{"strategy": one.name, **one.measures} for one in result.outcomes],
            "notes": [*data_notes, *result.notes()],
        }
    )


def _print_table(result: "Backtest") -> None:
    columns = {"": ""} | {outcome.name: "s" for outcome in result.outcomes}
    rows = []
    for heading, group in result.table().items():
        rows.append(dict.fromkeys(columns) | {"": heading})
        rows += [dict(zip(columns, [f"  {row[0]}", *row[1:]], strict=True)) for row in group]
    print_rows(rows, columns, title=result.summary())
