from datetime import date
from decimal import Decimal
from fractions import Fraction

import pytest
from pytest import approx

from minvar.errors import ConflictError, NotFoundError, SettingsError
from minvar.marketdata.table import Conflict
from minvar.store.market_data import list_batches, load_panel
from minvar.workflows.ingest import ingest
from minvar.workflows.rulings import Rulings
from tests.marketdata.tables import (
    DAYS,
    closes,
    day,
    default_universe,
    prices,
    table,
)


def cold(service):
    with service.database.read() as connection:
        return load_panel(connection)


def usable(service, count):
    return cold(service).returns(["A"], DAYS[1 : count + 1])[:, 0]


def test_an_accepted_jump_records_who_and_why_and_survives_downloads(service):
    ingest(service, prices(A=[100, 50, 51]))
    assert Rulings(service, "trial failed").accept("A", day(1)).counts.released == 1
    assert ingest(service, prices(A=[98, 49, 49.98, 50.98])).counts.quarantined == 0
    assert usable(service, 2) == approx([-0.5, 0.02])
    with service.database.read() as connection:
        ruling = list_batches(connection)[1]
    assert (ruling["actor"], ruling["reason"]) == ("tester", "trial failed")


@pytest.mark.parametrize("wrong", [1010, 0])
@pytest.mark.parametrize("kind", [prices, closes])
def test_a_replaced_price_survives_downloads_that_repeat_the_wrong_one(service, kind, wrong):
    ingest(service, kind(A=[100, wrong, 102]))
    Rulings(service).replace_price("A", day(1), 101)
    assert ingest(service, kind(A=[100, wrong, 102, 103])).counts.revised == 0
    assert ingest(service, prices(1, A=[wrong])).batch_id is None
    assert usable(service, 3) == approx([0.01, 1 / 101, 1 / 102])


def test_the_day_after_a_replaced_price_starts_from_the_replacement(service, open_service):
    ingest(service, prices(A=[100, 110]))
    Rulings(service).replace_price("A", day(1), 101)
    restarted = open_service(service.settings.database_url.get_secret_value())
    ingest(restarted, prices(A=[100, 110, 102]))
    assert usable(service, 2) == approx([0.01, 1 / 101])
    ingest(restarted, prices(A=[100, 100.5, 102]))
    assert usable(service, 2) == approx([0.005, 1.5 / 100.5])


def test_a_return_can_be_replaced_or_supplied(service):
    ingest(service, table(returns={"A": [0.01, -1.2, None, 0.01]}))
    with pytest.raises(ConflictError, match="cannot be accepted"):
        Rulings(service).accept("A", day(1))
    Rulings(service).replace_return("A", day(1), -0.012)
    Rulings(service).replace_return("A", day(2), 0)
    ingest(service, table(returns={"A": [0.01, -1.2, None, 0.01, 0.02]}))
    assert usable(service, 4).tolist() == [-0.012, 0, 0.01, 0.02]


def test_replacing_only_the_return_drops_a_suspect_close(service):
    ingest(service, closes(A=[100, 10.1]))
    Rulings(service).replace_return("A", day(1), 0.01)
    assert cold(service).quotes(["A"], day(1))["A"].day == day(0)
    Rulings(service).replace_price("A", day(1), 101)
    assert cold(service).quotes(["A"], day(1))["A"].traded
    assert usable(service, 1) == approx([0.01])


def test_a_replaced_return_survives_a_download_of_the_same_jump(service):
    ingest(service, prices(A=[100, 50, 51]))
    Rulings(service).replace_return("A", day(1), 0.001)
    ingest(service, prices(A=[100, 50, 51, 52]))
    assert usable(service, 3) == approx([0.001, 0.02, 1 / 51])


def test_a_price_for_a_missing_day_gives_both_returns(service):
    ingest(service, closes(A=[100, None, 102]))
    Rulings(service).replace_price("A", day(1), 101)
    assert usable(service, 2) == approx([0.01, 1 / 101])


def test_accepting_a_disputed_price_frees_the_next_day_too(service):
    conflicts = (Conflict("A", day(1), (111, 101), "line 3"),)
    ingest(service, table(prices={"A": [100, 101, 102]}, conflicts=conflicts))
    assert Rulings(service).accept().counts.released == 2
    ingest(service, table(prices={"A": [100, 101, 102, 103]}, conflicts=conflicts))
    assert usable(service, 3) == approx([0.01, 1 / 101, 1 / 102])


def test_a_recorded_split_explains_a_jump_and_can_be_withdrawn(service):
    ingest(service, closes(A=[700, 101]))
    rulings = Rulings(service)
    rulings.record_action("A", day(1), Fraction(7))
    rulings.record_action("A", day(1), dividend=Decimal(1))
    assert rulings.record_action("A", day(1), Fraction(7)).batch_id is None
    assert usable(service, 1) == approx([0.02])
    assert rulings.record_action("A", day(1)).counts.quarantined == 1
    assert ingest(service, table(1, splits={"A": [7]})).batch_id is None
    assert cold(service).actions(day(0), day(1))[0].is_nothing


def test_a_delisting_pays_the_last_close_and_can_be_moved(service):
    ingest(service, prices(A=[100, 101.25, None], B=[10, 11, 12]))
    assert "delisted at 101.25" in Rulings(service).delist("A", day(2)).lines()[0]
    assert default_universe(cold(service), DAYS[1:2])[0] == ("A", "B")
    assert default_universe(cold(service), DAYS[1:3])[0] == ("B",)
    Rulings(service).delist("A", day(4), Decimal(0))
    assert cold(service).delistings(day(3)) == {}
    assert cold(service).delistings(day(4))["A"].payout == 0


def test_rulings_follow_the_calendar_that_the_symbol_was_stored_by(service):
    days = ["2024-03-08", "2024-03-09", "2024-03-10"]
    ingest(service, table(days=days, closes={"A": [100, 150, 102]}), calendar="24/7")
    assert Rulings(service).replace_price("A", date(2024, 3, 9), 101).counts.revised == 2


def test_mistaken_rulings_are_refused_and_leave_nothing(service):
    ingest(service, prices(A=[100, 101, 102]))
    rulings = Rulings(service)
    for error, match, attempt in [
        (NotFoundError, "data list", lambda: rulings.accept("Z", day(1))),
        (ConflictError, "Nothing", lambda: rulings.accept("A", day(1))),
        (ConflictError, "--price", lambda: rulings.delist("A", day(1))),
        (SettingsError, "above −1", lambda: rulings.replace_return("A", day(1), -1)),
        (SettingsError, "positive", lambda: rulings.replace_price("A", day(1), 0)),
        (SettingsError, "trading day", lambda: rulings.replace_price("A", date(2024, 3, 9), 1)),
        (SettingsError, "not closed", lambda: rulings.replace_price("A", date(2024, 7, 1), 1)),
        (SettingsError, "zero or more", lambda: rulings.delist("A", day(3), Decimal(-1))),
    ]:
        with pytest.raises(error, match=match):
            attempt()
    assert cold(service).batch_id == 1
