"""The tests import skfolio themselves, so that only the worker that runs them waits for it."""

import pytest
from numpy.testing import assert_allclose

import minvar
from tests.estimation.samples import case_returns

RETURNS = case_returns().iloc[:, ::-1]


@pytest.mark.parametrize(
    ("name", "constraints"),
    [
        *((name, None) for name in minvar.STRATEGIES),
        ("sample", minvar.Constraints(long_only=True, max_turnover=0.1)),
    ],
)
def test_cross_val_predict_gives_the_backtest(name, constraints):
    from skfolio.model_selection import WalkForward, cross_val_predict

    from minvar.research.skfolio import DynamicShrinkage

    options = {"window": 40, "every": 25, "constraints": constraints}
    folds = WalkForward(train_size=40, test_size=25, expand_train=True, reduce_test=True)
    predicted = cross_val_predict(DynamicShrinkage(name, **options), RETURNS, cv=folds)
    expected = minvar.backtest(RETURNS, name, **options)
    assert_allclose([fold.weights for fold in predicted], expected.weights, atol=1e-10)
    assert_allclose(predicted.returns, expected.returns[name], atol=1e-10)


def test_training_rows_shorter_than_the_window_are_refused():
    from minvar.research.skfolio import DynamicShrinkage

    with pytest.raises(minvar.MinvarError, match="has 150 returns"):
        DynamicShrinkage().fit(RETURNS)
