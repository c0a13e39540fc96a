from datetime import date
from decimal import Decimal

import numpy as np
import pytest
from pytest import approx

from minvar.errors import DataError
from minvar.marketdata.history import StoredHistory
from minvar.marketdata.panel import Panel, Quote
from tests.marketdata.tables import (
    DAYS,
    XNYS,
    Market,
    dataset,
    day,
    default_universe,
    prices,
    real_table,
    table,
)

RISING = [100 + n for n in range(20)]


def mixed():
    return prices(
        FULL=RISING,
        JUMP=[*RISING[:10], *(p / 7 for p in RISING[10:])],
        LATE=[None] * 8 + RISING[8:],
        SLOW=RISING[:18] + [None] * 2,
        GONE=RISING[:10] + [None] * 10,
        GAP=RISING[:5] + [None] * 7 + RISING[12:],
    )


def test_an_empty_panel_answers_every_question():
    panel = Panel()
    assert (panel.batch_id, panel.symbols, panel.first_day, panel.last_day) == (0, (), None, None)
    assert panel.quotes(["A"], day(3)) == {}
    assert np.isnan(panel.returns(["A"], DAYS[:3])).all()
    assert default_universe(panel, DAYS[:3]) == ((), [])


def test_an_older_snapshot_outlives_corrections_and_new_symbols():
    market = Market(prices(B=[100, 101]))
    old = market.panel
    market.add(prices(A=[10, 11, 12], B=[100, 102, 103]))
    assert old.symbols == ("B",)
    assert old.returns(["B", "A"], DAYS[1:3]).ravel() == approx([0.01, *[np.nan] * 3], nan_ok=True)
    assert market.panel.returns(["B", "A"], DAYS[1:2])[0] == approx([0.02, 0.1])
    assert [market.panel.changed_since(batch) for batch in (0, 1, 2)] == [day(0), day(0), None]


def test_a_history_has_nan_for_what_is_set_aside():
    history = StoredHistory(Market(mixed()).panel, ["FULL", "JUMP"], DAYS[1:20], XNYS)
    assert len(history) == 19
    assert history[-2:] == approx(np.array([[1 / 117] * 2, [1 / 118] * 2]))
    assert np.isnan(history[:]).sum() == 1
    assert history.set_aside(slice(None)) == [(date(2024, 3, 18), "JUMP", "jump")]


def test_days_and_quotes_look_back_from_the_day_asked_about():
    panel = Market(mixed()).panel
    assert (panel.first_day, panel.first_return_day("LATE")) == (day(1), day(9))
    assert panel.newest_day(["GONE", "SLOW"], date(2030, 1, 1)) == day(17)
    assert panel.newest_day([], date(2024, 3, 10)) == day(4)
    assert panel.newest_day(["LATE"], day(7)) is None
    assert panel.quotes(["GONE", "NONE"], date(2030, 1, 1)) == {
        "GONE": Quote(day(9), Decimal(109), traded=True)
    }
    assert panel.quotes(["LATE", "FULL"], day(2)) == {"FULL": Quote(day(2), Decimal(102), False)}


def test_the_default_universe_waits_for_the_quarantined_and_the_slightly_late():
    symbols, notes = default_universe(Market(mixed()).panel, DAYS[1:20])
    assert symbols == ("FULL", "JUMP", "SLOW")
    assert [note.split(": ")[1].split()[0] for note in notes] == ["GAP", "GONE", "LATE"]


def test_the_default_universe_knows_nothing_of_later_days():
    expected = ("FULL", "GAP", "GONE", "JUMP", "SLOW"), []
    assert default_universe(Market(mixed()).panel, DAYS[1:7]) == expected
    assert default_universe(Market(mixed().between(None, day(6))).panel, DAYS[1:7]) == expected


def test_a_backtest_is_refused_where_a_portfolio_would_wait():
    with pytest.raises(DataError, match=r"SLOW on .* JUMP on .* --symbols") as caught:
        dataset(mixed())
    assert "minvar data" not in str(caught.value)
    with pytest.raises(DataError, match="no returns for NONE"):
        dataset(mixed(), symbols=["NONE"])
    with pytest.raises(DataError, match="earlier --history-from"):
        dataset(mixed(), history_from=day(40))


def test_named_symbols_get_their_common_history():
    found = dataset(mixed(), symbols=["FULL", "LATE"]).market
    assert (found.symbols, found.labels.tolist()) == (("FULL", "LATE"), DAYS[9:20].tolist())
    later = dataset(mixed(), symbols=["JUMP"], history_from=day(11)).market
    assert later.labels[0] == DAYS[11]


def test_returns_pass_through_bit_for_bit():
    values = np.random.default_rng(1).normal(0, 0.01, 30).tolist()
    assert dataset(table(returns={"A": values})).market.returns[:, 0].tolist() == values


@pytest.mark.parametrize(
    "name", ["sp500-200.csv.gz", "sp500-adjusted.csv.gz", "sp500-30-actions.csv.gz"]
)
def test_every_real_return_is_usable_without_a_manual_step(name):
    real = real_table(name)
    market = Market(real)
    expected = real.prices[1:] / real.prices[:-1] - 1
    assert np.array_equal(market.panel.returns(real.symbols, real.days[1:]), expected, True)
    assert market.last.findings == ()
