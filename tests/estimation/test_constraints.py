import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, nnls

import minvar
from minvar.errors import EstimationError, InfeasibleError, SettingsError, SolverError
from minvar.estimation import qp
from minvar.estimation.constraints import check_constraints, constrain
from minvar.estimation.spec import STRATEGIES, Constraints
from tests.estimation.samples import case_returns, factor_returns, plain_gmv, symbols_of
from tests.support import shared_data

SYMBOLS = ["A", "B", "C", "D"]
MODEL = np.array([0.9, 0.5, -0.1, -0.3])
EQUAL = np.full(4, 0.25)
LONG_ONLY = Constraints(long_only=True)
SPANS = [(None, 0.3), (0.4, None), (0.1, 0.5), (0.25, 0.25), (0.0, 0.0)]
SECTORS = {"A": "Tech", "B": "Tech", "C": "Banks"}


def project(constraints, previous=None, held=None, covariance=lambda: np.eye(4)):
    return constrain(MODEL, covariance, constraints, SYMBOLS, previous, held)


def least_linear(slope, constraints, previous):
    """min slope'w over the constraints, by HiGHS on (w, |w|, |w − previous|); None if empty."""
    size = len(slope)
    one, none = np.eye(size), np.zeros((size, size))
    sums = np.kron(np.eye(3), np.ones(size))
    rows = np.block(
        [[one, -one, none], [-one, -one, none], [one, none, -one], [-one, none, -one], [sums[1:]]]
    )
    caps = [
        1e3 if cap is None else cap for cap in (constraints.max_gross, constraints.max_turnover)
    ]
    limits = np.concatenate([np.zeros(2 * size), previous, -previous, caps])
    for sector, (low, high) in constraints.group_limits.items():
        members = np.pad([one == sector for one in constraints.sectors.values()], (0, 2 * size))
        rows = np.vstack([rows, 1.0 * members, -1.0 * members])
        limits = np.append(limits, [1e3 if high is None else high, 1e3 if low is None else -low])
    bounds = [(constraints.min_weight, constraints.max_weight)] * size + [(0, None)] * 2 * size
    if constraints.do_not_trade:
        bounds[0] = (previous[0], previous[0])
    result = linprog(np.pad(slope, (0, 2 * size)), rows, limits, sums[:1], [1], bounds)
    return result.fun if result.success else None


@st.composite
def problems(draw):
    random = np.random.default_rng(draw(st.integers(0, 10_000)))
    size = draw(st.sampled_from([2, 3, 8, 50]))
    spread = random.normal(0, draw(st.sampled_from([0.5, 3])) / size, (2, size))
    model, previous = spread - spread.mean(axis=1, keepdims=True) + 1 / size
    constraints = Constraints(
        min_weight=draw(st.sampled_from([None, 0.0, -0.5 / size])),
        max_weight=draw(st.sampled_from([None, 1 / size, 2 / size])),
        max_gross=draw(st.sampled_from([None, 1.0, 1.3, 2.0])),
        max_turnover=draw(st.sampled_from([None, 0.0, 0.3, 1.0, 2.0])),
        do_not_trade=draw(st.sampled_from([(), ("S000",)])),
        group_limits=draw(st.dictionaries(st.sampled_from("abc"), st.sampled_from(SPANS))),
        sectors={f"S{asset:03}": "abc"[random.integers(3)] for asset in range(size)},
    )
    returns = factor_returns(60, size, random.integers(99))
    return model, returns, constraints, previous * draw(st.sampled_from([1, 1, 0.9]))


