"""Samples that cannot give weights are refused, with the counts or the assets at fault."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import cho_solve, lapack

from minvar.errors import EstimationError
from minvar.estimation.moments import Moments
from minvar.estimation.types import Matrix
from minvar.formats import counted, name_some

# Returns taken from prices carry rounding of about 1e-16, so a constant one is not exactly so.
_LEAST_DEVIATION = 1e-13
# Below this share of variance that other assets leave unexplained, weights are rounding noise.
_LEAST_OWN_SHARE = 1e-11


class ShortSampleError(EstimationError):
    """Too few returns for the number of assets. Later returns may cure it."""


def require_more_rows_than_assets(rows: int, assets: int) -> None:
    if rows <= assets:
        raise ShortSampleError(
            f"The sample has {counted(rows, 'return')} for {counted(assets, 'asset')}, and needs "
            f"at least {assets + 1}. "
            "Use a longer --window (or --every, if samples do not overlap), fewer --symbols, or "
            "--strategy nonlinear, which works with fewer returns than assets."
        )


def require_variation(moments: Moments, symbols: Sequence[str]) -> None:
    spread = moments.scatter.diagonal()
    if not np.isfinite(spread).all():
        raise EstimationError(
            f"The returns of {_named(symbols, ~np.isfinite(spread))} have missing or infinite "
            "values. Correct them, or leave the asset out with --symbols."
        )
    constant = spread <= moments.rows * _LEAST_DEVIATION**2
    if constant.any():
        raise EstimationError(
            f"The returns of {_named(symbols, constant)} are constant over the sample of "
            f"{moments.rows} days, so they would look free of risk. Check the prices, use a longer "
            "--window, or leave the asset out with --symbols."
        )


def require_distinct(covariance: Matrix, rows: int, symbols: Sequence[str]) -> None:
    """Find identical columns where the covariance is singular in any case."""
    variances = covariance.diagonal()
    apart = variances + variances[:, None] - 2 * covariance
    pairs = np.argwhere(np.triu(apart <= _LEAST_OWN_SHARE * variances, 1))
    if len(pairs):
        raise _redundant([symbols[index] for index in pairs[0]], rows)


def checked_factor(moments: Moments, symbols: Sequence[str]) -> Matrix:
    """The lower Cholesky factor of the scatter."""
    require_more_rows_than_assets(moments.rows, len(symbols))
    require_variation(moments, symbols)
    factor, failed_at = lapack.dpotrf(moments.scatter, lower=1, clean=0)
    weak = factor.diagonal() ** 2 < _LEAST_OWN_SHARE * moments.scatter.diagonal()
    if failed_at:
        weak[failed_at - 1] = True
    if weak.any():
        involved = _explaining(moments.scatter, int(weak.argmax()))
        raise _redundant([symbols[index] for index in involved], moments.rows)
    return np.asarray(factor)


def _explaining(scatter: Matrix, column: int) -> list[int]:
    """The column, after those earlier ones of which it is a combination."""
    factor, _ = lapack.dpotrf(scatter[:column, :column], lower=1)
    loadings = cho_solve((factor, True), scatter[column, :column])
    sizes = np.abs(loadings) * np.sqrt(scatter.diagonal()[:column])
    return [*np.flatnonzero(sizes > 1e-3 * sizes.max()).tolist(), column]


def _redundant(symbols: Sequence[str], rows: int) -> EstimationError:
    fault = (
        f"{symbols[0]} and {symbols[1]} are identical or proportional"
        if len(symbols) == 2
        else f"{symbols[-1]} are a combination of those of {name_some(symbols[:-1])}"
    )
    return EstimationError(
        f"The returns of {fault} over the sample of {rows} days, so the covariance is singular. "
        "Leave one of them out with --symbols, or use a longer --window."
    )


def _named(symbols: Sequence[str], chosen: ArrayLike) -> str:
    return name_some([symbols[index] for index in np.flatnonzero(chosen).tolist()])
