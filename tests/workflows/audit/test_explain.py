import json

import numpy as np
import pytest
from pydantic import TypeAdapter

from minvar.estimation.spec import STRATEGIES
from minvar.formats import to_json
from minvar.store.decisions import decision_summaries, get_decision
from minvar.workflows.access import find_decision
from minvar.workflows.explain import Explanation, explain
from minvar.workflows.portfolios import update_portfolio
from minvar.workflows.rulings import Rulings
from tests.desk import Desk, make_prices

RECURSIVE = [name for name in STRATEGIES if "overlapping" in name]


@pytest.fixture
def desk(open_service, sqlite_url, clock):
    return Desk(open_service(sqlite_url), clock)


def explained(service, name="core", decision_id=None):
    with service.database.read() as connection:
        return explain(service, connection, find_decision(connection, name, None, decision_id))


def words(explanation):
    return {section.title: " ".join(section.lines) for section in explanation.sections()}


def rebalance(desk, times):
    for _ in range(times):
        assert desk.run().result == "decided"
        desk.next_day(10)


def blend(desk, estimate, symbols):
    """The weights that the β stand for, worked out apart from minvar's estimators."""
    returns = desk.prices[symbols].pct_change().iloc[1:]
    weights, first = np.full(len(symbols), estimate.betas[0].share / len(symbols)), 0
    for beta in estimate.betas[1:]:
        stop = returns.index.get_loc(beta.day) + 1
        direction = np.linalg.solve(returns.iloc[first:stop].cov(), np.ones(len(symbols)))
        weights += beta.share * direction / direction.sum()
        first = stop if estimate.strategy.startswith("non-") else 0
    return pytest.approx(dict(zip(symbols, weights, strict=True)), abs=1e-9)


@pytest.mark.parametrize("strategy", RECURSIVE)
def test_the_betas_add_up_to_the_weights_whatever_changes_later(desk, strategy):
    desk.create({"strategy.name": strategy})
    rebalance(desk, 2)
    update_portfolio(desk.service, "core", {}, remove=["BBB"])
    rebalance(desk, 2)
    Rulings(desk.service).replace_return("AAA", desk.prices.index[5], 0.08)
    for number, symbols in ((2, list(desk.prices)), (4, ["AAA", "CCC", "DDD"])):
        told = explained(desk.service, decision_id=number)
        assert len(told.estimate.betas) == number + 1
        assert told.estimate.betas[0].share == pytest.approx(told.estimate.beta0)
        assert desk.targets(told.day) == blend(desk, told.estimate, symbols)


@pytest.mark.parametrize("strategy", [name for name in STRATEGIES if name not in RECURSIVE])
def test_other_strategies_say_only_what_they_have(desk, strategy):
    desk.create({"strategy.name": strategy})
    rebalance(desk, 2)
    told = explained(desk.service)
    assert strategy in words(told)["Estimate"]
    assert "None" not in words(told)["Estimate"]
    shares = [told.estimate.beta0, told.estimate.psi] if strategy == "single-period" else []
    assert [beta.share for beta in told.estimate.betas] == pytest.approx(shares)


def test_it_tells_who_approved_and_which_fills_stand(on_sqlite):
    explanation = explained(on_sqlite, "filed", 4)
    said = words(explanation)
    assert explanation.approved_by == "approver"
    assert "approved by approver: looks right" in said["Approval and progress"]
    assert "Within the order value limit" in said["Limits"]
    assert [each.fill.execution_id for each in explanation.fills if not each.stands] == ["first"]
    assert "corrected or cancelled 1 other fill" in said["Orders and fills"]
    rejected = explained(on_sqlite, "filed", 3)
    assert rejected.approved_by is None
    assert "rejected by approver: wait for the deposit" in words(rejected)["Approval and progress"]


def test_it_tells_which_batches_it_saw_and_which_came_later(told):
    first, last = explained(told, decision_id=1), explained(told)
    assert [batch.id for batch in first.window.batches] == [1]
    (correction,) = first.window.later_batches
    assert correction.reason == "a bad print"
    assert "did not see" in words(first)["Data"]
    assert correction in last.window.batches
    assert "did not see" not in words(last)["Data"]


def test_every_decision_has_words_and_both_json_forms(on_sqlite):
    adapter, said = TypeAdapter(Explanation), []
    with on_sqlite.database.read() as connection:
        for row in [*decision_summaries(connection, 2), *decision_summaries(connection, 3)]:
            told = explain(on_sqlite, connection, get_decision(connection, row["id"]))
            assert adapter.validate_json(to_json(told)) == told
            assert json.loads(adapter.dump_json(told))["status"] == row["status"]
            said += words(told).values()
    for phrase in ("max weight 0.45", "Over the order value limit", "did not fill", "replayed"):
        assert phrase in " ".join(said)


def test_the_words_stay_short_with_many_assets(open_service, sqlite_url, clock):
    prices = make_prices(symbols=[f"S{number}" for number in range(60)])
    desk = Desk(open_service(sqlite_url), clock, prices, row=80)
    desk.create({"strategy.window": 80, "every": "daily"}, cash=10**7)
    for _ in range(6):
        desk.run()
        desk.next_day()
    told = explained(desk.service)
    assert len(told.orders) > 50
    assert sum(len(section.lines) for section in told.sections()) < 45
    assert words(told)["Estimate"].count("the estimate of") <= 3 < len(told.estimate.betas)
    largest = max(abs(row.delta) for row in desk.weights().values())
    assert abs(told.largest_changes[0].delta) == largest
