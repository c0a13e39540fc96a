"""Minimum-variance portfolios by dynamic shrinkage."""

__version__ = "0.1.0"
