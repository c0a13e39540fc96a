"""Quadratic-inverse shrinkage: S = U diag(λ) U' becomes U diag(d) U', both of shape (p, p).

With m = n − 1, c = p/m and h = (min(c, 1/c)² / p)^0.35, let x be the reciprocals of the min(p, m)
largest eigenvalues. With means over j:

    θ_i = mean[x_j (x_j − x_i) / ((x_j − x_i)² + h² x_j²)]
    η_i = mean[h x_j² / ((x_j − x_i)² + h² x_j²)]
    p ≤ m:  1/d_i = x_i [(1 − c)² + 2c(1 − c) θ_i + c² (θ_i² + η_i²)]
    p > m:  1/d_i = x_i (θ_i² + η_i²), and (c − 1) mean(x) for each null eigenvalue

d is then scaled to the trace of S.

Source: Ledoit and Wolf, "Quadratic shrinkage for large covariance matrices", Bernoulli 2022.
"""

from collections.abc import Sequence

import numpy as np
import scipy

from minvar.estimation.gmv import (
    Moments,
    checked_factor,
    fully_invested,
    require_distinct,
    require_variation,
)
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, Matrix, State, Step, Vector


def nonlinear_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    """`nonlinear`: the GMV weights of the last `window` returns' shrunk covariance. Any p."""
    rows, degrees = len(history), spec.window - 1
    moments = Moments.of(history[rows - spec.window : rows])
    sample = moments.covariance()
    if len(symbols) <= degrees:
        checked_factor(moments, symbols)
    else:
        require_variation(moments, symbols)
        require_distinct(sample, spec.window, symbols)

    eigenvalues, eigenvectors = spectrum(sample)
    notes = []
    if (rank := _numerical_rank(eigenvalues)) < min(len(symbols), degrees):
        notes.append(
            f"Some days repeat others: shrunk on {rank} degrees of freedom, not {degrees}."
        )
    shrunk = _shrink_eigenvalues(eigenvalues, degrees)
    direction = eigenvectors @ (eigenvectors.sum(axis=0) / shrunk)
    return Step(
        State(rows, fully_invested(direction)),
        Diagnostics(spec.window, notes=tuple(notes)),
        lambda: _from_spectrum(shrunk, eigenvectors),
    )


def shrink_covariance(sample: Matrix, degrees: float) -> Matrix:
    """Shrink S, shape (p, p). `degrees` is n − 1, or a weighted sample's effective size."""
    eigenvalues, eigenvectors = spectrum(sample)
    return _from_spectrum(_shrink_eigenvalues(eigenvalues, degrees), eigenvectors)


def spectrum(sample: Matrix) -> tuple[Vector, Matrix]:
    """Ascending eigenvalues, and the eigenvectors as columns."""
    eigenvalues, eigenvectors = scipy.linalg.eigh(sample, driver="evd", check_finite=False)
    return np.asarray(eigenvalues, np.float64), np.asarray(eigenvectors, np.float64)


def _numerical_rank(eigenvalues: Vector) -> int:
    return int((eigenvalues > eigenvalues[-1] * len(eigenvalues) * np.finfo(float).eps).sum())


def _shrink_eigenvalues(eigenvalues: Vector, degrees: float) -> Vector:
    """Shrink ascending eigenvalues, shape (p,), keeping their order of places and their sum.

    A sample whose rank is below both p and `degrees` has only that many degrees of freedom.
    """
    assets, rank = len(eigenvalues), _numerical_rank(eigenvalues)
    if rank == 0:
        return np.zeros(assets)
    if rank < min(assets, int(degrees)):
        degrees = rank
    ratio = assets / degrees
    kept = min(assets, max(1, int(degrees)))
    inverse = 1 / eigenvalues[-kept:]
    theta, amplitude = _smoothed_stein_shrinker(inverse, min(ratio, 1 / ratio) ** 2 / assets)
    if kept == assets:
        blend = (1 - ratio) ** 2 + 2 * ratio * (1 - ratio) * theta + ratio**2 * amplitude
        shrunk = 1 / (inverse * blend)
    else:
        null = np.full(assets - kept, 1 / ((ratio - 1) * inverse.mean()))
        shrunk = np.concatenate([null, 1 / (inverse * amplitude)])
    scaled: Vector = shrunk * (eigenvalues.sum() / shrunk.sum())
    return scaled


def _smoothed_stein_shrinker(inverse: Vector, fineness: float) -> tuple[Vector, Vector]:
    """θ and θ² + η² at each inverse eigenvalue, with the bandwidth h = fineness^0.35."""
    bandwidth = fineness**0.35
    gaps = 1 - inverse[:, None] / inverse
    kernel = 1 / (gaps * gaps + bandwidth**2)
    theta = (gaps * kernel).mean(axis=1)
    return theta, theta**2 + (bandwidth * kernel.mean(axis=1)) ** 2


def _from_spectrum(eigenvalues: Vector, eigenvectors: Matrix) -> Matrix:
    lower = scipy.linalg.blas.dsyrk(1.0, eigenvectors * np.sqrt(eigenvalues), lower=1)
    return lower + np.tril(lower, -1).T
