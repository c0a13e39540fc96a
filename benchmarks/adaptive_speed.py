"""A daily long-only backtest of `adaptive`, against the first release and cvxportfolio.

Then how its time and memory grow with the days and the assets. Times are processor time on one
BLAS thread, and each of minvar's is from a new process.
"""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.harness import Scorecard, load_returns, parser
from benchmarks.peer_strategies import cvxportfolio_daily
from benchmarks.release import Checkout, released

HISTORY = 1000
"""Returns before the first rebalance: as many as `adaptive` ever reads."""
DAYS = 252
SCHEDULES = (1, "auto")
ROUNDS = 3
"""All take turns, and each counts with its least time."""

# It runs on the release too, so it uses only what that has.
_BACKTEST = """
import json, sys, time, tracemalloc
import numpy as np, minvar
from threadpoolctl import threadpool_limits

returns, every, window = np.load(sys.argv[1]), json.loads(sys.argv[2]), int(sys.argv[3])
long_only = minvar.Constraints(long_only=True)
minvar.backtest(returns[:30, :3], "adaptive", every=every, window=20, constraints=long_only)
if sys.argv[4] == "True":
    tracemalloc.start()
with threadpool_limits(1):
    started = time.process_time()
    minvar.backtest(returns, "adaptive", every=every, window=window, constraints=long_only)
print(time.process_time() - started, tracemalloc.get_traced_memory()[1])
"""
_FIRST_DECISION = """
import sys, time
import numpy as np, minvar

returns = np.load(sys.argv[1])
held = minvar.step(returns[:-22], "adaptive").weights
for history in (returns[:-1], returns):
    started = time.process_time()
    minvar.step(history, "adaptive", held=held)
    print(time.process_time() - started)
"""


class Used(NamedTuple):
    seconds: float
    most_bytes: float


def run(checkout, script, returns, *arguments):
    """The numbers that a script prints."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "returns.npy"), returns)
        command = [sys.executable, "-c", script, path, *map(str, arguments)]
        printed = subprocess.check_output(command, env=checkout.environment, text=True)
    return [float(word) for word in printed.split()]


def backtest(checkout, returns, every, *, trace=False):
    return Used(*run(checkout, _BACKTEST, returns, json.dumps(every), HISTORY, trace))


def peer_seconds(returns, factors):
    with threadpool_limits(1):
        started = time.process_time()
        cvxportfolio_daily(returns, HISTORY, factors)
        return time.process_time() - started


def against_others(card, returns):
    returns = returns.iloc[-HISTORY - DAYS :]
    with released() as release:
        rounds = [
            (
                backtest(release, returns, 1).seconds,
                *(peer_seconds(returns, factors) for factors in (None, 10)),
                *(backtest(Checkout(), returns, every).seconds for every in SCHEDULES),
            )
            for _ in range(ROUNDS)
        ]
    before, peer, with_factors, *ours = np.min(rounds, axis=0)
    card.show("the release, a day", 1000 * before / DAYS, "ms")
    card.show("cvxportfolio, a day", 1000 * peer / DAYS, "ms")
    card.show("  with ten factors in place of a full covariance", 1000 * with_factors / DAYS, "ms")
    for every, seconds in zip(SCHEDULES, ours, strict=True):
        card.show(f"--every {every}, a day", 1000 * seconds / DAYS, "ms")
        card.at_least("  against the release", before / seconds, 2.5, "×")
        card.at_least("  against cvxportfolio", peer / seconds, 6, "×")


def one_decision(card, returns):
    # The last day but one is one on which the lasting correlations are estimated anew.
    returns = returns.iloc[: (len(returns) - 1) // 21 * 21 + 1]
    runs = [run(Checkout(), _FIRST_DECISION, returns) for _ in range(3)]
    cold, warm = 1000 * np.min(runs, axis=0)
    card.below(f"one decision for {returns.shape[1]} stocks, from nothing", cold, 100, "ms")
    card.below("  on the next day", warm, 100, "ms")


def growth(card):
    """A covariance has p² entries, and factorising it takes p³ steps."""
    random = np.random.default_rng(0)

    def used(days, assets):
        returns = random.normal(0, random.uniform(0.01, 0.03, assets), (HISTORY + days, assets))
        returns += np.outer(random.normal(0, 0.01, len(returns)), random.uniform(0.5, 1.5, assets))
        timed, traced = (backtest(Checkout(), returns, 1, trace=trace) for trace in (False, True))
        return np.array([timed.seconds, traced.most_bytes])

    seconds, memory = used(2100, 20) / used(210, 20)
    card.below("ten times the days: time", seconds, 12, "×")
    card.below("  memory", memory, 10, "×")
    seconds, memory = used(21, 2000) / used(21, 200)
    card.below("ten times the assets, so 100 × the pairs: time", seconds, 100, "×")
    card.below("  memory", memory, 100, "×")


def main():
    folder = parser(__doc__).parse_args().data
    card = Scorecard(f"Long-only, 200 stocks, the last {DAYS} days")
    against_others(card, load_returns(folder))
    one_decision(card, load_returns(folder, "sp500-adjusted.csv.gz"))
    growth(card)
    card.finish()


if __name__ == "__main__":
    main()
