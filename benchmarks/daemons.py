"""Daemon processes of one version on one PostgreSQL database, watched from outside. Linux only."""

import json
import os
import random
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psycopg

from benchmarks.harness import load_returns
from benchmarks.release import Checkout
from minvar.formats import write_atomically
from minvar.marketdata.calendar import get_calendar

DAILY = {"strategy.window": 250, "every": "daily", "approval": "auto", "broker": "paper"}
POLL_SECONDS = 60

_HISTORY = 500
_SCRIPT = Path(__file__).with_name("on_our_clock.py")
_PATIENCE_SECONDS = 600
_SETTLED = "SELECT count(*) FROM events WHERE kind = 'rebalance_settled'"
# The release's write lock, which today only ingest and the like hold alone, and that of the chain.
_GLOBAL_LOCK_IS_HELD = f"""
    SELECT count(*) > 0 FROM pg_locks
    WHERE locktype = 'advisory' AND granted AND mode = 'ExclusiveLock' AND objsubid = 1
    AND (classid::bigint << 32 | objid::bigint)
        IN ({int.from_bytes(b"minvar")}, {int.from_bytes(b"mvchain")})
"""


class Evening(NamedTuple):
    """From the moment that a day's prices are stored to the last settlement."""

    seconds: float
    processor_seconds: float
    """Of the daemons."""
    database_seconds: float
    """The processor time of PostgreSQL."""
    stored_bytes: int
    locked: float
    """The share of samples in which a global lock was held. NaN if none was taken."""


def closing_prices(folder: Path) -> pd.DataFrame:
    prices = (100 * (1 + load_returns(folder)).cumprod()).round(4)
    return prices.set_axis(pd.Index(pd.DatetimeIndex(prices.index).date, name="date"))


@contextmanager
def installed(checkout: Checkout, url: str, prices: pd.DataFrame) -> Iterator["Installation"]:
    """With two years of prices, and neither portfolios nor daemons."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        yield Installation(stack, folder, checkout, url, prices)


class Installation:
    def __init__(
        self, stack: ExitStack, folder: Path, checkout: Checkout, url: str, prices: pd.DataFrame
    ) -> None:
        self._stack, self._folder, self._prices, self._row = stack, folder, prices, _HISTORY
        self._environment = checkout.environment | {
            "MINVAR_DATABASE_URL": url,
            "MINVAR_INBOX": str(folder / "inbox"),
            "MINVAR_INBOX_QUIET_SECONDS": "0.01",
            "MINVAR_POLL_SECONDS": str(POLL_SECONDS),
        }
        self._clock = stack.enter_context((folder / "clock").open("wb", buffering=0))
        self._connection = stack.enter_context(psycopg.connect(url, autocommit=True))
        self._daemons: list[subprocess.Popen[bytes]] = []
        self.url, self.now = url, self._evening()
        self.set_clock(self.now)
        (folder / "inbox").mkdir()
        prices.iloc[: self._row + 1].to_csv(folder / "history.csv")
        checkout.minvar("--database-url", url, "ingest", str(folder / "history.csv"))

    def create(self, portfolios: Mapping[str, Mapping[str, Any]]) -> None:
        subprocess.run(
            [sys.executable, "-P", _SCRIPT, "create"],
            input=json.dumps(portfolios).encode(),
            env=self._environment,
            cwd=self._folder,
            check=True,
        )

    def start(self, daemons: int, workers: int = 4) -> None:
        """In place of those that run."""
        self.stop()
        self._stack.callback(self.stop)
        environment = self._environment | {"MINVAR_WORKERS": str(workers)}
        command = [sys.executable, "-P", str(_SCRIPT), "serve"]
        with (self._folder / "log").open("w") as log:
            for _ in range(daemons):
                process = subprocess.Popen(command, env=environment, cwd=self._folder, stderr=log)
                self._daemons.append(process)
        while (self._folder / "log").read_text().count('"serving"') < daemons:
            self._require_health()
            time.sleep(0.1)

    def stop(self) -> None:
        while self._daemons:
            (daemon := self._daemons.pop()).kill()
            daemon.wait()

    def set_clock(self, now: datetime) -> None:
        self.now = now
        os.pwrite(self._clock.fileno(), struct.pack("d", now.timestamp()), 0)

    def close_market(self) -> None:
        """Move on to the next evening, whose prices have not come yet."""
        self._row += 1
        self.set_clock(self._evening())

    def rebalance(self, *, sample_lock: bool = False) -> Evening:
        """Put the day's prices into the inbox, and wait until every portfolio has settled."""
        self.wait_for_rest()
        wanted = self.ask(_SETTLED) + self.ask("SELECT count(*) FROM portfolios")
        size, batches = self._size(), self.ask("SELECT count(*) FROM batches")
        day = self._prices.iloc[self._row - 1 : self._row + 1]
        write_atomically(self._folder / "inbox" / f"{self._row}.csv", day.to_csv())
        while self.ask("SELECT count(*) FROM batches") == batches:
            self._require_health()
            time.sleep(0.01)
        started, used, samples = time.perf_counter(), self.processor_seconds(), []
        settled, progressed, served = 0, started, self._database_seconds()
        while (count := self.ask(_SETTLED)) < wanted:
            if count > settled:
                settled, progressed = count, time.perf_counter()
            self._require_health(time.perf_counter() - progressed)
            for _ in range(20 * sample_lock):
                time.sleep(random.uniform(0, 0.004))
                samples.append(self.ask(_GLOBAL_LOCK_IS_HELD))
            time.sleep(0 if sample_lock else min(1, 0.02 + (wanted - count) / 2000))
        seconds, used = time.perf_counter() - started, self.processor_seconds() - used
        served = sum(n - served.get(pid, 0) for pid, n in self._database_seconds().items())
        locked = sum(samples) / len(samples) if samples else float("nan")
        return Evening(seconds, used, served, self._size() - size, locked)

    def wait_for_rest(self) -> None:
        """Until, for a second and a half, no process holds a lock or has begun to."""
        quiet_since = time.monotonic()
        while time.monotonic() - quiet_since < 1.5:
            before = self.processor_seconds()
            time.sleep(0.25)
            self._require_health()
            is_busy = self.processor_seconds() - before > 0.03 * len(self._daemons)
            if is_busy or self.ask("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'"):
                quiet_since = time.monotonic()

    def processor_seconds(self) -> float:
        return sum(_processor_seconds(daemon.pid) for daemon in self._daemons)

    def peak_megabytes(self) -> float:
        """Of the largest daemon."""
        texts = (Path(f"/proc/{daemon.pid}/status").read_text() for daemon in self._daemons)
        return max(int(text.partition("VmHWM:")[2].split()[0]) for text in texts) * 1024 / 1e6

    def ask(self, query: str) -> Any:
        return next(self._connection.execute(query.encode()))[0]

    def _database_seconds(self) -> dict[int, float]:
        others = "SELECT array_agg(pid) FROM pg_stat_activity WHERE pid <> pg_backend_pid()"
        return {pid: _processor_seconds(pid) for pid in self.ask(others)}

    def _size(self) -> int:
        return int(self.ask("SELECT pg_database_size(current_database())"))

    def _evening(self) -> datetime:
        return get_calendar().close(self._prices.index[self._row]) + timedelta(hours=1)

    def _require_health(self, stalled_seconds: float = 0) -> None:
        if stalled_seconds > _PATIENCE_SECONDS or any(d.poll() is not None for d in self._daemons):
            raise SystemExit(f"The daemons stopped: {(self._folder / 'log').read_text()[-3000:]}")


def _processor_seconds(pid: int) -> float:
    try:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return 0
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")
