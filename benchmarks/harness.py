"""What every benchmark shares: the data folder, timing, and figures printed beside targets."""

import argparse
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pandas as pd
from threadpoolctl import threadpool_limits

T = TypeVar("T")


def parser(description: str | None) -> argparse.ArgumentParser:
    """A parser that has --data. Add a benchmark's own options to it."""
    made = argparse.ArgumentParser(description=description)
    made.add_argument(
        "--data", type=Path, default=Path("../shared/data"), help="folder of the S&P 500 prices"
    )
    return made


def load_returns(folder: Path, name: str = "sp500-200.csv.gz") -> pd.DataFrame:
    """Daily returns of the stocks in a wide price file that have no gaps."""
    if not (folder / name).is_file():
        raise SystemExit(f"{folder / name} is absent. Give its folder with --data.")
    prices = pd.read_csv(folder / name, index_col=0, parse_dates=True)
    return prices.dropna(axis="columns").sort_index(axis="columns").pct_change().iloc[1:]


def best_time(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The least wall-clock seconds of several runs, and the last run's result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return min(seconds), result


def best_time_over_threads(work: Callable[[], T], repeats: int = 1) -> tuple[float, T, int]:
    """Like `best_time` for a peer, with whichever BLAS thread count suits it: one, or all."""
    timings = []
    for threads in sorted({1, os.cpu_count() or 1}):
        with threadpool_limits(threads):
            timings.append((*best_time(work, repeats), threads))
    return min(timings, key=lambda timing: timing[0])


class Scorecard:
    """Prints each figure beside its target. `finish` exits with 1 if any was missed."""

    def __init__(self, title: str) -> None:
        self.missed = 0
        print(title)

    def show(self, label: str, value: float, unit: str = "") -> None:
        self._print(label, value, unit, "")

    def at_least(self, label: str, value: float, target: float, unit: str = "") -> None:
        self._judge(label, value, unit, f"≥ {target:g}", value >= target)

    def below(self, label: str, value: float, target: float, unit: str = "") -> None:
        self._judge(label, value, unit, f"< {target:g}", value < target)

    def finish(self) -> None:
        raise SystemExit(1 if self.missed else 0)

    def _judge(self, label: str, value: float, unit: str, target: str, met: bool) -> None:
        self.missed += not met
        self._print(label, value, unit, f"target {target}: {'met' if met else 'MISSED'}")

    def _print(self, label: str, value: float, unit: str, verdict: str) -> None:
        print(f"  {label:<52}{value:>10.4g} {unit:<4}{verdict}".rstrip(), flush=True)
