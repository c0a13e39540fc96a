"""The evidence for two departures from the paper: the printed D, and its real-data table."""

import numpy as np

import minvar
from benchmarks.harness import Scorecard, load_returns, parser
from minvar.estimation.dynamic_shrinkage import corrected_d, published_d
from minvar.estimation.gmv import gmv_weights
from minvar.estimation.threads import one_blas_thread
from minvar.research.performance import target_weight_turnover
from minvar.research.simulation import draw

RUNS = 300


def show_d(card, assets, earlier, later):
    random, samples = np.random.default_rng(0), []
    for _ in range(RUNS):
        returns, true = draw("t", assets, later, random)
        short, long = (gmv_weights(np.cov(returns[:rows].T)) for rows in (earlier, later))
        best = gmv_weights(true)
        samples.append(short @ true @ long / (best @ true @ best))
    ratio = assets / later
    card.show(f"D simulated: p {assets}, samples of {earlier} and {later}", np.mean(samples))
    card.show("  its standard error", np.std(samples, ddof=1) / np.sqrt(RUNS))
    card.show("  corrected", corrected_d(ratio))
    card.show("  as printed", published_d(np.array([assets / earlier]), ratio)[0])


def show_look_ahead(card, returns, strategy):
    """The strategy's own ψ, but with w_S taken from all rows, future ones included."""
    psi = minvar.backtest(returns, strategy, every=250).diagnostics.psi
    kept = np.cumprod(1 - psi.to_numpy())[:, None]
    weights = kept / returns.shape[1] + (1 - kept) * gmv_weights(returns.cov().to_numpy())
    later = returns.to_numpy()[250:]
    daily = (later * np.repeat(weights, 250, axis=0)[: len(later)]).sum(axis=1)
    card.show(f"{strategy}, seeing the future: daily σ", daily.std(ddof=1))
    card.show("  turnover", target_weight_turnover(weights).mean())


def main():
    returns = load_returns(parser(__doc__).parse_args().data)
    card = Scorecard("Departures from the paper")
    with one_blas_thread():
        for sizes in ((150, 250, 500), (200, 250, 271), (200, 500, 2000)):
            show_d(card, *sizes)
        for strategy in ("non-overlapping", "overlapping"):
            show_look_ahead(card, returns, strategy)


if __name__ == "__main__":
    main()
