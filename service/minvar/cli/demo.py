"""`minvar demo`."""

import os
import shlex
import shutil
import sys
from pathlib import Path
from typing import Annotated

import typer

from minvar.cli.output import print_note, print_rows, progress_bar

app = typer.Typer()

_COLUMNS = {
    "portfolio": "",
    "strategy": "",
    "rebalances": "d",
    "volatility": ".2%",
    "turnover": ".3f",
    "value_traded": ".3f",
}


@app.command()
def demo(
    folder: Annotated[
        Path | None, typer.Option(help="A new or empty folder. [default: minvar-demo]")
    ] = None,
) -> None:
    """Run paper portfolios through years of a generated market, offline."""
    from minvar.logs import configure_logs
    from minvar.workflows.demo import (
        ASSETS,
        AUTO,
        AUTO_DAYS,
        PRICE_FILE,
        WAITING,
        YEARS,
        new_folder,
        run_demo,
    )

    configure_logs()
    folder = new_folder(folder)
    typer.echo(
        f"A generated market, not real prices: {ASSETS} invented stocks, rebalanced quarterly for "
        f"{YEARS} years\nthrough the real store, state machine and paper broker.\n"
    )
    with progress_bar("Rebalancing") as progress:
        done = run_demo(folder, progress)
    print_rows([vars(score) for score in done.scores], _COLUMNS)
    steps = {
        "minvar status": f"{WAITING} waits for your approval; how near {AUTO} is to a trade",
        "minvar serve": "the dashboard, at http://127.0.0.1:8000",
        f"minvar explain {AUTO}": "its last trade in plain words",
        "minvar audit replay": "recompute every decision",
        f"minvar backtest {PRICE_FILE} --report report.html": "",
    }
    lines = [*_activation(), f"cd {shlex.quote(str(folder))}"]
    lines += [f"{step:<26}  # {why}" if why else step for step, why in steps.items()]
    typer.echo(
        "\nVolatility is a year's, out of sample. Turnover is the sum of absolute changes in "
        "target\nweights at a rebalance, and value traded what its fills came to, over equity.\n"
        "Lower is better for all three.\n\n"
        f"The portfolio {AUTO} (adaptive --every auto --long-only) looked at each of the last "
        f"{AUTO_DAYS} closes,\nand found it worth trading on {done.auto_trades}.\n\nTry next:"
    )
    typer.echo("\n".join(f"  {line}" for line in lines))
    if "MINVAR_DATABASE_URL" in os.environ:
        print_note("Unset MINVAR_DATABASE_URL first, or those commands act on your own database.")


def _activation() -> list[str]:
    """After `make demo` the command is in a virtual environment that the shell does not know."""
    script = Path(sys.prefix, "bin", "activate")
    return (
        [f". {shlex.quote(str(script))}"] if script.exists() and not shutil.which("minvar") else []
    )
