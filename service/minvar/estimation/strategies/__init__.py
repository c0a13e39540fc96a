"""Every strategy as one pure step: (state, returns so far) → (state, weights, diagnostics).

The daemon, the backtest, the simulation and the audit replay all call `step`.
"""

from collections.abc import Callable, Sequence

from minvar.errors import EstimationError
from minvar.estimation import adaptive
from minvar.estimation.spec import StrategySpec
from minvar.estimation.strategies import (
    dynamic,
    nonlinear,
    reestimated,
    sample,
    single_period,
    target,
)
from minvar.estimation.strategies.checks import (
    check_schedule,
    check_spec,
    least_history,
    needs_more_days_than_assets,
    specs_for,
)
from minvar.estimation.targets import check_target
from minvar.estimation.types import Cache, History, State, Step
from minvar.formats import counted

__all__ = [
    "check_schedule",
    "check_spec",
    "check_target",
    "least_history",
    "needs_more_days_than_assets",
    "specs_for",
    "step",
]

_STEPS: dict[str, Callable[[StrategySpec, Sequence[str], State | None, History, Cache], Step]] = {
    "non-overlapping": dynamic.step,
    "overlapping": dynamic.step,
    "non-overlapping-reestimated": reestimated.step,
    "overlapping-reestimated": reestimated.step,
    "sample": sample.step,
    "target": target.step,
    "single-period": single_period.step,
    "nonlinear": nonlinear.step,
    "adaptive": adaptive.step,
}


def step(
    spec: StrategySpec,
    symbols: Sequence[str],
    state: State | None,
    history: History,
    cache: Cache | None = None,
) -> Step:
    """Rebalance on `history`: all returns up to and including the day, shape (n, p).

    `state` is that of the last step adopted, or None at the first. `spec` has passed `check_spec`.
    """
    if len(history) < least_history(spec):
        raise EstimationError(
            f"The history has {counted(len(history), 'return')}, and {spec.name} needs "
            f"{least_history(spec)}. Supply more history, or use a shorter --window."
        )
    if state is not None and (state.rows > len(history) or len(state.weights) != len(symbols)):
        raise EstimationError(
            f"The state comes from {state.rows} returns of {len(state.weights)} assets, but the "
            f"history has {len(history)} of {len(symbols)}. Supply all returns since the start, "
            "or begin again without the state."
        )
    return _STEPS[spec.name](spec, symbols, state, history, Cache() if cache is None else cache)
