from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

from minvar.errors import ConflictError, NotFoundError
from minvar.marketdata.coverage import coverage
from minvar.store.market_data import load_panel
from minvar.workflows.ingest import ingest
from minvar.workflows.replay import replay
from minvar.workflows.rulings import Rulings, revert
from minvar.workflows.verify import verify
from tests.marketdata.tables import DAYS, closes, day, prices, stored, table
from tests.support import ROOT
from tests.workflows.scenes import HALVES


def panel(service):
    """As a new process reads it, which must be what the running one has."""
    with service.database.read() as connection:
        cold, warm = load_panel(connection), service.market.current(connection)
    assert (coverage(cold), cold.calendars) == (coverage(warm), warm.calendars)
    assert (cold.first_day, cold.last_day) == (warm.first_day, warm.last_day)
    return cold


def returns(service, count):
    return panel(service).returns(["A"], DAYS[1 : count + 1])[:, 0]


def test_what_only_the_batch_brought_is_gone_and_can_be_ingested_again(service):
    ingest(service, closes(2, A=[100, 101]))
    before = coverage(panel(service))
    wrong = table(
        closes={"A": [7, 8, 9, 10, 11], "Z": [1, 2, 3, 4, 5]}, splits={"Z": [1, 1.1] + [1] * 3}
    )
    ingest(service, wrong)
    (report,) = revert(service, 2, "wrong folder")
    assert (report.batch_id, report.counts.removed) == (3, 8)
    after = panel(service)
    assert (coverage(after), after.first_day, after.first_return_day("Z")) == (before, day(3), None)
    assert all(action.is_nothing for action in after.actions(day(0), day(9)))
    assert ingest(service, wrong).counts.actions == 1
    assert panel(service).symbols == ("A", "Z")
    assert ingest(service, wrong).seen_before


def test_a_later_close_is_linked_to_the_right_one_and_a_later_download_keeps_its_returns(service):
    for given in (
        closes(A=[100, 101]),
        closes(1, A=[120]),
        prices(2, A=[102]),
        prices(2, A=[50, 51, 52]),
    ):
        ingest(service, given)
    revert(service, 2)
    assert returns(service, 4) == approx([0.01, 1 / 101, 0.02, 1 / 51])


@pytest.mark.parametrize(
    "wrong", [[100, 101, 120, 103], [10000, 10100, 10200, 10300], [100, 101, 102, 103, 9]]
)
def test_the_right_file_that_came_after_the_wrong_one_can_be_given_again(service, wrong):
    right = closes(A=[100, 101, 102, 103])
    ingest(service, closes(A=wrong))
    later = ingest(service, right).batch_id
    (report,) = revert(service, 1)
    assert ("ingest any such file again" in "".join(report.lines())) == bool(later)
    ingest(service, right)
    assert stored(panel(service), "A", "close", 5) == [100, 101, 102, 103, None]
    assert returns(service, 3) == approx([0.01, 1 / 101, 1 / 102])


@pytest.mark.parametrize(
    "rule",
    [
        lambda rulings: rulings.accept("A", day(1)),
        lambda rulings: rulings.replace_price("A", day(1), 75),
        lambda rulings: rulings.replace_return("A", day(1), 0.01),
        lambda rulings: rulings.record_action("A", day(1), Fraction(2)),
        lambda rulings: rulings.delist("A", day(2), Decimal(5)),
    ],
)
def test_a_ruling_can_be_reverted_and_so_can_the_revert(service, rule):
    def state():
        now = panel(service)
        actions = [action for action in now.actions(day(0), day(9)) if not action.is_nothing]
        return actions, [
            stored(now, "A", part, 3) for part in ("close", "simple_return", "quality")
        ]

    ingest(service, closes(A=[100, 50, 51]))
    before = state()
    rule(Rulings(service))
    ruled = state()
    revert(service, 2)
    assert state() == before != ruled
    revert(service, 3)
    assert state() == ruled


