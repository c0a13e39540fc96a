"""An honest risk figure: the forecast, scaled by how far past forecasts fell short.

Weights that are fitted to a covariance lean on its errors, so it understates their risk.
"""

from dataclasses import dataclass, replace
from math import exp, log, sqrt
from statistics import NormalDist

import numpy as np

from minvar.estimation.types import Matrix, Vector

BAND = 0.8
"""The share of months whose realised volatility should fall within the band."""

_MONTH = 21
_FADE = 0.5 ** (1 / 12)
"""For each month: a half-life of a year."""
_PRIOR_MONTHS = 3.0
_PRIOR_SPREAD = 0.3
"""Of the log of a month's ratio."""
_LEAST_RATIO = 0.01
_MOST_SURPRISE = log(2.5)
"""A month counts for the band as at most so far from the mean: one crash would double its width."""
_MOST_RISE = 1.3
"""Of the scale in a month. A crash lifts the forecast itself, and would swamp a short record."""


@dataclass(frozen=True)
class Calibration:
    """Fading means of each month's realised over forecast volatility. Survives JSON as a dict."""

    scale: float
    log_mean: float
    log_square: float
    months: float
    """The weight behind those three."""
    variance: float = 0.0
    """The unscaled daily forecast for the weights now held."""
    days: int = 0
    squares: float = 0.0
    """The sum of squared returns over their forecast variance, in the month under way."""

    @classmethod
    def prior(cls, assets: int, days: int) -> "Calibration":
        """For weights fitted to so many assets and days: to first order the ratio is 1 + p/n."""
        scale = 1 + (min(1.0, (assets - 1) / days) if days else 0.0)
        log_mean = log(scale) - _PRIOR_SPREAD**2 / 2
        return cls(scale, log_mean, log_mean**2 + _PRIOR_SPREAD**2, _PRIOR_MONTHS)

    @property
    def band(self) -> tuple[float, float]:
        """The factors on an unscaled forecast between which a month's volatility should lie."""
        spread = sqrt(max(0.0, self.log_square - self.log_mean**2))
        width = NormalDist().inv_cdf((1 + BAND) / 2) * spread
        return min(self.scale, exp(self.log_mean - width)), max(
            self.scale, exp(self.log_mean + width)
        )

    def after(self, returns: Vector) -> "Calibration":
        """With the portfolio's daily returns since `variance` was forecast."""
        now = self
        for square in (returns**2 / self.variance).tolist() if self.variance > 0 else ():
            now = replace(now, days=now.days + 1, squares=now.squares + square)
            if now.days == _MONTH:
                now = now._with_month(max(_LEAST_RATIO, sqrt(now.squares / _MONTH)))
        return now

    def _with_month(self, ratio: float) -> "Calibration":
        months = self.months * _FADE + 1
        clipped = min(
            max(log(ratio), self.log_mean - _MOST_SURPRISE), self.log_mean + _MOST_SURPRISE
        )
        means = zip(
            (self.scale, self.log_mean, self.log_square),
            (ratio, clipped, clipped**2),
            strict=True,
        )
        scale, log_mean, log_square = (mean + (new - mean) / months for mean, new in means)
        scale = min(scale, _MOST_RISE * self.scale)
        return Calibration(scale, log_mean, log_square, months, self.variance)


def risk_shares(weights: Vector, covariance: Matrix) -> Vector:
    """Each asset's part of the variance, w_i (Sw)_i / w'Sw. A hedge's is negative."""
    parts: Vector = weights * (covariance @ weights)
    return parts / parts.sum() if parts.sum() > 0 else np.zeros(len(parts))
