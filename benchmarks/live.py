"""One daily rebalance of 451 stocks in a running daemon, with 2 and with 20 years stored.

A pass reads the new day from the database, decides, stores weights and orders, and settles them
with the paper broker. The real returns span ten years, so earlier ones are drawn from them.
"""

import re
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
import structlog

from benchmarks.databases import DATABASES, database_maker
from benchmarks.harness import Scorecard, load_returns, parser
from benchmarks.release import released
from minvar.cli.app import collect_garbage_rarely
from minvar.daemon.loop import Daemon
from minvar.marketdata.calendar import get_calendar
from minvar.marketdata.table import MarketTable
from minvar.settings import Settings
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.service import Service
from minvar.workflows.status import all_statuses
from tests import postgres
from tests.support import FakeClock

WARM_UP, TIMED = 3, 30
YEARS = (2, 20)


class RunningDaemon:
    def __init__(
        self, url: str, inbox: Path, returns: pd.DataFrame, years: int, strategy: str
    ) -> None:
        self.row = 252 * years
        rows = self.row + WARM_UP + TIMED + 1
        drawn = np.random.default_rng(0).integers(len(returns), size=max(0, rows - len(returns)))
        values = np.vstack([returns.to_numpy()[drawn], returns.to_numpy()])[-rows:]
        growth = np.cumprod(1 + values, axis=0)
        self.prices, self.symbols = 100 * growth / growth[self.row], tuple(returns.columns)
        self.days = get_calendar().sessions(date(1995, 1, 1), date(2021, 3, 1))[-rows:]
        self.clock = FakeClock()
        settings = Settings(database_url=url, inbox=inbox)
        self.service = Service.open(settings, "benchmark", self.clock)
        self._feed(0)
        daily = {"every": "daily", "strategy.name": strategy}
        create_portfolio(self.service, "daily", Decimal(100_000_000), daily)
        self.daemon = Daemon(self.service)
        self.daemon.tick()

    def next_day(self) -> float:
        self.row += 1
        self._feed(self.row - 1)
        started = time.perf_counter()
        self.daemon.tick()
        seconds = time.perf_counter() - started
        (status,) = all_statuses(self.service)
        if (status.last_rebalance, status.state) != (self.days[self.row].item(), "ok"):
            raise SystemExit(f"The rebalance did not settle: {status.message}")
        return seconds

    def _feed(self, first: int) -> None:
        self.clock.now = get_calendar().close(self.days[self.row].item()) + timedelta(hours=1)
        rows = slice(first, self.row + 1)
        name = f"day {self.row}"
        ingest(
            self.service,
            MarketTable(name, name, self.days[rows], self.symbols, prices=self.prices[rows]),
        )


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--strategy", default="adaptive")
    options.add_argument("--database", choices=DATABASES, nargs="+", default=DATABASES)
    options.add_argument("--no-release", action="store_true", help="skip the comparison with it")
    arguments = options.parse_args()
    collect_garbage_rarely()
    structlog.configure(logger_factory=structlog.ReturnLoggerFactory())
    returns = load_returns(arguments.data, "sp500-adjusted.csv.gz")
    card = Scorecard(f"Live daily {arguments.strategy}, {returns.shape[1]} stocks, {TIMED} days")
    for database in arguments.database:
        short, long = _milliseconds(database, returns, arguments.strategy)
        card.below(f"{database}: median, 2 years stored", median(short), 250, "ms")
        card.below("  median, 20 years stored", median(long), 250, "ms")
        card.show("  slowest of all", max(short + long), "ms")
        card.below("  20 years over 2", median(long) / median(short), 1.3, "×")
        if not arguments.no_release:
            before = _of_the_release(database, arguments.data, arguments.strategy)
            card.show("  the release's median, 20 years stored", before, "ms")
            card.show("  speed over the release", before / median(long), "×")
    card.finish()


def _milliseconds(database: str, returns: pd.DataFrame, strategy: str) -> list[list[float]]:
    """Of each timed day, for each of YEARS."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        new_database = database_maker(database, folder, stack)
        daemons = [
            RunningDaemon(new_database(), folder / "inbox", returns, years, strategy)
            for years in YEARS
        ]
        # In turns, so that both meet the same state of the machine.
        timings = [[1000 * daemon.next_day() for daemon in daemons] for _ in range(WARM_UP + TIMED)]
    return [list(days) for days in zip(*timings[WARM_UP:], strict=True)]


def _of_the_release(database: str, data: Path, strategy: str) -> float:
    """By its own version of this benchmark, on the same build of PostgreSQL."""
    options = ["--database", database, "--data", str(data.resolve()), "--strategy", strategy]
    with released() as release:
        shutil.copy(postgres.__file__, release.root / "tests")
        command = [sys.executable, "-m", "benchmarks.live", *options]
        done = subprocess.run(
            command, env=release.environment, cwd=release.root, capture_output=True, text=True
        )
    if not (found := re.search(r"20 years stored +(\S+)", done.stdout)):
        raise SystemExit(f"The release's benchmark failed: {done.stderr}")
    return float(found[1])


if __name__ == "__main__":
    main()
