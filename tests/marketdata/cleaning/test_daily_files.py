from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.marketdata.tables import (
    DAYS,
    Market,
    closes,
    day,
    prices,
    problems,
    real_table,
    table,
)


def test_a_one_row_file_continues_the_newest_price():
    market = Market(prices(A=[100, 102]), prices(2, A=[104.04]))
    assert market.returns() == approx([0.02, 0.02])
    assert market.of("traded") == [False, True, True]


def test_a_one_row_file_allows_for_known_actions():
    actions = table(2, splits={"A": [2]}, dividends={"A": [0.5]})
    market = Market(prices(A=[99, 100]), actions, prices(2, A=[50]))
    assert market.returns()[1] == approx(0.01)
    assert market.qualities() == ["good", "good"]


def test_adjusted_files_without_overlap_are_never_divided():
    market = Market(prices(A=[100, 102]), prices(2, A=[101, 103]))
    assert market.qualities() == ["good", "no overlap", "good"]
    assert market.returns()[1] == approx(101 / 102 - 1)
    assert "--prices traded" in market.findings()["no overlap"]


@pytest.mark.parametrize(
    ("later", "expected"),
    [(prices(1, A=[100, 101, 103]), 0.01), (closes(2, A=[101, 103]), 101 / 102 - 1)],
)
def test_an_overlap_or_traded_closes_settle_an_unknowable_return(later, expected):
    market = Market(prices(A=[100, 102]), prices(2, A=[101, 103]), later)
    assert market.qualities() == ["good"] * 3
    assert market.returns()[1] == approx(expected)
    assert market.last.counts.released == 1


@given(st.permutations(range(7)))
def test_daily_files_and_their_actions_may_come_in_any_order(order):
    files = [prices(n, A=[p], B=[20 + n]) for n, p in enumerate([100, 101, 51, 50, 52])]
    files += [table(2, splits={"A": [2]}), table(3, dividends={"A": [1]})]
    market = Market(*(files[n] for n in order))
    assert market.returns() == approx([0.01, 102 / 101 - 1, 0, 0.04])
    assert not problems(market.panel, ["A", "B"], DAYS[1:5])


def test_a_late_split_explains_a_jump_within_an_unlabelled_file():
    market = Market(prices(A=[100, 101, 51, 52]))
    assert market.qualities()[1] == "jump"
    market.add(table(2, splits={"A": [2]}))
    assert market.returns()[1] == approx(102 / 101 - 1)
    assert market.qualities() == ["good"] * 3
    assert market.add(prices(A=[100, 101, 51, 52])).is_empty()


def test_an_action_on_a_files_first_day_touches_no_return():
    parts = {"splits": {"A": [2, 1]}, "dividends": {"A": [1, 0]}}
    assert Market(table(closes={"A": [100, 101]}, **parts)).returns() == approx([0.01])


def test_late_actions_leave_adjusted_returns_alone():
    market = Market(prices(A=[50, 50.5, 51, 52]))
    update = market.add(table(2, splits={"A": [2, 1]}, dividends={"A": [0, 1]}))
    assert (len(update.rows), len(update.actions)) == (0, 2)


@pytest.mark.parametrize("history", [prices, closes])
def test_a_corrected_one_row_file_changes_two_returns(history):
    market = Market(history(A=[100, 105]), prices(2, A=[103]), prices(1, A=[101]))
    assert market.returns() == approx([0.01, 103 / 101 - 1])
    assert market.qualities() == ["good", "good"]
    assert [revision.day for revision in market.last.revisions] == [day(1), day(2)]


def test_a_one_row_file_amid_adjusted_prices_changes_no_return_and_says_so():
    market = Market(prices(A=[90, 91, 92, 93]), prices(1, A=[99]))
    assert market.returns() == approx([1 / 90, 1 / 91, 1 / 92])
    assert "A on 2024-03-05" in market.findings()["close only"]


def test_a_corrected_close_under_an_unrecorded_dividend_waits():
    history = table(closes={"A": [100, 99, 98]}, prices={"A": [99, 99, 98]})
    market = Market(history, prices(1, A=[99.99]))
    assert market.qualities() == ["no overlap", "good"]
    assert market.returns() == approx([0.01, 98 / 99.99 - 1])


def rescaled(source, factor, decimals):
    values = source.prices.copy()
    values[:-3] *= factor
    return replace(source, prices=values.round(decimals))


