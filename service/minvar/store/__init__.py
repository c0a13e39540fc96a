"""Tables, queries and the event log, on SQLite and PostgreSQL.

`database` is the way in. A query takes a connection; a change takes a `transaction`, which seals
its rows with an event. `tables` is the schema, and `schema` brings a database up to it.

`market_data`, `portfolios`, `decisions`, `orders`, `outbox`, `ledger`, `events` and `agenda` each
serve the tables of that name. `audit`, `period` and `timeline` read across them, and `listener`
hears of commits.

It may import `decision` and the layers below it, but of `marketdata` only the value types.
"""
