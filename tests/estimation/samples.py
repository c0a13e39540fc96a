"""Returns for the tests of strategies and research."""

import json

import numpy as np
import pandas as pd

from minvar.estimation.spec import StrategySpec
from tests.support import CASES

EXPECTED = json.loads((CASES / "expected.json").read_text())


def case_id(case):
    return "-".join(str(value) for key, value in case.items() if key != "rebalances")


def case_spec(case):
    options = {key: case[key] for key in ("window", "target", "formula") if key in case}
    return StrategySpec(case["strategy"], **options)


def case_returns():
    return pd.read_csv(CASES / "returns.csv", index_col="date", parse_dates=True)


def factor_returns(rows, assets, seed=0):
    """One market factor and unequal risks, so that equal weights are far from the best."""
    random = np.random.default_rng(seed)
    market = np.outer(random.normal(0, 0.01, rows), random.uniform(0.3, 1.7, assets))
    return market + random.normal(0, 1, (rows, assets)) * np.linspace(0.004, 0.03, assets)


def symbols_of(returns):
    return [f"S{number:03}" for number in range(returns.shape[1])]


def plain_gmv(covariance):
    direction = np.linalg.solve(covariance, np.ones(len(covariance)))
    return direction / direction.sum()
