"""`adaptive`: a forecast that follows the market, and only the trades that pay for themselves.

This project's own strategy. The paper's theorems do not cover it; see docs/strategies.md.
"""

from collections.abc import Sequence
from itertools import compress
from math import sqrt

import numpy as np
from numpy.typing import NDArray

from minvar.estimation.gmv import gmv_weights
from minvar.estimation.qp import L1Limit, Problem, Region, minimise
from minvar.estimation.risk_forecast import HALT_DAYS, Sample, forecast, recent_returns
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, Matrix, State, Step, Vector
from minvar.formats import name_some

_MONTHLY_PENALTY = 0.125
"""A unit of turnover must cut the variance by this share of the least, at the usual cost."""
_USUAL_COST_BPS = 10.0
_MONTH = 21
_TRADE_LIFE = 63
"""Days for which a trade stays useful beyond the next rebalance."""


def adaptive_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    """Minimise w'Sw / (the least variance) + λ‖w − w_{i−1}‖₁ over weights that sum to 1.

    S, shape (p, p), is `risk_forecast.forecast`. λ is 0 at the first rebalance. A halted asset
    keeps its model weight. `history` may have NaN, and fewer rows than assets.
    """
    returns = recent_returns(history, cache)
    sample = Sample.of(returns, symbols)
    covariance = forecast(sample)
    halted = sample.standing
    if state is None:
        weights = _rebalance(covariance, np.zeros(len(symbols)), halted, 0.0)
    else:
        penalty = _turnover_penalty(len(history) - state.rows, spec.trading_cost_bps)
        weights = _rebalance(covariance, state.weights, halted, penalty)
    diagnostics = Diagnostics(len(returns), notes=_notes(symbols, halted))
    return Step(State(len(history), weights), diagnostics, lambda: covariance)


def _turnover_penalty(gap: int, cost_bps: float | None) -> float:
    """λ for rebalances `gap` days apart.

    A trade is paid for once and earns for as long as it stays useful, so λ falls with the gap.
    Turnover goes roughly as 1/λ and the variance given up as λ, so their total cost is least
    where λ grows with the root of the cost of trading.
    """
    cost = 1.0 if cost_bps is None else sqrt(cost_bps / _USUAL_COST_BPS)
    return _MONTHLY_PENALTY * cost * (_TRADE_LIFE + _MONTH) / (_TRADE_LIFE + gap)


def _rebalance(
    covariance: Matrix, previous: Vector, halted: NDArray[np.bool_], penalty: float
) -> Vector:
    """The weights that `adaptive_step` describes, with λ = `penalty`."""
    risk = covariance / np.mean(np.diag(covariance))
    best = gmv_weights(risk)
    if penalty == 0 and not halted.any():
        return best
    lower, upper = np.where(halted, previous, [[-np.inf], [np.inf]])
    region = Region(lower, upper, turnover=L1Limit(previous, np.inf) if penalty else None)
    return minimise(
        Problem(best, risk, region, turnover_penalty=penalty * float(best @ risk @ best) / 2)
    )


def _notes(symbols: Sequence[str], halted: NDArray[np.bool_]) -> tuple[str, ...]:
    if not halted.any():
        return ()
    return (
        f"No price change for {HALT_DAYS} days or more, so treated as halted and kept at the "
        f"previous model weight: {name_some(list(compress(symbols, halted)))}.",
    )
