"""What goes into one step of a strategy, and what comes out."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
Matrix = NDArray[np.float64]


def as_vector(weights: Mapping[str, float], symbols: Sequence[str]) -> Vector:
    """In the order of `symbols`, with 0 for one that has no weight."""
    return np.array([weights.get(symbol, 0.0) for symbol in symbols], dtype=float)


class History(Protocol):
    """All returns up to a rebalance, oldest first: an (n, p) array, or a lazy view of one.

    NaN is a return that is not known: see `gaps`. A step slices only the rows that it needs, so
    its cost need not grow with n.
    """

    def __len__(self) -> int: ...

    def __getitem__(self, rows: slice, /) -> Matrix: ...


@dataclass(frozen=True)
class State:
    """All that a strategy must remember between rebalances."""

    rows: int
    """Length of the history at the rebalance that gave this state."""
    weights: Vector
    """Model weights, shape (p,), before constraints."""
    carried: Mapping[str, Any] = field(default_factory=dict)
    """The strategy's own few numbers. Survives a round trip through JSON."""


@dataclass(frozen=True)
class Diagnostics:
    """Why a step came out as it did. A figure that the strategy lacks is None."""

    sample_rows: int
    """n: the days in the sample behind this step."""
    psi: float | None = None
    """ψ: the share given to the new sample's weights."""
    relative_loss: float | None = None
    """r: the estimated variance of the weights over the least possible, minus 1."""
    k: float | None = None
    """K: the covariance of the earlier weights with the new sample's, over the least variance."""
    beta0: float | None = None
    """β₀: the shrinkage target's remaining share in the weights."""
    psi_path: tuple[float, ...] = ()
    """Every ψ since the shrinkage target, from strategies that run the whole recursion again."""
    restarted: bool = False
    """The recursion began from the shrinkage target at this step."""
    notes: tuple[str, ...] = ()
    skipped_days: int = 0
    """Days among those of the sample that were left out, as some asset's return is unknown."""

    @property
    def span(self) -> int:
        """How many of the newest days the sample reaches over."""
        return self.sample_rows + self.skipped_days


@dataclass(frozen=True)
class Step:
    """One rebalance of a strategy: its model weights, and what to pass to the next."""

    state: State
    diagnostics: Diagnostics
    covariance: Callable[[], Matrix]
    """The strategy's own S in daily units, shape (p, p). Call it before the next step."""

    @property
    def weights(self) -> Vector:
        return self.state.weights


class Cache(dict[str, Any]):
    """Running moments and factors of one portfolio. Derived data: dropping it changes no result.

    It is valid while the strategy, the symbols and the rows already seen stay the same.
    """
