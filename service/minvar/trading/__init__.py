"""From target weights to orders, and from fills to an account. In Decimal and without I/O.

Settings: a portfolio's are its `mandate`, which `amendments` changes. `instruments`, `ticks` and a
broker's `terms` say what may be traded, and in which steps.

Orders: `sizing` and `whole_shares` make the `orders`, `limits` checks them, and `release` says
which may go now. `states` is the life of a rebalance.

Books: `tracking` applies what a broker reports on an order, and `matching` finds the order that a
statement's trade fills. Fills, a broker's other `activities`, and the `entitlements` from corporate
`actions` change the `account`, which `soundness` judges.

Of the rest of minvar it imports only `estimation`, `errors` and `formats`.
"""
