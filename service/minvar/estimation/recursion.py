"""The scalar recursion of dynamic shrinkage (Bodnar, Parolya and Thorsén, arXiv:2106.02131).

    ψ_i = (r_{i−1} + 1 − K_i) / (r_{i−1} + 1 + 1/(1 − c_i) − 2 K_i)
    r_i = ψ_i² c_i/(1 − c_i) + (1 − ψ_i)² r_{i−1} + 2 ψ_i (1 − ψ_i)(K_i − 1)

r is the relative loss of the weights held, c = p/n, and K is the covariance of the weights held
with the new sample's, over the least variance. It is 1 when the samples do not overlap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from minvar.estimation.types import Vector


class Shrinkage(NamedTuple):
    """Where the recursion stands. `Shrinkage(r0)` is its start, at the target."""

    loss: float
    beta0: float = 1.0
    """The target's share in the weights."""
    psi: float = 0.0
    k: float = 1.0

    def advanced(self, ratio: float, excess: float = 0.0) -> "Shrinkage":
        """After a sample with c = `ratio`. `excess` is K − 1, which keeps its digits when tiny."""
        sample_loss = ratio / (1 - ratio)
        psi = (self.loss - excess) / (self.loss + sample_loss - 2 * excess)
        kept = 1 - psi
        loss = psi * psi * sample_loss + kept * kept * self.loss + 2 * psi * kept * excess
        return Shrinkage(loss, kept * self.beta0, psi, 1 + excess)


def beta_from_psi(psis: Sequence[float]) -> Vector:
    """The shares in w_i of the target and of each sample's weights, shape (i + 1,)."""
    entered = np.array([1.0, *psis])
    surviving = np.append(np.cumprod(1 - entered[:0:-1])[::-1], 1.0)
    beta: Vector = entered * surviving
    return beta


def corrected_d(ratio: float) -> float:
    """The limit of w_S,j' Σ w_S,i over the least variance, when sample i contains sample j."""
    return 1 / (1 - ratio)


def published_d(earlier: Vector, ratio: float) -> Vector:
    """D as the paper prints it, for each earlier c_j. It is wrong: see docs/method.md."""
    growth = earlier / ratio
    root = np.sqrt((1 - growth) ** 2 + 4 * (1 - ratio) * growth)
    printed: Vector = 1 - 2 * (1 - earlier) / (1 - earlier + (1 - ratio) * growth + root)
    return printed


def corrected_excess(beta0: float, ratio: float) -> float:
    """K − 1, where K = β₀ + (1 − β₀) D."""
    return (1 - beta0) * ratio * corrected_d(ratio)


def published_excess(psis: Sequence[float], earlier: Sequence[float], ratio: float) -> float:
    beta = beta_from_psi(psis)
    return float(beta[0] + beta[1:] @ published_d(np.array(earlier), ratio)) - 1
