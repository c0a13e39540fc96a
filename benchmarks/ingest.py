"""Ingest into SQLite: the command beside the release's, how it scales, and the cost of reading."""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks import comparing
from benchmarks.comparing import best_in_turns, cost
from benchmarks.harness import Scorecard, parser
from benchmarks.release import Checkout, released
from minvar.marketdata.readers import read_market
from minvar.settings import Settings
from minvar.workflows.ingest import ingest
from minvar.workflows.service import Service

FILE = "sp500-adjusted.csv.gz"
DAILY_FILES = 20
LOAD = """
import sys
from minvar.store.database import Database
from minvar.store.market_data import load_panel
with Database(sys.argv[1]).read() as connection:
    load_panel(connection)
"""


def into_new_database(checkout, file, *flags):
    with tempfile.TemporaryDirectory() as folder:
        return cost(checkout, Path(folder, "minvar.db"), "ingest", file, *flags)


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
    """All of the panel in a new process, imports included."""
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", LOAD, database], env=Checkout().environment, check=True)
    return time.perf_counter() - started


def against_release(card, prices, folder, repeats):
    """Returns the cost of the wide file."""
    prices.to_csv(folder / "wide.csv")
    prices.stack().rename_axis(["date", "symbol"]).rename("adj_close").to_csv(folder / "long.csv")
    with released() as release:
        first = into_new_database(Checkout(), folder / "wide.csv")
        card.show("the first ingest, which builds the calendar", first.seconds, "s")
        for layout in ("long", "wide"):
            file = folder / f"{layout}.csv"
            runs = (partial(into_new_database, each, file) for each in (Checkout(), release))
            ours, old = best_in_turns(repeats, *runs)
            comparing.show_against_release(card, f"900,000 values, {layout}", ours, old, 2)
    return ours


def main():
    options = parser(__doc__)
    options.add_argument("--repeats", type=int, default=3)
    options.add_argument("--tenfold", action="store_true", help="also at ten times the size")
    given = options.parse_args()
    prices = comparing.prices_of_900_000(given.data)
    card = Scorecard(f"Ingest into a new SQLite database, best of {given.repeats}")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        comparing.use_fresh_calendar_cache(folder)
        usual = against_release(card, prices, folder, given.repeats)
        used = cost(Checkout(), folder / "all.db", "ingest", given.data / FILE)
        card.below("1.2 million values", used.seconds, 10, "s")
        card.below("  peak memory", used.megabytes, 1000, "MB")
        card.show("  size of the database", (folder / "all.db").stat().st_size / 1e6, "MB")
        card.below("  loading them in a new process", cold_load_seconds(folder / "all.db"), 2, "s")
        table = read_market(given.data / FILE)
        for days in (250, len(table.days) - DAILY_FILES):
            taken = daily_milliseconds(table, days, str(folder / f"daily{days}.db"))
            card.show(f"one more day, after {days} stored", taken, "ms")
        larger = comparing.tenfold_files(prices, folder) if given.tenfold else {}
        for label, (file, flags) in larger.items():
            comparing.show_growth(card, label, usual, into_new_database(Checkout(), file, *flags))
    card.finish()


if __name__ == "__main__":
    main()