@pytest.mark.parametrize("decimals", [(2, 2), (2, 6), (6, 2), (4, 12)])
@pytest.mark.parametrize("factor", [0.9995, 0.9871, 0.5])
def test_a_rescaled_download_revises_nothing(decimals, factor):
    real = real_table("sp500-200.csv.gz")
    days = real.days.tolist()
    market = Market(rescaled(real.between(days[0], days[60]), 1, decimals[0]))
    download = real.between(days[20], days[60])
    update = market.add(replace(download, prices=(download.prices * factor).round(decimals[1])))
    assert update.revisions == ()
    assert update.is_empty()


def test_a_real_correction_shows_through_a_rescaled_download():
    market = Market(prices(A=[100.11, 101.23, 102.37, 103.41, 104.59]))
    update = market.add(prices(A=[98.11, 99.21, 100.42, 101.34, 102.50, 103.07]))
    assert [revision.day for revision in update.revisions] == [day(2), day(3)]
    assert market.of("close")[4] == 104.59


def test_a_download_corrects_a_traded_close_only_when_it_was_not_rescaled():
    days = [prices(n, A=[p]) for n, p in enumerate([100, 105, 102, 103])]
    assert Market(*days, prices(A=[100, 101, 102, 103])).of("close") == [100, 101, 102, 103]
    market = Market(*days, prices(A=[50, 50.5, 51, 51.5]))
    assert market.of("close") == [100, 105, 102, 103]
    assert market.returns()[0] == approx(0.01)


def test_a_cent_of_correction_to_the_newest_price_is_taken():
    market = Market(prices(A=[100.5, 101.5, 102.5]), prices(A=[100.5, 101.5, 102.51]))
    assert market.of("close")[-1] == 102.51
    assert market.returns()[-1] == approx(102.51 / 101.5 - 1)


def test_traded_closes_keep_the_dividends_of_stored_returns_but_correct_a_bad_price():
    market = Market(prices(A=[99, 99, 100, 101, 108, 103]))
    market.add(closes(A=[100, 99, 100, 101, 102, 103]))
    assert market.returns() == approx([0, 1 / 99, 0.01, 1 / 101, 1 / 102])
    assert "A on 2024-03-05" in market.findings()["kept"]
    assert all(market.of("traded"))


def test_adjusted_prices_beside_closes_withdraw_a_dividend_that_never_was():
    traded = {"A": [100, 99, 98]}
    market = Market(table(closes=traded, prices={"A": [99, 99, 98]}))
    market.add(table(closes=traded, prices=traded))
    assert market.returns()[0] == approx(-0.01)


def test_closes_that_pass_smoothly_over_their_split_are_not_traded():
    parts = {"splits": {"A": [1, 1, 4, 1]}, "dividends": {"A": [0, 0.25, 0, 0]}}
    market = Market(table(closes={"A": [25, 25, 26, 27]}, **parts))
    assert market.of("traded") == [False, False, True, True]
    assert market.returns() == approx([0.01, 0.04, 1 / 26])
    first, second = market.panel.actions(day(0), day(3))
    assert (first.dividend, second.ratio) == (Decimal(1), Fraction(4))


def test_a_late_split_shows_that_stored_closes_were_adjusted():
    market = Market(closes(A=[25, 25.5, 26, 27]), table(2, splits={"A": [4]}))
    assert market.of("traded") == [False, False, True, True]
    assert market.returns() == approx([0.02, 0.5 / 25.5, 1 / 26])
    assert "withdraw" in market.findings()["adjusted closes"]


def test_a_new_close_that_ignores_a_known_split_waits():
    market = Market(closes(A=[99, 100]), table(2, splits={"A": [1.5]}), prices(2, A=[101]))
    assert market.qualities()[1] == "no overlap"


def test_closes_halved_by_a_vendor_do_not_replace_traded_ones():
    halved = [50, 50.5, 51, 52]
    market = Market(closes(A=[100, 101, 102]), table(closes={"A": halved}, prices={"A": halved}))
    assert market.of("close") == [100, 101, 102, 52]
    assert market.returns()[-1] == approx(1 / 51)
    assert "data action" in market.findings()["unrecorded split"]


def test_real_closes_fed_day_by_day_over_a_split_give_the_adjusted_returns():
    real = real_table("sp500-30-actions.csv.gz")
    days = [d for d in real.days.tolist() if "2020-08-03" <= str(d) <= "2020-09-04"]
    market = Market(*(real.between(d, d) for d in days))
    whole = real.between(days[0], days[-1])
    expected = whole.prices[1:] / whole.prices[:-1] - 1
    np.testing.assert_allclose(
        market.panel.returns(real.symbols, whole.days[1:]), expected, atol=3e-6
    )
    assert market.add(whole).is_empty()
