"""The correlations of what the market leaves unexplained."""

import numpy as np
from scipy.cluster.hierarchy import cophenet, linkage
from scipy.spatial.distance import squareform

from minvar.estimation.nonlinear import from_spectrum, spectrum
from minvar.estimation.types import Matrix, Vector

CLUSTER_SHARE = 1 / 3
BANDWIDTH = 0.5
"""Of the kernel over eigenvalues, relative to the eigenvalue and times p^(−1/3)."""
EIGENVALUE_OFFSET = 0.3
"""Keeps the kernel from narrowing to nothing at the null eigenvalues of p > n."""


def forecast_correlation(scores: Matrix, weights: Vector) -> Matrix:
    """From residuals of unit variance, shape (n, p), and a weight for each day.

    Shrinkage finds broad factors but blurs small groups; clustering does the opposite.
    """
    weighted = scores * np.sqrt(weights)[:, None]
    sample = weighted.T @ weighted
    shrunk = cross_validated(sample, weighted)
    scale = 1 / np.sqrt(np.diag(shrunk))
    return (1 - CLUSTER_SHARE) * shrunk * np.outer(scale, scale) + CLUSTER_SHARE * clustered(sample)


def cross_validated(sample: Matrix, weighted: Matrix) -> Matrix:
    """Give each eigenvector of S = Y'Y the variance that it has on days left out of S.

    The closed form of `nonlinear` assumes days of equal weight, and fails as p nears the
    effective size of a weighted sample. This needs no sample size. With G(z) = (S − z)⁻¹ and
    q = y'Gy, leaving day y out of S turns q into q/(1 − q). The sum of that over the days
    estimates tr(ΣG), whose imaginary part is a kernel mean of u'Σu over the eigenvectors near z.
    """
    eigenvalues, eigenvectors = spectrum(sample)
    size = np.maximum(eigenvalues, 0) + EIGENVALUE_OFFSET
    widths = BANDWIDTH * len(sample) ** (-1 / 3) * size
    gaps = eigenvalues[:, None] - eigenvalues
    kernel = 1 / (gaps**2 + widths**2)
    energy = (weighted @ eigenvectors) ** 2
    real, imaginary = energy @ (gaps * kernel), energy @ (widths * kernel)
    left_out = (imaginary / ((1 - real) ** 2 + imaginary**2)).sum(axis=0)
    # Smoothing the ratio to `size`, not the variance, keeps the many small eigenvalues from
    # diluting a lone large one.
    variances = size * left_out / (size @ (widths * kernel))
    return from_spectrum(np.maximum(variances, np.finfo(float).eps), eigenvectors)


def clustered(correlation: Matrix) -> Matrix:
    """Replace each correlation by the mean between the two clusters that its assets join."""
    # Rounding can take a correlation past 1, and a distance must not be negative.
    distances = squareform(2 - correlation, checks=False)
    filtered: Matrix = 2 - squareform(cophenet(linkage(distances, "average")))
    np.fill_diagonal(filtered, 1)
    return filtered
