"""A monthly backtest of `adaptive` against skfolio's Ledoit-Wolf: 200 stocks, eight years."""

import numpy as np
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import LedoitWolf
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior

import minvar
from benchmarks.adaptive_study import START
from benchmarks.harness import Scorecard, best_time, best_time_over_threads, load_returns, parser
from benchmarks.paired import YEAR

WINDOW, EVERY = 250, 21


def main():
    returns = load_returns(parser(__doc__).parse_args().data)

    def ours():
        result = minvar.backtest(returns, "adaptive", every=EVERY, start=START)
        return result.weights.to_numpy(), result.returns.to_numpy()

    def theirs():
        prior = EmpiricalPrior(covariance_estimator=LedoitWolf())
        model = MeanRisk(min_weights=None, max_weights=None, prior_estimator=prior)
        folds = WalkForward(train_size=WINDOW, test_size=EVERY, reduce_test=True)
        seen = returns.iloc[returns.index.get_loc(START) + 1 - WINDOW :]
        walked = cross_val_predict(model, seen, cv=folds)
        return np.array([fold.weights for fold in walked]), walked.returns

    seconds, result = best_time(ours)
    peer_seconds, peer_result, threads = best_time_over_threads(theirs)
    card = Scorecard(f"Walk-forward of 200 stocks, {len(result[0])} rebalances")
    card.show("adaptive", seconds, "s")
    card.show(f"skfolio, at its best with {threads} BLAS thread(s)", peer_seconds, "s")
    card.at_least("ratio", peer_seconds / seconds, 1, "×")
    for name, (weights, earned) in {"adaptive": result, "skfolio": peer_result}.items():
        traded = np.abs(np.diff(weights, axis=0)).sum()
        card.show(f"{name}: volatility a year", 100 * earned.std(ddof=1) * np.sqrt(YEAR), "%")
        card.show(f"{name}: turnover a year", traded * YEAR / len(earned))
    card.finish()


if __name__ == "__main__":
    main()
