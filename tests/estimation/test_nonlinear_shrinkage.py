import numpy as np
import pytest
from numpy.testing import assert_allclose

from minvar.estimation.nonlinear_shrinkage import shrink_covariance


@pytest.mark.parametrize("rows", [20, 40, 41, 42, 120])
def test_shrinkage_keeps_the_trace_and_comes_nearer_the_truth(rows):
    sample = np.cov(np.random.default_rng(2).standard_normal((rows, 40)).T)
    shrunk = shrink_covariance(sample, rows - 1)
    assert_allclose(shrunk.trace(), sample.trace())
    assert np.linalg.eigvalsh(shrunk)[0] > 0
    assert np.linalg.norm(shrunk - np.eye(40)) < 0.8 * np.linalg.norm(sample - np.eye(40))


def test_a_fractional_sample_size_lies_between_its_neighbours():
    sample = np.cov(np.random.default_rng(3).standard_normal((90, 20)).T)
    low, middle, high = (shrink_covariance(sample, size) for size in (60, 60.5, 61))
    assert_allclose(middle, (low + high) / 2, atol=1e-4)
    assert np.abs(middle - low).max() > 1e-4
