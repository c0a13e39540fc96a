"""`adaptive`: a forecast that follows the market, and only the trades that pay for themselves.

This project's own strategy. The paper's theorems do not cover it; see docs/strategies.md.
"""

from minvar.estimation.adaptive.strategy import step

__all__ = ["step"]