@settings(max_examples=400)
@given(problems())
@pytest.mark.long
def test_the_result_is_optimal_or_no_portfolio_exists(problem):
    model, returns, constraints, previous = problem
    risk = np.cov(100 * returns.T)
    arguments = model, lambda: risk, constraints, symbols_of(returns), previous, previous
    if least_linear(np.zeros(len(model)), constraints, previous) is None:
        with pytest.raises(InfeasibleError):
            constrain(*arguments)
        return
    weights = constrain(*arguments).weights
    traded = weights[len(constraints.do_not_trade) :]
    assert weights.sum() == pytest.approx(1, abs=1e-11)
    assert constraints.min_weight is None or traded.min() >= constraints.min_weight
    assert constraints.max_weight is None or traded.max() <= constraints.max_weight
    assert not constraints.do_not_trade or weights[0] == previous[0]
    for cap, centre in ((constraints.max_gross, 0), (constraints.max_turnover, previous)):
        assert cap is None or np.abs(weights - centre).sum() <= cap + 1e-10
    for sector, (low, high) in constraints.group_limits.items():
        total = weights[[one == sector for one in constraints.sectors.values()]].sum()
        assert low is None or total >= low - 1e-10
        assert high is None or total <= high + 1e-10
    # A convex function is least where no allowed point lies further down its gradient.
    gradient = risk @ (weights - model)
    assert gradient @ weights <= least_linear(gradient, constraints, previous) + 1e-7


def test_sample_with_long_only_is_the_long_only_gmv_portfolio():
    returns = pd.read_csv(shared_data("sp500-200.csv.gz"), index_col=0).pct_change().iloc[1:]
    result = minvar.backtest(returns.to_numpy(), "sample", every=500, constraints=LONG_ONLY)
    for row, weights in result.weights.iterrows():
        factor = np.linalg.cholesky(returns.iloc[row - 249 : row + 1].cov())
        direction, _ = nnls(factor.T, np.linalg.solve(factor, np.ones(200)))
        np.testing.assert_allclose(weights, direction / direction.sum(), atol=1e-9)
        np.testing.assert_array_equal(weights == 0, direction == 0)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_every_strategy_keeps_within_the_constraints(strategy):
    constraints = Constraints(long_only=True, max_weight=0.12, max_turnover=0.05)
    result = minvar.backtest(case_returns(), strategy, every=30, window=40, constraints=constraints)
    weights = result.weights
    assert weights.min(axis=None) >= 0
    assert weights.max(axis=None) <= 0.12
    assert weights.diff().abs().sum(axis=1).max() <= 0.05 + 1e-12


@pytest.mark.parametrize(
    "constraints", [LONG_ONLY, Constraints(max_gross=1.5), Constraints(max_turnover=0.4)]
)
@pytest.mark.parametrize("rows", [40, 200])
def test_rounding_in_the_inputs_does_not_move_the_result(constraints, rows):
    returns = factor_returns(rows, 80)
    model, previous = plain_gmv(np.cov(factor_returns(100, 80, seed=1).T)), np.full(80, 1 / 80)

    def solve(noise):
        covariance = np.cov((returns * (1 + noise)).T)
        weights = model * (1 + noise[0])
        return constrain(
            weights, lambda: covariance, constraints, symbols_of(returns), previous, None
        )

    noise = np.random.default_rng(2).normal(0, 1e-15, returns.shape)
    assert solve(noise).binding
    np.testing.assert_allclose(solve(noise).weights, solve(0 * noise).weights, rtol=0, atol=1e-10)


def test_allowed_model_weights_come_back_without_a_covariance():
    result = project(Constraints(max_gross=2, max_weight=0.9), covariance=pytest.fail)
    assert result.weights is MODEL
    assert result.binding == ()


def test_the_result_says_what_bound():
    result = project(Constraints(long_only=True, max_weight=0.6, max_gross=3))
    np.testing.assert_allclose(result.weights, [0.6, 0.4, 0, 0])
    assert result.binding == ("long-only: 2 assets at 0", "max weight 0.6: 1 asset at 0.6")


def test_own_bounds_replace_only_the_side_that_they_give():
    bounds = {"A": (None, 0.8), "D": (None, 0.7)}
    result = project(Constraints(min_weight=-0.2, max_weight=0.3, bounds=bounds))
    np.testing.assert_allclose(result.weights, [0.8, 0.3, 0.05, -0.15])
    assert project(Constraints(min_weight=-0.1, bounds=bounds)).weights[3] == -0.1


