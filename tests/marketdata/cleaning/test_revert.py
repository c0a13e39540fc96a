"""A reverted batch against a market that never had it."""

from dataclasses import replace
from functools import reduce

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from minvar.marketdata.cells import Rows
from minvar.marketdata.cleaning import Reversal, plan_revert
from minvar.marketdata.loading import with_update
from tests.marketdata.tables import DAYS, XNYS, Market, closes, table

SYMBOLS = ["A", "B", "C"]
LENGTH = 12


class Recorded(Market):
    """Keeps each batch's rows, as the store does."""

    def __init__(self, *tables):
        self.batches, self.in_force = [], set()
        super().__init__(*tables)

    def add(self, given):
        self.batches.append(super().add(given).rows)
        self.in_force.add(len(self.batches))

    def fork(self, *tables):
        """A market that has had the same files so far, and then these. Panels never change."""
        market = Market()
        market.panel = self.panel
        for later in tables:
            market.add(later)
        return market

    def toggle(self, batch):
        self.in_force ^= {batch}
        ids = np.repeat(np.arange(len(self.batches)) + 1, list(map(len, self.batches)))
        rows = reduce(Rows.followed_by, self.batches)
        reversal = Reversal(rows, ids, frozenset([batch]), frozenset(self.in_force))
        update = plan_revert(self.panel, XNYS, reversal.symbols(self.panel.action_log), reversal)
        self.batches.append(update.rows)
        self.panel = with_update(self.panel, update)


def assert_alike(market, expected):
    found, wanted = (m.panel.cells(SYMBOLS, DAYS[:LENGTH]) for m in (market, expected))
    for part in ("close", "simple_return", "quality", "traded"):
        np.testing.assert_allclose(found[part], wanted[part], atol=1e-12, err_msg=part)
    assert market.panel.symbols == expected.panel.symbols
    for symbol in SYMBOLS:
        assert market.panel.first_return_day(symbol) == expected.panel.first_return_day(symbol)
    actions = (m.panel.actions(DAYS[0].item(), DAYS[LENGTH].item()) for m in (market, expected))
    assert len({tuple(a for a in its if not a.is_nothing) for its in actions}) == 1


def daily_files(random):
    """Closes as a feed gives them, with a halt now and then, and one dividend."""
    values = 100 * np.cumprod(1 + random.normal(0, 0.01, (LENGTH, 2)), axis=0)
    values[random.random(LENGTH) < 0.15, 1] = np.nan
    files = [closes(row, A=[a], B=[b]) for row, (a, b) in enumerate(values.tolist())]
    files.insert(random.integers(LENGTH), table(random.integers(1, LENGTH), dividends={"A": [1]}))
    return files


def wrong_file(random, through):
    """Any prices or actions, up to a day that no later file gives."""
    first = int(random.integers(through + 1))
    length, factor = through + 1 - first, random.choice([1, 1.27, 2, 100])
    symbols = random.choice(SYMBOLS, random.integers(1, 4), replace=False).tolist()
    series = {s: (100 * factor + random.normal(0, 2, length)).tolist() for s in symbols}
    wrong = table(first, **{str(random.choice(["closes", "prices"])): series})
    if random.random() < 0.3:
        splits = np.ones((length, len(symbols)))
        splits[-1, 0] = 2
        return replace(wrong, splits=splits)
    return wrong


@given(st.integers(0, 2**32), st.integers(0, LENGTH))
def test_a_revert_leaves_what_never_ingesting_would_have(seed, place):
    random = np.random.default_rng(seed)
    files = daily_files(random)
    through = max(sum(file.closes is not None for file in files[:place]) - 1, 0)
    wrong = wrong_file(random, through)
    market = Recorded(*files[:place])
    without = market.fork(*files[place:])
    for later in (wrong, *files[place:]):
        market.add(later)
    market.toggle(place + 1)
    assert_alike(market, without)


@example(1268, False)  # Days in another unit, before the first sound close.
@given(st.integers(0, 2**32), st.booleans())
def test_two_wrong_files_can_be_reverted_in_either_order_and_brought_back(seed, oldest_first):
    random = np.random.default_rng(seed)
    files = daily_files(random)
    wrong = [wrong_file(random, LENGTH - 1) for _ in range(2)]
    market = Recorded(*files)
    without = market.fork()
    market.add(wrong[0])
    with_first = market.fork()
    market.add(wrong[1])
    batches = [len(files) + 1, len(files) + 2]
    for batch in batches if oldest_first else batches[::-1]:
        market.toggle(batch)
    assert_alike(market, without)
    market.toggle(batches[0])
    assert_alike(market, with_first)
