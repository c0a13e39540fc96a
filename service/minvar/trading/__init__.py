"""From weights to orders: the state machine, accounts, sizing and limits. Pure."""