def test_a_revert_mends_the_return_that_the_right_files_could_not(service):
    history, today = closes(A=[100, 101, 102, 103]), closes(4, A=[104])
    for given in (history, today, closes(A=[127, 128.3, 129.5, 130.9, 131.7]), history, today):
        ingest(service, given, again=True)
    assert returns(service, 4)[-1] == approx(0.8 / 130.9)
    revert(service, 3)
    assert returns(service, 4) == approx([0.01, 1 / 101, 1 / 102, 1 / 103])


def test_a_ruling_that_a_revert_brings_back_still_holds_against_the_feed(service):
    ingest(service, table(closes={"A": [100, 99]}, dividends={"A": [0, 1]}))
    Rulings(service).record_action("A", day(1), dividend=Decimal(2))
    ingest(service, table(1, dividends={"A": [3]}))
    revert(service, 3)
    ingest(service, table(1, dividends={"A": [1]}))
    assert panel(service).action_log.on("A", day(1)).dividend == 2


def test_a_file_of_several_calendars_is_reverted_whole(service):
    week = np.arange("2024-03-07", "2024-03-14", dtype="datetime64[D]")
    stock = [100, 101, None, None, 102, 103, 104]
    ingest(service, table(days=week[:5], closes={"COIN": [50, 51, 52, 53, 54]}), calendar="24/7")
    ingest(service, table(days=week[:5], closes={"A": stock[:5]}))
    before = coverage(panel(service)), panel(service).calendars
    assert (
        ingest(service, table(days=week, closes={"A": stock, "COIN": list(range(60, 67))})).batch_id
        == 4
    )
    assert len(revert(service, 3)) == 2
    assert (coverage(panel(service)), panel(service).calendars) == before
    with pytest.raises(ConflictError, match="reverted already"):
        revert(service, 4)


def test_a_revert_moves_a_symbol_back_to_its_calendar(service):
    given = table(
        days=np.arange("2024-03-07", "2024-03-12", dtype="datetime64[D]"),
        closes={"A": [50, 51, 52, 53, 54]},
    )
    ingest(service, given, calendar="24/7")
    before = coverage(panel(service))
    ingest(service, replace(given, digest="other"), calendar="XNYS", again=True)
    revert(service, 2)
    assert (coverage(panel(service)), panel(service).calendars) == (before, {"A": "24/7"})


def test_an_unknown_batch_is_refused_and_a_superseded_one_changes_nothing(service):
    for price in (100, 101):
        ingest(service, closes(A=[price]))
    with pytest.raises(NotFoundError, match="no batch 3"):
        revert(service, 3)
    assert "changed no value" in revert(service, 1)[0].lines()[0]
    revert(service, 2)
    assert panel(service).symbols == ()


def test_the_manuals_query_leaves_out_what_was_reverted(service):
    ingest(service, closes(A=[100, 101]))
    ingest(service, closes(A=[100, 102, 103]))
    revert(service, 2)
    query = (ROOT / "docs" / "data.md").read_text().split("```sql")[1].split("```")[0]
    with service.database.read() as connection:
        found = sorted(
            (str(row.day), row.simple_return) for row in connection.exec_driver_sql(query)
        )
    assert found == [(str(day(0)), None), (str(day(1)), approx(0.01))]


def test_a_booked_split_and_dividend_are_taken_back_and_the_record_still_holds(desk):
    desk.create(HALVES | {"every": "10"})
    desk.run()
    before = desk.account()
    desk.next_day()
    wrong = table(days=[desk.day], splits={"AAA": [1.02]}, dividends={"BBB": [0.5]})
    batch = ingest(desk.service, wrong).batch_id
    desk.run()
    assert desk.account().positions["AAA"] > before.positions["AAA"]
    assert desk.account().cash > before.cash
    revert(desk.service, batch)
    desk.run()
    assert (desk.account().positions, desk.account().cash) == (before.positions, before.cash)
    assert desk.events("data_reverted")[0].payload["reverted"] == [batch]
    assert verify(desk.service).ok
    assert replay(desk.service).ok