def test_a_group_limit_bounds_a_sectors_sum_whatever_its_case():
    result = project(Constraints(group_limits={"TECH": (0, 0.3)}, sectors=SECTORS))
    np.testing.assert_allclose(result.weights, [0.35, -0.05, 0.45, 0.25])
    assert result.binding == ("group limit TECH=0:0.3: at 0.3",)


def test_the_turnover_cap_waits_for_the_second_rebalance():
    capped = Constraints(max_turnover=0.2)
    assert project(capped).weights is MODEL
    np.testing.assert_allclose(project(capped, EQUAL).weights, [0.35, 0.25, 0.25, 0.15])


def test_a_do_not_trade_symbol_stays_as_held_whatever_its_bounds():
    pinned = Constraints(long_only=True, do_not_trade=("D",))
    assert project(pinned, held=np.array([0.4, 0.4, 0.4, -0.2])).weights[3] == -0.2
    assert project(Constraints(do_not_trade=("A",))).weights[0] == 0


def test_a_riskless_sample_gives_the_least_change():
    result = project(LONG_ONLY, covariance=lambda: np.zeros((4, 4)))
    np.testing.assert_allclose(result.weights, [0.7, 0.3, 0, 0])


def test_a_conflict_names_only_the_constraints_in_it():
    constraints = Constraints(min_weight=-1, max_weight=2, max_gross=1.2, max_turnover=0.1)
    expected = r"satisfies max gross 1.2 and max turnover 0.1: turnover would be at least 0.6\."
    with pytest.raises(InfeasibleError, match=expected):
        project(constraints, previous=MODEL)


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (Constraints(max_weight=float("nan")), SettingsError, "max weight is nan"),
        (Constraints(max_gross=float("inf")), SettingsError, "max gross is inf"),
        (Constraints(max_turnover=-1), SettingsError, "cannot be negative"),
        (Constraints(bounds={"A": (0.3, 0.2)}), SettingsError, "min weight of A, 0.3, is above"),
        (Constraints(bounds={"X": (0, 1)}), SettingsError, "X in the bounds"),
        (Constraints(do_not_trade=("Y",)), SettingsError, "Y in the do-not-trade list"),
        (Constraints(do_not_trade=tuple(SYMBOLS)), InfeasibleError, "Every symbol"),
        (Constraints(True, max_weight=0.2), InfeasibleError, "satisfies max weight 0.2: .* 0.8"),
        (Constraints(bounds={"A+B": (0, 0.3)}), SettingsError, "use --group-limit"),
        (
            Constraints(group_limits={"Tec": (0, 1)}, sectors=SECTORS),
            SettingsError,
            "names Tec, but no instrument .* Banks, Tech",
        ),
        (
            Constraints(max_weight=0.3, group_limits={"Tech": (None, 0.3)}, sectors=SECTORS),
            InfeasibleError,
            "max weight 0.3 and group limit Tech=:0.3: .* at most 0.9,",
        ),
        (Constraints(min_weight=0.3), InfeasibleError, "at least 1.2"),
        (Constraints(max_gross=0.9), InfeasibleError, "satisfies max gross 0.9:"),
        (
            Constraints(True, bounds={"B": (None, -0.1)}),
            InfeasibleError,
            "long-only and max weight -0.1 of B:",
        ),
    ],
)
def test_impossible_constraints_are_refused_at_once(constraints, error, message):
    with pytest.raises(error, match=message):
        check_constraints(constraints, SYMBOLS)


def test_missing_numbers_are_refused():
    with pytest.raises(EstimationError, match="previous target"):
        project(LONG_ONLY, previous=np.full(4, np.nan))


@pytest.mark.parametrize(("status", "message"), [(-4, "status -4"), (1, "break the constraints")])
def test_a_failing_solver_is_not_taken_for_a_conflict(monkeypatch, status, message):
    def broken(hessian, linear, rows, upper, *_, **__):
        return np.full(len(linear), -1.0), 0, status, {"lam": np.zeros(len(upper))}

    monkeypatch.setattr(qp.daqp, "solve", broken)
    with pytest.raises(SolverError, match=message):
        project(LONG_ONLY)
