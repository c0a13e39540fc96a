"""From a mandate, the market as it was known and an account to a proposal. Pure.

`due` says whether to decide, on which day and `universe`. `preparation` makes the `inputs`, and has
`price_checks` freeze what is in doubt. `proposal` gets the weights from `decide` and sizes the
orders, which `draft` holds against the limits. `snapshot` has the plain values that the store
fills. A backtest calls `decide` too.

May import marketdata, trading and estimation.
"""
