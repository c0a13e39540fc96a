"""Ingest into SQLite: time and memory of the command, how they scale, and the cost of reading."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks.harness import Scorecard, best_time, parser
from minvar.marketdata.readers import read_market
from minvar.settings import Settings
from minvar.store.market_data import load_panel
from minvar.workflows.ingest import ingest
from minvar.workflows.service import Service

FILE = "sp500-adjusted.csv.gz"
DAILY_FILES = 20
# A child inherits its parent's peak memory, so a small process stands in between.
MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_command(path, database):
    """Seconds and peak gigabytes of `minvar ingest` in a new process."""
    command = [sys.executable, "-m", "minvar", "--database-url", database, "ingest", path]
    seconds, output = best_time(
        lambda: subprocess.check_output([sys.executable, "-c", MEASURE, *command]), repeats=1
    )
    return seconds, int(output) * (1 if sys.platform == "darwin" else 1024) / 1e9


def write_tenfold(source, target):
    """The same prices under ten names each."""
    prices = pd.read_csv(source, index_col=0, dtype=str)
    copies = [prices.add_suffix(f".{copy}") for copy in range(10)]
    pd.concat(copies, axis="columns").to_csv(
        target, compression={"method": "gzip", "compresslevel": 1}
    )


def daily_milliseconds(table, stored_days, database):
    """Median time to ingest a one-row file and bring the cache up to date."""
    days = table.days.tolist()[-stored_days - DAILY_FILES :]
    service = Service.open(Settings(database_url=database), "benchmark")
    ingest(service, table.between(days[0], days[-DAILY_FILES - 1]))
    times = []
    for day in days[-DAILY_FILES:]:
        started = time.perf_counter()
        ingest(service, replace(table.between(day, day), source=f"{day}.csv"))
        with service.database.read() as connection:
            service.market.current(connection)
        times.append(time.perf_counter() - started)
    service.close()
    return 1000 * sorted(times)[len(times) // 2]


def cold_load_seconds(database):
    service = Service.open(Settings(database_url=database), "benchmark")
    with service.database.read() as connection:
        seconds, _ = best_time(lambda: load_panel(connection))
    service.close()
    return seconds


def main():
    source = (parser(__doc__).parse_args().data / FILE).resolve()
    if not source.is_file():
        raise SystemExit(f"{source} is absent. Give its folder with --data.")
    card = Scorecard(f"Ingest of {FILE} (1.2 million values) into SQLite")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        seconds, gigabytes = run_command(source, "once.db")
        card.below("minvar ingest", seconds, 10, "s")
        card.below("its peak memory", gigabytes, 1, "GB")
        card.show("size of the database", Path("once.db").stat().st_size / 1e6, "MB")
        card.below("cold load of the stored data", cold_load_seconds("once.db"), 2, "s")
        table = read_market(source)
        for years, days in ((1, 250), (10, len(table.days) - DAILY_FILES)):
            taken = daily_milliseconds(table, days, f"daily{years}.db")
            card.show(f"one more day, after {days} stored", taken, "ms")
        write_tenfold(source, "tenfold.csv.gz")
        longer, gigabytes = run_command("tenfold.csv.gz", "tenfold.db")
        card.show("ten times the values", longer, "s")
        card.show("its peak memory", gigabytes, "GB")
        card.below("times as long", longer / seconds, 13)
        os.chdir(source.parent)
    card.finish()


if __name__ == "__main__":
    main()
