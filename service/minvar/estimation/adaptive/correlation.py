"""The correlations of what the market leaves unexplained.

Shrinking eigenvalues finds broad factors but keeps the sample's noisy eigenvectors, and so blurs
small groups such as an industry. Clustering finds those groups but misjudges their risk. Here
cross-validation sets the variance along each eigenvector, and the clusters say how the
eigenvectors covary.
"""

import numpy as np

from minvar.estimation.nonlinear import spectrum
from minvar.estimation.types import Matrix, Vector

CLUSTER_SHARE = 0.5
BANDWIDTH = 0.5
"""Of the kernel over eigenvalues, relative to the eigenvalue and times p^(−1/3)."""
EIGENVALUE_OFFSET = 0.3
"""Keeps the kernel from narrowing to nothing at the null eigenvalues of p > n."""
_NODES = 64
_LEAST_VARIANCE = 1e-6


class Kernel:
    """1/(λ − z) for each eigenvalue λ and each z = x + iη, with x on a grid across them.

    Its imaginary part is a Cauchy kernel of width η around x.
    """

    def __init__(self, eigenvalues: Vector) -> None:
        self._sizes = eigenvalues + EIGENVALUE_OFFSET
        self._nodes = np.geomspace(self._sizes[0], self._sizes[-1], _NODES)
        widths = BANDWIDTH * len(eigenvalues) ** (-1 / 3) * self._nodes
        gaps = self._sizes[:, None] - self._nodes
        inverse_squares = 1 / (gaps**2 + widths**2)
        self.real, self.imaginary = gaps * inverse_squares, widths * inverse_squares

    def variances(self, sums: Vector) -> Vector:
        """From sums of variances under each kernel to a variance for each eigenvalue.

        Smoothing their ratio to the eigenvalue keeps many small ones from diluting a large one.
        """
        ratios = sums / (self._sizes @ self.imaginary)
        variances: Vector = self._sizes * np.interp(self._sizes, self._nodes, ratios)
        return np.maximum(variances, _LEAST_VARIANCE)


def forecast_correlation(scores: Matrix, weights: Vector) -> Matrix:
    """From residuals of unit variance, shape (n, p), and a weight for each day."""
    weighted = scores * np.sqrt(weights)[:, None]
    sample = weighted.T @ weighted
    eigenvalues, eigenvectors = spectrum(sample)
    kernel = Kernel(eigenvalues)
    variances = cross_validated(weighted @ eigenvectors, kernel)

    groups = eigenvectors.T @ clustered(sample) @ eigenvectors
    # Smoothed, the result does not depend on the basis chosen among equal eigenvalues.
    rescale = np.sqrt(variances / kernel.variances(np.diag(groups) @ kernel.imaginary))
    blend = CLUSTER_SHARE * groups * np.outer(rescale, rescale)
    blend += np.diag((1 - CLUSTER_SHARE) * variances)

    factor = eigenvectors @ np.linalg.cholesky(blend)
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    return np.asarray(factor @ factor.T)


def cross_validated(components: Matrix, kernel: Kernel) -> Vector:
    """The variance of each eigenvector of S = Y'Y on days left out of S. `components` is YU.

    The closed form of `nonlinear` assumes days of equal weight, and fails as p nears the
    effective size of a weighted sample. This needs no sample size. With G = (S − z)⁻¹ and
    q = y'Gy, leaving day y out of S turns q into q/(1 − q). Summed over the days that estimates
    tr(ΣG), whose imaginary part is the kernel's sum of the true variances u'Σu.
    """
    energy = components**2
    real, imaginary = energy @ kernel.real, energy @ kernel.imaginary
    return kernel.variances((imaginary / ((1 - real) ** 2 + imaginary**2)).sum(axis=0))


def clustered(correlation: Matrix) -> Matrix:
    """Replace each correlation by the mean between the two clusters that its assets join.

    Means below 0 become 0, which keeps the result positive semidefinite.
    """
    # Imported here, as it would add a fifth to the start-up of every command.
    from scipy.cluster.hierarchy import cophenet, linkage
    from scipy.spatial.distance import squareform

    distances = squareform(np.maximum(1 - correlation, 0), checks=False)
    filtered: Matrix = 1 - squareform(cophenet(linkage(distances, "average")))
    return np.maximum(filtered, 0)
