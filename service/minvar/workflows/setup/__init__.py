"""Creating and changing portfolios."""
