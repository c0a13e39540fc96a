from datetime import date
from decimal import Decimal

import pytest

from minvar.errors import SettingsError
from minvar.marketdata.action_checks import Cause
from minvar.marketdata.wording import CAUSES
from minvar.store.market_data import newest_batch
from minvar.workflows import doubts
from minvar.workflows.portfolios import create_portfolio
from minvar.workflows.rulings import Ruling, rule
from tests.workflows.scenes import HALVES, TradedDesk, announce

DAY = date(2024, 2, 1)


@pytest.fixture
def lite(open_service, sqlite_url, clock):
    return TradedDesk(open_service(sqlite_url), clock)


def listed(desk):
    return desk.read(lambda connection: doubts.list_doubts(desk.service, connection))


def test_a_doubt_names_the_portfolios_that_it_touches_and_how(lite):
    lite.create({"strategy.name": "target"})
    lite.run()
    others = {
        "halves": HALVES,
        "strict": {"doubts": "wait"},
        "lenient": {},
        "elsewhere": {"symbols": ["CCC", "DDD"], "doubts": "wait"},
    }
    for name, settings in others.items():
        create_portfolio(lite.service, name, Decimal(1000), {"strategy.window": 20} | settings)
    lite.prices.iloc[lite.row + 5 :, 0] /= 2
    lite.next_day(5)
    lite.run()
    (doubt,) = listed(lite)
    assert (doubt.symbol, doubt.day, doubt.cause, doubt.held) == ("AAA", lite.day, "jump", False)
    assert doubt.effects == {
        "core": "frozen",
        "lenient": "frozen",
        "halves": "waits",
        "strict": "waits",
    }
    lite.next_day(10)
    assert listed(lite)[0].effects["lenient"] == "set aside"


def test_a_held_dividend_is_unbooked_only_for_those_who_held_the_shares(lite):
    lite.create(HALVES)
    lite.run()
    create_portfolio(lite.service, "later", Decimal(1000), HALVES | {"doubts": "wait"})
    lite.next_day()
    announce(lite, lite.day, split="", dividend="40")
    (doubt,) = (one for one in listed(lite) if one.held)
    assert "dividend 40 of AAA" in doubt.explanation
    assert doubt.effects == {"core": "not booked"}
    rule(lite.service, Ruling("action", "AAA", lite.day, dividend=Decimal(0)))
    assert listed(lite) == []


def test_every_cause_has_its_rulings():
    assert {*Cause, *(kind.label for kind in CAUSES)} <= doubts._FITTING.keys()


def test_each_ruling_is_stored_as_its_dry_run_said(lite):
    lite.prices.iloc[lite.row + 1 :, 0] /= 2
    lite.next_day()
    day = lite.day
    for ruling, event in [
        (Ruling("accept", "AAA", day), "data_accepted"),
        (Ruling("revert", batch=3), "data_reverted"),
        (Ruling("action", "AAA", day, ratio="2:1"), "action_recorded"),
        (Ruling("replace", "BBB", DAY, price=Decimal(99)), "data_replaced"),
        (Ruling("replace", "CCC", DAY, simple_return=Decimal(0)), "data_replaced"),
        (Ruling("spin-off", "BBB", day, "KID", ratio="1:4"), "spin_off_recorded"),
        (Ruling("rename", "AAA", day, "NEW"), "symbol_renamed"),
        (Ruling("merger", "CCC", day, "BBB", ratio="1:2", cash=Decimal(1)), "merger_recorded"),
        (Ruling("delist", "DDD", day, price=Decimal(5)), "symbol_delisted"),
    ]:
        before = lite.read(newest_batch), lite.events()
        (planned,) = rule(lite.service, ruling, dry_run=True)
        assert (lite.read(newest_batch), lite.events()) == before
        (stored,) = rule(lite.service, ruling, "seen\0")
        assert (stored.source, stored.counts) == (planned.source, planned.counts)
        assert (lite.events()[-1].kind, lite.events()[-1].payload["reason"]) == (event, "seen")


@pytest.mark.parametrize(
    ("fields", "complaint"),
    [
        ({"kind": "rename", "symbol": "AAA"}, "needs: other, day"),
        ({"kind": "accept", "price": Decimal(1)}, "takes no price"),
        ({"kind": "replace", "symbol": "AAA", "day": DAY}, "either a price or a return"),
        ({"kind": "delist", "symbol": "AAA", "day": date.min}, "between 1900 and 2200"),
        ({"kind": "delist", "symbol": "AAA", "day": DAY, "price": Decimal("NaN")}, "not a number"),
    ],
)
def test_a_ruling_has_the_fields_of_its_kind(fields, complaint):
    with pytest.raises(SettingsError, match=complaint):
        Ruling(**fields)
