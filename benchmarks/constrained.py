"""Constrained solves of 451 stocks: against PyPortfolioOpt, and three solvers called directly.

DAQP, PIQP and Clarabel each get the whole programme, with no working set. "Error" is the largest
distance of a weight from minvar's, so agreement also checks minvar against solvers it does not use.
"""

from functools import partial

import clarabel
import numpy as np
import piqp
from pypfopt import EfficientFrontier
from scipy import sparse

from benchmarks.harness import Scorecard, best_time, best_time_over_threads, load_returns, parser
from minvar.estimation import qp
from minvar.estimation.constraints import constrain, list_rules, region_of
from minvar.estimation.gmv import gmv_weights
from minvar.estimation.qp import Problem, formulate, make_definite
from minvar.estimation.spec import Constraints

WINDOW = 1000
TOLERANCE = 1e-11
CASES = {
    "long-only": Constraints(long_only=True),
    "long-only, max weight 0.02": Constraints(long_only=True, max_weight=0.02),
    "max gross 1.6": Constraints(max_gross=1.6),
    "max turnover 0.3": Constraints(max_turnover=0.3),
}


def with_daqp(programme):
    return qp.solve(programme)[0]


def with_piqp(programme):
    size = len(programme.linear)
    rows, lower, upper = programme.rows, programme.lower, programme.upper
    engine = piqp.DenseSolver()
    engine.settings.eps_abs = engine.settings.eps_duality_gap_abs = TOLERANCE
    engine.settings.eps_rel = engine.settings.eps_duality_gap_rel = TOLERANCE
    caps = {"G": np.asfortranarray(rows[1:]), "h_u": upper[size + 1 :]} if len(rows) > 1 else {}
    engine.setup(
        *(np.asfortranarray(programme.hessian), programme.linear, rows[:1], upper[size : size + 1]),
        x_l=lower[:size],
        x_u=upper[:size],
        **caps,
    )
    engine.solve()
    return engine.result.x


def with_clarabel(programme):
    size = len(programme.linear)
    identity = sparse.identity(size)
    rows = sparse.vstack([sparse.csr_matrix(programme.rows), identity, -identity], format="csr")
    limits = np.concatenate([np.roll(programme.upper, -size), -programme.lower[:size]])
    finite = np.isfinite(limits)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOLERANCE
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(int(finite.sum()) - 1)]
    objective = sparse.triu(programme.hessian, format="csc"), programme.linear
    engine = clarabel.DefaultSolver(
        *objective, rows[finite].tocsc(), limits[finite], cones, settings
    )
    return np.array(engine.solve().x)


def main():
    returns = load_returns(parser(__doc__).parse_args().data, "sp500-adjusted.csv.gz")
    symbols, covariance = list(returns.columns), returns.iloc[-WINDOW:].cov().to_numpy()
    previous = gmv_weights(returns.iloc[-WINDOW - 21 : -21].cov().to_numpy())

    def ours(constraints):
        model = gmv_weights(covariance)
        return constrain(model, lambda: covariance, constraints, symbols, previous, None).weights

    def theirs():
        return np.array(list(EfficientFrontier(None, covariance * 252).min_volatility().values()))

    card = Scorecard(f"{len(symbols)} stocks, sample covariance of {WINDOW} days")
    seconds, weights, _ = best_time_over_threads(partial(ours, CASES["long-only"]), 5)
    peer_seconds, peer, _ = best_time_over_threads(theirs, 3)
    card.show("long-only, minvar", 1000 * seconds, "ms")
    card.show("long-only, PyPortfolioOpt's min_volatility", 1000 * peer_seconds, "ms")
    card.at_least("ratio", peer_seconds / seconds, 1, "×")
    card.below("largest difference in a weight", np.abs(weights - peer).max(), 1e-3)

    for name, constraints in CASES.items():
        seconds, weights, _ = best_time_over_threads(partial(ours, constraints), 3)
        card.show(f"{name}: minvar", 1000 * seconds, "ms")
        region = region_of(list_rules(constraints, symbols, previous, None), len(symbols))
        problem = Problem(gmv_weights(covariance), make_definite(covariance), region)
        programme = formulate(problem, region.clip(previous))
        for solve in (with_daqp, with_piqp, with_clarabel):
            seconds, solution = best_time(partial(solve, programme), 2)
            error = np.abs(programme.weights(solution) - weights).max()
            card.show(
                f"  {solve.__name__.removeprefix('with_')}, error {error:.0e}", 1000 * seconds, "ms"
            )
    card.finish()


if __name__ == "__main__":
    main()
