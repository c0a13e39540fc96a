"""`nonlinear`: GMV weights of the shrunk covariance of the last `window` returns, for any p."""

from collections.abc import Sequence

from minvar.estimation.degeneracy import checked_factor, require_distinct, require_variation
from minvar.estimation.gmv import fully_invested
from minvar.estimation.moments import Moments
from minvar.estimation.nonlinear import from_spectrum, numerical_rank, shrink_eigenvalues, spectrum
from minvar.estimation.spec import StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, State, Step


def step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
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
    if (rank := numerical_rank(eigenvalues)) < min(len(symbols), degrees):
        notes.append(
            f"Some days repeat others: shrunk on {rank} degrees of freedom, not {degrees}."
        )
    shrunk = shrink_eigenvalues(eigenvalues, degrees)
    direction = eigenvectors @ (eigenvectors.sum(axis=0) / shrunk)
    return Step(
        State(rows, fully_invested(direction)),
        Diagnostics(spec.window, notes=tuple(notes)),
        lambda: from_spectrum(shrunk, eigenvectors),
    )
