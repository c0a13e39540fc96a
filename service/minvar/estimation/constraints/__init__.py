"""From a strategy's model weights to the nearest portfolio that the account may hold."""

from minvar.estimation.constraints.checks import check_constraints
from minvar.estimation.constraints.projection import Constrained, constrain

__all__ = ["Constrained", "check_constraints", "constrain"]
