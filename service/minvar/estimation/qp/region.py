"""The set of allowed portfolios, as numbers."""

from dataclasses import dataclass

import numpy as np

from minvar.estimation.types import Vector

ROUNDING = 1e-12
"""A sum of weights may miss its limit by this much."""


@dataclass(frozen=True)
class Ball:
    """The weights within an L1 distance of a centre: zero for gross exposure."""

    centre: Vector
    radius: float

    def slack(self, weights: Vector) -> float:
        return self.radius - float(np.abs(weights - self.centre).sum())


@dataclass(frozen=True)
class Region:
    """Weights that sum to 1, lie between `lower` and `upper`, and keep within both balls."""

    lower: Vector
    upper: Vector
    gross: Ball | None = None
    turnover: Ball | None = None

    @property
    def balls(self) -> list[Ball]:
        return [ball for ball in (self.gross, self.turnover) if ball is not None]

    def clip(self, weights: Vector) -> Vector:
        return np.clip(weights, self.lower, self.upper)

    def contains(self, weights: Vector, tolerance: float = ROUNDING) -> bool:
        """Whether the bounds hold exactly and the balls within `tolerance`. Ignores the sum."""
        return np.array_equal(weights, self.clip(weights)) and all(
            ball.slack(weights) >= -tolerance for ball in self.balls
        )

    def only_point(self) -> Vector | None:
        """The one portfolio in a region that plainly leaves no choice."""
        if self.turnover and self.turnover.radius <= ROUNDING:
            return self.clip(self.turnover.centre)
        corners = (self.lower, self.upper)
        return next((corner for corner in corners if abs(corner.sum() - 1) <= ROUNDING), None)

    def shortfall(self) -> str | None:
        """Why the region is empty, or None if it is not. Exact, with no solver."""
        if np.any(self.lower > self.upper):
            return "an asset's least weight is above its greatest"
        if self.upper.sum() < 1 - ROUNDING:
            return f"the weights can sum to at most {self.upper.sum():.6g}, not 1"
        if self.lower.sum() > 1 + ROUNDING:
            return f"the weights must sum to at least {self.lower.sum():.6g}, not 1"
        if self.gross and (least := self._distance(self.gross)) > self.gross.radius + ROUNDING:
            return f"gross exposure would be at least {least:.6g}"
        if self.turnover:
            least = self._distance(self.turnover) + self._excess_gross(self.turnover.centre)
            if least > self.turnover.radius + ROUNDING:
                return f"turnover would be at least {least:.6g}"
        return None

    def _distance(self, ball: Ball) -> float:
        """The least L1 distance from the centre: go inside the bounds, then make the sum 1."""
        inside = self.clip(ball.centre)
        return float(np.abs(inside - ball.centre).sum() + abs(1 - inside.sum()))

    def _excess_gross(self, previous: Vector) -> float:
        """Gross exposure left to shed after the least trading. Each unit costs one of turnover."""
        if self.gross is None:
            return 0.0
        inside = self.clip(previous)
        missing = float(1 - inside.sum())
        towards_zero = self.clip(self.gross.centre) - inside
        closable = float(np.maximum(np.sign(missing) * towards_zero, 0).sum())
        change = abs(missing) - 2 * min(abs(missing), closable)
        return max(0.0, change - self.gross.slack(inside))
