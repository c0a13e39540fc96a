"""Daily `overlapping` on 451 stocks against a Cholesky factorisation each day."""

import numpy as np
from scipy.linalg import blas, lapack

import minvar
from benchmarks.harness import Scorecard, best_time, best_time_over_threads, load_returns, parser

REBALANCES = 2000


def factorise_daily(returns, window):
    """The same recursion on running moments, in bare BLAS calls, with no checks or records."""
    assets = returns.shape[1]
    mean = returns[:window].mean(axis=0)
    scatter = np.asfortranarray(np.cov(returns[:window].T) * (window - 1))
    weights, beta0, loss, path = np.full(assets, 1 / assets), 1.0, None, []
    for rows in range(window, len(returns)):
        if rows > window:
            shift = returns[rows - 1] - mean
            mean = mean + shift / rows
            blas.dsyr((rows - 1) / rows, shift, a=scatter, lower=1, overwrite_a=1)
        factor, _ = lapack.dpotrf(scatter, lower=1, clean=0)
        direction, _ = lapack.dpotrs(factor, np.ones(assets), lower=1)
        c = assets / rows
        if loss is None:
            loss = (1 - c) * direction.sum() * (weights @ scatter @ weights) - 1
        k = beta0 + (1 - beta0) / (1 - c)
        psi = (loss + 1 - k) / (loss + 1 + 1 / (1 - c) - 2 * k)
        loss = psi**2 * c / (1 - c) + (1 - psi) ** 2 * loss + 2 * psi * (1 - psi) * (k - 1)
        weights, beta0 = psi * direction / direction.sum() + (1 - psi) * weights, (1 - psi) * beta0
        path.append(weights)
    return np.array(path)


def main():
    returns = load_returns(parser(__doc__).parse_args().data, "sp500-adjusted.csv.gz")
    window, values = len(returns) - REBALANCES, np.ascontiguousarray(returns)
    seconds, weights = best_time(
        lambda: minvar.backtest(returns, "overlapping", every=1, window=window).weights, repeats=5
    )
    peer_seconds, expected, threads = best_time_over_threads(
        lambda: factorise_daily(values, window), repeats=2
    )
    card = Scorecard(f"Daily overlapping, {weights.shape[1]} stocks, {len(weights)} rebalances")
    card.show("minvar.backtest, with weights", seconds, "s")
    card.show(f"Cholesky daily, at its best with {threads} BLAS thread(s)", peer_seconds, "s")
    card.at_least("ratio", peer_seconds / seconds, 8, "×")
    card.below("largest difference in a weight", np.abs(weights.to_numpy() - expected).max(), 1e-8)
    card.finish()


if __name__ == "__main__":
    main()
