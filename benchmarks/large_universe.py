"""One `overlapping` rebalance of 3,000 assets on 5,000 generated days, from an array."""

import resource
import sys

import numpy as np

import minvar
from benchmarks.harness import Scorecard, best_time, parser

ASSETS, DAYS = 3000, 5000


def main():
    parser(__doc__).parse_args()
    random = np.random.default_rng(0)
    returns = random.normal(0, 0.015, (DAYS, ASSETS))
    returns += np.outer(random.normal(0, 0.01, DAYS), random.uniform(0.5, 1.5, ASSETS))
    seconds, made = best_time(lambda: minvar.step(returns), repeats=1)
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

    direction = np.linalg.solve(np.cov(returns.T), np.ones(ASSETS))
    psi = made.diagnostics.psi
    expected = psi * direction / direction.sum() + (1 - psi) / ASSETS
    card = Scorecard(f"One overlapping rebalance, {ASSETS} assets, {DAYS} days")
    card.below("minvar.step, first call", seconds, 5, "s")
    card.below("peak memory of the process", peak / 1e9, 1.5, "GB")
    card.below("largest difference from an LU solve", np.abs(made.weights - expected).max(), 1e-8)
    card.finish()


if __name__ == "__main__":
    main()
