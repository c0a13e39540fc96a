"""From target weights to orders, and from fills to an account. In Decimal and without I/O.

`mandate` has a portfolio's settings. `sizing` and `whole_shares` make the `orders`, `limits` checks
them, and `release` says which may go now. `tracking` applies what the broker reports, and
`matching` finds the order that a statement's trade fills. Fills and corporate `actions` change the
`account`, which `soundness` judges. `states` is the life of a rebalance. `terms` and `activities`
are what a broker allows and books.

Of the rest of minvar it imports only `estimation`, `errors` and `formats`.
"""
