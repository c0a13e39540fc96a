"""A command's time and memory, beside those of the release and at ten times the size."""

import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import Scorecard
from benchmarks.release import Checkout

# A child's peak memory starts at its parent's, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(code, time.perf_counter() - started, used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    megabytes: float
    """The peak of the largest process."""


def cost(checkout: Checkout, database: Path, *arguments: object, codes=(0,)) -> Cost:
    """Of a command in a new process."""
    command = [sys.executable, "-m", "minvar", "--database-url", database, *map(str, arguments)]
    printed = subprocess.check_output(
        [sys.executable, "-c", _LAUNCHER, *command], env=checkout.environment
    )
    code, seconds, processor, peak = map(float, printed.split())
    if code not in codes:
        raise SystemExit(f"minvar {arguments[0]} ended with {code:g}.")
    return Cost(seconds, processor, peak / (1e6 if sys.platform == "darwin" else 1e3))


def best_in_turns(repeats: int, *runs: Callable[[], Cost]) -> list[Cost]:
    """The least of each figure. The runs take turns, so that a busy minute slows them alike."""
    rounds = np.array([[run() for run in runs] for _ in range(repeats)])
    return [Cost(*figures) for figures in rounds.min(axis=0)]


def show(card: Scorecard, label: str, used: Cost) -> None:
    card.show(label, used.seconds, "s")
    card.show("  processor time", used.processor_seconds, "s")
    card.show("  peak memory", used.megabytes, "MB")


def show_against_release(card: Scorecard, label: str, ours: Cost, old: Cost, target: float) -> None:
    show(card, label, ours)
    card.show("  the release", old.seconds, "s")
    card.at_least("  times as fast", old.seconds / ours.seconds, target)
    card.show("  by processor time", old.processor_seconds / ours.processor_seconds)


def show_growth(card: Scorecard, label: str, usual: Cost, tenfold: Cost) -> None:
    card.below(f"{label}: times the processor time", tenfold[1] / usual[1], 10)
    card.below(f"{label}: times the memory", tenfold.megabytes / usual.megabytes, 10)


def use_fresh_calendar_cache(folder: Path) -> None:
    """The next command finds it empty, as the first one after an installation does."""
    os.environ["CACHE_DIRECTORY"] = str(folder)


def prices_of_900_000(data: Path) -> pd.DataFrame:
    """The last 2,000 days of 450 stocks without gaps, as text."""
    source = data / "sp500-adjusted.csv.gz"
    if not source.is_file():
        raise SystemExit(f"{source} is absent. Give its folder with --data.")
    return pd.read_csv(source, index_col=0, dtype=str).dropna(axis="columns").iloc[-2000:, :450]


def tenfold_files(prices: pd.DataFrame, folder: Path) -> dict[str, tuple[Path, list[str]]]:
    """With ten times the assets, and ten times the days: each file, and how to ingest it."""
    copies = [prices.add_suffix(f"-{copy}") for copy in range(10)]
    pd.concat(copies, axis="columns").to_csv(folder / "assets.csv")
    # Back and forth, so that no price jumps.
    longer = pd.concat([prices, prices[::-1]] * 5)
    longer.index = pd.bdate_range(end=prices.index[-1], periods=len(longer), name="date")
    longer.to_csv(folder / "days.csv")
    return {
        "10 × the assets": (folder / "assets.csv", []),
        "10 × the days": (folder / "days.csv", ["--calendar", "weekdays"]),
    }
