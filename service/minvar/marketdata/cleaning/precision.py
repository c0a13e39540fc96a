"""How much of a difference between two sources is only their rounding."""

import numpy as np
from numpy.typing import NDArray

from minvar.estimation.types import Matrix, Vector
from minvar.marketdata.cells import Cells, Mask

BILLION = 1e9
# Yahoo works in single precision, and prints the result with all the digits of a double.
_SINGLE_PRECISION = 4e-7
_SAMPLED_ROWS = 200
# Of a last digit. The errors of two prices compound; two returns a whole digit apart differ.
_OVER_HALF, _UNDER_HALF = 0.51, 0.499


def price_errors(prices: Matrix) -> Matrix:
    """The greatest relative error of each price, from the digits that its column is written to.

    Round figures are not taken for coarse ones: at least cents and six digits are assumed.
    """
    prices = np.where(prices > 0, prices, np.nan)
    scale = 10 ** np.floor(np.log10(prices))
    step = np.maximum(_last_place(prices, 2), _last_place(prices / scale, 5) * scale)
    errors: Matrix = np.maximum(_OVER_HALF * step / prices, _SINGLE_PRECISION)
    return errors


def return_errors(returns: Matrix) -> Vector:
    """The greatest error of each column's returns. At least whole basis points are assumed."""
    return _UNDER_HALF * _last_place(returns, 4)


def in_billionths(errors: Matrix) -> NDArray[np.int32]:
    return np.asarray(np.ceil(np.nan_to_num(errors).clip(0, 1) * BILLION), np.int32)


def same_return(left: Cells, right: Cells) -> Mask:
    allowed = left["rounding"] / BILLION + right["rounding"] / BILLION
    same: Mask = np.abs(left["simple_return"] - right["simple_return"]) <= allowed
    return same


def same_price(left: Matrix, right: Matrix) -> Mask:
    """Equal but for single precision, or one is the other rounded to cents."""
    apart = np.abs(left - right)
    in_cents = (left.round(2) == left) | (right.round(2) == right)
    same: Mask = apart <= 2 * _SINGLE_PRECISION * np.abs(left)
    same |= in_cents & (apart < 0.00501) & (left >= 1)
    return same


def _last_place(values: Matrix, fewest: int) -> Vector:
    step = np.full(values.shape[1], 1e-9)
    for column, series in enumerate(values.T):
        given = series[~np.isnan(series)]
        decimals = np.arange(fewest, 9)
        scaled = given[:: len(given) // _SAMPLED_ROWS + 1, None] * 10.0**decimals
        fitting = decimals[(np.abs(scaled - scaled.round()) <= 1e-14 * np.abs(scaled)).all(axis=0)]
        if len(fitting):
            step[column] = 10.0 ** -fitting[0]
    return step
