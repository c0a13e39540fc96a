"""Every strategy as one pure step: (state, returns so far) → (state, weights, diagnostics).

The daemon, the backtest, the simulation and the audit replay all call `step`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import isfinite
from numbers import Integral

from minvar.errors import EstimationError, SettingsError
from minvar.estimation.adaptive import adaptive_step
from minvar.estimation.dynamic_shrinkage import recursive_step, reestimated_step, single_period_step
from minvar.estimation.gmv import fit_sample
from minvar.estimation.nonlinear_shrinkage import nonlinear_step
from minvar.estimation.shrinkage_target import (
    check_reserved_rows,
    check_shrinkage_target,
    reserved_rows,
    target_step,
)
from minvar.estimation.spec import STRATEGIES, StrategySpec
from minvar.estimation.types import Cache, Diagnostics, History, State, Step
from minvar.formats import counted

_DEFAULTS = StrategySpec()
_FORMULAS = ("corrected", "published")
_LONGEST_WINDOW = 1_000_000
# The strategies that take each option.
_USERS_OF = {
    "target": [name for name in STRATEGIES if name not in ("sample", "nonlinear", "adaptive")],
    "formula": ["overlapping", "overlapping-reestimated"],
    "trading_cost_bps": ["adaptive"],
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
    require_history(spec, history)
    if state is not None and (state.rows > len(history) or len(state.weights) != len(symbols)):
        raise EstimationError(
            f"The state comes from {state.rows} returns of {len(state.weights)} assets, but the "
            f"history has {len(history)} of {len(symbols)}. Supply all returns since the start, "
            "or begin again without the state."
        )
    return _STEPS[spec.name](spec, symbols, state, history, Cache() if cache is None else cache)


def require_history(spec: StrategySpec, history: History) -> None:
    if len(history) < least_history(spec):
        raise EstimationError(
            f"The history has {counted(len(history), 'return')}, and {spec.name} needs "
            f"{least_history(spec)}. Supply more history, or use a shorter --window."
        )


def least_history(spec: StrategySpec) -> int:
    """How many returns the first rebalance needs."""
    return reserved_rows(spec) + spec.window


def needs_more_days_than_assets(spec: StrategySpec) -> bool:
    """Whether the strategy inverts a sample covariance."""
    return spec.name not in ("target", "nonlinear", "adaptive")


def specs_for(names: Sequence[str], options: StrategySpec) -> list[StrategySpec]:
    """One checked spec for each name, with those of `options` that apply to it."""
    specs = []
    for name in dict.fromkeys(names):
        unused = {key: getattr(_DEFAULTS, key) for key in _USERS_OF if name not in _USERS_OF[key]}
        specs.append(replace(options, name=name, **unused))
        check_spec(specs[-1], live=False)
    if not specs:
        raise SettingsError(f"Name at least one strategy: {', '.join(STRATEGIES)}.")
    _require_users(options, names)
    return specs


def check_spec(spec: StrategySpec, *, live: bool) -> None:
    """Refuse settings that are wrong on any data. `live` also refuses those for research only."""
    if spec.name not in STRATEGIES:
        raise SettingsError(f"Unknown strategy {spec.name!r}. Choose from {', '.join(STRATEGIES)}.")
    if not isinstance(spec.window, Integral) or not 2 <= int(spec.window) <= _LONGEST_WINDOW:
        raise SettingsError(
            f"--window {spec.window} must be a whole number of returns from 2 to {_LONGEST_WINDOW}."
        )
    if spec.formula not in _FORMULAS:
        raise SettingsError(f"Unknown --formula {spec.formula!r}. Give corrected or published.")
    if live and spec.formula == "published":
        raise SettingsError(
            "The published formula misjudges risk and is refused for live portfolios. "
            "Leave out --formula, or study it with `minvar backtest` or `minvar simulate`."
        )
    cost = spec.trading_cost_bps
    if cost is not None and not (isfinite(cost) and cost >= 0):
        raise SettingsError(f"The cost of trading, {cost} bp, must be 0 or more basis points.")
    check_shrinkage_target(spec)
    _require_users(spec, [spec.name])


def check_schedule(
    spec: StrategySpec, assets: int, longest_gap: int, way_out: str | None = None
) -> None:
    """Refuse a strategy whose samples can never have more returns than there are assets.

    `way_out` is the advice of a command that has no --every or --symbols.
    """
    check_reserved_rows(spec, assets)
    need = f"for {counted(assets, 'asset')}, where it needs {assets + 1}"
    if spec.name.startswith("non-overlapping") and longest_gap <= assets:
        way_out = (
            way_out or f"Use --every {assets + 1} or more, fewer --symbols, --strategy overlapping"
        )
        raise SettingsError(
            f"{spec.name} estimates from the returns between two rebalances: at most "
            f"{longest_gap} on this schedule, {need}. {way_out}, or --strategy nonlinear."
        )
    if spec.name in ("sample", "single-period") and spec.window <= assets:
        raise SettingsError(
            f"{spec.name} estimates from a window of {spec.window} returns, {need}. "
            f"{way_out or 'Use a longer --window, fewer --symbols'}, or --strategy nonlinear, "
            "which works with fewer returns than assets."
        )


def _require_users(options: StrategySpec, names: Sequence[str]) -> None:
    for key, users in _USERS_OF.items():
        if getattr(options, key) != getattr(_DEFAULTS, key) and not set(names) & set(users):
            option = key.replace("trading", "assumed").replace("_", "-")
            raise SettingsError(
                f"--{option} has no effect on {', '.join(names)}. "
                f"Leave it out, or use a strategy that takes it: {', '.join(users)}."
            )


def _sample_step(
    spec: StrategySpec, symbols: Sequence[str], state: State | None, history: History, cache: Cache
) -> Step:
    """`sample`, the paper's strategy 5: w = S⁻¹1 / 1'S⁻¹1 of the last `window` returns."""
    rows = len(history)
    fit = fit_sample(history[rows - spec.window : rows], symbols)
    return Step(State(rows, fit.weights), Diagnostics(fit.rows), fit.covariance)


_STEPS: dict[str, Callable[[StrategySpec, Sequence[str], State | None, History, Cache], Step]] = {
    "non-overlapping": recursive_step,
    "overlapping": recursive_step,
    "non-overlapping-reestimated": reestimated_step,
    "overlapping-reestimated": reestimated_step,
    "sample": _sample_step,
    "target": target_step,
    "single-period": single_period_step,
    "nonlinear": nonlinear_step,
    "adaptive": adaptive_step,
}
