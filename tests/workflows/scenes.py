"""Settings and steps that the tests of orders share."""

from decimal import Decimal

from minvar.workflows.statements import Statement, import_positions

HALVES = {"strategy.name": "target", "symbols": ["AAA", "BBB"]}
FILED = HALVES | {"broker": "file"}


def in_days(desk, days):
    return desk.prices.index[desk.row + days]


def announce(desk, day, split="2", dividend="", symbol="AAA"):
    desk.feed(f"date,symbol,split,dividend\n{day},{symbol},{split},{dividend}\n")


def start_with_one_sell_and_two_held_buys(desk, settings=None):
    desk.create(FILED | {"constraints.long_only": True} | (settings or {}), cash=0)
    import_positions(desk.service, "core", Statement("broker", {"CCC": Decimal(1000)}))
