"""From target weights to orders, and from fills to an account. In Decimal and without I/O.

`mandate` has a portfolio's settings. `sizing` makes the `orders`, `limits` checks them, and
`tracking` applies what the broker reports. Fills and corporate `actions` change the `account`.
`states` is the life of a rebalance. `terms` and `activities` are what a broker allows and books.

Of the rest of minvar it imports only `estimation`, `errors` and `formats`.
"""
