"""The ways that orders leave and fills return.

`base` is the public interface, and `registry` finds a broker by name. `paper`, `file`, `webhook`
and `alpaca` are the built-in brokers; `options`, `message` and `transport` are what they share.
`fix_reports` reads fills from FIX logs.

It may import `decision` and the layers below it, but never `store`: a broker has no database.
"""
