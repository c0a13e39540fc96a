"""The ways that orders leave and fills return.

`base` is the public interface, and `registry` finds a broker by name. `paper`, `file`, `webhook`,
`alpaca` and `fix` are the built-in brokers; `options`, `message` and `transport` are what they
share. `fix_messages` and `fix_reports` serve FIX files, logs and sessions alike.
`alpaca_session` and `alpaca_account` have Alpaca's requests, and its account besides the orders.

It may import `decision` and the layers below it, but never `store`: no broker sees the database.
"""
