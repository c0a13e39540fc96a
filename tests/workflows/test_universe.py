from decimal import Decimal

import numpy as np
import pytest

from minvar.errors import SettingsError
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.quarantine import Rulings
from tests.desk import Desk, make_prices


@pytest.fixture
def listed_late(service, clock):
    prices = make_prices()
    prices.iloc[:22, 3] = np.nan
    return Desk(service, clock, prices)


def rebalance(desk, times):
    days = []
    for _ in range(times):
        desk.run()
        days.append(desk.day)
        desk.next_day(5)
    return days


def as_if_always(desk, days, settings):
    """The targets of a portfolio that had these settings from the start."""
    desk.name = "reference"
    desk.create(settings)
    for day in days:
        desk.run(as_of=day)
    return desk.targets()


def test_the_default_universe_leaves_out_a_late_listing_and_says_so(listed_late):
    listed_late.create()
    assert "DDD" in listed_late.run().notes[0]
    assert list(listed_late.targets()) == ["AAA", "BBB", "CCC"]


@pytest.mark.parametrize("strategy", ["overlapping", "non-overlapping-reestimated", "adaptive"])
def test_a_removal_replays_the_recursion_and_sells_what_left(desk, strategy):
    desk.create({"strategy.name": strategy})
    days = rebalance(desk, 3)
    past = desk.weights(days[-1])
    update_portfolio(desk.service, "core", {}, remove=["BBB"])
    assert any("replayed over 3 of 3" in note for note in desk.run().notes)
    targets = desk.targets()
    assert targets.pop("BBB") == 0 and "BBB" not in desk.account().positions
    assert desk.weights(days[-1]) == past
    smaller = {"strategy.name": strategy, "symbols": list(targets)}
    assert targets == pytest.approx(as_if_always(desk, [*days, desk.day], smaller), abs=1e-9)


def test_a_newcomer_is_refused_until_the_day_named_and_then_shares_its_history(listed_late):
    desk = listed_late
    desk.create()
    days = rebalance(desk, 2)
    with pytest.raises(
        SettingsError, match=f"DDD has 18 returns.*qualify on {desk.prices.index[42]}"
    ):
        update_portfolio(desk.service, "core", {}, add=["DDD"])
    days += rebalance(desk, 2)
    update_portfolio(desk.service, "core", {}, add=["DDD"])
    desk.run()
    assert desk.decision().history_start == desk.prices.index[23]
    assert [step["day"] for step in desk.decision().details["replayed"]] == [str(days[-1])]
    targets = desk.targets()
    everything = {"symbols": list(desk.prices)}
    assert targets == pytest.approx(as_if_always(desk, [days[-1], desk.day], everything), abs=1e-9)


def test_a_symbol_that_stops_holds_things_up_until_it_is_delisted(service, clock):
    prices = make_prices()
    prices.iloc[33:, 0] = np.nan
    desk = Desk(service, clock, prices)
    desk.create()
    rebalance(desk, 1)
    outcome, before = desk.run(), desk.account()
    assert outcome.result == "waiting" and "AAA" in outcome.message
    Rulings(service).delist("AAA", prices.index[33], Decimal(90))
    assert "Delisted" in desk.run().notes[0]
    assert desk.decision().cash == before.cash + 90 * before.positions["AAA"]
    assert "AAA" not in [*desk.account().positions, *(order.symbol for order in desk.orders())]


def test_a_correction_reaches_later_decisions_only(desk, open_service, database_url):
    desk.create({"strategy.name": "overlapping"})
    (first,) = rebalance(desk, 1)
    past, uncorrected = desk.targets(), desk.run(dry_run=True).draft.proposal.state.weights
    desk.feed(f"date,AAA\n{desk.prices.index[10]},0.08\n", kind="returns")
    warm, desk.service = desk.service, open_service(database_url)
    cold = desk.run(dry_run=True).draft.proposal.state.weights
    desk.service = warm
    desk.run()
    assert desk.targets(first) == past
    assert list(desk.targets().values()) == pytest.approx(cold, abs=1e-12)
    assert np.abs(cold - uncorrected).max() > 0.01


def test_a_halted_stock_is_valued_but_not_traded(service, clock):
    prices = make_prices()
    prices.iloc[30, 0] = np.nan
    desk = Desk(service, clock, prices, row=33)
    desk.create()
    assert any("Halted" in note for note in desk.run(as_of=prices.index[30]).notes)
    assert sorted(desk.account().positions) == ["BBB", "CCC", "DDD"]
