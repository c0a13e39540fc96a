"""`minvar backtest`: from its options to a plan, and from the result to tables and files."""

import shutil
import sys
from collections.abc import Sequence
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
from minvar.estimation.spec import Constraints
from minvar.formats import listed, name_some, to_csv, write_atomically

if TYPE_CHECKING:
    from minvar.research.backtesting import Backtest

app = typer.Typer()

_MANDATE_OPTIONS = (
    "every", "window", "target", "formula", "calendar", "method_revision",
    "history_from", "symbols", "universe", "members", "doubts",
    "long_only", "min_weight", "max_weight", "bound", "group_limit",
    "max_gross", "max_turnover", "do_not_trade",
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
        help="Charged on each trade, in basis points. If given, `adaptive` trades less as it "
        "rises. [default: 5]"
    ),
]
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
    borrow_cost_bps: _BorrowCost = None,
    weights_out: _WeightsOut = None,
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
    specs = chosen_specs(
        names,
        **section_of(changes, "strategy"),
        trading_cost_bps=trading_cost_bps if {"adaptive", "all"} & set(names) else None,
    )
    weight_files = _weight_files(weights_out, [spec.name for spec in specs])
    _check_outputs(paths, [*weight_files, *([report] if report else [])])

    settings = load_settings()
    fields = section_of(changes, "")
    calendar = fields.pop("calendar", None)
    mandate = research_mandate(Constraints(**section_of(changes, "constraints")), **fields)
    costs = Costs(
        Costs.trading_bps if trading_cost_bps is None else trading_cost_bps,
        Costs.borrowing_bps if borrow_cost_bps is None else borrow_cost_bps,
    )

    reading = read_options({name: given[name] for name in READ_OPTIONS})
    tables = [read_market(path, reading) for path in paths]
    loaded = load_files(tables, calendar, settings.calendar, settings.closures)
    source = listed([table.source for table in tables])
    data = Dataset.of_files(loaded, source, mandate, specs, accept_suspect=accept_suspect)
    specs, widened = with_windows_that_fit(specs, data) if given["window"] is None else (specs, [])
    for note in (notes := [*data.notes, *widened]):
        print_note(note)
    costs = replace(costs, days_per_year=loaded.calendar.days_per_year)
    plan = Plan(start, loaded.calendar, costs)
    with progress_bar("Backtesting") as progress:
        result = run_backtest(data, specs, plan, progress)

    _write_weights(result, weight_files)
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


def _weight_files(path: Path | None, names: Sequence[str]) -> list[Path]:
    if path is None:
        return []
    check_output(path)
    return [path] if len(names) == 1 else [path.with_stem(f"{path.stem}.{name}") for name in names]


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


def _print_measures(result: "Backtest", calendar: str, data_notes: Sequence[str]) -> None:
    days = result.market.labels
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
            "universe": result.dataset.mandate.universe,
            "method_revision": result.dataset.mandate.method_revision,
            "set_aside": result.set_aside,
            "unearned": result.unearned,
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
