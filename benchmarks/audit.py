"""Time and memory of the audit commands on ten years of 504 stocks and 2,000 daily decisions."""

import subprocess
import sys
import tempfile
import time
from decimal import Decimal
from pathlib import Path

from benchmarks.harness import Scorecard, load_returns, parser
from minvar.marketdata.readers import read_market_bytes
from minvar.marketdata.table import ReadOptions
from minvar.settings import Settings
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.run import Request, run_portfolio
from minvar.workflows.service import Service

# A child's peak memory starts at its parent's, so a small process stands in between.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


def build(database: Path, data: Path, decisions: int) -> None:
    """A paper portfolio of 200 stocks, rebalanced daily."""
    returns, prices = load_returns(data), data / "sp500-adjusted.csv.gz"
    service = Service.open(Settings(database_url=str(database)), "benchmark")
    ingest(service, read_market_bytes(prices.read_bytes(), prices.name, ReadOptions()))
    create_portfolio(
        service, "core", Decimal(10**8), {"symbols": list(returns.columns), "every": "daily"}
    )
    for day in returns.index[-decisions:]:
        outcome = run_portfolio(service, "core", Request(as_of=day.date()))
        if outcome.result != "decided":
            raise SystemExit(f"{day.date()}: {outcome.message}")
    service.close()


def measure(card: Scorecard, database: Path, label: str, *arguments: str) -> None:
    command = [sys.executable, "-m", "minvar", "--database-url", str(database), *arguments]
    started = time.perf_counter()
    used = subprocess.check_output([sys.executable, "-c", _LAUNCHER, *command])
    seconds, kilobytes = map(float, used.split())
    card.show(label, time.perf_counter() - started, "s")
    card.show("  processor time", seconds, "s")
    card.show("  peak memory", kilobytes / 1024, "MB")


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--decisions", type=int, default=2000)
    options.add_argument("--keep", type=Path, help="build the database here, or use the one there")
    given = options.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        database = given.keep or Path(folder, "minvar.db")
        if not database.exists():
            build(database, given.data, given.decisions)
        card = Scorecard(f"Audit of a {database.stat().st_size / 1e6:,.0f} MB SQLite store")
        measure(card, database, "explain", "explain", "core")
        measure(card, database, "audit verify", "audit", "verify")
        measure(card, database, "audit export", "audit", "export", "--out", f"{folder}/export")
        measure(card, database, "audit replay", "audit", "replay")


if __name__ == "__main__":
    main()
