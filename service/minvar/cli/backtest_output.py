"""What `minvar backtest` prints and writes."""

import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

import typer

from minvar.cli.output import print_csv, print_json, print_note, print_rows
from minvar.cli.study_options import check_output
from minvar.errors import SettingsError
from minvar.formats import to_csv, write_atomically
from minvar.marketdata.schedule import Schedule
from minvar.research.backtesting import Backtest


def weight_files(path: Path | None, names: Sequence[str]) -> list[Path]:
    if path is None:
        return []
    check_output(path)
    return [path] if len(names) == 1 else [path.with_stem(f"{path.stem}.{name}") for name in names]


def check_outputs(sources: Sequence[Path], outputs: Sequence[Path]) -> None:
    taken = {source.resolve() for source in sources}
    for path in outputs:
        check_output(path)
        if path.resolve() in taken:
            raise SettingsError(f"{path} is an input or another output. Choose another name.")
        taken.add(path.resolve())


def write_weights(result: Backtest, paths: Sequence[Path]) -> None:
    for outcome, path in zip(result.outcomes, paths, strict=False):
        days = result.market.labels[outcome.walk.rows].tolist()
        rows = ([day, *row] for day, row in zip(days, outcome.weights.tolist(), strict=True))
        write_atomically(path, to_csv(["date", *result.market.symbols], rows))
        print_note(f"Wrote {path}")


def print_measures(result: Backtest, calendar: str, data_notes: Sequence[str]) -> None:
    days = result.market.labels
    print_json(
        {
            "assets": len(result.market.symbols),
            "first_rebalance": str(days[result.outcomes[0].walk.rows[0]]),
            "last_day": str(days[-1]),
            "every": Schedule.parse(result.plan.every).every,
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


def print_measure_rows(result: Backtest) -> None:
    keys = list(result.outcomes[0].measures)
    rows = ([one.name, *(one.measures[key] for key in keys)] for one in result.outcomes)
    print_csv(["strategy", *keys], rows)


def print_table(result: Backtest) -> None:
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
