"""`adaptive`: a forecast that follows the market, and only the trades that pay for themselves.

This project's own strategy. The paper's theorems do not cover it; see docs/strategies.md.
`TradeOff` decides from what an account holds. `adaptive_step` is for where there is no account, and
for the first method revision: it trades against its own last weights, and knows no constraints.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from math import sqrt

import numpy as np
import scipy
from numpy.typing import NDArray

from minvar.estimation.gmv import cholesky_factor, fully_invested, gmv_weights, solve_for_ones
from minvar.estimation.memo import Memo
from minvar.estimation.qp import L1Limit, Problem, Region, minimise
from minvar.estimation.risk_forecast import (
    HALT_DAYS,
    Sample,
    correlation_age,
    forecast,
    lasting_correlation,
    recent_returns,
    responsive_forecast,
)
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, Matrix, State, Step, Vector
from minvar.formats import name_some

LEAST_GAIN = 0.005
"""With `--every auto`, a trade must gain this share of the least variance, net of its penalty."""

_MONTHLY_PENALTY = 0.125
"""A unit of turnover must cut the variance by this share of the least, at the usual cost."""
_AUTO_PENALTY = 0.21
_USUAL_COST_BPS = 10.0
_MONTH = 21
_TRADE_LIFE = 63
"""Days for which a trade stays useful beyond the next rebalance."""


@dataclass(frozen=True)
class Forecast:
    """Tomorrow's covariance, shape (p, p), and the assets whose prices have stopped moving."""

    covariance: Matrix
    halted: NDArray[np.bool_]
    diagnostics: Diagnostics

    @classmethod
    def of(cls, symbols: Sequence[str], history: History, cache: Cache) -> "Forecast":
        """`history` may have NaN, and fewer rows than assets.

        Portfolios on the same symbols and returns get the same object, so it is read-only.
        """
        returns, universe = recent_returns(history, cache), tuple(symbols)
        age = correlation_age(len(history))

        def estimate() -> Forecast:
            sample = Sample.of(returns, symbols)
            covariance = responsive_forecast(sample, lasting_correlation(returns, universe, age))
            halted = sample.standing.copy()
            covariance.flags.writeable = halted.flags.writeable = False
            notes = _notes(symbols, halted, "as held")
            return cls(covariance, halted, Diagnostics(len(returns), notes=notes))

        return _FORECASTS.get(universe, returns, estimate, age)


_FORECASTS = Memo[Forecast](most_bytes=32 * 2**20)


