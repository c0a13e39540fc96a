"""`minvar simulate`."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from minvar.cli.options import Formula, Strategies, check_output, chosen_specs, split_list
from minvar.cli.output import Csv, Json, check_one_format, print_note, print_rows, progress_bar
from minvar.errors import SettingsError
from minvar.estimation.spec import STRATEGIES
from minvar.formats import write_atomically

app = typer.Typer()

_PAPER_STRATEGIES = [name for name in STRATEGIES if name != "adaptive"]
_GRID = ["0.1", "0.3", "0.5", "0.7", "0.9"]
_PLOT_KINDS = (".png", ".svg", ".pdf")
_COLUMNS = {
    "scenario": "",
    "assets": "d",
    "ratio": ".2f",
    "strategy": "",
    "loss": ".4f",
    "standard_error": ".4f",
    "forecast": ".4f",
}

_Scenarios = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="t, capm, garch, var, or all. [default: t]")
]
_Assets = Annotated[list[str] | None, typer.Option(metavar="P,P", help="Numbers of assets.")]
_Ratios = Annotated[
    list[str] | None,
    typer.Option(metavar="C,C", help=f"Assets over window instead. [default: {','.join(_GRID)}]"),
]
_Window = Annotated[int, typer.Option(help="Returns in each sample, and between rebalances.")]
_Target = Annotated[str | None, typer.Option(help="equal or sample:N0. [default: equal]")]
_Workers = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Processes to use. [default: one for each core]")
]
_Dask = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask scheduler at this address.")
]
_Plot = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Plot loss against p/n: .png, .svg or .pdf.")
]


@app.command()
def simulate(
    scenario: _Scenarios = None,
    assets: _Assets = None,
    ratio: _Ratios = None,
    strategy: Strategies = None,
    runs: Annotated[int, typer.Option(help="Markets drawn for each size.")] = 100,
    rebalances: Annotated[int, typer.Option(help="The last one is scored.")] = 10,
    window: _Window = 250,
    target: _Target = None,
    formula: Formula = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same results.")] = 0,
    workers: _Workers = None,
    dask: _Dask = None,
    plot: _Plot = None,
    as_json: Json = False,
    as_csv: Csv = False,
) -> None:
    """Score strategies on generated markets, whose true covariance is known.

    The loss is a portfolio's true variance over the least possible, minus 1. Without --strategy,
    the paper's eight are compared.
    """
    from minvar.research import simulation

    check_one_format(as_json=as_json, as_csv=as_csv)
    if plot:
        _check_plot(plot)
    names = split_list(strategy) or _PAPER_STRATEGIES
    specs = chosen_specs(names, window=window, target=target, formula=formula)
    scenarios = split_list(scenario) or ["t"]
    scenarios = list(simulation.SCENARIOS) if scenarios == ["all"] else scenarios
    sizes = _sizes(split_list(assets), split_list(ratio), window)
    study = simulation.Study(specs, scenarios, sizes, runs, rebalances, seed)
    with progress_bar("Simulating") as progress:
        scores = simulation.simulate(study, workers or -1, dask, progress)

    title = f"Relative loss at rebalance {rebalances}: mean of {runs} runs, seed {seed}"
    if formula == "published":
        title += ", published formula"
    rows = [asdict(score) for score in scores]
    print_rows(rows, _COLUMNS, as_json=as_json, as_csv=as_csv, title=title)
    if plot:
        from minvar.research.charts import loss_figure, to_bytes

        write_atomically(plot, to_bytes(loss_figure(scores), plot.suffix[1:].lower()))
        print_note(f"Wrote {plot}")


def _check_plot(path: Path) -> None:
    check_output(path)
    if path.suffix.lower() not in _PLOT_KINDS:
        raise SettingsError(f"--plot {path} must end in one of {', '.join(_PLOT_KINDS)}.")


def _sizes(assets: Sequence[str], ratios: Sequence[str], window: int) -> list[int]:
    if assets and ratios:
        raise SettingsError("Give --assets or --ratio, not both.")
    try:
        sizes = [int(text) for text in assets] or [
            round(float(c) * window) for c in ratios or _GRID
        ]
    except (ValueError, OverflowError):
        raise SettingsError(
            f"{','.join(assets or ratios)!r} is not a list of sizes. Write --assets 125,200 or "
            "--ratio 0.5,0.8."
        ) from None
    return sorted(set(sizes))
