"""Where the line runs between a fault and an unusual market, and the advice on either side."""

import re
from dataclasses import replace
from datetime import date

import numpy as np
import pytest
from pytest import approx

from minvar.errors import DataError
from tests.marketdata.readers.reading import read
from tests.marketdata.tables import (
    DAYS,
    XNYS,
    Market,
    closes,
    dataset,
    day,
    default_universe,
    prices,
    problems,
    table,
)

RISING = [100 + n for n in range(30)]


def adjusted(**series):
    return replace(prices(**series), adjusted=frozenset(series))


def suggested_start(message):
    return date.fromisoformat(re.search(r"--history-from (\S+)", message)[1])


@pytest.mark.parametrize(
    ("last_closed", "quality"), [(day(1), "good"), (day(2), "no overlap"), (None, "no overlap")]
)
def test_a_declared_adjusted_price_is_traded_only_at_the_last_close(last_closed, quality):
    market = Market()
    market.add(
        read(f"date,A\n{day(0)},95\n{day(1)},96\n", prices="adjusted"), last_closed=last_closed
    )
    market.add(closes(2, A=[101]))
    assert market.qualities() == ["good", quality]


def test_an_overlap_joins_traded_closes_to_old_adjusted_ones():
    old = replace(prices(A=[95, 96]), declared_adjusted=True)
    market = Market(old, closes(2, A=[101]), closes(1, A=[100, 101]))
    assert market.panel.returns(["A"], DAYS[1:3])[:, 0] == approx([1 / 95, 0.01])


@pytest.mark.parametrize(
    ("factor", "held_in"),
    [
        (2.02, [closes, prices, adjusted]),
        (2.17, [closes]),
        (2.5, []),
        (3.45, [closes]),
        (4.44, [closes, prices]),
        (100, [closes, prices, adjusted]),
    ],
)
def test_the_less_likely_a_series_is_to_show_splits_the_more_crashes_pass(factor, held_in):
    for kind in (closes, prices, adjusted):
        for price in (100 / factor, 100 * factor):
            expected = "jump" if kind in held_in else "good"
            assert Market(kind(A=[100, price])).qualities() == [expected]


@pytest.mark.parametrize(
    ("columns", "known"), [("adj close,volume", {"A"}), ("close,split", {"A"}), ("close,x", set())]
)
def test_a_label_or_a_column_of_splits_shows_that_splits_are_allowed_for(columns, known):
    assert read(f"date,symbol,{columns}\n2024-03-04,A,10,1\n").adjusted == known


@pytest.mark.parametrize("kind", [prices, closes])
@pytest.mark.parametrize("wrong", [2, 3, 5, 10])
def test_a_jump_left_over_from_a_wrong_split_stays_held(kind, wrong):
    market = Market(kind(A=[700, 101]), table(1, splits={"A": [wrong]}))
    assert market.qualities() == ["jump"]
    market.add(table(1, splits={"A": [7]}))
    assert market.qualities() == ["good"]
    assert market.returns() == approx([0.01])


def test_a_held_crash_is_released_when_the_other_symbols_arrive():
    market = Market(prices(M=[100, 50], Z=[100, 25]), prices(B=[10, 9.2]))
    assert market.qualities("M") == ["jump"]
    assert market.add(prices(C=[10, 9.1])).counts.released == 1
    assert [market.qualities(symbol) for symbol in "MZC"] == [["good"], ["jump"], ["good"]]
    assert market.returns("C") == approx([-0.09])


@pytest.mark.parametrize("daily", [False, True])
@pytest.mark.parametrize(
    ("start", "quality"),
    [([0.3, 0.31, 0.3], "good"), ([91.4, 91.43, 91.46], "good"), ([30, 31, 30], "stale")],
)
def test_a_flat_run_is_believed_of_cheap_and_cash_like_assets(start, quality, daily):
    whole = closes(A=start + start[-1:] * 22)
    market = Market(*([whole.between(d, d) for d in whole.days.tolist()] if daily else [whole]))
    assert set(market.qualities()[7:]) == {quality}


def test_a_tick_explains_neither_months_of_silence_nor_zeros_before_a_listing():
    assert Market(prices(A=[0.3, 0.31] + [0.3] * 70)).qualities()[-1] == "stale"
    assert "stale" in Market(table(returns={"A": [0] * 10 + [0.01, -0.02]})).qualities()
    assert "stale" not in Market(prices(A=[91.4] * 10 + [91.41])).qualities()


@pytest.mark.parametrize("others", ["B", "BCD"])
@pytest.mark.parametrize("flawed", [[None] * 3 + RISING[3:], RISING[:2] + [None] * 7 + RISING[9:]])
def test_one_longer_history_does_not_become_the_whole_universe(others, flawed):
    given = prices(A=RISING, **dict.fromkeys(others, flawed))
    with pytest.raises(DataError, match=r"only A has full history.*--symbols") as caught:
        default_universe(Market(given).panel, DAYS[1:30])
    later = suggested_start(str(caught.value))
    assert dataset(given, history_from=later).market.symbols == ("A", *others)


def test_a_note_names_the_start_that_takes_a_late_listing_in():
    given = prices(A=RISING, B=RISING, C=[None] * 3 + RISING[3:])
    (note,) = dataset(given).notes
    assert "--symbols" in note
    later = suggested_start(note)
    assert dataset(given, history_from=later).market.symbols == ("A", "B", "C")


@pytest.mark.parametrize(
    ("a", "b", "advice"),
    [
        (RISING[:2] + [None] * 7 + RISING[9:], RISING, {"--remove", "--history-from"}),
        (RISING[:20] + [None] * 10, RISING, {"--remove", "delist"}),
        (
            [99, 100, None, *RISING[3:]],
            [99, 100, None, *RISING[3:]],
            {"closures", "--history-from"},
        ),
    ],
)
def test_a_gap_gets_only_the_advice_that_fits(a, b, advice):
    panel = Market(prices(A=a, B=b)).panel
    message = problems(panel, ["A", "B"], DAYS[1:30], least_history=20)
    assert set(re.findall("--remove|--history-from|delist|closures", message)) == advice
    if "--history-from" in advice:
        assert not problems(panel, ["A", "B"], XNYS.sessions(suggested_start(message), day(29)))
    assert "--history-from" not in problems(panel, ["A", "B"], DAYS[1:30], least_history=29)


def test_many_suspect_values_can_be_accepted_at_once():
    assert "accept SYMBOL --all" in Market(prices(A=[10] * 9)).findings()["stale"]
    assert "--all" not in Market(prices(A=[10] * 7)).findings()["stale"]


@pytest.mark.parametrize("row", [2, 40])
def test_a_close_that_gives_no_return_is_reported(row):
    market = Market(table(returns={"A": [0.01, 0.02]}), prices(row, A=[100]))
    assert np.isnan(market.panel.returns(["A"], DAYS[row : row + 1])).all()
    assert f"No return for A on {day(row)}" in market.findings()["no return"]
