"""A walk-forward of `sample` against skfolio's MeanRisk: 200 stocks, window 250, every 21."""

import numpy as np
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.optimization import MeanRisk

import minvar
from benchmarks.harness import Scorecard, best_time, best_time_over_threads, load_returns, parser


def main():
    returns = load_returns(parser(__doc__).parse_args().data)

    def ours():
        result = minvar.backtest(returns, "sample", every=21, window=250)
        return result.weights.to_numpy(), result.returns

    def theirs():
        model = MeanRisk(min_weights=None, max_weights=None)
        folds = WalkForward(train_size=250, test_size=21, reduce_test=True)
        return np.array([fold.weights for fold in cross_val_predict(model, returns, cv=folds)])

    seconds, (weights, _) = best_time(ours, repeats=10)
    peer_seconds, peer_weights, threads = best_time_over_threads(theirs)
    card = Scorecard(f"Walk-forward sample GMV, {len(weights)} rebalances")
    card.show("minvar.backtest, with weights and returns", seconds, "s")
    card.show(f"skfolio, at its best with {threads} BLAS thread(s)", peer_seconds, "s")
    card.at_least("ratio", peer_seconds / seconds, 75, "×")
    card.below("largest difference in a weight", np.abs(weights - peer_weights).max(), 1e-4)
    card.finish()


if __name__ == "__main__":
    main()
