"""Backtests and simulations, which need no database.

`backtesting` takes a `dataset`, has `walk` make each rebalance as a live portfolio would, and has
`performance` measure the result; `report` shows it. `api` and `skfolio` offer the same on pandas.
With cash, `portfolio` runs the live decision on an `account`, and `statement` values that daily.
`simulation` is the paper's study, and `cluster` sends it to Dask. Only `charts` and `report` load
matplotlib, so import them only when a picture is asked for.

It may import `decision` and the layers below, never `store`, `brokers` or `workflows`.
"""
