"""The four generated markets of the paper's study, each with its true covariance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from minvar.estimation.types import Matrix

# Rows discarded so that GARCH and VAR forget how they began: 0.9²⁰⁰ is below 1e-9.
_BURN_IN = 200


class Draw(NamedTuple):
    returns: Matrix
    covariance: Matrix
    """True and unconditional."""


def draw(scenario: str, assets: int, rows: int, random: Generator) -> Draw:
    """Means are U(−0.2, 0.2). Σ has Haar eigenvectors and eigenvalues 0.2, 1 and 4 (1:2:2)."""
    means = random.uniform(-0.2, 0.2, assets)
    small, middle = round(0.2 * assets), round(0.4 * assets)
    eigenvalues = np.repeat([0.2, 1.0, 4.0], [small, middle, assets - small - middle])
    eigenvectors = np.linalg.qr(random.standard_normal((assets, assets))).Q
    root = (eigenvectors * np.sqrt(eigenvalues)) @ eigenvectors.T
    deviations, covariance = SCENARIOS[scenario](root, rows, random)
    return Draw(means + deviations, covariance)


def _student(root: Matrix, rows: int, random: Generator) -> Draw:
    shocks = random.standard_t(5, (rows, len(root))) * np.sqrt(3 / 5)
    return Draw(shocks @ root, root @ root)


def _capm(root: Matrix, rows: int, random: Generator) -> Draw:
    betas = random.uniform(-1, 1, len(root))
    market = np.outer(random.standard_normal(rows), betas)
    return Draw(market + _normal(root, rows, random), root @ root + np.outer(betas, betas))


def _garch(root: Matrix, rows: int, random: Generator) -> Draw:
    covariance = root @ root
    variance = covariance.diagonal()
    alpha, beta = random.uniform(0, 0.1, len(root)), random.uniform(0.6, 0.7, len(root))
    floor = variance * (1 - alpha - beta)
    deviations = _normal(root, rows + _BURN_IN, random) / np.sqrt(variance)
    for today in deviations:
        today *= np.sqrt(variance)
        variance = floor + alpha * today**2 + beta * variance
    return Draw(deviations[_BURN_IN:], covariance)


def _autoregressive(root: Matrix, rows: int, random: Generator) -> Draw:
    """The paper's intercept only moves the mean, which no strategy uses."""
    gamma = random.uniform(-0.9, 0.9, len(root))
    deviations = _normal(root, rows + _BURN_IN, random)
    for row in range(1, len(deviations)):
        deviations[row] += gamma * deviations[row - 1]
    return Draw(deviations[_BURN_IN:], root @ root / (1 - np.outer(gamma, gamma)))


def _normal(root: Matrix, rows: int, random: Generator) -> Matrix:
    return random.standard_normal((rows, len(root))) @ root


SCENARIOS: dict[str, Callable[[Matrix, int, Generator], Draw]] = {
    "t": _student,
    "capm": _capm,
    "garch": _garch,
    "var": _autoregressive,
}
