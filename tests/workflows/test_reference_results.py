import csv
import io
import json
import subprocess
import sys
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import minvar
from minvar.estimation import adaptive, risk_forecast
from minvar.estimation.memo import Memo
from minvar.estimation.spec import STRATEGIES
from minvar.marketdata.readers import read_market
from minvar.workflows.ingest import ingest
from minvar.workflows.portfolios import create_portfolio
from tests.cli import invoking
from tests.desk import Desk, make_prices
from tests.support import CASES, run_minvar, shared_data

# Forked from a process that has only done the imports, which take ten times as long as a run.
RUN_EACH_IN_A_NEW_PROCESS = """
import gc, multiprocessing, sys
import scipy.linalg, typer.main
import minvar.brokers.paper, minvar.logs, minvar.workflows.run
from minvar.cli.app import app
from minvar.marketdata.calendar import get_calendar, date

get_calendar("XNYS", ()).is_session(date(2019, 1, 2))
app = typer.main.get_command(app)
gc.freeze()
for day in sys.argv[1:]:
    child = multiprocessing.get_context("fork").Process(target=app, args=[["run", "--as-of", day]])
    child.start()
    child.join()
    assert child.exitcode == 0
"""


@pytest.mark.long
def test_every_case_with_a_new_process_for_each_rebalance(
    open_service, sqlite_url, clock, tmp_path
):
    cases = json.loads((CASES / "expected.json").read_text())
    cases = {f"case {n}": case for n, case in enumerate(cases) if "formula" not in case}
    run_minvar(tmp_path, "ingest", CASES / "returns.csv", "--kind", "returns")
    desk = Desk(open_service(sqlite_url), clock, feed=False)
    for name, case in cases.items():
        settings = {
            "strategy.name": case["strategy"],
            "strategy.window": case["window"],
            "strategy.target": case.get("target", "equal"),
            "every": str(case["every"]),
        }
        create_portfolio(desk.service, name, Decimal(1), settings)
    days = sorted({step["date"] for case in cases.values() for step in case["rebalances"]})
    subprocess.run([sys.executable, "-c", RUN_EACH_IN_A_NEW_PROCESS, *days], check=True)
    for desk.name, case in cases.items():
        assert len(desk.statuses()) == len(case["rebalances"])
        for step in case["rebalances"]:
            day = date.fromisoformat(step["date"])
            assert list(desk.targets(day).values()) == pytest.approx(step["weights"], abs=1e-9)
            for figure in step.keys() & {"psi", "relative_loss", "k"}:
                assert getattr(desk.decision(day), figure) == pytest.approx(step[figure], abs=1e-9)
    printed = run_minvar(tmp_path, "weights", desk.name, "--date", day, "--csv").stdout
    rows = csv.DictReader(io.StringIO(printed))
    assert {row["symbol"]: float(row["target_weight"]) for row in rows} == desk.targets(day)


def test_real_prices_give_the_reference_risk_and_turnover(open_service, sqlite_url, clock):
    path = shared_data("sp500-200.csv.gz")
    returns = pd.read_csv(path, index_col=0).pct_change().iloc[1:]
    days = [date.fromisoformat(day) for day in returns.index]
    service = open_service(sqlite_url)
    ingest(service, read_market(path))
    desk = Desk(service, clock, feed=False)
    desk.create({"every": "250", "strategy.window": 250}, cash=1_000_000)
    weights, earned = [], []
    for row in range(249, len(days), 250):
        desk.run(as_of=days[row])
        weights.append(pd.Series(desk.targets(days[row])))
        earned += list(returns.iloc[row + 1 : row + 251] @ weights[-1])
    assert (days[249], desk.statuses()) == (date(2012, 2, 27), ["settled"] * 10)
    assert round(np.std(earned, ddof=1), 5) == 0.00897
    assert round(np.abs(np.diff(weights, axis=0)).sum(axis=1).mean(), 3) == 2.652

    desk.name = "daily"
    desk.create({"every": "daily", "strategy.window": 250}, cash=1_000_000)
    assert [desk.run(as_of=day).result for day in days[2270:2280]] == ["decided"] * 10
    assert desk.statuses() == ["settled"] * 10


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    "limits", [{}, {"long_only": True, "max_weight": 0.6, "max_turnover": 0.1}]
)
def test_live_and_backtest_agree_and_later_rows_change_nothing(
    open_service, sqlite_url, clock, strategy, limits
):
    prices = make_prices(41)
    # The store also holds what comes after the last rebalance; the backtest never sees it.
    desk = Desk(open_service(sqlite_url), clock, prices, row=40)
    settings = {"strategy.name": strategy} | {f"constraints.{k}": v for k, v in limits.items()}
    # `adaptive` decides from the shares held, so rounding them must not show.
    desk.create(settings, cash=10**12 - 1)
    returns = prices.pct_change().iloc[1:37]
    tested = minvar.backtest(
        returns, strategy, window=20, every=5, constraints=minvar.Constraints(**limits)
    )
    for day, expected in tested.weights.iterrows():
        desk.run(as_of=day)
        assert desk.targets(day) == pytest.approx(expected.to_dict(), abs=1e-9)
    assert len(desk.statuses()) == 4


def test_adaptive_replays_and_agrees_with_its_backtest_across_a_refresh_of_correlations(
    open_service, sqlite_url, clock, monkeypatch
):
    prices = make_prices(278)
    desk = Desk(open_service(sqlite_url), clock, prices, row=277)
    desk.create({"strategy.name": "adaptive", "every": "2"}, cash=10**12 - 1)
    returns = prices.pct_change().iloc[1:]
    tested = minvar.backtest(returns, "adaptive", window=270, every=2).weights
    for day, expected in tested.iterrows():
        desk.run(as_of=day)
        assert desk.targets(day) == pytest.approx(expected.to_dict(), abs=1e-9)
    monkeypatch.setattr(adaptive, "_FORECASTS", Memo(0))
    monkeypatch.setattr(risk_forecast, "_CORRELATIONS", Memo(0))
    assert "4 decisions" in invoking.minvar("audit replay").stdout
