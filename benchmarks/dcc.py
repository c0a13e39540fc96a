"""DCC-NL, a peer of `adaptive`: GARCH variances, and correlations that revert to a shrunk target.

    variances      h_t = (1 − a − b) × the mean square + a r²_{t−1} + b h_{t−1}, for each asset
    correlations   Q_t = (1 − α − β) C + α s_{t−1} s'_{t−1} + β Q_{t−1}, scaled to a unit diagonal

s is r / √h, and C its nonlinearly shrunk correlation. α and β maximise the summed likelihoods of
neighbouring pairs of assets. Each (a, b) is the likeliest on a grid, which fits all assets at once.

The method is that of Engle, Ledoit and Wolf, "Large dynamic covariance matrices", 2019, with the
shrinkage formula of `nonlinear`. Run this module to check it on simulated data.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from benchmarks.harness import Scorecard
from minvar.estimation.gmv import gmv_weights
from minvar.estimation.nonlinear_shrinkage import shrink_covariance

MEMORY = 1250
DECAYS = 1 - np.geomspace(0.01, 0.8, 12)
"""The grid of b."""
REACTIONS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97)
"""The grid of a / (1 − b)."""


@dataclass(frozen=True)
class Dcc:
    """The model as fitted to some returns, and its state on the day after them."""

    lasting: np.ndarray
    """Shape (p,), like the next two: the variances to revert to."""
    variances: np.ndarray
    persistence: np.ndarray
    """a + b."""
    target: np.ndarray
    """Shape (p, p), like the next."""
    correlation: np.ndarray
    alpha: float
    beta: float

    @classmethod
    def fit(cls, returns):
        """`returns` has shape (n, p), with no gaps."""
        returns = returns[-MEMORY:]
        variances, persistence = _garch(returns**2)
        scores = returns / np.sqrt(variances[:-1])
        scores /= np.sqrt(np.mean(scores**2, axis=0))
        target = _unit_diagonal(shrink_covariance(scores.T @ scores / len(scores), len(scores)))
        alpha, beta = _dynamics(scores, target)
        weights = alpha * beta ** np.arange(len(scores))[::-1]
        correlation = _unit_diagonal((1 - weights.sum()) * target + scores.T * weights @ scores)
        lasting = np.mean(returns**2, axis=0)
        return cls(lasting, variances[-1], persistence, target, correlation, alpha, beta)

    def forecast(self, days):
        """The mean of the daily covariances over the next `days`."""
        total = 0
        for day in range(days):
            variances = self.lasting + self.persistence**day * (self.variances - self.lasting)
            left = (self.alpha + self.beta) ** day
            correlation = left * self.correlation + (1 - left) * self.target
            total += correlation * np.outer(np.sqrt(variances), np.sqrt(variances))
        return total / days


def _fading_sum(values, decay):
    """Row t is the sum of decay^k × values[t − 1 − k]. It has a last row for the next day."""
    return lfilter([0, 1], [1, -decay], np.pad(values, ((0, 1), (0, 0))), axis=0)


def _garch(squares):
    """Each asset's variances, shape (n + 1, p), and a + b."""
    lasting = squares.mean(axis=0)
    least = np.full(len(lasting), np.inf)
    best, persistence = np.empty((len(squares) + 1, len(lasting))), np.empty(len(lasting))
    for decay in DECAYS:
        surprises = (1 - decay) * _fading_sum(squares - lasting, decay)
        for reaction in REACTIONS:
            variances = lasting + reaction * surprises
            loss = np.sum(np.log(variances[:-1]) + squares / variances[:-1], axis=0)
            better = loss < least
            least[better], best[:, better] = loss[better], variances[:, better]
            persistence[better] = decay + reaction * (1 - decay)
    return best, persistence


def _dynamics(scores, target):
    """α and β."""
    squares, products, lasting = scores**2, scores[:, 1:] * scores[:, :-1], np.diag(target, 1)

    def loss(point):
        reaction, beta = point[0], 1 - np.exp(point[1])
        own = 1 + reaction * (1 - beta) * _fading_sum(squares - 1, beta)[:-1]
        shared = lasting + reaction * (1 - beta) * _fading_sum(products - lasting, beta)[:-1]
        rho = shared / np.sqrt(own[:, 1:] * own[:, :-1])
        distances = (squares[:, 1:] + squares[:, :-1] - 2 * rho * products) / (1 - rho**2)
        return 100 * np.mean(np.log(1 - rho**2) + distances)

    bounds = [(0, 0.98), np.log([0.002, 0.5])]
    reaction, log_rate = minimize(loss, [0.4, np.log(0.04)], bounds=bounds, tol=1e-6).x
    return reaction * np.exp(log_rate), 1 - np.exp(log_rate)


def _unit_diagonal(matrix):
    deviations = np.sqrt(np.diag(matrix))
    return matrix / np.outer(deviations, deviations)


def _simulate(random, assets, days, a, b, alpha, beta):
    """Returns from the model, and the true covariance of the day after them."""
    loadings = random.uniform(0.3, 0.8, assets)
    target = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    lasting = random.uniform(0.01, 0.03, assets) ** 2
    variances, pseudo, returns = lasting, target, np.empty((days, assets))
    for day in range(days):
        scores = np.linalg.cholesky(_unit_diagonal(pseudo)) @ random.normal(size=assets)
        returns[day] = scores * np.sqrt(variances)
        variances = (1 - a - b) * lasting + a * returns[day] ** 2 + b * variances
        pseudo = (1 - alpha - beta) * target + alpha * np.outer(scores, scores) + beta * pseudo
    return returns, _unit_diagonal(pseudo) * np.sqrt(np.outer(variances, variances))


def main():
    a, b, alpha, beta = 0.05, 0.9, 0.05, 0.93
    runs = []
    for seed in range(5):
        returns, truth = _simulate(np.random.default_rng(seed), 100, MEMORY, a, b, alpha, beta)
        model = Dcc.fit(returns)
        static = shrink_covariance(np.cov(returns.T), MEMORY - 1)
        portfolios = map(gmv_weights, (model.forecast(1), static, truth))
        *risks, least = (weights @ truth @ weights for weights in portfolios)
        losses = np.array(risks) / least - 1
        runs.append([model.alpha, model.beta, np.median(model.persistence), *losses])
    *fitted, loss, static_loss = np.mean(runs, axis=0)
    card = Scorecard("DCC-NL on 100 simulated assets, the mean of five runs")
    for (name, true), value in zip(
        {"α": alpha, "β": beta, "a + b": a + b}.items(), fitted, strict=True
    ):
        card.below(f"error in {name} = {true:g}", abs(value - true), 0.02)
    card.show("excess variance with static shrinkage", static_loss)
    card.below("excess variance with DCC-NL", loss, static_loss / 4)
    card.finish()


if __name__ == "__main__":
    main()
