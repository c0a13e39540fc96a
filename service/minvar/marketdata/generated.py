"""An invented stock market, for the demo."""

import numpy as np

from minvar.estimation.types import Matrix

_SECTORS = 8
_TAIL_DEGREES = 5


def sector_of(column: int) -> str:
    """The assets of a sector share a factor."""
    return f"Sector {chr(ord('A') + column % _SECTORS)}"


def generate_prices(days: int, assets: int, seed: int) -> Matrix:
    """Closes in cents, shape (days, assets): a market and sectors, with fat tails and storms."""
    random = np.random.default_rng(seed)

    def shocks(columns: int) -> Matrix:
        unit_variance = np.sqrt((_TAIL_DEGREES - 2) / _TAIL_DEGREES)
        scaled: Matrix = random.standard_t(_TAIL_DEGREES, (days, columns)) * unit_variance
        return scaled

    turbulence = np.zeros((days, 1))
    for day, change in enumerate(random.normal(0, 0.04, days - 1), start=1):
        turbulence[day] = 0.98 * turbulence[day - 1] + change
    market = 0.009 * shocks(1) * random.uniform(0.5, 1.5, assets)
    sectors = 0.005 * shocks(_SECTORS)[:, np.arange(assets) % _SECTORS]
    own = shocks(assets) * random.uniform(0.008, 0.02, assets)
    returns = 0.0004 + np.exp(turbulence) * (market + sectors + own)
    growth = np.exp(np.cumsum(returns, axis=0))
    prices: Matrix = np.round(random.uniform(30, 200, assets) * growth, 2)
    return prices