@dataclass(frozen=True)
class TradeOff:
    """Risk against trading: w'Sw / v + λ‖w − h‖₁, where v is the least variance in the region."""

    forecast: Forecast
    held: Vector
    """h, shape (p,). It need not sum to 1, nor lie in the region."""
    penalty: float
    """λ."""
    region: Region
    """Not empty, and without a turnover cap."""

    def best(self, most_traded: float = np.inf) -> Vector:
        """The weights that minimise it, with ‖w − h‖₁ at most `most_traded`."""
        if not self.penalty and most_traded == np.inf:
            return self._safest
        region = replace(self._allowed, turnover=L1Limit(self.held, most_traded))
        if region.shortfall():
            region = replace(self.region, turnover=region.turnover)
        price = self.penalty * self._variance(self._safest) / 2
        return minimise(Problem(self._unconstrained, self._risk, region, price), self.held)

    def gain(self, weights: Vector) -> float:
        """By how much the weights beat h, net of the penalty, as a share of v.

        Risk is compared for each unit invested, and the trades that cash calls for are free.
        """
        held, invested = self.held, (self.held.sum(), weights.sum())
        if min(invested) <= 0:
            return 0.0
        saved = self._variance(held / invested[0]) - self._variance(weights / invested[1])
        traded = np.abs(weights - held).sum() - abs(invested[1] - invested[0])
        return float(saved / self._variance(self._safest) - self.penalty * traded)

    def most_gain(self) -> float:
        """A bound on the `gain` of all weights in the region, which takes no search.

        For any y, w'Sw ≥ 2y'w − y'S⁻¹y, and with that floor each asset can be minimised alone.
        Here y is Sh, with each entry brought within λv/2 of a common price, unless the asset would
        trade to a bound. Limits on groups and on gross exposure only make the bound slack.
        """
        held, region = self.held, self.region
        start = region.clip(held)
        free = (region.lower < start) & (start < region.upper)
        if (invested := float(held.sum())) <= 0 or not free.any():
            return np.inf
        least, slopes = self._variance(self._safest), self._risk @ start
        margin, own_variances = self.penalty * least / 2, self._factor.diagonal() ** 2

        def trades_alone(price: Vector | float) -> Vector:
            excess = slopes - price
            return region.clip(start - (excess - np.clip(excess, -margin, margin)) / own_variances)

        # Any price gives a true bound. One at which those trades cancel gives a close one.
        prices = np.median(slopes[free]) + margin * np.linspace(-2, 2, 33)
        price = float(np.interp(1, trades_alone(prices[:, None]).sum(axis=1), prices))
        trial = trades_alone(price)
        excess = np.clip(
            slopes - price,
            np.where(trial == region.upper, -np.inf, -margin),
            np.where(trial == region.lower, np.inf, margin),
        )
        ends = np.where(np.abs(excess) > margin, trial, start)
        whitened = scipy.linalg.blas.dtrsv(self._factor, price + excess, lower=1)
        floor = 2 * (price + excess @ ends) - whitened @ whitened
        traded = np.abs(ends - held).sum() - abs(1 - invested)
        return float((self._variance(held / invested) - floor) / least - self.penalty * traded)

    def _variance(self, weights: Vector) -> float:
        return float(weights @ self._risk @ weights)

    @cached_property
    def _risk(self) -> Matrix:
        covariance = self.forecast.covariance
        return np.asarray(covariance / np.mean(np.diag(covariance)))

    @cached_property
    def _allowed(self) -> Region:
        """With the halted assets left alone, as far as the constraints permit."""
        region, halted = self.region, self.forecast.halted
        if not halted.any():
            return region
        lower, upper = np.where(halted, region.clip(self.held), [region.lower, region.upper])
        narrowed = replace(region, lower=lower, upper=upper)
        return region if narrowed.shortfall() else narrowed

    @cached_property
    def _factor(self) -> Matrix:
        return cholesky_factor(self._risk)

    @cached_property
    def _unconstrained(self) -> Vector:
        return fully_invested(solve_for_ones(self._factor))

    @cached_property
    def _safest(self) -> Vector:
        if self._allowed.contains(self._unconstrained):
            return self._unconstrained
        return minimise(Problem(self._unconstrained, self._risk, self._allowed), self.held)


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
        penalty = turnover_penalty(len(history) - state.rows, spec.trading_cost_bps)
        weights = _rebalance(covariance, state.weights, halted, penalty)
    diagnostics = Diagnostics(
        len(returns), notes=_notes(symbols, halted, "at the previous model weight")
    )
    return Step(State(len(history), weights), diagnostics, lambda: covariance)


def turnover_penalty(gap: int | None, cost_bps: float | None, *, auto: bool = False) -> float:
    """λ for rebalances `gap` days apart, a month if that is not known, or for `--every auto`.

    A trade is paid for once and earns for as long as it stays useful, so λ falls with the gap.
    Turnover goes roughly as 1/λ and the variance given up as λ, so their total cost is least
    where λ grows with the root of the cost of trading.
    """
    cost = 1.0 if cost_bps is None else sqrt(cost_bps / _USUAL_COST_BPS)
    if auto:
        return _AUTO_PENALTY * cost
    gap = _MONTH if gap is None else gap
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


def _notes(symbols: Sequence[str], halted: NDArray[np.bool_], kept: str) -> tuple[str, ...]:
    if not halted.any():
        return ()
    return (
        f"No price change for {HALT_DAYS} days or more, so treated as halted and kept {kept}: "
        f"{name_some(list(compress(symbols, halted)))}.",
    )
