"""How long work tells its caller how far it has come."""

from collections.abc import Callable

Progress = Callable[[int, int], None]
"""Called with the units done so far and the units in all: rows, decisions or simulated runs."""
