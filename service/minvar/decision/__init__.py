"""From a mandate, the market as it was known and an account to a proposal. Pure.

`due` says whether to decide, on which day and `universe`. `proposal` makes the `inputs`, has
`price_checks` freeze what is in doubt, gets the weights from `decide`, and sizes and checks the
orders. `snapshot` has the plain values that the store fills. A backtest calls `decide` too.

May import marketdata, trading and estimation.
"""
