"""Least variance over bounds and L1 limits, for the constraints and for `adaptive`."""

from minvar.estimation.qp.programme import Problem
from minvar.estimation.qp.region import Ball, Region
from minvar.estimation.qp.solver import make_definite, minimise

__all__ = ["Ball", "Problem", "Region", "make_definite", "minimise"]
