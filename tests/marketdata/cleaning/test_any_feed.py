"""Truthful files of every kind, in any order, against the market that they describe."""

from dataclasses import replace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from minvar.marketdata.cells import has_row, is_usable
from tests.marketdata.tables import DAYS, Market, closes, prices, table

CLOSES = np.array([100, 101.37, 99.52, 100.81, 50.93, 51.44, 50.17, 50.66, 153.21, 151.73])
SPLITS = np.array([1, 1, 1, 1, 2, 1, 1, 1, 1 / 3, 1])
DIVIDENDS = np.array([0, 0, 1.1, 0, 0, 0, 0.6, 0, 0, 0])
GROWTH = np.append(1, (CLOSES + DIVIDENDS)[1:] * SPLITS[1:] / CLOSES[:-1])
ACTIONS = table(splits={"A": SPLITS.tolist()}, dividends={"A": DIVIDENDS.tolist()})


def download(kind, first, last):
    """As made on the evening of the last day."""
    days = slice(first, last + 1)
    level = GROWTH.cumprod()
    adjusted = prices(first, A=(level[days] * CLOSES[last] / level[last]).round(4).tolist())
    traded = closes(first, A=CLOSES[days].tolist())
    return {
        "one row": prices(first, A=[CLOSES[first]]),
        "adjusted": adjusted,
        "traded": traded,
        "both": replace(adjusted, closes=traded.closes),
        "returns": table(first, returns={"A": (GROWTH[days] - 1).tolist()}),
    }[kind]


KINDS = st.sampled_from(["one row", "adjusted", "traded", "both", "returns"])
SPANS = st.tuples(st.integers(0, 9), st.integers(0, 9)).map(sorted)


@given(st.lists(st.tuples(KINDS, SPANS), max_size=7), st.integers(0, 7))
def test_every_usable_return_and_traded_close_is_the_true_one(downloads, place):
    files = [download(kind, *span) for kind, span in downloads]
    market = Market(*files[:place], ACTIONS, *files[place:])
    cells = market.panel.cells(["A"], DAYS[:10])[:, 0]
    for row in np.flatnonzero(is_usable(cells["quality"])):
        # After a gap it may be the move since the last day with a row, and never more.
        since = np.flatnonzero(has_row(cells["quality"][:row])).max(initial=0)
        growth = 1 + cells["simple_return"][row]
        if growth != approx(GROWTH[row], abs=1e-5):
            # A dividend inside the gap has no price at which to be reinvested.
            assert since < row - 1
            assert growth == approx(GROWTH[since + 1 : row + 1].prod(), abs=1e-3)
    assert (cells["close"] == CLOSES)[cells["traded"]].all()

    market.add(download("adjusted", 0, 9))
    found = market.panel.returns(["A"], DAYS[1:10])[:, 0]
    np.testing.assert_allclose(1 + found, GROWTH[1:], atol=1e-5)
