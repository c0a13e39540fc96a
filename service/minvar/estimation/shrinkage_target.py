"""The shrinkage target b: the portfolio from which dynamic shrinkage starts.

It is 1/p, weights that the user gives, or for `sample:N0` the GMV weights of the first N0 returns,
whose relative loss is r₀ = p/(N0 − p).
"""

from collections.abc import Mapping, Sequence
from math import fsum, isfinite
from typing import NamedTuple

import numpy as np

from minvar.errors import SettingsError
from minvar.estimation.gmv import Moments, SampleFit, fit_sample
from minvar.estimation.nonlinear_shrinkage import shrink_covariance
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, Matrix, State, Step, Vector
from minvar.formats import name_some

# Room for weights that were rounded when written down.
_SUM_TOLERANCE = 1e-3


class ShrinkageTarget(NamedTuple):
    """b, shape (p,), which sums to 1."""

    weights: Vector
    known_loss: float | None = None
    """r₀, where theory gives it."""

    def loss(self, fit: SampleFit) -> float:
        """r₀: the known one, or else as estimated from the sample."""
        return fit.relative_loss(self.weights) if self.known_loss is None else self.known_loss


def target_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    """`target`, the paper's strategy 6: w = b at every rebalance."""
    rows = len(history)

    def covariance() -> Matrix:
        """S of the last window, shrunk where it would be singular: constraints need a norm."""
        sample = Moments.of(history[rows - spec.window : rows]).covariance()
        return sample if spec.window > len(symbols) else shrink_covariance(sample, spec.window - 1)

    weights = shrinkage_target_of(spec, symbols, history, cache).weights.copy()
    return Step(State(rows, weights), Diagnostics(spec.window), covariance)


def shrinkage_target_of(
    spec: StrategySpec, symbols: Sequence[str], history: History, cache: Cache
) -> ShrinkageTarget:
    """The b that `spec` asks for, in the order of `symbols`. Checked and built once."""
    if "shrinkage target" not in cache:
        cache["shrinkage target"] = _build(spec, symbols, history)
    target: ShrinkageTarget = cache["shrinkage target"]
    return target


def reserved_rows(spec: StrategySpec) -> int:
    """How many of the first returns make the shrinkage target, and stay out of every sample."""
    if not isinstance(spec.target, str) or spec.target == "equal":
        return 0
    kind, _, count = spec.target.partition(":")
    if kind != "sample" or not (count.isascii() and count.isdigit()) or len(count) > 9:
        raise SettingsError(
            f"--target {spec.target!r} is not a target. Give `equal`, a file of weights, or "
            "`sample:N0` with a number of returns, as in sample:500."
        )
    return int(count)


def check_shrinkage_target(spec: StrategySpec, symbols: Sequence[str] | None = None) -> None:
    """Refuse a malformed shrinkage target and, given the symbols, one that does not fit them."""
    if isinstance(spec.target, str):
        if spec.target != "equal":
            check_reserved_rows(spec, len(symbols) if symbols else 1)
        return
    unusable = [symbol for symbol, weight in spec.target.items() if not isfinite(weight)]
    if unusable:
        raise SettingsError(
            f"The shrinkage target of {name_some(unusable)} is not a finite number."
        )
    if abs((total := fsum(spec.target.values())) - 1) > _SUM_TOLERANCE:
        raise SettingsError(
            f"The shrinkage target's weights sum to {total:g}. Write fractions that sum to 1."
        )
    if symbols is not None:
        _check_symbols(spec.target, symbols)


def check_reserved_rows(spec: StrategySpec, assets: int) -> None:
    """Refuse a `sample:N0` whose N0 is too small for so many assets."""
    if isinstance(spec.target, str) and spec.target != "equal" and reserved_rows(spec) <= assets:
        raise SettingsError(
            f"--target {spec.target} takes {reserved_rows(spec)} returns, and needs more than "
            f"there are assets ({assets}). Use at least sample:{assets + 1}, or `equal`."
        )


def _build(spec: StrategySpec, symbols: Sequence[str], history: History) -> ShrinkageTarget:
    check_shrinkage_target(spec, symbols)
    assets = len(symbols)
    if not isinstance(spec.target, str):
        given = np.array([spec.target[symbol] for symbol in symbols], dtype=float)
        return ShrinkageTarget(given / given.sum())
    if rows := reserved_rows(spec):
        return ShrinkageTarget(
            fit_sample(history[:rows], symbols).weights, assets / (rows - assets)
        )
    return ShrinkageTarget(np.full(assets, 1 / assets))


def _check_symbols(weights: Mapping[str, float], symbols: Sequence[str]) -> None:
    if missing := sorted(set(symbols) - set(weights)):
        raise SettingsError(
            f"The target has no weight for {name_some(missing)}. Give each a weight, which may "
            "be 0, or leave it out with --symbols."
        )
    if extra := sorted(symbol for symbol in set(weights) - set(symbols) if weights[symbol]):
        raise SettingsError(
            f"The target gives weight to {name_some(extra)}, which the portfolio does not "
            "include. Correct the target or --symbols."
        )
