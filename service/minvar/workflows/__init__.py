"""What minvar does, a module for each job: the only code that joins store, brokers and decision.

A rebalance goes through `run`, `rebalance`, `approval`, `execution`, `delivery` and `reconcile`,
and `lifecycle` alone changes its status. `service` wires the parts together.

May import everything but research and the entry points. pyproject.toml gives the order in which
these modules may import each other.
"""
