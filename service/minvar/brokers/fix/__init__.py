"""The `fix` broker: a FIX 4.4 initiator, on QuickFIX.

`broker` sends orders and asks after them, and `order_state` judges what has become of each.
`session` shares one `connection` between threads and processes, and `journal` is what outlives it.
`engine` is QuickFIX, and `settings` reads the options.
"""
