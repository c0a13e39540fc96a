"""The traded target: the allowed portfolio that tracks the model weights most closely."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from minvar.errors import EstimationError
from minvar.estimation.constraints.rules import list_rules, region_of, require_feasible
from minvar.estimation.qp import Problem, make_definite, minimise
from minvar.estimation.spec import Constraints
from minvar.estimation.types import Matrix, Vector


@dataclass(frozen=True)
class Constrained:
    weights: Vector
    binding: tuple[str, ...] = ()
    """A line for each constraint that the weights touch."""


def constrain(
    model: Vector,
    covariance: Callable[[], Matrix],
    constraints: Constraints,
    symbols: Sequence[str],
    previous: Vector | None,
    held: Vector | None,
    frozen: Collection[str] = (),
) -> Constrained:
    """Minimise (w − model)'S(w − model) over the weights that the constraints allow.

    `previous` is the last traded target, None at the first rebalance. Do-not-trade and `frozen`
    symbols stay at `held`, the present drifted weights, or zero if None. All have shape (p,).
    """
    size = len(symbols)
    held = np.zeros(size) if held is None else held
    _require_finite({"model weights": model, "previous target": previous, "held weights": held})
    rules = list_rules(constraints, symbols, previous, held, frozen)
    region = region_of(rules, size)
    if region.contains(model):
        return Constrained(model)
    require_feasible(rules, size)
    risk = covariance()
    _require_finite({"covariance": risk})
    weights = minimise(Problem(model, make_definite(risk), region))
    return Constrained(weights, tuple(line for rule in rules for line in rule.binding(weights)))


def _require_finite(inputs: dict[str, Vector | None]) -> None:
    for name, values in inputs.items():
        if values is not None and not np.isfinite(values).all():
            raise EstimationError(
                f"Constraints cannot be applied: not every number in the {name} is finite. "
                "Check the prices and positions behind this rebalance."
            )
