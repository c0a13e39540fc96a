import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from minvar.estimation.threads import _pools, blas_threads


def threads():
    """Other packages may load a BLAS that cannot use more than one."""
    return max(pool["num_threads"] for pool in _pools().info())


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2):
        yield


def test_the_callers_setting_returns_even_after_an_error():
    before = threadpool_info()
    with pytest.raises(KeyError), blas_threads(200):
        assert threads() == 1
        raise KeyError
    assert threadpool_info() == before


def test_users_may_leave_in_any_order_as_threads_do():
    first, second = blas_threads(200), blas_threads(200)
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == 1
    second.__exit__(None, None, None)
    assert threads() == 2


def test_a_large_universe_keeps_its_threads():
    with blas_threads(3000):
        assert threads() == 2
