"""What weights earn, and what they become, while their shares are held."""

from typing import NamedTuple

import numpy as np

from minvar.estimation.types import Matrix, Vector


class Drift(NamedTuple):
    returns: Vector
    """The portfolio's, for each day until any on which its wealth is gone."""
    weights: Vector
    """At the last close. Zeros if the wealth is gone."""


def drift(weights: Vector, returns: Matrix) -> Drift:
    """`returns` has shape (n, p). A holding keeps its last value over one that is NaN.

    What the weights lack of 1 is cash, which earns nothing.
    """
    values = np.cumprod(np.vstack([weights, 1 + np.nan_to_num(returns)]), axis=0)
    wealth = values.sum(axis=1) + (1 - weights.sum())
    alive = wealth[np.logical_and.accumulate(wealth > 0)]
    ruined = len(alive) < len(wealth)
    return Drift(alive[1:] / alive[:-1] - 1, 0 * weights if ruined else values[-1] / wealth[-1])
