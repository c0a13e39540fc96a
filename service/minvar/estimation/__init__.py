"""From returns to weights: moments, strategies and constraints. Pure."""
