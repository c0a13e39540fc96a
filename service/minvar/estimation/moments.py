"""Means and covariances that can take in more rows without losing precision."""

from dataclasses import dataclass
from math import sqrt

import numpy as np
from scipy.linalg import blas

from minvar.estimation.types import Matrix, Vector


@dataclass(frozen=True)
class Moments:
    rows: int
    mean: Vector
    scatter: Matrix
    """Σ (x − mean)(x − mean)', shape (p, p). Lower triangle only, in Fortran order."""

    @classmethod
    def of(cls, returns: Matrix) -> "Moments":
        """From returns of shape (n, p)."""
        mean = returns.mean(axis=0)
        return cls(len(returns), mean, blas.dsyrk(1.0, (returns - mean).T, lower=1))

    def extended(self, returns: Matrix) -> "Moments":
        """With further rows, by the pairwise formula of Chan, Golub and LeVeque."""
        if not len(returns):
            return self
        added, rows = len(returns), self.rows + len(returns)
        mean = returns.mean(axis=0)
        shift = mean - self.mean
        deviations = np.vstack([returns - mean, sqrt(self.rows * added / rows) * shift])
        scatter = blas.dsyrk(1.0, deviations.T, beta=1.0, c=self.scatter, lower=1)
        return Moments(rows, self.mean + shift * (added / rows), scatter)

    def covariance(self) -> Matrix:
        """S, with divisor n − 1 and both triangles filled."""
        full: Matrix = self.scatter + self.scatter.T
        np.fill_diagonal(full, self.scatter.diagonal())
        full /= self.rows - 1
        return full

    def scatter_along(self, weights: Vector) -> float:
        """(n − 1) w'Sw."""
        return float(weights @ blas.dsymv(1.0, self.scatter, weights, lower=1))

    def of_portfolio(self, weights: Vector) -> "Moments":
        """The moments of one asset, which is this mix of them all."""
        scatter = np.array([[self.scatter_along(weights)]])
        return Moments(self.rows, np.array([self.mean @ weights]), scatter)
