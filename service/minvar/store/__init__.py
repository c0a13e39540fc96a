"""Tables, queries and the event log, on SQLite and PostgreSQL.

`database` is the way in. A query takes a connection; a change takes a `transaction`, which seals
its rows with an event. `tables` is the schema, and `schema` brings a database up to it.

`market_data`, `portfolios`, `decisions`, `orders`, `outbox`, `ledger` and `events` each serve the
tables of that name. `audit`, `period` and `timeline` read across them. `market_data` moves
its bulk through `observations`, seals it by `market_seal`, and reads it from `packed_batches`.

It may import `decision` and the layers below it, but of `marketdata` only the value types.
"""
