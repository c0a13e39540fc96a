"""Backtests, simulations and reports. Needs no database."""
